"""Branches: their folds and bifurcations against closed forms and dense matrices."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import truth

import nonlocal_ops as nl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FD, Steady = nl.FiniteDifferenceLaplacian, nl.SemilinearProblem
GRID = nl.Grid(65)
ROD, WALLS = nl.Problem(GRID, 0.0), -FD(GRID, nl.Neumann())


def mu(k, cells=64):
    """Return eigenvalue k of the second difference with fixed ends."""
    return (2 * cells * np.sin(k * np.pi / (2 * cells))) ** 2


def bratu(problem):
    return lambda p: Steady(problem, lambda u: p * np.exp(u))


def pitchfork(problem):
    return lambda p: Steady(problem, lambda u: p * u - u**3)


def changes(branch):
    return branch.unstable[np.append(True, np.diff(branch.unstable) != 0)].tolist()


@pytest.mark.parametrize(("ndim", "n", "fold"), [(1, 65, 3.5138307), (2, 17, 6.8081244)])
def test_the_folds_of_bratu(ndim, n, fold):
    problems = (nl.Problem(nl.Grid((m,) * ndim), 0.0) for m in (n, 2 * n - 1))
    coarse, fine = (nl.continuation(bratu(problem), 3, 8) for problem in problems)
    assert (4 * fine.folds - coarse.folds) / 3 == pytest.approx([fold], abs=3e-5 ** (1 / ndim) / 50)
    assert changes(fine) == [0, 1] and not len(fine.bifurcations)
    assert fine.parameters[[0, -1]].tolist() == [3, 3] and "end of the interval" in fine.reason


@pytest.mark.parametrize("cells", [64, 256], ids=["dense", "iterative"])
def test_pitchforks_lie_at_the_eigenvalues(cells):
    branch = nl.continuation(pitchfork(nl.Problem(nl.Grid(cells + 1), 0.0)), 0, 100)
    np.testing.assert_allclose(branch.bifurcations, mu(np.arange(1, 4), cells), rtol=1e-8)
    assert changes(branch) == [0, 1, 2, 3] and not len(branch.folds)
    for index, side in ((0, 1), (1, -1)):
        other = branch.switch(index, side=side)
        assert other.parameters[-1] == 100 and set(other.unstable) == {index}
        assert side * other.u[-1, cells // 4] > 5


def test_a_subcritical_branch_turns_and_becomes_stable():
    flat = nl.Problem(GRID, 0.0, local=WALLS)
    trivial = nl.continuation(lambda p: Steady(flat, lambda u: p * u + u**3 - u**5), -1, 1)
    branch = trivial.switch(0)
    assert branch.folds == pytest.approx([-0.25], abs=1e-8) and changes(branch) == [0, 1, 0]


def test_a_nonlocal_branch_agrees_with_dense_matrices():
    grid, kernel = nl.Grid(161), truth.Drift()
    G = nl.NonlocalOperator(grid, kernel)
    branch = nl.continuation(
        lambda p: Steady(nl.Problem(grid, 0.0), lambda u: p * np.exp(u) * (1 + G @ u)), 1, 9
    )
    A, K = -truth.laplacian_matrix(grid, ["DD"]), truth.nonlocal_matrix(grid, kernel)
    assert len(branch.folds) == 1
    for p, u, unstable in zip(branch.parameters, branch.u, branch.unstable, strict=True):
        reaction = p * np.exp(u) * (1 + K @ u)
        assert np.abs(A @ u - reaction)[1:-1].max() < 1e-6 * reaction.max()
        jacobian = A - np.diag(reaction) - p * np.exp(u)[:, None] * K
        rates = np.linalg.eigvals(jacobian[1:-1, 1:-1]).real
        assert (rates < -1e-3).sum() == unstable
        assert (np.abs(rates).min() < 1e-3) == (p in branch.folds)


class One(nl.Kernel):
    def evaluate(self, x, y):
        return 1.0


def disc(n):
    return nl.Grid((n, n), [(-1.1, 1.1)] * 2, region=lambda x, y: x**2 + y**2 - 1)


@pytest.mark.parametrize(
    ("build", "start", "stop", "fold", "error"),
    [
        (
            lambda p: Steady(nl.Problem(GRID, 0.0, local=-FD(GRID, nl.Dirichlet(p))), np.exp),
            *(1, 2, np.log(3.5138307), 2e-4),
        ),
        (
            lambda p: Steady(nl.Problem(GRID, 0.0, local=-p * FD(GRID)), np.exp),
            *(0.4, 0.1, 1 / 3.5138307, 1e-4),
        ),
        (
            lambda p: Steady(
                nl.Problem(GRID, 0.0, local=nl.Identity(GRID)),
                lambda u: nl.NonlocalOperator(GRID, p * One()) @ np.exp(u),
            ),
            *(0.3, 1, 1 / np.e, 1e-8),
        ),
        (bratu(nl.Problem(disc(21), 0.0)), 1.8, 3, 2.0, 1e-2),
    ],
    ids=["data", "operator", "kernel", "region"],
)
def test_the_parameter_may_enter_anywhere(build, start, stop, fold, error):
    assert nl.continuation(build, start, stop).folds == pytest.approx([fold], abs=error)


def test_a_system_has_the_fold_of_its_single_equation():
    L = -FD(GRID)
    pair = nl.Problem(GRID, [0, 0], local=nl.BlockOperator([[2 * L, -L], [-L, 2 * L]]))
    one, two = (nl.continuation(bratu(problem), 3, 4) for problem in (ROD, pair))
    assert two.folds == pytest.approx(one.folds, rel=1e-8) and two.u.shape[1:] == (2, 65)


@pytest.mark.parametrize("width", [1.0, 1e-3, -1e-4])
def test_two_close_folds_are_neither_missed_nor_invented(width):
    def build(p):
        return Steady(nl.Problem(GRID, p, local=WALLS), lambda u: width * u - u**3)

    folds = [2 * (width / 3) ** 1.5 * side for side in (1, -1) if width > 0]
    assert nl.continuation(build, -1, 1, initial=-1.3).folds == pytest.approx(folds, rel=1e-6)


def test_a_brief_loss_of_stability_is_found():
    def build(p):
        return Steady(ROD, lambda u: (mu(1) + 1e-4 - (p - 0.513) ** 2) * u - u**3)

    branch = nl.continuation(build, 0, 1)
    assert branch.bifurcations == pytest.approx([0.503, 0.523], abs=1e-6)


def test_an_imperfect_pitchfork_does_not_jump_to_the_other_branch():
    branch = nl.continuation(pitchfork(nl.Problem(GRID, 1e-6)), 0, 20)
    assert changes(branch) == [0] and branch.u[-1].max() > 3 and not len(branch.bifurcations)


def test_a_double_eigenvalue_counts_twice_and_cannot_be_switched_at():
    branch = nl.continuation(pitchfork(nl.Problem(nl.Grid((17, 17)), 0.0)), 30, 60)
    assert branch.bifurcations == pytest.approx([mu(1, 16) + mu(2, 16)], rel=1e-8)
    assert changes(branch) == [1, 3]
    with pytest.raises(ValueError, match="multiple eigenvalue"):
        branch.switch(0)


def test_the_hopf_point_of_the_brusselator():
    def build(b):
        def reaction(u):
            return [1 - (b + 1) * u[0] + u[0] ** 2 * u[1], b * u[0] - u[0] ** 2 * u[1]]

        return Steady([nl.Problem(GRID, 0.0, local=WALLS)] * 2, reaction)

    branch = nl.continuation(build, 1, 3, initial=1.0)
    assert branch.bifurcations == pytest.approx([2.0], rel=1e-7) and changes(branch) == [0, 2]
    with pytest.raises(ValueError, match="Hopf point"):
        branch.switch(0)


def test_a_branch_says_why_it_ends():
    resonance = nl.continuation(lambda p: Steady(nl.Problem(GRID, 1.0), lambda u: p * u), 0, 20)
    assert "without bound" in resonance.reason
    assert resonance.parameters[-1] == pytest.approx(mu(1), rel=1e-5)
    short = nl.continuation(bratu(ROD), 1, 5, max_points=4)
    assert len(short.u) == 4 and "max_points=4" in short.reason


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_whatever_stops_it_carries_the_branch(failure):
    def build(p):
        if p > 2:
            raise failure
        return bratu(ROD)(p)

    with pytest.raises(failure) as caught:
        nl.continuation(build, 1, 5)
    assert 1.5 < caught.value.solution.parameters[-1] <= 2


def test_a_branch_can_be_pickled_and_then_says_that_it_cannot_switch():
    branch = nl.continuation(pitchfork(ROD), 5, 15)
    copy = pickle.loads(pickle.dumps(branch))
    np.testing.assert_array_equal(copy.bifurcations, branch.bifurcations)
    with pytest.raises(ValueError, match="pickled"):
        copy.switch(0)


def test_the_diagram_shows_stability_and_the_special_points():
    branch = nl.continuation(bratu(ROD), 3, 5)
    stable, unstable, marks = (line for line in branch.plot().lines if len(line.get_xdata()))
    assert (stable.get_linestyle(), unstable.get_linestyle()) == ("-", "--")
    assert stable.get_xdata()[-1] == unstable.get_xdata()[0] == marks.get_xdata() == branch.folds
    plt.close("all")


@pytest.mark.parametrize(
    ("build", "start", "error", "message"),
    [
        (lambda p: ROD, 1, TypeError, r"what build\(1\) returns must be"),
        (lambda p: bratu(nl.Problem(nl.Grid(9 + (p > 1)), 0.0))(p), 1, ValueError, "one grid"),
        (bratu(ROD), 4, nl.ConvergenceError, "no solution was found at start=4"),
        (bratu(ROD), 5, ValueError, "stop must differ"),
        (ROD, 1, TypeError, "build must be"),
    ],
)
def test_bad_input(build, start, error, message):
    with pytest.raises(error, match=message):
        nl.continuation(build, start, 5)


def uniform(reaction):
    """Return a `build` whose constant solutions are the roots of ``reaction(u, p)``."""
    grid = nl.Grid(5)
    flat = nl.Problem(grid, 0.0, local=-10 * FD(grid, nl.Neumann()))
    return lambda p: Steady(flat, lambda u: reaction(u, p))


def test_a_bounded_term_keeps_its_slope_where_the_whole_slope_vanishes():
    branch = nl.continuation(uniform(lambda u, p: p - u / 10 - np.sin(u)), -2.2, -1, initial=-30.4)
    u = np.arccos(-0.1) - 10 * np.pi
    assert branch.folds == pytest.approx([u / 10 + np.sin(u)], rel=1e-9)


def test_a_reaction_below_its_threshold_has_no_slope():
    rod = nl.Problem(nl.Grid(9), 1.0)
    branch = nl.continuation(lambda p: Steady(rod, lambda u: p * np.maximum(u - 1, 0)), 10, 30)
    assert changes(branch) == [0]


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1, 1e6)])
def test_neither_the_unit_of_u_nor_the_origin_of_p_matters(unit, origin):
    def build(p):
        return Steady(rod, lambda u: unit * (p - origin) * np.exp(u / unit))

    rod = nl.Problem(nl.Grid(17), 0.0)
    branch = nl.continuation(build, origin + 3, origin + 4)
    assert branch.folds - origin == pytest.approx([3.50668112]) and "end of the" in branch.reason


def test_a_pattern_that_can_shift_is_followed_to_the_uniform_state():
    ring = nl.Problem(nl.Grid(33, (0, 2 * np.pi), periodic=True), 0.0)
    branch = nl.continuation(pitchfork(ring), 1.2, 0.9, initial=lambda x: np.cos(x + 0.2) / 2)
    assert branch.bifurcations == pytest.approx([mu(2, 32) / (2 * np.pi) ** 2], rel=1e-8)
    assert changes(branch) == [1] and not len(branch.folds)
    with pytest.raises(ValueError, match="multiple eigenvalue"):
        branch.switch(0)


def test_a_conserved_mass_is_held_on_every_branch():
    grid = nl.Grid(17)
    L = -FD(grid, nl.Neumann())
    mixture = nl.Problem(grid, 0.0, local=0.01 * L @ L)
    flat = nl.continuation(
        lambda p: Steady(mixture, lambda u: L @ (p * u - u**3)), 0.4, 0.6, initial=0.4
    )
    assert flat.bifurcations == pytest.approx([0.48 + 0.01 * mu(1, 16)], rel=1e-8)
    separated = flat.switch(0)
    assert changes(separated) == [0, 1, 0] and len(separated.folds) == 1
    np.testing.assert_allclose([grid.integrate(u) for u in separated.u], 0.4, rtol=1e-8)


def test_the_foot_of_a_pitchfork_is_simple_and_leads_to_the_trivial_branch():
    rod = nl.Problem(nl.Grid(17), 0.0)
    side = nl.continuation(pitchfork(rod), 12, 8, initial=lambda x: 2 * np.sin(np.pi * x))
    assert side.bifurcations == pytest.approx([mu(1, 16)], rel=1e-8) and not len(side.folds)
    assert np.abs(side.switch(0).u[-1]).max() < 1e-8


def test_a_start_at_a_fold_is_named():
    with pytest.raises(nl.ConvergenceError, match="start=0 is a fold"):
        nl.continuation(uniform(lambda u, p: p - u**2), 0, 1)


def test_fields_at_zero_get_units_in_which_the_modes_can_be_counted():
    grid = nl.Grid(69)
    L, one = -FD(grid), nl.Identity(grid)

    def build(p):
        block = nl.BlockOperator([[0.01 * L - p * one, one], [-3 * one, 0.3 * L + one]])
        return Steady(nl.Problem(grid, [0, 0], local=block), lambda u: [-(u[0] ** 3), 0])

    branch = nl.continuation(build, 0.6, 0.7)
    assert branch.bifurcations == pytest.approx([0.01 * mu(2, 68) + 3 / (0.3 * mu(2, 68) + 1)])
    assert changes(branch) == [0, 1]
