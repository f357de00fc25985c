import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import truth

import nonlocal_ops as nl


def critical_lambda(grid, kernel, padding="zero", index=0):
    stiffness = truth.unknowns_matrix(grid, kernel, 0.0)
    keep = truth.interior(grid)
    coupling = truth.nonlocal_matrix(grid, kernel, padding)[np.ix_(keep, keep)]
    values = scipy.linalg.eigvals(coupling, stiffness)
    return -1 / np.sort(values[values.imag == 0].real)[index]


@pytest.mark.parametrize(
    "solver", [None, nl.DirectSolver(), nl.GMRESSolver(), nl.FixedPointSolver()], ids=repr
)
@pytest.mark.parametrize(
    ("grid", "kernel", "padding", "index"),
    [
        (nl.Grid(65), nl.TopHatKernel(0.25), "zero", 0),
        (nl.Grid(257), nl.TopHatKernel(0.25), "zero", 0),
        (nl.Grid(257), nl.GaussianKernel(0.1), "odd", -1),
        (nl.Grid((21, 25)), nl.GaussianKernel(0.1), "zero", -2),
        (nl.Grid((21, 25)), nl.GaussianKernel(0.1), "zero", -4),  # an odd null function
        (nl.Grid((21, 25)), nl.TopHatKernel(0.25), "zero", -4),
        (nl.Grid((21, 25)), truth.Drift(), "reflect", -1),
    ],
    ids=repr,
)
def test_a_singular_problem_raises_even_if_it_is_consistent(grid, kernel, padding, index, solver):
    lam = critical_lambda(grid, kernel, padding, index)
    options = {"kernel": kernel, "lam": lam, "extension": truth.PADDINGS[padding]}
    consistent = nl.Problem(grid, 0.0, **options).operator @ truth.random(grid.shape)
    for source in (1.0, 0.0, consistent):
        with pytest.raises(nl.IllPosedError, match="singular"):
            nl.Problem(grid, source, **options).solve(solver)


def test_a_singular_problem_too_large_to_factorise():
    grid, kernel = nl.Grid((129, 129)), nl.GaussianKernel(0.1)
    top = nl.NonlocalOperator(grid, kernel).eigenvalues(2)[1]
    local = top * nl.Identity(grid)
    problem = nl.Problem(grid, 1.0, kernel=kernel, lam=-1.0, local=local)
    with pytest.raises(nl.IllPosedError):
        problem.solve()
    assert not problem.solve(nl.AutomaticSolver(strict=False)).converged


@pytest.mark.parametrize("index", [1, 4])
def test_a_singular_problem_on_the_fast_path(index):
    grid, kernel = nl.Grid((257, 300)), nl.GaussianKernel(0.1)
    G = nl.NonlocalOperator(grid, kernel)

    def smooth(u):
        return nl.Problem(grid, G @ u.reshape(grid.shape)).solve().u.ravel()

    pencil = scipy.sparse.linalg.LinearOperator((grid.size,) * 2, smooth, dtype=float)
    values = scipy.sparse.linalg.eigs(pencil, 6, v0=truth.random(grid.shape).ravel())[0]
    lam = -1 / np.sort(values.real)[::-1][index]
    with pytest.raises(nl.IllPosedError, match="singular"):
        nl.Problem(grid, 1.0, kernel=kernel, lam=lam).solve()
    assert nl.Problem(grid, 1.0, kernel=kernel, lam=1.001 * lam).solve().residual < 1e-8


@pytest.mark.parametrize("factor", [1 - 1e-5, 1 + 1e-5, 1.5, 30])
def test_nearly_singular_and_indefinite_problems_solve(factor):
    grid, kernel = nl.Grid(257), nl.TopHatKernel(0.25)
    f, lam = 1 + grid.axes[0], factor * critical_lambda(grid, kernel)
    solution = nl.Problem(grid, f, kernel=kernel, lam=lam).solve()
    truth.assert_close(solution.u, truth.solve(grid, f, kernel, lam), 1e-5)
    assert factor < 1 or solution.error_bound is None


@pytest.mark.parametrize("n", [17, 129])
def test_first_kind_and_barely_pinned_problems_are_ill_posed(n):
    grid = nl.Grid((n, n))
    nothing = 0 * nl.Identity(grid)
    barely = 1e-14 * nl.Identity(grid) - nl.FiniteDifferenceLaplacian(grid, nl.Neumann())
    for problem in (
        nl.Problem(grid, 1.0, kernel=nl.GaussianKernel(0.3), local=nothing),
        nl.Problem(grid, 1.0, local=barely),
    ):
        with pytest.raises(nl.IllPosedError):
            problem.solve()


@pytest.mark.parametrize("kind", [nl.GaussianKernel, nl.ExponentialKernel, nl.TopHatKernel])
def test_one_minus_an_average_is_singular(kind):
    grid = nl.Grid((129, 129))
    options = {"kernel": kind(0.05), "extension": nl.ReflectPadding(), "lam": -1.0}
    problem = nl.Problem(
        grid, lambda x, y: np.cos(2 * np.pi * x), local=nl.Identity(grid), **options
    )
    with pytest.raises(nl.IllPosedError):
        problem.solve()
    assert not problem.analyze().coercive
