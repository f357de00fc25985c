"""Dirichlet conditions that hold an integral of the solution."""

import numpy as np
import pytest
import scipy.optimize
import truth

import nonlocal_ops as nl
from nonlocal_ops.testing import check_operator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FD = nl.FiniteDifferenceLaplacian


class One(nl.Kernel):
    def evaluate(self, x, y):
        return 1.0


class Uneven(nl.Kernel):
    def evaluate(self, x, y):
        return 0.6 * np.cos(x.sum(axis=-1) - 3 * y[..., 0] * y[..., -1])


class Mirror(nl.Operator):
    def apply(self, u):
        return u[::-1].copy()

    def adjoint(self):
        return self


def order(error, n):
    return np.log2(error(n) / error(2 * n - 1))


def population(n):
    grid = nl.Grid(n, (0, 4))
    ageing = nl.Derivative(grid, boundary=(nl.Dirichlet(kernel=One()), None))
    return nl.Problem(grid, 0.0, local=ageing + nl.Identity(grid) / 2)


Q = scipy.optimize.brentq(lambda q: 1 - np.exp(-4 * q) - q, 0.5, 2)


def test_an_age_structured_population():
    def error(n):
        run = nl.Evolution(population(n)).run(lambda a: np.exp(-Q * a), [3.0])
        return abs(run.u[0, 0] - 4.22288)

    assert error(401) < 1e-3 and order(error, 101) == pytest.approx(2, abs=0.15)


def test_its_stable_age_distribution_is_an_eigenfunction():
    problem = population(201)
    (value,), (v,) = problem.operator.eigenpairs(1, "smallest")
    assert value == pytest.approx(0.5 - Q, rel=1e-3) and problem.grid.norm(v.real) == pytest.approx(
        1
    )
    np.testing.assert_allclose(v / v[0], np.exp(-Q * problem.grid.axes[0]), rtol=2e-3)


def dense_solution(grid, A, kernel, sides, value, f):
    """Replace the rows of the fixed nodes by the condition, and solve over all nodes."""
    points, weights = truth.points(grid), truth.trapezoid(grid)
    K = kernel.evaluate(points[:, None], points[None]) * weights
    counts = np.zeros((2, *grid.shape))  # of the sides that a node is on, and those with K
    for axis, end in np.ndindex(grid.ndim, 2):
        counts[:, *[slice(None)] * axis, -end].T[...] += [1, (axis, end) in sides]
    on, with_kernel = counts.reshape(2, -1)
    conditions = np.eye(grid.size) - (with_kernel / np.maximum(on, 1))[:, None] * K
    matrix = np.where(on[:, None] > 0, conditions, A)
    return np.linalg.solve(matrix, np.where(on > 0, value, f)).reshape(grid.shape)


@pytest.mark.parametrize(
    ("shape", "sides"),
    [
        ((21,), [(0, 0)]),
        ((401,), [(0, 0), (0, 1)]),
        ((9, 12), [(1, 1)]),
        ((12, 9), [(0, 0), (1, 0)]),
    ],
)
def test_a_sum_agrees_with_a_dense_system(shape, sides):
    grid, kernel = nl.Grid(shape), Uneven()
    boundary = [
        [nl.Dirichlet(0.3, kernel=kernel if (axis, end) in sides else None) for end in (0, 1)]
        for axis in range(grid.ndim)
    ]
    others = 5 * nl.NonlocalOperator(grid, truth.Drift()) + 2 * Mirror(grid)
    A = -FD(grid, boundary) + nl.Derivative(grid) + others
    plain = -FD(grid, nl.Neumann()).to_dense() + (nl.Derivative(grid) + others).to_dense()
    problem = nl.Problem(grid, 1.0, local=A)
    exact = dense_solution(grid, plain, kernel, sides, 0.3, 1.0)
    for solver in (nl.AutomaticSolver(tol=1e-11), nl.DirectSolver(), nl.GMRESSolver(tol=1e-11)):
        np.testing.assert_allclose(problem.solve(solver).u, exact, atol=1e-8)
    homogeneous = dense_solution(grid, plain, kernel, sides, 0.0, 1.0)
    np.testing.assert_allclose(A.inverse() @ np.ones(shape), homogeneous, atol=1e-8)


@pytest.mark.parametrize("form", ["plain", "regional", "product"])
def test_nonlocal_diffusion_reads_the_side_as_it_would_read_fixed_values(form):
    grid, k = nl.Grid(21), 150 * nl.TopHatKernel(0.2)
    N = nl.NonlocalDiffusion(
        grid, Uneven() * k if form == "product" else k, regional=form == "regional"
    )

    def solve(boundary):
        exterior = None if form == "regional" else 2.0
        return nl.Problem(grid, 1.0, local=N - FD(grid, boundary), exterior=exterior).solve().u

    u = solve(nl.Dirichlet(1.0, kernel=Uneven()))
    np.testing.assert_allclose(u, solve((nl.Dirichlet(u[0]), nl.Dirichlet(u[-1]))), atol=1e-10)


LINE, STRIP = nl.Grid(15), nl.Grid((9, 8), periodic=(False, True))
END = nl.Dirichlet(kernel=Uneven())
HELD = FD(LINE, (END, nl.Neumann()))


@pytest.mark.parametrize(
    "A",
    [
        HELD,
        FD(STRIP, nl.Dirichlet(kernel=nl.GaussianKernel(0.3))),
        nl.DivergenceForm(LINE, np.exp, END),
        nl.Derivative(LINE, boundary=(None, END)) @ nl.Multiplication(LINE, np.exp),
        nl.Multiplication(LINE, np.exp) @ HELD + nl.NonlocalOperator(LINE, truth.Drift()),
        HELD.inverse(),
        HELD.adjoint() + HELD,
        nl.BlockOperator([[HELD, nl.NonlocalOperator(LINE, truth.Drift())], [HELD, 2 * HELD]]),
        nl.BlockOperator([[HELD, None], [None, FD(LINE)]]).inverse(),
    ],
    ids=lambda A: repr(A)[:30],
)
def test_operators_pass_the_check_and_have_the_adjoint_of_their_matrix(A):
    check_operator(A)
    weights = np.resize(truth.trapezoid(A.grid), len(matrix := A.to_dense()))
    star = matrix.T * weights / weights[:, None]
    np.testing.assert_allclose(A.adjoint().to_dense(), star, atol=1e-9 * np.abs(star).max())


@pytest.mark.parametrize(
    ("kernel", "integral"),
    [(One() / 2, (np.e - 1) / 2), (nl.TopHatKernel(0.375), np.expm1(0.375) / 0.75)],
)
def test_a_heat_problem_is_of_second_order(kernel, integral):
    def solved(n):
        grid = nl.Grid(n)
        left = nl.Dirichlet(lambda x, t: np.exp(t) * (1 - integral), kernel=kernel)
        rod = nl.Problem(grid, 0.0, local=-FD(grid, (left, nl.Neumann(lambda x, t: np.exp(1 + t)))))
        u = nl.Evolution(rod).run(np.exp, [0.5], tol=1e-7).u[0]
        return np.abs(u - np.exp(grid.axes[0] + 0.5)).max()

    assert solved(65) < 2e-4 and order(solved, 33) > 1.9


def test_the_continuum_includes_the_side():
    ends = nl.Dirichlet(1 - np.expm1(1) / 2, kernel=One() / 2), nl.Dirichlet(np.e)
    problem = nl.Problem(LINE, lambda x: -np.exp(x), local=-FD(LINE, ends))
    np.testing.assert_allclose(problem.solve_continuum(1e-8).u, np.exp(LINE.axes[0]), atol=3e-8)


def test_a_reaction_sees_the_side_and_a_system_has_it_for_one_field():
    L = FD(LINE, (nl.Dirichlet(1.0, kernel=One() / 2), nl.Dirichlet()))
    block = nl.BlockOperator([[-L, nl.Identity(LINE)], [None, -FD(LINE)]])
    system = nl.Problem(LINE, [0.0, 1.0], local=block)
    for u, _ in (system.solve().u, nl.SemilinearProblem(system, np.sin).solve().u):
        assert u[0] == pytest.approx(1 + LINE.integrate(u) / 2, rel=1e-12)
    single = nl.Problem(LINE, 0.0, local=-L)
    u = nl.SemilinearProblem(single, lambda u: u[0] + 0 * u).solve().u
    np.testing.assert_allclose(-np.diff(u, 2) * 14**2, u[0], rtol=1e-7)


DISC = nl.Grid((9, 9), region=lambda x, y: x * x + y * y - 0.5)
PAIR = nl.BlockOperator([[nl.Identity(LINE), None], [None, nl.Identity(LINE)]])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: FD(LINE, nl.Dirichlet(kernel=np.cos)), TypeError, "kernel of a Dirichlet"),
        (lambda: FD(LINE, END, order=4), ValueError, "order must be 2"),
        (lambda: FD(DISC, END), ValueError, "a region has no sides"),
        (lambda: FD(nl.Grid((600, 600)), END), ValueError, "past the limit"),
        (lambda: FD(LINE, nl.Dirichlet(kernel=14 * One())), ValueError, "use a finer grid"),
        (lambda: FD(LINE, END) + FD(LINE), ValueError, "different boundary conditions"),
        (lambda: nl.Problem(LINE, 1.0, local=HELD @ HELD).solve(), ValueError, "left factor"),
        (lambda: nl.BlockOperator([[HELD, None], [None, HELD]]) + PAIR, ValueError, "one Block"),
        (
            lambda: nl.BlockOperator([[HELD, None], [nl.Identity(LINE), nl.Identity(LINE)]]),
            *(ValueError, "row 1, column 0"),
        ),
        (
            lambda: nl.Problem(LINE, 1.0, local=FD(LINE, nl.Dirichlet(kernel=One()))).solve(),
            *(nl.IllPosedError, "singular"),
        ),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()
