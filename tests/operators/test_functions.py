"""Inverses, powers and functions, against dense matrices and closed forms."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import truth

import nonlocal_ops as nl
from nonlocal_ops import testing

GRID = truth.GRIDS[2]
DISC = nl.Grid((11, 12), region=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.45)
L = nl.FiniteDifferenceLaplacian


def dense(operator):
    """The matrix on the unknowns, in which the adjoint is the transpose."""
    domain = operator.domain
    return np.array([domain.pack(operator.apply(domain.unpack(x))) for x in np.eye(domain.size)]).T


SYMMETRIC = [
    -L(GRID),
    -L(GRID, truth.boundary(["DN", "PP"])),
    -L(GRID, nl.Robin(2.0, 5.0)),
    -L(DISC),
    nl.FractionalLaplacian(GRID, 0.4),
    -L(GRID) + 30 * nl.NonlocalOperator(GRID, nl.GaussianKernel(0.2)),
    nl.Multiplication(GRID, lambda x, y: 1 + x * y),
]
OTHERS = [
    L(GRID),
    -L(GRID) - 60 * nl.Identity(GRID),
    -L(GRID) + 3 * nl.Derivative(GRID, 1) + nl.NonlocalOperator(GRID, truth.Drift()),
    -L(nl.Grid((9, 8)), order=4),
]


@pytest.mark.parametrize("A", SYMMETRIC + OTHERS)
@pytest.mark.parametrize("p", [-2, -1, 0, 2, 3])
def test_an_integer_power_is_that_of_the_matrix(A, p):
    truth.assert_close(dense(A**p), np.linalg.matrix_power(dense(A), p), 1e-7)
    if p in (-1, 2):
        testing.check_operator(A**p)


@pytest.mark.parametrize("A", SYMMETRIC)
def test_a_function_is_that_of_the_matrix(A):
    truth.assert_close(dense(A**0.5), scipy.linalg.sqrtm(dense(A)).real, 1e-10)
    heat = A.function(lambda mu: np.exp(-0.01 * mu))
    truth.assert_close(dense(heat), scipy.linalg.expm(-0.01 * dense(A)), 1e-10)
    testing.check_operator(heat)
    testing.check_operator(pickle.loads(pickle.dumps(A**-0.3)))


@pytest.mark.parametrize(
    "A",
    [
        -L(GRID, nl.Neumann()),
        -nl.DivergenceForm(GRID, lambda x, y: 1 + x * y, nl.Neumann()),
        nl.NonlocalDiffusion(DISC, nl.GaussianKernel(0.2), regional=True),
        L(GRID, nl.Neumann()) @ (L(GRID, nl.Neumann()) - nl.Identity(GRID)),
    ],
)
def test_where_the_constants_are_free_the_inverse_is_the_pseudoinverse(A):
    expected = np.linalg.pinv(dense(A), 1e-10)
    truth.assert_close(dense(A.inverse()), expected, 1e-7)
    truth.assert_close(dense(A.inverse() ** 0.5) @ dense(A.inverse() ** 0.5), expected, 1e-7)
    testing.check_operator(A.inverse())
    f = A @ truth.random(A.grid.shape)
    root = nl.Problem(A.grid, f, local=A**0.5).solve()
    truth.assert_close(A**0.5 @ root.u, f, 1e-7)


@pytest.mark.parametrize("boundary", [nl.Dirichlet(), nl.Neumann(), nl.Periodic()], ids=repr)
def test_ohta_kawasaki_and_the_spectral_fractional_laplacian_solve_by_division(boundary):
    grid = nl.Grid((129, 65))
    wave = np.sin if boundary == nl.Dirichlet() else np.cos
    f, A = grid.sample(lambda x, y: wave(2 * np.pi * x) * wave(2 * np.pi * y)), -L(grid, boundary)
    mu = 8 * np.pi**2
    for local, gain in ((A + 500 * A.inverse(), mu + 500 / mu), (A**0.3, mu**0.3), (A**2, mu**2)):
        solution = nl.Problem(grid, f, local=local).solve()
        assert solution.method == "division by the symbol" and solution.error_bound is not None
        truth.assert_close(solution.u, f / gain, 2e-3)


@pytest.mark.parametrize("region", [None, lambda x: np.abs(x - 0.5) - 0.5])
def test_an_inverse_accepts_the_data_of_the_other_terms(region):
    """With w = (-Δ)⁻¹ u, the function u = 1 has w = x (1 - x) / 2."""
    grid = nl.Grid(43, (-0.2, 1.2), region=region) if region else nl.Grid(41)
    A, x = -L(grid, nl.Dirichlet(1.0)), grid.axes[0]
    with warnings.catch_warnings(action="error"):
        u = nl.Problem(grid, 5 * x * (1 - x), local=A + 10 * A.inverse()).solve().u
    assert np.abs(u[(x > 0.01) & (x < 0.99)] - 1).max() < 1e-4


def test_an_inverse_may_be_any_factor_of_a_product():
    A, G = -L(GRID, nl.Dirichlet(1.0)), nl.NonlocalOperator(GRID, truth.Drift())
    a, g, inside = A.to_dense(), G.to_dense(), truth.interior(GRID)
    green, box = np.zeros(a.shape), np.ix_(inside, inside)
    green[box] = np.linalg.inv(a[box])
    for term, matrix in ((G @ A.inverse(), g @ green), (A.inverse() @ G, green @ g)):
        whole = 40 * matrix
        whole[inside] -= truth.laplacian_matrix(GRID, ["NN", "NN"])[inside]
        expected = np.ones(GRID.size)
        expected[inside] -= np.linalg.solve(whole[box], whole.sum(axis=1)[inside])
        u = nl.Problem(GRID, 0.0, local=A + 40 * term).solve().u
        truth.assert_close(u.ravel(), expected, 1e-7)


@pytest.mark.parametrize(
    ("local", "options", "message"),
    [
        ((-L(GRID, nl.Dirichlet(1.0))) ** 0.5, {}, "have no effect"),
        (L(GRID) ** 2 - L(GRID, nl.Dirichlet(1.0)), {}, "outweighs"),
        (L(GRID).function(lambda mu: -mu / 2) - L(GRID, nl.Dirichlet(1.0)), {}, "outweighs"),
        (L(GRID).inverse() ** -1 + L(GRID, nl.Dirichlet(1.0)), {}, "outweighs"),
        (nl.FractionalLaplacian(GRID, 0.3) ** 2, {"exterior": 1.0}, "does not reach"),
    ],
)
def test_data_that_are_lost_give_a_warning(local, options, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        nl.Problem(GRID, 1.0, local=local, **options).solve()
    assert any(message in str(warning.message) for warning in caught)


def test_data_that_reach_a_power_give_no_warning():
    grid = nl.Grid(41, (0, 400))
    A = -L(grid, nl.Dirichlet(1.0))
    with warnings.catch_warnings(action="error"):
        u = nl.Problem(grid, 0.0, local=A - 0.1 * nl.Derivative(grid) ** 2).solve().u
        nl.Problem(grid, 0.0, local=A + 0.01 * A**0.5).solve()
    assert u == pytest.approx(1)


def resonant():
    return -L(GRID) - float((-L(GRID)).eigenpairs(1, "smallest")[0][0]) * nl.Identity(GRID)


def conserving():
    grid = nl.Grid(21)
    return nl.Derivative(grid) @ nl.Multiplication(grid, lambda x: x * (1 - x)) - L(
        grid, nl.Neumann()
    )


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [
        (lambda: resonant().inverse(), nl.IllPosedError, "singular"),
        (lambda: conserving().inverse(), nl.IllPosedError, "singular"),
        (lambda: nl.Multiplication(GRID, lambda x, y: x) ** -1, nl.IllPosedError, "singular"),
        (lambda: L(GRID) ** 0.5, ValueError, r"\(-A\) \*\* p"),
        (lambda: OTHERS[1] ** 0.5, ValueError, "indefinite"),
        (lambda: (-L(GRID, nl.Neumann())) ** -0.5, ValueError, r"A.inverse\(\) \*\* 0.5"),
        (lambda: (-L(GRID, nl.Neumann())).function(np.log), ValueError, "not finite at the eig"),
        (lambda: L(GRID).function(lambda mu: 1j * mu), TypeError, "complex"),
        (lambda: OTHERS[2].function(np.exp), nl.NotSelfAdjointError, "self-adjoint"),
        (lambda: L(nl.Grid((81, 81)), nl.Robin(1.0)).function(np.exp), ValueError, "5,000"),
        (lambda: nl.Restriction(GRID, 1).inverse(), ValueError, "one grid to another"),
        (lambda: L(GRID).inverse(0.0), ValueError, "tol"),
        (lambda: L(GRID) ** "2", TypeError, "exponent"),
        (lambda: L(GRID) ** 200, ValueError, "overflows"),
    ],
)
def test_misuse(action, error, message):
    with pytest.raises(error, match=message):
        action()


def test_the_symbol_is_the_function_of_the_symbol():
    A, angles = -L(GRID), (np.array([0.4, 1.0]), np.array([0.3, 2.0]))
    mu = A.symbol(angles)
    truth.assert_close(
        (A + 3 * A.inverse() + A**0.5 + A**2).symbol(angles), mu + 3 / mu + mu**0.5 + mu**2
    )


def test_the_continuum_of_an_equation_with_an_inverse():
    A = -L(nl.Grid(17))
    solution = nl.Problem(
        A.grid, lambda x: np.sin(np.pi * x), local=A + 50 * A**-1
    ).solve_continuum()
    assert solution.u[8] == pytest.approx(1 / (np.pi**2 + 50 / np.pi**2), rel=1e-7)


def test_the_least_eigenvalues_of_a_high_power_are_not_taken_for_zero():
    A = -L(nl.Grid(1025))
    wave = np.sin(np.pi * A.grid.axes[0])
    for cube in (A**3, A @ A @ A):
        truth.assert_close(cube ** (1 / 3) @ wave, A @ wave, 1e-8)
    truth.assert_close((A**-3) ** (-1 / 3) @ wave, A @ wave, 1e-8)
    assert resonant().function(np.sign).facts().lower == 0
    smoothed = A @ nl.NonlocalOperator(A.grid, nl.GaussianKernel(0.1), nl.OddPadding())
    assert (smoothed**0.5).facts().lower == 0  # its noise has both signs


def test_a_weak_proof_does_not_inflate_the_norm_of_an_inverse():
    A = nl.NonlocalDiffusion(nl.Grid(10, (0, 1.3)), nl.GaussianKernel(0.2))
    green = np.linalg.inv(dense(A))
    assert 1 <= A.inverse().norm_estimate() / np.linalg.norm(green, 2) < 10
    f = truth.random(A.grid.shape)
    truth.assert_close(nl.Problem(A.grid, f, local=A**-2).solve().u, A @ (A @ f), 1e-6)


def test_any_operator_that_leaves_only_the_constants_free_has_an_inverse():
    grid = nl.Grid(15)
    A, one = -L(grid, nl.Neumann()), nl.Identity(grid)
    plate = A @ nl.Multiplication(grid, lambda x: 1 + x) @ A
    for B in (plate, one - (one + A).inverse()):
        truth.assert_close(dense(B.inverse()), np.linalg.pinv(dense(B), 1e-10), 1e-7)


@pytest.mark.parametrize("p", [2, 0.5, -1.5])
def test_a_power_of_a_multiplication_is_one_at_any_size(p):
    grid = nl.Grid((81, 81))
    a, A = grid.sample(lambda x, y: 1 + x * y), -L(grid, nl.Dirichlet(1.0))
    ours, theirs = (
        nl.Problem(grid, 1.0, local=M @ A).solve().u
        for M in (nl.Multiplication(grid, a) ** p, nl.Multiplication(grid, a**p))
    )
    truth.assert_close(ours, theirs, 1e-7)


def test_the_symbol_where_the_function_has_no_real_value():
    grid, zero = nl.Grid(9), (np.zeros(1),)
    assert (-L(grid)).inverse().symbol(zero) == np.inf
    assert (-L(grid, nl.Neumann())).inverse().symbol(zero) == 0
    assert ((-L(grid) - 4 * nl.Identity(grid)) ** 0.5).symbol(zero) == pytest.approx(2j)


@pytest.mark.parametrize("kind", [L, nl.Derivative, lambda grid: 2 * L(grid).inverse()])
def test_a_symbol_needs_one_array_of_angles_for_each_axis(kind):
    A, theta = kind(nl.Grid(9)), np.array([0.1, 0.2])
    assert np.array_equal(A.symbol([[0.1, 0.2]]), A.symbol((theta,)))
    for angles in (theta, 0.1, (theta, theta)):
        with pytest.raises(ValueError, match=r"symbol\(\(theta,\)\)"):
            A.symbol(angles)


def test_a_function_of_the_eigenvalues_is_not_read_as_one_of_the_coordinates():
    grid = nl.Grid(17)
    A, least = -nl.DivergenceForm(grid, lambda x: 1 + x), []

    def f(mu):
        least.append(mu.min())
        return mu

    ours, theirs = (
        nl.Problem(grid, 1.0, local=B).solve_continuum(accuracy=1e-5).u for B in (A.function(f), A)
    )
    truth.assert_close(ours, theirs, 1e-5)
    assert min(least) > 14  # the least eigenvalue; the coordinates are below 1


def test_the_inverse_under_a_drift_subtracts_a_constant_from_the_source():
    grid = nl.Grid(15)
    A, f = 4 * nl.Derivative(grid) - L(grid, nl.Neumann()), truth.random(15)
    u = A.inverse() @ f
    assert np.ptp(A @ u - f) < 1e-9 and abs(A.domain.mean(u)) < 1e-12
    truth.assert_close(dense(A.inverse().adjoint()), dense(A.inverse()).T, 1e-9)
