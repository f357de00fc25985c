"""Each strategy of the table is reached by some problem, and agrees with dense elimination."""

import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops.inverse import plan

SQUARE, LINE = nl.Grid((25, 21)), nl.Grid(257)
MINUS_LAPLACIAN = -nl.FiniteDifferenceLaplacian(SQUARE)


@pytest.mark.parametrize(
    ("method", "grid", "options"),
    [
        ("dense elimination", nl.Grid(101), {"kernel": nl.GaussianKernel(0.1), "lam": 1e3}),
        ("division by the symbol", SQUARE, {}),
        ("Galerkin correction", SQUARE, {"kernel": nl.GaussianKernel(0.1), "lam": 1e3}),
        ("at the faces", SQUARE, {"local": -nl.FiniteDifferenceLaplacian(SQUARE, nl.Robin(1.0))}),
        ("banded elimination", LINE, {"local": -nl.DivergenceForm(LINE, np.exp)}),
        ("conjugate gradients", SQUARE, {"local": -nl.DivergenceForm(SQUARE, lambda x, y: 1 + x)}),
        ("GMRES", SQUARE, {"local": MINUS_LAPLACIAN + 3 * nl.Derivative(SQUARE)}),
    ],
)
def test_the_solution_says_which_strategy_ran(method, grid, options):
    problem = nl.Problem(grid, 1 + truth.random(grid.shape), **options)
    solution = problem.solve()
    assert solution.method.endswith(method)
    truth.assert_close(solution.u, problem.solve(nl.DirectSolver()).u, 1e-6)


def test_a_kept_plan_starts_with_what_worked_last_time():
    grid = nl.Grid(400)

    class Noise(nl.Operator):
        def apply(self, u):
            return matrix @ u

        def adjoint(self):
            raise NotImplementedError

    matrix, b = truth.random((400, 400)), truth.random(400)
    kept = plan.Plan(nl.Problem(grid, 1.0, local=Noise(grid)).system.A)
    first, second = kept.solve(b, 1e-9), kept.solve(b, 1e-9)
    assert first.method == "preconditioned GMRES, then dense elimination"
    assert second.method == "dense elimination"
    truth.assert_close(second.u, np.linalg.solve(matrix, b), 1e-7)


def test_the_method_is_saved(tmp_path):
    solution = nl.Problem(LINE, 1.0).solve()
    solution.save(tmp_path / "u.npz")
    assert nl.Solution.load(tmp_path / "u.npz").method == solution.method != ""


@pytest.mark.parametrize("solver", [nl.FixedPointSolver(tol=1e-3), nl.ConjugateGradientSolver()])
def test_the_teaching_solvers_run_the_formula_and_the_automatic_one_does_not(monkeypatch, solver):
    calls, formula = [], nl.FiniteDifferenceLaplacian.apply
    spy = lambda self, u: calls.append(1) or formula(self, u)  # noqa: E731
    monkeypatch.setattr(nl.FiniteDifferenceLaplacian, "apply", spy)
    problem = nl.Problem(nl.Grid((9, 9)), 1.0, kernel=nl.GaussianKernel(0.2), lam=30.0)
    problem.solve()
    assert not calls
    assert 0 < problem.solve(solver).iterations <= len(calls)


@pytest.mark.parametrize("boundary", [nl.Neumann(), nl.Dirichlet()], ids=repr)
def test_the_error_of_an_inner_inverse_does_not_hide_a_singular_operator(boundary):
    grid = nl.Grid(301)
    one = nl.Identity(grid)
    A = one - nl.DivergenceForm(grid, lambda x: 1 + x, boundary)
    least = 1.0 if boundary == nl.Neumann() else A.eigenpairs(1, "smallest")[0][0]
    with pytest.raises(nl.IllPosedError, match="singular"):
        nl.Problem(grid, 1.0, local=one - least * A.inverse()).solve()


def test_slow_conjugate_gradients_give_way_to_dense_elimination():
    grid = nl.Grid((21, 21))
    c = 1e9 ** np.random.default_rng(0).random(grid.shape)
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.1))
    u = np.cos(grid.coordinates[0]) / c
    solution = nl.Problem(grid, c * u + G @ u, local=nl.Multiplication(grid, c) + G).solve()
    assert solution.method.endswith("dense elimination")
    assert np.allclose(solution.u, u, rtol=1e-6, atol=0)
