"""Fredholm equations on a region, whose cells on the rim count by their covered part."""

import attrs
import numpy as np
import pytest
import scipy.special
import scipy.stats
import truth

import nonlocal_ops as nl


def ball(n, ndim=2, radius=0.8):
    box = [(-1, 1)] * ndim
    return nl.Grid((n,) * ndim, box, region=lambda *x: np.sqrt(sum(c**2 for c in x)) - radius)


def with_solution_one(grid, sigma=0.3, lam=1.0, radius=0.8, **options):
    """The mass of a Gaussian within a ball is a noncentral chi-squared distribution."""

    def source(*x):
        shift = sum(c**2 for c in x) / sigma**2
        return 1 + lam * scipy.special.chndtr(radius**2 / sigma**2, len(x), shift)

    options = {"kernel": nl.GaussianKernel(sigma), "local": nl.Identity(grid)} | options
    return nl.Problem(grid, source, lam=lam, **options)


def error(problem, exact=1.0, solver=None):
    grid = problem.grid
    return np.abs(problem.solve(solver).u - grid.sample(exact))[grid.inside].max()


@pytest.mark.parametrize("radius", [0.8, 1.0])
@pytest.mark.parametrize("lam", [1.0, -0.5])
def test_a_disc(lam, radius):
    assert error(with_solution_one(ball(257, 2, radius), 0.3, lam, radius)) < 5e-5


def test_a_general_kernel_and_coefficients_that_vary():
    class Product(nl.Kernel):
        def evaluate(self, x, y):
            return 1 + (x * y).sum(axis=-1)

    def exact(x, y):
        return 1 + x + y**2

    def source(x, y):
        area, moment = np.pi * 0.8**2, np.pi * 0.8**4 / 4
        return (2 + y) * exact(x, y) + np.cos(x) * (area + moment + moment * x)

    grid = ball(257)
    local = nl.Multiplication(grid, lambda x, y: 2 + y)
    problem = nl.Problem(grid, source, kernel=Product(), lam=lambda x, y: np.cos(x), local=local)
    assert error(problem, exact) < 5e-5


@pytest.mark.parametrize(
    ("ndim", "sizes"), [(1, (65, 129, 257)), (2, (33, 65, 129)), (3, (17, 33))]
)
def test_the_order_is_two(ndim, sizes):
    errors = [error(with_solution_one(ball(n, ndim, 0.75), radius=0.75)) for n in sizes]
    assert truth.orders(errors).mean() == pytest.approx(2, abs=0.4)


def test_the_operator_stays_self_adjoint_and_every_solver_agrees():
    problem = with_solution_one(ball(21), lam=0.5)
    nl.testing.check_operator(problem.operator)
    assert problem.operator.is_self_adjoint()
    solution = problem.solve()
    assert problem.residual(solution.u) == pytest.approx(solution.residual, abs=1e-14)
    assert problem.grid.norm(problem.gradient(solution.u)) < 1e-7
    truth.assert_close(
        problem.supersolution(), problem.grid.sample(problem.source) * problem.grid.inside, 1e-7
    )
    for solver in (nl.ConjugateGradientSolver, nl.FixedPointSolver, nl.MonotoneSolver):
        truth.assert_close(solver().solve(problem).u, solution.u, 1e-6)

    # The equation that is solved weighs the nodes as `integrate` does.
    grid = problem.grid
    nodes = truth.points(grid)[grid.inside.ravel()]
    weights = [
        grid.integrate(e.reshape(grid.shape)) for e in np.eye(grid.size)[grid.inside.ravel()]
    ]
    K = scipy.stats.norm.pdf(nodes[:, None] - nodes, scale=0.3).prod(axis=-1)
    f = grid.sample(problem.source)[grid.inside]
    u = np.linalg.solve(np.eye(len(f)) + 0.5 * K * weights, f)
    assert np.linalg.norm(solution.u[grid.inside] - u) * 0.1 <= solution.error_bound < 1e-7


@pytest.mark.parametrize("sigma", [0.035, 0.05, 0.07, 0.15])
@pytest.mark.parametrize("radius", [0.76, 0.8, 0.81])
def test_a_narrow_kernel_is_not_made_worse(sigma, radius):
    grid = ball(33, 2, radius)
    problem = with_solution_one(grid, sigma, radius=radius)
    whole_cells = nl.Problem(grid, problem.source, local=problem.operator)
    assert error(problem) <= error(whole_cells) + 1e-7


@pytest.mark.parametrize(("cells", "share"), [(0.5, 1.0), (0.9, 1.0), (1.5, 0.6), (3.0, 0.6)])
def test_a_thin_ring_is_not_made_worse(cells, share):
    inner, outer = 0.6, 0.6 + cells / 8
    grid = nl.Grid(
        (17, 17),
        [(-1, 1)] * 2,
        region=lambda x, y: abs(2 * np.hypot(x, y) - inner - outer) - cells / 8,
    )
    big, small = (with_solution_one(grid, radius=r) for r in (outer, inner))
    problem = attrs.evolve(big, source=lambda *x: 1 + big.source(*x) - small.source(*x))
    whole_cells = nl.Problem(grid, problem.source, local=problem.operator)
    assert error(problem) <= share * error(whole_cells) + 1e-7


@pytest.mark.parametrize("outside", [0.0, 1.0])
def test_a_level_set_that_is_flat_outside_counts_as_a_mask(outside):
    mask = ball(41).inside
    grids = (
        nl.Grid((41, 41), [(-1, 1)] * 2, region=r) for r in (mask, lambda *x: outside - 2 * mask)
    )
    truth.assert_close(*(with_solution_one(grid).solve().u for grid in grids), 1e-7)


def test_solve_continuum():
    solution = with_solution_one(ball(17)).solve_continuum(1e-2)
    assert np.abs(solution.u - 1)[solution.grid.inside].max() <= solution.discretization_error
