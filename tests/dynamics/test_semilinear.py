import numpy as np
import pytest
import truth

import nonlocal_ops as nl


def manufactured(n, jacobian=False):
    grid = nl.Grid((n, n))
    exact = grid.sample(lambda x, y: 3 * np.sin(np.pi * x) * np.sin(2 * np.pi * y) + x)
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.1))

    def reaction(u):
        return -20 * u**3 + 30 * u * (1 - G @ u)

    def derivative(u):
        slope = nl.Multiplication(grid, -60 * u**2 + 30 * (1 - G @ u))
        return slope - 30 * nl.Multiplication(grid, u) @ G

    x, h = grid.coordinates[0], grid.spacing[0]
    mu = 4 / h**2 * (np.sin(np.pi * h / 2) ** 2 + np.sin(np.pi * h) ** 2)
    local = -nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(lambda x, y: x))
    problem = nl.Problem(grid, mu * (exact - x) - reaction(exact), local=local)
    return nl.SemilinearProblem(problem, reaction, derivative if jacobian else None), exact


@pytest.mark.parametrize("jacobian", [False, True])
def test_newton_is_superlinear_and_independent_of_the_grid(jacobian):
    counts = []
    for n in (33, 65, 129):
        problem, exact = manufactured(n, jacobian)
        solution = problem.solve(tol=1e-11)
        truth.assert_close(solution.u, exact, 1e-9)
        ratios = solution.history[1:] / solution.history[:-1]
        assert ratios[-4] > 3 * ratios[-3] > 30 * ratios[-2]
        counts.append(solution.iterations)
    assert max(counts) <= counts[0] + 1


@pytest.mark.parametrize("jacobian", [np.exp, lambda u: lambda v: np.exp(u) * v])
def test_bratu_with_the_other_forms_of_jacobian(jacobian):
    solution = nl.SemilinearProblem(nl.Problem(nl.Grid(1025), 0.0), np.exp, jacobian).solve()
    assert solution.u.max() == pytest.approx(2 * np.log(np.cosh(1.5171645990508 / 4)), rel=1e-6)


def test_the_reaction_may_settle_a_neumann_problem():
    grid = nl.Grid((17, 17))
    problem = nl.Problem(grid, 0.0, local=-nl.FiniteDifferenceLaplacian(grid, nl.Neumann()))
    solution = nl.SemilinearProblem(problem, lambda u: u * (1 - u)).solve(lambda x, y: 0.8 + x / 9)
    assert solution.u == pytest.approx(1.0)
    assert solution.residual < 1e-8


def test_extinction_converges_to_zero():
    solution = nl.SemilinearProblem(nl.Problem(nl.Grid(65), 0.0), lambda u: u * (1 - u)).solve(0.5)
    assert not solution.u.any()


def test_a_problem_without_a_solution_stalls():
    bratu = nl.SemilinearProblem(nl.Problem(nl.Grid(65), 0.0), lambda u: 5 * np.exp(u))
    with pytest.raises(nl.ConvergenceError, match=r"iteration \d+") as caught:
        bratu.solve()
    assert np.isfinite(caught.value.solution.u).all()
    assert not bratu.solve(strict=False).converged


def test_nan_is_reported_inside_and_ignored_on_the_boundary():
    problem = nl.SemilinearProblem(nl.Problem(nl.Grid(65), 10.0), lambda u: -u * np.log(u))
    with pytest.raises(nl.ConvergenceError, match=r"iteration 0.*NaN"):
        problem.solve(-1.0)
    assert problem.solve(1.0).residual < 1e-8


@pytest.mark.parametrize(
    ("reaction", "initial", "root"),
    [
        (lambda u: np.exp((1 - u) / 0.025) - 1, 0.0, 1.0),
        (lambda u: -np.sinh(u - 50), 52.0, 50.0),
        (lambda u: np.exp(-u * u), 1.0, None),
        (lambda u: np.exp(-u), 1.0, None),
    ],
)
def test_a_steep_or_fading_reaction_does_not_fake_convergence(reaction, initial, root):
    grid = nl.Grid(101)
    problem = nl.Problem(grid, 0.0, local=-nl.FiniteDifferenceLaplacian(grid, nl.Neumann()))
    solution = nl.SemilinearProblem(problem, reaction).solve(initial, strict=False)
    assert solution.converged == (root is not None)
    assert root is None or solution.u == pytest.approx(root, rel=1e-8)


@pytest.mark.parametrize("n", [33, 20_001])
@pytest.mark.parametrize(("centre", "gap"), [(1.0, 1e-9), (1.0, 1e-13), (300.0, 1e-7)])
def test_a_defect_that_no_state_removes_is_not_hidden_by_rounding(n, centre, gap):
    grid = nl.Grid(n)
    closed = nl.Problem(grid, 0.0, local=-nl.FiniteDifferenceLaplacian(grid, nl.Neumann()))
    problem = nl.SemilinearProblem(closed, lambda u: (u - centre) ** 2 + gap)
    solution = problem.solve(centre - 0.7, strict=False)
    assert not solution.converged
    assert solution.residual > 0


@pytest.mark.parametrize(("excess", "exists"), [(-1e-6, True), (1e-6, False)])
def test_bratu_on_either_side_of_its_fold_on_a_fine_grid(excess, exists):
    problem = nl.Problem(nl.Grid(2**15 + 1), 0.0)
    bratu = nl.SemilinearProblem(problem, lambda u: (3.513830719125 + excess) * np.exp(u))
    assert bratu.solve(strict=False).converged == exists


def test_a_residual_at_the_rounding_floor_still_gives_every_digit():
    solution = nl.SemilinearProblem(nl.Problem(nl.Grid(2**17 + 1), 0.0), np.exp).solve()
    assert solution.u.max() == pytest.approx(2 * np.log(np.cosh(1.5171645990508 / 4)), rel=1e-7)


def test_an_equation_of_the_first_kind_gets_a_warning():
    grid, kernel = nl.Grid(21), nl.VolterraKernel(nl.ExponentialKernel(1.0))
    problem = nl.Problem(grid, lambda x: x, kernel=kernel, local=0 * nl.Identity(grid))
    with pytest.warns(UserWarning, match="first kind"):
        nl.SemilinearProblem(problem, lambda u: -u).solve()


def test_an_array_of_slopes_is_not_overwritten_on_a_large_grid():
    problem = nl.Problem(nl.Grid((201, 201)), 0.0)
    bratu = nl.SemilinearProblem(problem, lambda u: 6 * np.exp(u), lambda u: 6 * np.exp(u))
    assert bratu.solve().iterations <= 6


def test_the_default_guess_gives_way_to_the_linear_solution():
    grid = nl.Grid(41)
    L = nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(lambda x: 1 + x))
    rod = nl.Problem(grid, 0.0, local=-L)
    kirchhoff = nl.SemilinearProblem(rod, lambda u: grid.integrate(u) * rod.defect(u) - u**3)
    expected = kirchhoff.solve(lambda x: 1 + x).u
    np.testing.assert_allclose(kirchhoff.solve().u, expected, rtol=1e-7)
