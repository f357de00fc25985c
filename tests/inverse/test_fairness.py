"""A few huge rows do not hide the residual of the others."""

import numpy as np
import pytest

import nonlocal_ops as nl

pytestmark = pytest.mark.filterwarnings("error")
GRID = nl.Grid((49, 41))
X, Y = GRID.sample(lambda x, y: x), GRID.sample(lambda x, y: y)
SOLVERS = [None, nl.ConjugateGradientSolver(), nl.DirectSolver()]


def conduction(*boundary):
    return -nl.DivergenceForm(GRID, lambda x, y: 2 + np.sin(3 * x) * y, *boundary)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("alpha", [1e9, 1e11])
def test_a_huge_robin_coefficient_gives_the_dirichlet_solution(alpha, solver):
    right = nl.Problem(GRID, 1.0, local=conduction(nl.Dirichlet(20.0))).solve().u
    problem = nl.Problem(GRID, 1.0, local=conduction(nl.Robin(alpha, 20 * alpha)))
    assert np.abs(problem.solve(solver).u - right).max() < 1e-5


@pytest.mark.parametrize("size", [1e11, 1e14])
def test_a_penalty_term_holds_its_value_and_leaves_the_rest_right(size):
    held = np.hypot(X - 0.4, Y - 0.5) < 0.15
    A = (
        conduction()
        + nl.Multiplication(GRID, size * held)
        + nl.NonlocalOperator(GRID, nl.GaussianKernel(0.1))
    )
    exact = np.where(held, 3.0, np.sin(np.pi * X) * np.sin(np.pi * Y))
    assert np.abs(nl.Problem(GRID, A @ exact, local=A).solve().u - exact).max() < 1e-5
    assert np.abs(A.inverse() @ (A @ exact) - exact).max() < 1e-5


def test_a_poor_conductor_beside_a_good_one_is_solved_too():
    A = -nl.DivergenceForm(GRID, np.where(X < 0.5, 1.0, 1e-9))
    exact = np.sin(np.pi * X) * np.sin(2 * np.pi * Y) * np.exp(X)
    assert np.abs(nl.Problem(GRID, A @ exact, local=A).solve().u - exact).max() < 1e-5


def test_a_small_field_of_a_block_is_solved_to_its_own_size():
    L, one = conduction(), nl.Identity(GRID)
    A = nl.BlockOperator([[L, one], [1e-9 * one, -nl.DivergenceForm(GRID, 1 + 9 * X * Y)]])
    bump = np.sin(np.pi * X) * np.sin(np.pi * Y)
    exact = np.array([bump, 1e-9 * bump * np.cos(5 * X)])
    u = nl.Problem(GRID, list(A @ exact), local=A).solve().u
    assert np.abs(u[1] - exact[1]).max() < 1e-14


def test_rows_too_large_for_double_precision_are_named():
    with pytest.raises(nl.IllPosedError, match="huge Robin coefficient"):
        nl.Problem(GRID, 1.0, local=conduction(nl.Robin(1e30, 1e30))).solve()


@pytest.mark.parametrize("alpha", [1e10, 1e13])
def test_newtons_method_is_not_misled(alpha):
    def solve(boundary):
        problem = nl.Problem(GRID, 1.0, local=conduction(boundary))
        return nl.SemilinearProblem(problem, lambda u: -(u**3)).solve().u

    assert np.abs(solve(nl.Robin(alpha, 3 * alpha)) - solve(nl.Dirichlet(3.0))).max() < 1e-6


def test_a_run_in_time_is_not_misled():
    def run(boundary):
        problem = nl.Problem(GRID, 1.0, local=conduction(boundary))
        return nl.Evolution(problem, lambda u: -(u**2)).run(3.0, [0.02], tol=1e-5).u[-1]

    assert np.abs(run(nl.Robin(1e12, 3e12)) - run(nl.Dirichlet(3.0))).max() < 1e-4


def test_a_hidden_residual_that_stays_gets_a_warning():
    problem = nl.Problem(GRID, 1.0, local=conduction(nl.Robin(1e12, 2e13)))
    needed = problem.solve().iterations
    with pytest.warns(UserWarning, match="far larger than the others"):
        problem.solve(nl.AutomaticSolver(max_iter=needed // 2))


def test_huge_rows_inside_a_product():
    cube = nl.Grid((11, 11, 11))
    scale = cube.sample(lambda x, y, z: 1 + 1e12 * (abs(x - 0.5) < 0.11))
    local = -nl.Multiplication(cube, scale) @ nl.FiniteDifferenceLaplacian(cube)
    right = nl.Problem(cube, 1.0).solve().u
    assert np.abs(nl.Problem(cube, scale, local=local).solve().u - right).max() < 1e-7
