import itertools

import numpy as np
import pytest
import truth

import nonlocal_ops as nl

GRID, KERNEL = nl.Grid((17, 21)), nl.GaussianKernel(0.1)


@pytest.mark.parametrize("kernel", [KERNEL, truth.Drift()], ids=repr)
def test_brackets_are_nested_and_enclose_the_solution(kernel):
    problem = nl.Problem(GRID, 1.0, kernel=kernel, lam=12.0)
    exact = truth.solve(GRID, 1.0, kernel, 12.0)
    pairs = list(itertools.islice(nl.MonotoneSolver().brackets(problem), 6))
    assert not pairs[0][0].any()
    truth.assert_close(pairs[0][1], problem.supersolution())
    for (low, high), (next_low, next_high) in itertools.pairwise(pairs):
        assert (np.diff([low, next_low, exact, next_high, high], axis=0) >= -1e-15).all()
    solution = problem.solve(nl.MonotoneSolver())
    assert (np.diff([solution.lower, exact, solution.upper], axis=0) >= -1e-15).all()
    assert solution.residual <= 1e-8
    assert solution.check_bounds()


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"lam": 1000.0}, r"S\(w\) falls"),
        ({"lam": -1.0}, "negative values"),
        ({"kernel": KERNEL - 0.5 * nl.GaussianKernel(0.3)}, "negative values"),
        ({"source": -1.0}, "w falls"),
        ({"local": -nl.FiniteDifferenceLaplacian(GRID, order=4)}, "maximum principle"),
    ],
)
def test_says_why_there_is_no_bracket(changes, reason):
    problem = nl.Problem(GRID, **({"source": 1.0, "kernel": KERNEL} | changes))
    with pytest.raises(nl.StabilityError, match=reason):
        problem.solve(nl.MonotoneSolver())


def test_brackets_hold_boundary_data():
    local = -nl.FiniteDifferenceLaplacian(GRID, nl.Dirichlet(0.01))
    problem = nl.Problem(GRID, 1.0, kernel=KERNEL, lam=5.0, local=local)
    solution = problem.solve(nl.MonotoneSolver())
    for bound in (solution.lower, solution.upper):
        truth.assert_close(bound, problem.solve(nl.DirectSolver()).u, 1e-4)


def test_positivity_fails_for_a_large_lambda():
    def source(x, y):
        return np.exp(-((x - 0.25) ** 2 + (y - 0.25) ** 2) / 0.005)

    solution = nl.Problem(nl.Grid((65, 65)), source, kernel=KERNEL, lam=1000.0).solve()
    assert (solution.u.min(), solution.u.max()) == pytest.approx(
        (-8.608643e-5, 1.285727e-3), rel=1e-6
    )
    report = solution.check_bounds()
    assert not report
    assert report.below[solution.u < -1e-9].all()
    assert not report.below[solution.u >= 0].any()
    assert "u < 0" in repr(report)


@pytest.mark.parametrize("alpha", [1e8, 1e12])
def test_huge_rows_do_not_end_the_iteration_early(alpha):
    grid = nl.Grid((17, 17))
    robin, fixed = (
        nl.Problem(grid, 1.0, kernel=nl.GaussianKernel(0.1), lam=5.0, local=-A)
        for b in (nl.Robin(alpha, alpha), nl.Dirichlet(1.0))
        for A in [nl.FiniteDifferenceLaplacian(grid, b)]
    )
    assert np.abs(robin.solve(nl.MonotoneSolver()).u - fixed.solve().u).max() < 1e-7
