"""An operator in a reaction that ignores the problem's conditions gets a warning."""

import numpy as np
import pytest

import nonlocal_ops as nl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FD = nl.FiniteDifferenceLaplacian
GRID = nl.Grid(41)
HELD = FD(GRID, (nl.Dirichlet(1.0), nl.Dirichlet(2.0)))
FED = FD(GRID, (nl.Dirichlet(), nl.Neumann(1.0)))


def finish(kind, problem, reaction):
    if kind is nl.Evolution:
        return nl.Evolution(problem, reaction).run(1.0, [0.01], tol=1e-2)
    return nl.SemilinearProblem(problem, reaction).solve(strict=False, max_iter=2)


@pytest.mark.parametrize("kind", [nl.Evolution, nl.SemilinearProblem])
@pytest.mark.parametrize(
    ("own", "applied"), [(HELD, HELD), (HELD, FD(GRID)), (HELD, 2 * HELD), (FED, FED)]
)
def test_dropped_boundary_data_are_reported(kind, own, applied):
    with pytest.warns(UserWarning, match=r"takes those data as zero.*p\.defect\(u\)"):
        finish(kind, nl.Problem(GRID, 1.0, local=-own), lambda u: 0.1 * (applied @ u))


def test_dropped_exterior_data_are_reported():
    bonds = nl.NonlocalDiffusion(GRID, nl.TopHatKernel(0.2))
    with pytest.warns(UserWarning, match="takes those data as zero"):
        finish(nl.Evolution, nl.Problem(GRID, 0.0, local=bonds, exterior=1.0), bonds)


def test_a_block_in_a_reaction_is_looked_into():
    block = nl.BlockOperator([[HELD, None], [None, HELD]])
    with pytest.warns(UserWarning, match="takes those data as zero"):
        finish(nl.Evolution, nl.Problem(GRID, [0.0, 0.0], local=-block), lambda u: 0.1 * block(u))


@pytest.mark.parametrize(
    "A", [nl.Derivative(GRID), nl.NonlocalOperator(GRID, nl.TopHatKernel(0.2))]
)
def test_an_operator_without_conditions_reads_the_data_and_is_not_reported(A):
    assert finish(nl.Evolution, nl.Problem(GRID, 0.0, local=-HELD), A).u[0, -1] == 2.0


def test_the_remedy_solves_a_kirchhoff_equation():
    problem = nl.Problem(GRID, 0.0, local=-HELD)

    def solve(reaction):
        return nl.SemilinearProblem(problem, reaction).solve(lambda x: 1 + x).u

    as_written = solve(lambda u: GRID.integrate(u) * problem.defect(u) - u**3)
    np.testing.assert_allclose(as_written, solve(lambda u: -(u**3) / (1 + GRID.integrate(u))), 1e-7)
    assert as_written[20] == pytest.approx(1.355496, abs=1e-4)


@pytest.mark.parametrize(
    "term",
    [
        nl.Derivative(GRID),
        nl.NonlocalOperator(GRID, nl.GaussianKernel(0.1)),
        lambda u: GRID.transport(u, 1.0),
    ],
)
def test_an_operator_with_ends_in_a_periodic_problem_is_reported(term):
    problem = nl.Problem(GRID, 0.0, local=-FD(GRID, nl.Periodic()))
    with pytest.warns(UserWarning, match="periodic along axis 0.*periodic=True"):
        finish(nl.Evolution, problem, lambda u: term(u))


def test_boundary_data_that_act_only_briefly_are_reported_too():
    grid = nl.Grid(9)
    L = nl.FiniteDifferenceLaplacian(grid, nl.Dirichlet(lambda x, t: 1.0 * (0.2 < t < 0.3)))
    plain = nl.FiniteDifferenceLaplacian(grid)
    with pytest.warns(UserWarning, match="takes those data as zero"):
        nl.Evolution(nl.Problem(grid, 0.0, local=-L), lambda u: 0.1 * (plain @ u)).run(0, [1], 0.01)
