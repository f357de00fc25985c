import local_truth
import numpy as np
import pytest
import scipy.optimize
import truth

import nonlocal_ops as nl
from nonlocal_ops.operators.lowering import structure_of
from nonlocal_ops.testing import check_operator

L = nl.FiniteDifferenceLaplacian


@pytest.mark.parametrize("sides", [("RR", "RR"), ("RD", "PP"), ("NR", "DD")])
def test_agrees_with_the_definition(sides):
    grid = nl.Grid((9, 7), spacing=(0.3, 0.2))
    laplacian = L(grid, local_truth.boundary(sides))
    expected = local_truth.divergence_matrix(grid, np.ones(grid.shape), sides)
    local_truth.assert_acts_as(laplacian, expected)
    u = laplacian.domain.project(truth.random(grid.shape))
    box = laplacian.domain.box
    truth.assert_close(structure_of(laplacian).bands.multiply(u[box]), (laplacian @ u)[box])
    values = np.linalg.eigvals(-expected).real
    assert -laplacian.facts().upper == pytest.approx(values[values > 1e-9].min())


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("alpha", [1e-3, 1e5, -0.7, -40.0, lambda x, y: 9 * x - y])
def test_passes_the_checks(alpha, order):
    check_operator(L(nl.Grid((13, 8)), nl.Robin(alpha), order))


def exact(x, y):
    return np.exp(x - 2 * y)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("alpha", [lambda x, y: 300 + 0 * x, lambda x, y: 1 + x * y])
def test_order_with_data(order, alpha):
    def side(slope):
        return nl.Robin(alpha, lambda x, y: (slope + alpha(x, y)) * exact(x, y))

    errors = []
    for n in (17, 33, 65):
        grid = nl.Grid((n, n))
        local, u = -L(grid, [(side(-1), side(1)), (side(2), side(-2))], order), grid.sample(exact)
        solution = nl.Problem(grid, -5 * u, local=local).solve(nl.AutomaticSolver(tol=1e-12))
        errors.append(np.abs(solution.u - u).max())
    assert truth.orders(errors)[-1] == pytest.approx(order, abs=0.3)


def test_with_a_kernel_the_error_bound_holds():
    grid = nl.Grid((17, 13))
    local = -L(grid, nl.Robin(2.0, 1.0))
    problem = nl.Problem(grid, 1.0, kernel=nl.GaussianKernel(0.1), lam=30.0, local=local)
    best, rough = problem.solve(nl.DirectSolver()), problem.solve(nl.AutomaticSolver(tol=1e-3))
    assert grid.norm(rough.u - best.u) <= rough.error_bound < 0.01


def test_a_rod_cools_at_the_known_rate():
    k = scipy.optimize.brentq(lambda k: k * np.tan(k) - 2, 0.1, 1.5)
    grid = nl.Grid(201, (-1, 1))
    problem = nl.Problem(grid, 0.0, local=-L(grid, nl.Robin(2.0, 2.0 * 20)))
    u = nl.Evolution(problem).run(lambda x: 20 + np.cos(k * x), [1.0], tol=1e-8).u[0]
    truth.assert_close(u - 20, np.exp(-(k**2)) * np.cos(k * grid.axes[0]), 1e-4)


def test_alpha_zero_is_neumann():
    grid = nl.Grid(9)
    problems = [
        nl.Problem(grid, -2.0, local=-L(grid, side)) for side in (nl.Robin(0, 1), nl.Neumann(1))
    ]
    truth.assert_close(*(p.solve().u for p in problems))


def test_a_side_that_feeds_can_make_the_problem_singular():
    grid = nl.Grid(9)  # u = x meets both conditions
    with pytest.raises(nl.IllPosedError):
        nl.Problem(grid, 1.0, local=-L(grid, (nl.Dirichlet(), nl.Robin(-1.0)))).solve()


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: nl.Robin("1"), TypeError, "alpha must be a real number or a function"),
        (lambda: nl.Robin(np.inf), ValueError, "alpha must be finite"),
        (lambda: L(nl.Grid(5), nl.Robin(lambda x: np.nan)), ValueError, "alpha contains NaN"),
        (lambda: L(nl.Grid(5), nl.Robin(lambda x, t: t)), ValueError, "coordinates alone"),
        (lambda: L(nl.Grid(5, region=np.arange(5) < 3), nl.Robin(1)), ValueError, "region"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
