"""Evolution meets its tolerance, or says that it cannot."""

import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.special
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FD = nl.FiniteDifferenceLaplacian
POINT = nl.Grid(3)
CLOSED = nl.Problem(POINT, 0.0, local=-FD(POINT, nl.Neumann()))  # for equations in time alone


def logistic(u):
    return u * (1 - u)


def reference(rate, start, times, **options):
    options = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-14} | options
    return scipy.integrate.solve_ivp(rate, (0, times[-1]), start, t_eval=times, **options).y.T


def errors(actual, expected):
    return np.linalg.norm(actual - expected, axis=-1) / np.linalg.norm(expected, axis=-1)


@settings(max_examples=6)
@given(
    sides=st.lists(st.sampled_from(["DD", "NN", "PP", "DN"]), min_size=1, max_size=2),
    kernel=st.sampled_from([nl.GaussianKernel(0.15), nl.TopHatKernel(0.3), truth.Drift()]),
    diffusion=st.sampled_from([0.002, 0.03, 0.3]),
    lam=st.integers(-2, 4),
    growth=st.integers(-3, 3),
    switch=st.none() | st.floats(0.05, 0.9),
    tol=st.sampled_from([1e-2, 1e-3, 1e-5]),
    seed=st.integers(0, 99),
)
def test_tol_is_met_against_dense_matrices(
    sides, kernel, diffusion, lam, growth, switch, tol, seed
):
    grid, times = truth.GRIDS[1], np.array([0.04, 0.5, 1.0])
    n, G, g = grid.size, nl.NonlocalOperator(grid, kernel), truth.nonlocal_matrix(grid, kernel)
    locals_ = [-diffusion * FD(grid, truth.boundary([side])) for side in sides]
    problems = [nl.Problem(grid, 0.0, kernel=kernel, lam=lam, local=local) for local in locals_]
    P = scipy.linalg.block_diag(*(truth.projection(grid, [side]) for side in sides))
    A = scipy.linalg.block_diag(
        *(lam * g - diffusion * truth.laplacian_matrix(grid, [side]) for side in sides)
    )

    def reaction(u, convolve):
        return [growth * a - a**3 + np.sin(convolve(b)) for a, b in zip(u, u[::-1], strict=True)]

    def forcing(t):
        return np.cos(3 * t) * (switch is not None and t > switch)

    def rate(t, v):
        return P @ (np.ravel(reaction(v.reshape(-1, n), g.dot)) - A @ v + forcing(t))

    start = P @ truth.random(len(P), seed)
    flow = nl.Evolution(problems, lambda u: reaction(u, G.apply), forcing=switch and forcing)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the problem is periodic")  # and G is not
        run = flow.run(start.reshape(-1, n), times, tol)
    assert errors(run.u, reference(rate, start, times).reshape(run.u.shape)).max() < tol
    assert run.error_estimates.max() <= tol


@settings(max_examples=6)
@given(centre=st.floats(0.1, 0.9), width=st.floats(3e-4, 0.05), field=st.booleans())
def test_a_pulse_anywhere_is_seen(centre, width, field):
    width *= 1 + field  # the lattice of samples is coarser for arrays

    def pulse(t):
        height = np.exp(-(((t - centre) / width) ** 2)) / (width * np.sqrt(np.pi))
        return np.full(3, height) if field else height

    mass = (scipy.special.erf((1 - centre) / width) + scipy.special.erf(centre / width)) / 2
    run = nl.Evolution(CLOSED, forcing=pulse).run(1.0, [1.0], 1e-3)
    assert run.u[0] == pytest.approx(1 + mass, rel=1e-3)


@pytest.mark.parametrize("times", [[5.0], np.linspace(0, 5, 21)], ids=["end", "often"])
def test_a_forcing_with_quiet_spells(times):
    daylight = nl.Evolution(CLOSED, forcing=lambda t: max(0.0, -np.cos(2 * np.pi * t)))
    assert daylight.run(0.0, times, 1e-3).u[-1] == pytest.approx(5 / np.pi, rel=1e-3)


def test_the_forcing_is_sampled_at_the_output_times():
    flash = nl.Evolution(CLOSED, forcing=lambda t: 1e7 * (abs(t - 0.7) < 5e-8))
    assert flash.run(1.0, [0.7, 1.0], 1e-3).u[:, 0] == pytest.approx([1.5, 2.0], rel=1e-3)


@pytest.mark.parametrize(
    ("forcing", "exact"),
    [
        (lambda t: t > 1, [0, 0, 1]),
        (lambda t: t >= 1, [0, 0, 1]),
        (lambda t: np.exp(20 * t - 40), np.expm1([10, 20, 40]) / 20 / np.exp(40)),
    ],
)
def test_a_forcing_that_sets_in_at_or_after_an_output_time(forcing, exact):
    u = nl.Evolution(CLOSED, forcing=forcing).run(0.0, [0.5, 1, 2], 1e-2).u[:, 0]
    assert u == pytest.approx(exact, rel=1e-2, abs=1e-7 * (exact[0] == 0))


def test_an_undamped_oscillation_does_not_add_up_its_errors():
    times, seen = np.arange(1.0, 61, 4), []
    spring = nl.Evolution([CLOSED, CLOSED], lambda u: [u[1], -u[0]])
    run = spring.run([1, 0], times, 1e-2, callback=lambda t, u: seen.append(t))
    assert run.u[:, :, 0] == pytest.approx(np.c_[np.cos(times), -np.sin(times)], rel=1e-2)
    assert seen == list(times)  # once each, although the run was repeated


@pytest.mark.parametrize("varying", [False, True])
def test_an_instability_grows_from_noise_at_its_rate(varying):
    grid, kernel = nl.Grid(61, (0, 3)), nl.TopHatKernel(0.5)
    G = nl.NonlocalOperator(grid, kernel, nl.PeriodicPadding())
    D = grid.sample(lambda x: 5e-4 * (1 + 0.5 * varying * np.sin(2 * np.pi * x / 3)))
    local = nl.Multiplication(grid, D) @ -FD(grid, nl.Periodic())
    z = truth.projection(grid, ["PP"]) @ truth.random(61)
    J = D[:, None] * truth.laplacian_matrix(grid, ["PP"])
    J -= truth.nonlocal_matrix(grid, kernel, "periodic")
    flow = nl.Evolution(nl.Problem(grid, 0.0, local=local), lambda u: u * (1 - G @ u))
    u = flow.run(1 + 1e-12 * z, [50.0]).u[0]
    assert errors(u - 1, 1e-12 * scipy.linalg.expm(50 * J) @ z) < 0.02


def test_a_growing_oscillation_starts_from_noise():
    hopf = nl.Evolution([CLOSED, CLOSED], lambda u: [0.2 * (u[0] - 1) + u[1] - 1, 1 - u[0]])
    exact = 1e-11 * scipy.linalg.expm(60 * np.array([[0.2, 1], [-1, 0]]))[:, 0]
    assert errors(hopf.run([1 + 1e-11, 1], [60.0]).u[0, :, 0] - 1, exact) < 0.02


@pytest.mark.parametrize("varying", [False, True])
def test_an_instability_of_the_linear_operator_grows_too(varying):
    grid = nl.Grid(21)
    gain = grid.sample(lambda x: 2 * np.cos(varying * np.pi * x))
    local = -0.01 * FD(grid, nl.Neumann()) - nl.Multiplication(grid, gain)
    J = 0.01 * truth.laplacian_matrix(grid, ["NN"]) + np.diag(gain)
    u = nl.Evolution(nl.Problem(grid, -gain, local=local)).run(1 + 1e-11, [5.0]).u[0]
    assert errors(u - 1, 1e-11 * scipy.linalg.expm(5 * J).sum(axis=1)) < 0.02


def test_an_instability_that_sets_in_late_is_not_stepped_over():
    def reaction(u):
        return [30 * np.maximum(u[1] - 1, 0) * (u[0] - 1), 0.001]

    u = nl.Evolution([CLOSED, CLOSED], reaction).run([1 + 2.0**-40, 0], [1028.0], 1e-3).u
    assert u[0, 0] - 1 == pytest.approx(2.0**-40 * np.exp(0.015 * 28**2), rel=0.1)


def test_amplified_rounding_is_reported():
    with pytest.warns(UserWarning, match="cannot meet tol=1e-06.*first at t = 28") as caught:
        run = nl.Evolution(CLOSED, lambda u: np.sin(u - 1)).run(1 + 2.0**-40, [1, 28])
    assert len(caught) == 1
    assert run.error_estimates[0] < 1e-6 < run.error_estimates[1]
    assert run.u[1] == pytest.approx(1 + 2 * np.arctan(2.0**-41 * np.exp(28)), rel=0.01)


def test_a_callback_that_changes_the_equation_is_not_undone_by_a_repeat():
    gain = [1.0]
    flow = nl.Evolution(CLOSED, lambda u: gain[0] * u)
    with pytest.warns(UserWarning, match="cannot meet.*callback changed the equation at t = 1"):
        run = flow.run(1.0, [1.0, 2.0], callback=lambda t, u: gain.__setitem__(0, -1.0))
    assert run.u[1] == pytest.approx(1.0, abs=0.2)


@pytest.mark.parametrize("reaction", [None, lambda u: -(u**3)])
def test_a_decay_keeps_its_relative_accuracy(reaction):
    times, rate = np.array([2.0, 4.0]), (32 * np.sin(np.pi / 32)) ** 2
    heat = nl.Evolution(nl.Problem(nl.Grid(17), 0.0), reaction)
    run = heat.run(lambda x: 1e-6 * np.sin(np.pi * x), times)
    assert run.u[:, 8] == pytest.approx(1e-6 * np.exp(-rate * times), rel=1e-6, abs=0)


@pytest.mark.parametrize("reaction", [None, logistic])
@pytest.mark.parametrize("order", [2, 4])
def test_a_population_dies_out_without_a_warning(reaction, order):
    grid = nl.Grid(9)
    flow = nl.Evolution(nl.Problem(grid, 0.0, local=-FD(grid, order=order)), reaction)
    assert abs(flow.run(1.0, [1.0, 30.0], 1e-2).u[1]).max() < 1e-32


def test_a_recovery_from_below_the_floor_is_reported():
    flow = nl.Evolution(CLOSED, lambda u, t: u * (t - 14))
    with pytest.warns(UserWarning, match="had decayed below 1e-30.*may have grown again"):
        flow.run(1.0, [28.0], 0.1)


def test_a_population_recovers_from_a_deep_decline():
    flow = nl.Evolution([CLOSED, CLOSED], lambda u: [u[0] * (u[1] - 7), 1.0])
    assert flow.run([1, 0], [14.0], 3e-2).u[0, 0] == pytest.approx(1.0, rel=3e-2)


def front(varying, length):
    grid = nl.Grid(length + 1, (0, length))
    loss = varying * 0.05 * np.sin(grid.axes[0]) ** 2
    A = scipy.sparse.csr_array(np.diag(loss) - truth.laplacian_matrix(grid, ["NN"]))
    problem = nl.Problem(grid, 0.0, local=nl.Multiplication(grid, loss) - FD(grid, nl.Neumann()))
    return grid.axes[0], nl.Evolution(problem, logistic), lambda t, u: logistic(u) - A @ u


@pytest.mark.parametrize("varying", [False, True])
def test_a_pulled_front_is_neither_slowed_nor_outrun_by_noise(varying):
    x, flow, rate = front(varying, 200)
    exact = reference(rate, 1.0 * (x < 5), [60.0], max_step=0.25)
    assert errors(flow.run(x < 5, [60.0], 3e-2).u, exact) < 1e-2


@pytest.mark.parametrize("varying", [False, True])
def test_a_seed_and_a_front_on_a_strip(varying):
    x, _, rate = front(varying, 300)
    grid, start = nl.Grid((301, 3), [(0, 300), (0, 1)]), (x < 5) + 1e-18 * (x == 290)
    loss = nl.Multiplication(grid, lambda x, y: varying * 0.05 * np.sin(x) ** 2)
    flow = nl.Evolution(nl.Problem(grid, 0.0, local=loss - FD(grid, nl.Neumann())), logistic)
    exact = reference(rate, start, [46.0], max_step=0.25)[0]
    assert exact[290] > 0.2
    assert flow.run(start[:, None], [46.0], 0.1).u[0, :, 1] == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize(("varying", "seed", "end"), [(True, 1e-8, 20.0), (False, 1e-40, 95.0)])
def test_a_seed_far_ahead_of_a_front_grows(varying, seed, end):
    x, flow, rate = front(varying, 400)
    start = (x < 5) + seed * np.exp(-((x - 380) ** 2) / 25)
    exact = reference(rate, start, [end], max_step=0.25)[0, 380]
    assert exact > 0.2
    assert flow.run(start, [end], 0.1).u[0, 380] == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("explicit", [False, True])
def test_the_noise_of_a_convolution_is_cut_off_and_a_seed_below_it_reported(explicit):
    grid = nl.Grid(801, (0, 400))
    x, G = grid.axes[0], nl.NonlocalOperator(grid, nl.GaussianKernel(1.0), nl.ReflectPadding())

    def spread(u):
        return scipy.signal.fftconvolve(u, np.exp(-0.5 * np.linspace(-9, 9, 37) ** 2), "same") / 5

    local = nl.Identity(grid) if explicit else nl.Identity(grid) - G
    flow = nl.Evolution(
        nl.Problem(grid, 0.0, local=local), lambda u: explicit * spread(u) + logistic(u)
    )
    with pytest.warns(UserWarning, match="a peak as small as 1.0e-20"):
        u = flow.run((x < 5) + 1e-20 * (x == 390), [50.0], 0.1).u[0]
    assert u[x < 60].min() > 0.3
    assert not u[x > 200].any()


@pytest.mark.parametrize("reaction", [lambda u: u**1.5, lambda u: 1.0 * (u > 0.5) * (u != 1)])
def test_a_reaction_without_a_derivative_does_not_stop_the_run(reaction):
    grid = nl.Grid(5)
    flow = nl.Evolution(nl.Problem(grid, 0.0, local=nl.Identity(grid)), reaction)
    run = flow.run([0, 0, 0.5, 0, 0], [1.0], 1e-3)
    exact = reference(lambda t, u: reaction(u) - u, [0.5], [1.0])[0, 0]
    assert run.u[0] == pytest.approx([0, 0, exact, 0, 0], rel=1e-3)
    assert run.steps < 100


def test_an_error_that_a_stiff_reaction_gives_both_runs_is_not_overlooked():
    flow = nl.Evolution([CLOSED] * 3, lambda u: [u[1], -u[0], 60 * (1 - u[2])])
    run = flow.run([1, 0, 0], [10.0], 1e-4)
    error = np.abs(run.u[0, :2, 0] / [np.cos(10), -np.sin(10)] - 1).max()
    assert error < run.error_estimates[0] < 1e-4
