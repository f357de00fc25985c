import pickle
import tracemalloc

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import nonlocal_ops as nl


def ball(n, ndim=2):
    def level(*x):
        return sum((t - 0.03 * a) ** 2 for a, t in enumerate(x)) - 0.81

    return nl.Grid([n + 4 * a for a in range(ndim)], [(-1, 1)] * ndim, region=level)


def wave(x, y):
    return np.sin(2 * x + 1) * np.exp(y)


@given(ndim=st.integers(1, 3), seed=st.integers(0, 99))
def test_cubics_are_interpolated_and_quadratics_differentiated_exactly(ndim, seed):
    grid, rng = truth.GRIDS[ndim], np.random.default_rng(seed)
    c = rng.standard_normal(ndim)

    def plane(*x):
        return 1 + sum(a * t for a, t in zip(c, x, strict=True))

    points = [np.append(rng.uniform(*ends, 9), ends) for ends in grid.bounds]
    u = grid.sample(plane)
    truth.assert_close(grid.interpolate(u**3, *points), plane(*points) ** 3)
    truth.assert_close(np.array(grid.gradient(u**2)), np.multiply.outer(2 * c, u))
    assert grid.integrate(u**2) == pytest.approx(truth.trapezoid(grid) @ u.ravel() ** 2)
    for point in np.transpose(points)[[0, -1]]:
        delta = grid.point_source(point)
        assert delta.min() >= 0
        assert grid.integrate(delta) == pytest.approx(1)
        assert grid.inner(delta, u) == pytest.approx(plane(*point))


def test_points_broadcast_and_one_point_gives_a_float():
    grid = nl.Grid((3, 9))
    assert grid.interpolate(lambda x, y: x * x * y, 0.2, 0.5) == pytest.approx(0.02)
    assert isinstance(grid.interpolate(1.0, 0.2, 0.5), float)
    assert grid.interpolate(1.0, *np.ix_([0.1, 0.2], [0, 0.5, 1])).shape == (2, 3)
    assert ball(9).interpolate(1.0, [], []).shape == (0,)


@pytest.mark.parametrize(("ndim", "volume"), [(1, 1.8), (2, 0.81 * np.pi), (3, 0.972 * np.pi)])
def test_integrals_over_a_ball_are_of_second_order(ndim, volume):
    for n in (17, 33, 65):
        grid = ball(n, ndim)
        u = np.where(grid.inside, grid.sample(lambda x, *_: 1 + x * x), np.nan)
        assert abs(grid.integrate(u) / volume - 1 - 0.81 / (ndim + 2)) < 5 / n**2


def test_a_region_that_meets_the_box_and_a_mask():
    half = nl.Grid((21, 17), region=lambda x, y: x + 0.5 * y - 0.77)
    assert half.integrate(1.0) == pytest.approx(0.52, abs=1e-3)
    pixels = nl.Grid((5, 5), spacing=2.0, region=np.pad(np.ones((2, 3), bool), [(1, 2), (1, 1)]))
    assert pixels.integrate(1.0) == 24
    assert pixels.interpolate(lambda x, y: x - y, 5.0, 1.0) == pytest.approx(4.0)
    with pytest.raises(ValueError, match="outside the grid's region"):
        pixels.interpolate(1.0, 5.1, 4.0)


def test_values_and_gradients_converge_up_to_the_edge_of_a_region():
    angle, radius = np.linspace(0, 7, 200)[:, None], np.array([0.3, 0.87, 0.9])
    x, y = radius * np.cos(angle), 0.03 + radius * np.sin(angle)
    for n in (33, 129):
        grid = ball(n)
        u = np.where(grid.inside, grid.sample(wave), 1e6)
        assert np.abs(grid.interpolate(u, x, y) - wave(x, y)).max() < 300 / n**3
        exact = grid.sample(lambda x, y: 2 * np.cos(2 * x + 1) * np.exp(y)), grid.sample(wave)
        assert np.abs(np.array(grid.gradient(u)) - grid.inside * exact).max() < 80 / n**2
    nodes = [np.broadcast_to(t, grid.shape)[grid.inside] for t in grid.coordinates]
    truth.assert_close(grid.interpolate(u, *nodes), u[grid.inside])
    copy = pickle.loads(pickle.dumps(grid))  # it knows the level set at the nodes only
    assert np.array_equal(copy.interpolate(u, x, y), grid.interpolate(u, x, y))


def test_nothing_is_read_across_a_slit():
    grid = nl.Grid((21, 21), region=lambda x, y: 0.01 - np.abs(x - 0.5))
    u = grid.sample(lambda x, y: np.sign(x - 0.5) + y)
    truth.assert_close(grid.interpolate(u, [0.48, 0.52], 0.33), np.array([-0.67, 1.33]), 1e-8)
    assert np.abs(grid.gradient(u)[0]).max() < 1e-6


@pytest.mark.parametrize("side", [nl.Neumann(), nl.Dirichlet(), nl.Robin(3.0)])
@pytest.mark.parametrize("cells", [0.3, 1, 2.5, 4, 5, 9.5, 39])
@pytest.mark.parametrize("background", [0.0, lambda x, y: np.cos(x + y)])
def test_a_point_source_at_fourth_order_is_right_or_reported(side, cells, background, recwarn):
    grid = nl.Grid((33, 41))
    delta = grid.point_source((0.4, cells / 40))
    second, fourth = (
        nl.Problem(grid, delta + grid.sample(background), local=local + nl.Identity(grid))
        for local in (-nl.FiniteDifferenceLaplacian(grid, side, order) for order in (2, 4))
    )
    if min(cells, 40 - cells) < 5:
        assert ["miscounts its mass" in str(w.message) for w in recwarn] == [True]
    else:
        assert fourth.solve()(0.5, 0.8) == pytest.approx(second.solve()(0.5, 0.8), rel=5e-3)
        assert not recwarn


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("side", [nl.Neumann(), nl.Dirichlet(), nl.Periodic()])
@pytest.mark.parametrize("n", [7, 200])
def test_other_sources_at_fourth_order_are_not_taken_for_spikes(side, n):
    grid = nl.Grid(n)
    (x,), local = grid.axes, nl.Identity(grid) - nl.FiniteDifferenceLaplacian(grid, side, 4)
    for f in (local @ np.exp(x), x**4, np.exp(-n * x / 3), np.exp(-50 * (x - 0.5) ** 2)):
        assert nl.Problem(grid, f, local=local).solve().converged


def test_a_point_source_gives_greens_function():
    line = nl.Grid(11)
    x = line.axes[0]
    u = nl.Problem(line, line.point_source(0.37)).solve().u
    truth.assert_close(u, np.minimum(x * 0.63, 0.37 * (1 - x)))
    disc = ball(65)
    solution = nl.Problem(disc, disc.point_source((0.0, 0.03))).solve()
    assert solution(0.5, 0.03) == pytest.approx(np.log(1.8) / (2 * np.pi), rel=2e-3)
    assert solution(0.9, 0.03) == pytest.approx(0, abs=1e-4)
    assert disc.integrate(disc.point_source((0.9, 0.03))) == pytest.approx(1)


def test_a_solution_serves_as_a_field():
    coarse = nl.Problem(nl.Grid(9), 2.0).solve()
    truth.assert_close(nl.Grid(14).sample(coarse), nl.Grid(14).sample(lambda x: x * (1 - x)))
    problem = nl.Problem(ball(17), 1.0)
    assert problem.solve(initial=problem.solve()).iterations == 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda g: g.interpolate(1.0, [0, 1.5, 2], 0), ValueError, r"\(1.5, 0\) .* box .* 1 more"),
        (lambda g: g.interpolate(1.0, 0.8, 0.8), ValueError, "outside the grid's region"),
        (lambda g: g.interpolate(1.0, (0.1, 0.2)), TypeError, "one for each axis"),
        (lambda g: g.interpolate(1.0, [0, 0], [0, 0, 0]), ValueError, "do not broadcast"),
        (lambda g: g.interpolate(1.0, np.nan, 0), ValueError, "coordinates contains NaN"),
        (lambda g: g.point_source(0.5), ValueError, "position must be one point"),
        (lambda g: g.point_source((0.9, 0.9)), ValueError, "outside the grid's region"),
        (lambda g: g.integrate(np.ones((3, 3))), ValueError, "u has shape"),
    ],
)
def test_bad_points(call, error, message):
    with pytest.raises(error, match=message):
        call(ball(9))


@pytest.mark.parametrize("region", [None, lambda x, y: x + y - 1.7])
def test_many_points_need_little_memory_beyond_their_values(region):
    grid = nl.Grid((17, 12), region=region)
    x, y = np.linspace(0, 0.8, 1201)[:, None], np.linspace(0.88, 0, 1000)
    u = grid.sample(lambda x, y: x**2 - 3 * x * y)
    tracemalloc.start()
    values = grid.interpolate(u, x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(values - (x**2 - 3 * x * y)).max() < 1e-8
    assert peak < values.nbytes + 8e6
    x[-1] = 1.5
    with pytest.raises(ValueError, match=r"\(1.5, 0.88\) lies outside"):
        grid.interpolate(u, x, y)


def test_many_points_on_a_line_keep_their_order():
    grid, x = nl.Grid(9), np.random.default_rng(0).random((300, 200)).T[::-1]
    assert np.abs(grid.interpolate(grid.axes[0] ** 3, x) - x**3).max() < 1e-14
