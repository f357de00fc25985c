from unittest import mock

import numpy as np
import pytest
import scipy.integrate
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl
from nonlocal_ops.inverse import plan, poisson
from nonlocal_ops.inverse.monitor import Monitor
from nonlocal_ops.inverse.refinement import Inverse
from nonlocal_ops.theory.uniqueness import is_clearly_invertible


@settings(max_examples=150)
@mock.patch.object(plan, "STRATEGIES", plan.STRATEGIES[1:])  # so that lines are corrected too
@given(
    axes=st.lists(
        st.tuples(st.integers(3, 9), st.sampled_from(["DD", "DD", "NN", "PP", "DN", "ND"])),
        min_size=1,
        max_size=3,
    ),
    padding=st.sampled_from(list(truth.PADDINGS)),
    sigma=st.floats(0.1, 1.0),
    lam=st.sampled_from([-700.0, -31.0, -2.0, 3.0, 150.0, 1e4]),
    kind=st.sampled_from([nl.GaussianKernel, truth.Bell, truth.Tent]),
)
def test_the_automatic_choice_agrees_with_the_dense_solve(axes, padding, sigma, lam, kind):
    shape, sides = zip(*axes, strict=True)
    if padding == "odd" and "D" not in "".join(sides):
        sides = ("DN", *sides[1:])  # odd padding can hide the constants from G
    grid, kernel = (
        nl.Grid(shape, spacing=(0.11, 0.17, 0.13)[: len(shape)]),
        kind(2 * sigma if kind is truth.Tent else sigma),
    )
    f = truth.random(shape)
    local = -nl.FiniteDifferenceLaplacian(grid, truth.boundary(sides))
    problem = nl.Problem(
        grid, f, kernel=kernel, lam=lam, extension=truth.PADDINGS[padding], local=local
    )
    solution = problem.solve(nl.AutomaticSolver(tol=1e-11))
    exact = truth.solve(grid, f, kernel, lam, padding, sides)
    truth.assert_close(solution.u, exact, 1e-7)
    if solution.error_bound is not None:
        assert grid.norm(solution.u - exact) <= solution.error_bound + 1e-11 * grid.norm(exact)


@pytest.mark.parametrize("padding", ["zero", "reflect", "periodic"])
@pytest.mark.parametrize(
    ("shape", "sides", "kernel", "smooth"),
    [
        ((257, 400), ["DD", "DD"], nl.GaussianKernel(0.05), True),
        ((400, 257), ["NN", "DN"], nl.GaussianKernel((0.3, 0.06)), True),
        ((257, 400), ["PP", "DD"], nl.GaussianKernel(0.004), False),
        ((257, 300), ["DD", "DD"], 60 * truth.Bell(0.05), True),
        ((257, 300), ["DD", "DD"], nl.GaussianKernel(0.05) - 0.5 * nl.GaussianKernel(0.1), True),
        ((513, 513), ["DD", "DD"], nl.TopHatKernel(0.004), False),
        ((90, 130, 110), ["DD", "PP", "ND"], nl.GaussianKernel(0.008), False),
        ((33, 150, 40), ["DD", "DD", "NN"], nl.GaussianKernel(0.1), True),
    ],
    ids=repr,
)
def test_one_correction_reaches_the_tolerance(shape, sides, kernel, smooth, padding):
    grid = nl.Grid(shape)
    local = -nl.FiniteDifferenceLaplacian(grid, truth.boundary(sides))
    f = 1 + truth.random(shape)
    problem = nl.Problem(
        grid, f, kernel=kernel, lam=3e3, extension=truth.PADDINGS[padding], local=local
    )
    system = problem.system
    first = next(plan.Plan(system.A).offers(1e-9))
    u = first.solve(system.rhs, 1e-9 * system.reference, Monitor(40, history=[1.0]))
    assert problem.residual(u) < 1e-8
    assert ("Galerkin" if smooth else "division") in first.name


@pytest.mark.parametrize("padding", ["zero", "reflect", "periodic"])
@pytest.mark.parametrize("lam", [-300.0, -2e4])
def test_an_indefinite_problem_takes_the_correction(padding, lam):
    grid, kernel = nl.Grid((5, 601)), nl.GaussianKernel((0.3, 0.1))
    f = 1 + truth.random(grid.shape)
    system = nl.Problem(grid, f, kernel=kernel, lam=lam, extension=truth.PADDINGS[padding]).system
    assert system.A.diagonal.extent()[0] < 0
    first = next(plan.Plan(system.A).offers(1e-10))
    assert "Galerkin" in first.name or "division" in first.name
    u = first.solve(system.rhs, 1e-10 * system.reference, Monitor(80, history=[1.0]))
    lines = [nl.Grid(n) for n in grid.shape]
    factors = [
        truth.nonlocal_matrix(line, nl.GaussianKernel(sigma), padding)[1:-1, 1:-1]
        for line, sigma in zip(lines, (0.3, 0.1), strict=True)
    ]
    first, second = (truth.laplacian_matrix(line)[1:-1, 1:-1] for line in lines)
    matrix = lam * np.kron(*factors) - np.kron(first, np.eye(599)) - np.kron(np.eye(3), second)
    truth.assert_close(u[1:-1, 1:-1].ravel(), np.linalg.solve(matrix, f[1:-1, 1:-1].ravel()), 1e-7)


@pytest.mark.parametrize("shape", [(257, 257), (9, 601)])
def test_a_symbol_that_vanishes_does_not_spoil_the_answer(shape):
    grid, kernel = nl.Grid(shape), nl.GaussianKernel(0.1)
    x, y = grid.coordinates
    mode = np.sin(2 * np.pi * x) * np.sin(3 * np.pi * y)
    mu = grid.inner(mode, -nl.FiniteDifferenceLaplacian(grid) @ mode)
    g = grid.inner(mode, nl.NonlocalOperator(grid, kernel, nl.OddPadding()) @ mode)
    problem = nl.Problem(grid, 1 + truth.random(shape), kernel=kernel, lam=-mu / g)
    truth.assert_close(problem.solve().u, problem.solve(nl.GMRESSolver()).u, 1e-6)


def test_a_faulty_fast_path_cannot_spoil_the_answer(monkeypatch):
    def faulty(plan, reduction):
        return Inverse.direct("the identity", np.copy)

    monkeypatch.setattr(plan, "STRATEGIES", (faulty, *plan.STRATEGIES[5:]))
    grid, kernel = truth.GRIDS[2], nl.GaussianKernel(0.2)
    u = nl.Problem(grid, 1.0, kernel=kernel, lam=50.0).solve().u
    truth.assert_close(u, truth.solve(grid, 1.0, kernel, 50.0), 1e-7)


@pytest.mark.parametrize("solver", [None, nl.ConjugateGradientSolver()], ids=repr)
def test_iterations_do_not_grow_with_the_grid(solver):
    def count(n):
        f = 1 + np.random.default_rng(0).random((n, n))
        return (
            nl.Problem(nl.Grid((n, n)), f, kernel=nl.GaussianKernel(0.05), lam=1e3)
            .solve(solver)
            .iterations
        )

    assert count(1025) <= min(10, count(257) + 1)


class Tilted(nl.ConvolutionKernel):
    """A smooth kernel that is neither even nor separable."""

    def at(self, offset):
        x, y = offset[..., 0] - 0.03, offset[..., 1]
        return 30 * np.exp(-(x**2 + y**2 + x * y) / 0.01)


class Shifted(nl.ConvolutionKernel):
    def at(self, offset):
        return 30 * np.exp(-np.sum((offset - 0.03) ** 2, axis=-1) / 0.01)


def corrections_alone(monkeypatch, problem):
    """Solve without the Krylov methods, and count the corrections."""
    problem.system.is_well_posed(plan.Plan(problem.system.A))  # which may take a trial solve
    calls, run = [], plan.run
    monkeypatch.setattr(plan, "STRATEGIES", plan.STRATEGIES[1:5])
    monkeypatch.setattr(plan, "run", lambda *a: calls.append(1) or run(*a))
    return problem.solve(), len(calls)


@pytest.mark.parametrize("padding", truth.PADDINGS)
@pytest.mark.parametrize("kernel", [Shifted(), Tilted()], ids=repr)
def test_an_adjoint_takes_the_same_correction(monkeypatch, kernel, padding):
    grid, f = nl.Grid((301, 280)), 1 + truth.random((301, 280))
    G = nl.NonlocalOperator(grid, kernel, truth.PADDINGS[padding])
    A = 1e3 * G - nl.FiniteDifferenceLaplacian(grid)
    forward = nl.Problem(grid, 1.0, local=A).solve().u
    solution, count = corrections_alone(monkeypatch, nl.Problem(grid, f, local=A.adjoint()))
    assert count == 1
    assert grid.integrate(solution.u) == pytest.approx(grid.inner(forward, f), rel=1e-7)


SMOOTH = {
    "shifted": {"kernel": Shifted()},
    "tilted": {"kernel": Tilted()},
    "tilted and reflected": {"kernel": Tilted(), "extension": nl.ReflectPadding()},
    "replicated": {"extension": nl.ReplicatePadding(), "sides": ["NN", "ND"]},
    "varying": {"lam": lambda x, y: 2e3 * np.sin(3 * x * y) + 100 * np.cos(9 * x)},
    "varying obliquely": {"lam": lambda x, y: 1e3 * (1 + np.tanh(3 * (x + y - 1)))},
    "varying and shifted": {"kernel": Shifted(), "lam": lambda x, y: 2e3 * x * y},
    "wider than the box": {"kernel": truth.Bell(0.6)},
    "Neumann": {"sides": ["NN", "NN"]},
    "periodic": {"sides": ["PP", "PP"]},
    "indefinite": {"lam": -1e3},
}


@pytest.mark.parametrize("name", SMOOTH)
def test_one_correction_serves_every_smooth_kernel(monkeypatch, name):
    options = {"kernel": nl.GaussianKernel(0.07), "lam": 1e3} | SMOOTH[name]
    grid = nl.Grid((257, 201))
    boundary = truth.boundary(options.pop("sides", ["DD", "DD"]))
    local = -nl.FiniteDifferenceLaplacian(grid, boundary)
    problem = nl.Problem(grid, 1 + 0.3 * truth.random(grid.shape), local=local, **options)
    expected = problem.solve(nl.GMRESSolver(tol=1e-10)).u
    solution, count = corrections_alone(monkeypatch, problem)
    assert count == 1
    truth.assert_close(solution.u, expected, 1e-6)


@pytest.mark.parametrize("sides", ["DD", "NN", "PP", "ND"])
@pytest.mark.parametrize("kernel", [nl.GaussianKernel(0.3), nl.ExponentialKernel(0.1), Shifted()])
def test_a_long_line_is_corrected_on_a_coarse_one(monkeypatch, sides, kernel):
    grid = nl.Grid(300_001)
    local = -nl.FiniteDifferenceLaplacian(grid, truth.boundary([sides]))
    problem = nl.Problem(grid, lambda x: np.exp(x), kernel=kernel, lam=100.0, local=local)
    solution, count = corrections_alone(monkeypatch, problem)
    assert count <= 4
    coarse = nl.Grid(101)
    exact = truth.solve(coarse, np.exp(coarse.axes[0]), kernel, 100.0, sides=[sides])
    truth.assert_close(solution.u[::3000], exact, 5e-3)


@pytest.mark.parametrize(
    ("boundary", "order"),
    [
        (truth.boundary(["DN", "DD"]), 4),
        (nl.Robin(3.0), 2),
        ([(nl.Robin(10.0, 1.0), nl.Neumann()), (nl.Dirichlet(), nl.Robin(0.1))], 4),
    ],
)
def test_closures_are_corrected_on_the_faces(monkeypatch, boundary, order):
    grid = nl.Grid((49, 33))
    local = -nl.FiniteDifferenceLaplacian(grid, boundary, order)
    f = 1 + truth.random(grid.shape)
    problem = nl.Problem(grid, f, kernel=nl.GaussianKernel(0.1), lam=1e3, local=local)
    expected = problem.solve(nl.DirectSolver()).u
    solution, count = corrections_alone(monkeypatch, problem)
    assert count == 1
    truth.assert_close(solution.u, expected, 1e-6)


@pytest.mark.parametrize(
    "lam", [lambda x, y: 1e3 * (x > y), lambda x, y: 1e4 * np.abs((x - 0.4) * (y - 0.3))]
)
def test_a_rough_coefficient_falls_back_to_the_spectral_preconditioner(lam):
    problem = nl.Problem(nl.Grid((301, 301)), 1.0, kernel=nl.GaussianKernel(0.05), lam=lam)
    solution = problem.solve()
    assert solution.residual < 1e-8 and solution.method == "preconditioned GMRES"


def test_the_small_system_does_not_hide_a_singular_operator():
    grid, kernel = nl.Grid((129, 97)), nl.GaussianKernel(0.1)
    mode = np.sin(2 * np.pi * grid.coordinates[0]) * np.sin(np.pi * grid.coordinates[1])
    mu = grid.inner(mode, -nl.FiniteDifferenceLaplacian(grid) @ mode)
    g = grid.inner(mode, nl.NonlocalOperator(grid, kernel, nl.OddPadding()) @ mode)

    def clearly(lam):
        options = {"kernel": kernel, "lam": lam, "extension": nl.OddPadding()}
        return is_clearly_invertible(plan.Plan(nl.Problem(grid, 1.0, **options).system.A))

    assert clearly(-1.1 * mu / g)
    assert not clearly(-mu / g)


@settings(max_examples=60)
@given(
    axes=st.lists(
        st.tuples(
            st.sampled_from([3, 9, 12, 17, 41]), st.sampled_from(["DD", "NN", "PP", "DN", "ND"])
        ),
        min_size=1,
        max_size=2,
    ),
    shift=st.sampled_from([0.01, 1e6, -3.3]),
)
def test_cyclic_reduction_inverts_the_dense_matrix(axes, shift):
    shape, sides = zip(*axes, strict=True)
    grid = nl.Grid(shape)
    L = shift * nl.Identity(grid) - nl.FiniteDifferenceLaplacian(grid, truth.boundary(sides))
    u = L.domain.project(truth.random(shape))
    local = poisson.Helmholtz.of(L.structure.symbol(L.domain.basis), L.domain.basis)
    matrix = shift * np.eye(grid.size) - truth.laplacian_matrix(grid, sides)
    x = L.domain.project((matrix @ u.ravel()).reshape(shape)) / local.scale
    first = u.copy()
    local.forward(first)
    mean = scipy.integrate.trapezoid(first.reshape(len(u), -1)[:, 0]) / (len(u) - 1)
    with mock.patch.object(poisson, "FEWEST_VALUES", 0):
        local.forward(x)
        local.solve_lines(x.reshape(len(x), -1), slice(0, None), mean)
        local.inverse(x)
    truth.assert_close(x, u, 1e-9)


def test_a_coefficient_inside_the_integral_takes_one_correction(monkeypatch):
    grid = nl.Grid((257, 201))
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.07))
    inside = G @ nl.Multiplication(grid, lambda x, y: 1e3 * np.exp(x * y))
    f = 1 + 0.3 * truth.random(grid.shape)
    problem = nl.Problem(grid, f, local=inside - nl.FiniteDifferenceLaplacian(grid))
    expected = problem.solve(nl.GMRESSolver(tol=1e-10)).u
    solution, count = corrections_alone(monkeypatch, problem)
    assert count == 1
    truth.assert_close(solution.u, expected, 1e-6)
