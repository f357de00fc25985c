"""The order of each stepper, fixed steps, stiffness, and runs that stop and resume."""

import tracemalloc

import numpy as np
import pytest
import scipy.integrate

import nonlocal_ops as nl
from nonlocal_ops.dynamics import bdf, control

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FD = nl.FiniteDifferenceLaplacian
GRID = nl.Grid(17)
(X,) = GRID.axes
# The modes diagonalise the first, which gets exponential steps. The second gets implicit ones.
UNIFORM = nl.Problem(GRID, 0.0, local=-0.01 * FD(GRID, nl.Neumann()))
VARYING = nl.Problem(GRID, 0.0, local=-0.01 * nl.DivergenceForm(GRID, np.exp, nl.Neumann()))
both = pytest.mark.parametrize("problem", [UNIFORM, VARYING], ids=["uniform", "varying"])


def manufactured(problem):
    """Return a flow whose solution on the grid is ``cos(π x) sin(t) + 2``, and that at t = 1."""

    def exact(t):
        return np.cos(np.pi * X) * np.sin(t) + 2

    def reaction(u, t):
        return np.cos(np.pi * X) * np.cos(t) + problem.operator @ exact(t) + exact(t) ** 2 - u**2

    return nl.Evolution(problem, reaction), exact(1.0)


@pytest.mark.parametrize(("problem", "order"), [(UNIFORM, 4), (VARYING, 3)])
def test_the_order_of_fixed_steps(problem, order):
    flow, exact = manufactured(problem)
    errors = [np.abs(flow.run(2.0, [1.0], step=1 / n).u[0] - exact).max() for n in (50, 100)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_order_of_the_backward_differences(order, monkeypatch):
    monkeypatch.setattr(bdf, "MAX_ORDER", order)
    monkeypatch.setattr(bdf, "SAMPLES", 1)
    flow, exact = manufactured(VARYING)
    runs = [flow.run(2.0, [1.0], tol=10.0 ** -(order + digits)) for digits in (2, 4)]
    errors = [np.abs(run.u[0] - exact).max() for run in runs]
    measured = np.log(errors[0] / errors[1]) / np.log(runs[1].steps / runs[0].steps)
    assert measured == pytest.approx(order, abs=0.7)


@both
def test_fixed_steps_land_on_the_output_times_and_estimate_nothing(problem):
    run = nl.Evolution(problem, lambda u: -u).run(1.0, [2.0, 2.25, 3.0], start=2.0, step=0.1)
    assert run.steps == 3 + 8 and np.isnan(run.error_estimates).all()
    np.testing.assert_allclose(run.u[:, 0], np.exp([0, -0.25, -1]), rtol=1e-4)


@both
def test_a_fixed_step_that_blows_up_says_so_and_keeps_the_past(problem):
    flow = nl.Evolution(problem, lambda u: -100 * u)
    with pytest.raises(nl.ConvergenceError, match=r"blows up.*shorten step") as caught:
        flow.run(1.0, [0.0, 0.001, 50.0], step=0.5)
    np.testing.assert_allclose(caught.value.solution.u[:2, 0], np.exp([0, -0.1]), rtol=1e-4)


@both
@pytest.mark.parametrize("step", [None, 0.01])
@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_a_run_that_is_stopped_can_be_resumed(problem, step, failure):
    flow, exact = manufactured(problem)

    def fragile(u, t):
        if 0.6 < t < 0.9:
            raise failure
        return flow.reaction(u, t)

    with pytest.raises(failure) as caught:
        nl.Evolution(problem, fragile).run(2.0, [0.0, 0.25, 0.5, 1.0], step=step)
    past = caught.value.solution
    assert list(past.times[:3]) == [0.0, 0.25, 0.5] and past.times[-1] <= 0.6
    rest = flow.run(past.u[-1], [1.0], start=past.times[-1], step=step)
    np.testing.assert_allclose(rest.u[0], exact, rtol=3e-6)


@both
def test_data_and_forcing_follow_the_clock_from_start(problem):
    run = nl.Evolution(problem, forcing=np.cos).run(2 + np.sin(5.0), [6.0], start=5.0)
    np.testing.assert_allclose(run.u[0], 2 + np.sin(6.0), rtol=1e-6)


@both
@pytest.mark.parametrize("begin", [0.013, 0.4, 0.777, 0.97])
def test_a_season_of_two_percent_of_the_run_is_seen(problem, begin):
    flow = nl.Evolution(problem, lambda u, t: -50 * u * (begin < t < begin + 0.02))
    np.testing.assert_allclose(flow.run(1.0, [1.0], tol=1e-3).u[0], np.exp(-1), rtol=1e-3)


@both
def test_the_steps_do_not_grow_with_the_stiffness(problem):
    def run(k):
        flow = nl.Evolution(problem, lambda u, t: k * ((2 + np.sin(t)) ** 2 - u**2) + np.cos(t))
        return flow.run(2.0, [3.0], tol=1e-4)

    runs = [run(k) for k in (1e3, 1e6)]
    assert max(r.steps for r in runs) < 300
    np.testing.assert_allclose([r.u[0] for r in runs], 2 + np.sin(3.0), rtol=1e-4)


def test_the_steps_do_not_grow_with_the_grid_for_derivatives_in_the_reaction():
    def run(n):
        grid = nl.Grid(n, (0, 2 * np.pi), periodic=True)
        flow = nl.Evolution(nl.Problem(grid, 0.0, local=0 * FD(grid)), lambda u: FD(grid) @ u**2)
        return flow.run(lambda x: 1 + 0.5 * np.cos(x), [1.0], tol=1e-3)

    coarse, fine = run(65), run(257)
    assert fine.steps < 2 * coarse.steps
    np.testing.assert_allclose(fine.u[0, ::4], coarse.u[0], atol=1e-3)


def test_a_run_that_crawls_says_why_early(monkeypatch):
    monkeypatch.setattr(control, "MAX_STEPS", 5000)
    flow = nl.Evolution(UNIFORM, lambda u, t: np.cos(1e4 * t))
    with pytest.raises(UserWarning, match=r"slow: at t = 0\.0.*the reaction or the data change"):
        flow.run(1.0, [100.0])


def test_a_positive_start_may_have_its_logarithm_taken():
    start, rate = np.exp(-100 * X**2), VARYING.operator.to_dense()
    run = nl.Evolution(VARYING, lambda u: -u * np.log(u)).run(start, [2.0], tol=1e-4)
    exact = scipy.integrate.solve_ivp(
        lambda t, u: -rate @ u - u * np.log(np.abs(u)), (0, 2), start, rtol=1e-9, atol=1e-30
    )
    assert GRID.norm(run.u[0] - exact.y[:, -1]) < 1e-4 * GRID.norm(run.u[0])


def test_memory_does_not_grow_with_the_number_of_steps():
    grid = nl.Grid((65, 65), periodic=True)
    flow, peaks = nl.Evolution(nl.Problem(grid, 0.0), np.cos), []
    for longest in (0.1, 0.1, 0.005):
        tracemalloc.start()
        flow.run(0.1, [1.0], tol=1e-3, max_step=longest)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 2.0}, "no earlier than start=2"),
        *(({"step": step}, "step must be") for step in (0.0, -1.0, np.nan)),
        ({"step": 1e-13}, "step=1e-13 asks for"),
        ({"start": np.inf}, "start must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        nl.Evolution(UNIFORM).run(1.0, [1.0], **options)


def test_a_steady_problem_refuses_a_reaction_that_takes_the_time():
    with pytest.raises(ValueError, match="takes the time"):
        nl.SemilinearProblem(UNIFORM, lambda u, t: u)


def test_a_second_parameter_with_a_default_is_not_the_time():
    flow = nl.Evolution(UNIFORM, lambda u, rate=2.0: rate + 0 * u)
    np.testing.assert_allclose(flow.run(0.0, [1.0]).u, 2.0)


@both
def test_a_smooth_pulse_in_the_reaction_wakes_a_state_at_rest(problem):
    def pulse(u, t):
        return 100 * np.sin(50 * np.pi * (t - 0.554)) ** 2 * (0.554 < t < 0.574) + 0 * u

    np.testing.assert_allclose(nl.Evolution(problem, pulse).run(0.0, [1.0], 1e-4).u, 1, rtol=1e-4)


def test_a_chain_of_reactions_starts_from_rest():
    # The third field grows like t³, so that its first implicit-explicit step leaves it at zero.
    flow = nl.Evolution([VARYING] * 3, lambda u: [-u[0], u[0], u[1] ** 2])
    exact = 1 - 2 * (1 - np.exp(-1)) + (1 - np.exp(-2)) / 2
    np.testing.assert_allclose(flow.run([1.0, 0.0, 0.0], [1.0], 1e-4).u[0, 2], exact, rtol=1e-4)


def test_stiffness_is_found_although_the_coarse_run_has_stepped_over_it():
    # A single mode excites no other at first, so one long step of the coarse run succeeds.
    grid = nl.Grid(513)
    L, mode = FD(grid), np.sin(np.pi * grid.axes[0])
    flow = nl.Evolution(nl.Problem(grid, 0.0), lambda u: 5 * grid.inner(u, u) * (L @ u))
    run, decay = flow.run(mode, [0.3], 1e-4), np.exp(0.6 * grid.inner(-L @ mode, mode) / 0.5)
    assert run.steps < 400
    np.testing.assert_allclose(run.u[0], mode / np.sqrt(3.5 * decay - 2.5), rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("rate", [0.0, 60.0])
def test_transport_into_a_vacuum_is_not_taken_for_growth(rate):
    grid = nl.Grid(101)
    problem = nl.Problem(grid, 0.0, local=0 * nl.Identity(grid))
    flow = nl.Evolution(problem, lambda u: grid.transport(u, 0.3) + rate * u * (1 - u))
    start = 1.0 * (np.abs(grid.axes[0] - 0.25) < 0.2)
    if rate:
        with pytest.warns(UserWarning, match="false population"):
            flow.run(start, [0.7], step=0.005)
    else:
        run = flow.run(start, [1.0], 1e-3)
        assert run.steps < 300 and run.u.min() >= 0
        assert grid.norm(flow.run(start, [1.0], step=0.005).u[0] - run.u[0]) < 1e-3


@pytest.mark.parametrize("reaction", [lambda t, u: -u, lambda t, y: -y, lambda u, x: -u])
def test_a_reaction_with_other_arguments_is_refused(reaction):
    with pytest.raises(TypeError, match=r"reaction\(u, t\) with the time last"):
        nl.Evolution(UNIFORM, reaction)


def test_a_warning_that_is_made_an_error_keeps_the_run():
    with pytest.raises(UserWarning, match="cannot meet") as caught:
        nl.Evolution(UNIFORM).run(np.cos, [0.5, 1.0], tol=1e-18)
    assert list(caught.value.solution.times) == [0.5, 1.0]


@pytest.mark.parametrize("n", [51, 53, 104, 365])
def test_a_fast_cycle_that_sets_in_late_is_resolved(n):
    flow = nl.Evolution(UNIFORM, lambda u, t: -u * (t > 0.25) * np.sin(n * np.pi * t) ** 2)
    exact = np.exp(-0.375 - np.sin(n * np.pi / 2) / (4 * np.pi * n))
    np.testing.assert_allclose(flow.run(1.0, [1.0], 1e-3).u, exact, rtol=1e-3)


def test_output_times_may_differ_by_less_than_the_rounding_of_start():
    run = nl.Evolution(VARYING).run(np.cos, [1e-20, 1e-19], start=-1.0, step=0.5)
    np.testing.assert_array_equal(*run.u)


def test_coupled_fields_start_from_a_solution_on_another_grid():
    wide = nl.Problem(nl.Grid(17, (0, 2)), 1.0)
    steady = nl.SemilinearProblem([wide, wide], lambda u: 0 * u).solve()
    run = nl.Evolution([UNIFORM, UNIFORM]).run(steady, [0.0])
    np.testing.assert_allclose(run.u[0], [X * (2 - X) / 2] * 2, atol=3e-3)


def test_a_fixed_step_that_damps_a_growing_mode_is_reported():
    flow = nl.Evolution(nl.Problem(GRID, 0.0, local=VARYING.operator - 8 * nl.Identity(GRID)))
    with pytest.warns(UserWarning, match="at the rate 8.*below 0.04"):
        flow.run(1.0, [1.0], step=0.5)
    np.testing.assert_allclose(flow.run(1.0, [1.0], step=0.04).u, np.exp(8), rtol=0.01)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_penalty_is_stiff_on_either_side_of_its_kink(sign):
    # u rests on the obstacle -0.1 between 0.2 and 0.8, and is a parabola beside it.
    grid = nl.Grid(21)
    flow = nl.Evolution(
        nl.Problem(grid, -5.0 * sign), lambda u: 1e7 * sign * np.maximum(-0.1 - sign * u, 0)
    )
    run, gap = flow.run(0.0, [1.0], 1e-3), np.maximum(np.abs(grid.axes[0] - 0.5) - 0.3, 0)
    assert run.steps < 400
    np.testing.assert_allclose(sign * run.u[0], 2.5 * gap**2 - 0.1, atol=1e-4)
