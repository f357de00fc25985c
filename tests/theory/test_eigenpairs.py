import warnings

import numpy as np
import pytest
import scipy.sparse.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops.theory import eigenpairs as module

pytestmark = pytest.mark.filterwarnings("error")


class Shifted(nl.ConvolutionKernel):
    def at(self, z):
        return np.exp(-(((z[..., 0] - 0.07) / 0.04) ** 2)) / 0.04


@pytest.fixture(scope="module")
def matrix_free():
    """Make small grids take the path of large ones."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "CHEAP_DENSE", 0)
        patch.setattr(module, "FACTORISABLE", 0)
        yield


def check_pairs(A, values, functions):
    weights = truth.trapezoid(A.grid)
    for mu, v in zip(values, functions, strict=True):
        defect = A @ v.real + 1j * (A @ v.imag) - mu * v
        assert weights @ np.abs(v.ravel()) ** 2 == pytest.approx(1)
        assert A.grid.norm(np.abs(defect)) <= 2e-9 * abs(values).max() + 1e-12 * A.norm_estimate()
    if A.is_self_adjoint():
        rows = functions.reshape(len(values), -1)
        truth.assert_close((rows * weights) @ rows.T, np.eye(len(values)), 1e-10)


def test_karhunen_loeve_modes():
    class Wendland(nl.RadialKernel):
        def profile(self, r):
            return np.maximum(1 - r, 0) ** 11 * (5 + 55 * r + 239 * r**2 + 429 * r**3) / 5

    found = []
    for n in (33, 65):
        G = nl.NonlocalOperator(nl.Grid((n, n)), Wendland())
        values, functions = G.eigenpairs(4)
        check_pairs(G, values, functions)
        found.append(values)
    expected = [0.14978897, 0.11083988, 0.11083988, 0.08198794]
    assert (4 * found[1] - found[0]) / 3 == pytest.approx(expected, abs=2e-7)
    assert functions[0].min() > 0


def test_the_exponential_covariance():
    grid = nl.Grid(4001)
    values, functions = (2 * nl.NonlocalOperator(grid, nl.ExponentialKernel(1.0))).eigenpairs(3)
    assert values == pytest.approx([0.7388108094, 0.1380037754, 0.0450884873], abs=3e-8)
    first = np.cos(np.sqrt(2 / 0.7388108094 - 1) * (grid.axes[0] - 0.5))
    truth.assert_close(functions[0], first / grid.norm(first), 1e-6)


def test_an_exact_symbol_gives_the_modes():
    grid = nl.Grid((301, 301))
    A = -nl.FiniteDifferenceLaplacian(grid, [nl.Periodic(), nl.Neumann()])
    values, functions = A.eigenpairs(5, "smallest")
    assert values / np.pi**2 == pytest.approx([0, 1, 4, 4, 4], abs=1e-3)
    check_pairs(A, values, functions)


def test_ill_conditioned_eigenvalues_are_reported():
    A = nl.Problem(nl.Grid(61), 1.0, kernel=Shifted(), lam=1e5).operator
    with pytest.warns(UserWarning, match="ill-conditioned"):
        A.eigenpairs(2, "smallest")  # the least real part is 1639.26; rounding makes it negative
    with pytest.warns(UserWarning, match="ill-conditioned"):
        nl.NonlocalOperator(nl.Grid(1101), Shifted()).eigenvalues(2)


@settings(max_examples=20)
@given(
    sides=st.lists(st.sampled_from(["DD", "NN", "PP", "DN"]), min_size=2, max_size=2),
    kernel=st.sampled_from([nl.GaussianKernel(0.1), nl.TopHatKernel(0.27), truth.Drift()]),
    lam=st.sampled_from([-3000.0, -60.0, 40.0, 900.0]),
    k=st.integers(1, 7),
    which=st.sampled_from(["largest", "smallest"]),
)
def test_both_ends_against_the_dense_matrix(matrix_free, sides, kernel, lam, k, which):
    grid = nl.Grid((15, 15))
    local = -nl.FiniteDifferenceLaplacian(grid, truth.boundary(sides))
    A = nl.Problem(grid, 1.0, kernel=kernel, lam=lam, local=local).operator
    root = np.sqrt(truth.trapezoid(grid))
    shares, vectors = np.linalg.eigh(truth.projection(grid, sides))
    q = vectors[:, shares > 0.5]
    matrix = lam * truth.nonlocal_matrix(grid, kernel) - truth.laplacian_matrix(grid, sides)
    mu = np.linalg.eigvals(q.T @ (root[:, None] * matrix / root) @ q)
    values, functions = A.eigenpairs(k, which)
    key = np.real if which == "smallest" else lambda z: -np.abs(z)
    assert key(values) == pytest.approx(np.sort(key(mu))[:k], rel=1e-7)
    check_pairs(A, values, functions)


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize(
    "build",
    [
        lambda g: nl.Problem(nl.Grid((8, 8, 8)), 1.0, kernel=nl.GaussianKernel(0.2)).operator,
        lambda g: nl.FiniteDifferenceLaplacian(g, order=4),
        lambda g: nl.FractionalLaplacian(g, 0.4),
        lambda g: -nl.DivergenceForm(g, lambda x, y: 1 + 99 * (x > 0.5), nl.Robin(-3.0)),
        lambda g: 5 * nl.Derivative(g) - nl.FiniteDifferenceLaplacian(g),
        lambda g: (
            -nl.FiniteDifferenceLaplacian(
                nl.Grid(g.shape, region=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.45)
            )
        ),
        # A narrow well holds a state that the lowest modes do not show.
        lambda g: (
            nl.Multiplication(g, lambda x, y: -4e3 * (np.hypot(x - 0.25, y - 0.75) < 0.01))
            - nl.FiniteDifferenceLaplacian(g)
        ),
    ],
)
def test_other_operators_and_repeated_eigenvalues(matrix_free, build, which):
    A = build(nl.Grid((17, 17)))
    unknown = A.domain.unknown.ravel()
    mu = np.linalg.eigvals(A.to_dense()[np.ix_(unknown, unknown)]).real
    values, functions = A.eigenpairs(7, which)
    assert values == pytest.approx(mu[np.argsort(mu if which == "smallest" else -abs(mu))[:7]])
    check_pairs(A, values, functions)
    assert np.linalg.matrix_rank(functions.reshape(7, -1), 1e-3) == 7


def test_clusters_at_zero(matrix_free):
    class Constant(nl.Kernel):
        def evaluate(self, x, y):
            return np.ones(np.broadcast_shapes(x.shape, y.shape)[:-1])

    G = nl.NonlocalOperator(nl.Grid((65, 65)), nl.GaussianKernel(0.1))
    values, functions = G.eigenpairs(3, "smallest")
    assert np.abs(values).max() < 1e-14
    check_pairs(G, values, functions)
    G = nl.NonlocalOperator(nl.Grid(40), Constant())
    values, functions = G.eigenpairs(3)
    assert values == pytest.approx([1, 0, 0], abs=1e-12)
    check_pairs(G, values, functions)


def test_pairs_that_fail_their_check_are_not_returned(matrix_free, monkeypatch):
    monkeypatch.setattr(module.Davidson, "step", lambda self, goal: False)
    A = nl.Problem(nl.Grid(99), 1.0, kernel=nl.GaussianKernel(0.1), lam=100.0).operator
    with pytest.raises(nl.ConvergenceError, match="did not converge") as caught:
        A.eigenpairs(2, "smallest")
    assert caught.value.solution[1].shape == (2, 99)


def test_a_cluster_on_a_small_grid_soon_goes_to_the_dense_matrix(monkeypatch):
    A = nl.NonlocalDiffusion(nl.Grid((32, 32)), nl.GaussianKernel(0.1), regional=True)
    products, multiply = [], module.Restricted.on_vector
    monkeypatch.setattr(module, "FACTORISABLE", 3_000)
    monkeypatch.setattr(
        module.Restricted, "on_vector", lambda self, x: products.append(1) or multiply(self, x)
    )
    values, functions = A.eigenpairs(4)
    assert len(products) < 2 * A.grid.size
    truth.assert_close(values, np.sort(np.linalg.eigvals(A.to_dense()).real)[:-5:-1], 1e-10)
    check_pairs(A, values, functions)


def test_the_orthonormal_form_suits_scipy():
    grid = nl.Grid((12, 9))
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.2))
    S = G.as_linear_operator(orthonormal=True)
    values, vectors = scipy.sparse.linalg.eigsh(S, 3)
    mu = np.linalg.eigvals(truth.nonlocal_matrix(grid, G.kernel)).real
    assert values == pytest.approx(np.sort(mu)[-3:])
    check_pairs(G, values, np.array([S.unpack(x) for x in vectors.T]))
    A = nl.Problem(grid, 1.0, kernel=truth.Drift()).operator
    S, u = A.as_linear_operator(orthonormal=True), truth.random(grid.shape)
    matrix = truth.unknowns_matrix(grid, truth.Drift(), 1.0)
    truth.assert_close(S.T @ np.eye(70), matrix.T)
    truth.assert_close(S.unpack(S @ S.pack(u)), A @ u)


def test_the_warning_filters_are_left_alone(monkeypatch):
    def refuse(*arguments, **options):
        raise AssertionError("the filters belong to the whole process")

    problem = nl.Problem(nl.Grid((35, 35)), 1.0, kernel=truth.Drift(), lam=100.0)
    with monkeypatch.context() as patch:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, refuse)
        least = problem.operator.eigenpairs(1, "smallest")[0][0]
        assert problem.analyze().coercivity_constant <= least.real


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "k must be at least 1"),
        ((10**7,), "at most"),
        ((2, "SM"), "which"),
        ((200,), "limit"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        nl.Identity(nl.Grid((1025, 1025))).eigenpairs(*arguments)
