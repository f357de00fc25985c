"""The fractional Laplacian's correction at the boundary, against closed forms."""

import math

import numpy as np
import pytest
import scipy.special
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import nonlocal_ops as nl


def radius(*x):
    return np.sqrt(sum(c**2 for c in x))


def ball(n, ndim=2, size=1.0):
    return nl.Grid((n,) * ndim, [(-1, 1)] * ndim, region=lambda *x: radius(*x) - size)


def getoor(s, size=1.0):
    """The solution for f = 1 on a ball."""

    def u(*x):
        height = math.gamma(len(x) / 2) / (4**s * math.gamma(1 + s) * math.gamma(len(x) / 2 + s))
        return height * np.maximum(size**2 - radius(*x) ** 2, 0) ** s

    return u


def solved(grid, s, source=1.0, **options):
    return nl.Problem(grid, source, local=nl.FractionalLaplacian(grid, s), **options).solve()


def error(grid, s, exact, source=1.0, **options):
    return np.abs(solved(grid, s, source, **options).u - grid.sample(exact)).max()


@pytest.mark.parametrize(
    ("grid", "size", "bounds"),
    [
        (nl.Grid(1025, (-1, 1)), 1.0, (1.5e-5, 2e-6)),
        (ball(1025, 1, 0.777), 0.777, (1.5e-5, 2e-6)),
        (ball(63), 1.0, (4e-4, 2.5e-4)),
        (ball(21, 3), 1.0, (2.5e-3, 1.5e-3)),
        (nl.Grid(3, (-1, 1)), 1.0, (0.04, 0.06)),  # the plain weights err by 0.20 and 0.12
        (ball(5), 1.0, (0.025, 0.015)),  # and here by 0.053 and 0.034
    ],
)
def test_getoors_solution(grid, size, bounds):
    for s, bound in zip((0.25, 0.75), bounds, strict=True):
        assert error(grid, s, getoor(s, size)) < bound


@pytest.mark.parametrize("s", [1e-300, 1e-4, 0.02, 0.98, 1 - 1e-4, 1 - 1e-12])
def test_exponents_near_the_ends(s):
    assert error(nl.Grid(65, (-1, 1)), s, getoor(s)) < 1e-9 + 0.02 * min(s, 1 - s)
    assert error(ball(33), s, getoor(s)) < 1e-9 + min(0.02 * s, 4e-4)


@pytest.mark.parametrize("s", [0.2, 0.5, 0.8])
@pytest.mark.parametrize(("ndim", "sizes"), [(1, (129, 257, 513)), (2, (33, 65, 129))])
def test_the_order_is_one_plus_s_for_a_source_that_varies(s, ndim, sizes):
    # A harmonic polynomial of degree 1 times Getoor's profile is mapped to a multiple of itself.
    def exact(*x):
        return x[0] * getoor(s)(*x) * ndim / (ndim + 2 * s)

    errors = [error(ball(n, ndim), s, exact, lambda *x: x[0]) for n in sizes]
    assert truth.orders(errors).mean() == pytest.approx(1 + s, abs=0.12 if ndim == 1 else 0.3)


@pytest.mark.parametrize("s", [0.25, 0.5])
@pytest.mark.parametrize("diffusion", [0.0, 1.0])
def test_the_order_is_one_plus_s_for_a_smooth_solution_and_beside_a_laplacian(s, diffusion):
    def source(x):  # for u = (1 - x²)⁴
        scale = 24 * 4**s * math.gamma(s + 0.5) / (math.gamma(0.5) * math.gamma(5 - s))
        fractional = scale * scipy.special.hyp2f1(s + 0.5, s - 4, 0.5, x**2)
        return fractional + diffusion * 8 * (1 - x**2) ** 2 * (1 - 7 * x**2)

    errors = []
    for grid in (nl.Grid(n, (-1, 1)) for n in (1025, 2049, 4097)):
        A = nl.FractionalLaplacian(grid, s) - diffusion * nl.FiniteDifferenceLaplacian(grid)
        u = nl.Problem(grid, source, local=A).solve().u
        errors.append(np.abs(u - (1 - grid.axes[0] ** 2) ** 4).max())
    assert errors[0] < 6e-5
    assert truth.orders(errors) == pytest.approx(1 + s, abs=0.3)


@pytest.mark.parametrize("s", [0.05, 0.5, 0.95])
def test_solve_continuum_on_a_disc(s):
    grid = ball(9, 2, 0.9)
    solution = nl.Problem(grid, 1.0, local=nl.FractionalLaplacian(grid, s)).solve_continuum(1e-2)
    assert np.abs(solution.u - grid.sample(getoor(s, 0.9))).max() < solution.discretization_error


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize(
    ("b", "height", "share"), [(0.5, 1.0, 3e-3), (0.05, 1.0, 0.05), (0.05, 0.06, 0.01)]
)
def test_ellipses_that_are_thin_or_have_oblong_cells(s, b, height, share):
    def level(x, y):
        return (x / 0.9) ** 2 + (y / b) ** 2 - 1

    angles = np.linspace(0, np.pi, 1000, endpoint=False)
    stretch = np.mean(((np.cos(angles) / 0.9) ** 2 + (np.sin(angles) / b) ** 2) ** s)
    peak = getoor(s)(0.0, 0.0) / stretch
    grid = nl.Grid((65, 65), [(-1, 1), (-height, height)], region=level)
    assert error(grid, s, lambda x, y: peak * np.maximum(-level(x, y), 0) ** s) < share * peak


@pytest.mark.parametrize(
    ("region", "bound"),
    [
        (None, 0.015),  # the plain weights err by 0.07
        (np.minimum, 0.025),  # and here by 0.1
        (lambda x, y: np.minimum(x, y) < 0, 0.025),
    ],
)
def test_corners(region, bound):
    coarse, fine = (solved(nl.Grid((n, n), [(-1, 1)] * 2, region=region), 0.25) for n in (9, 65))
    assert np.abs(coarse.u - fine.u[::8, ::8]).max() < bound


def test_a_mask_that_is_a_box_is_that_box():
    mask = np.zeros((12, 9), bool)
    mask[3:10, 1:6] = True
    masked = solved(nl.Grid(mask.shape, spacing=0.1, region=mask), 0.4, exterior=2.0)
    box = solved(nl.Grid((9, 7), spacing=0.1), 0.4, exterior=2.0)
    truth.assert_close(masked.u[2:11, :7], box.u, 1e-7)


@pytest.mark.parametrize("region", [lambda r: r < 1, lambda r: np.minimum(r - 1, 0)])
def test_a_staircase_stays_near_the_curve_that_it_stands_for(region):
    grid = nl.Grid((63, 63), [(-1, 1)] * 2, region=lambda x, y: region(radius(x, y)))
    assert solved(grid, 0.25).u[31, 31] == pytest.approx(getoor(0.25)(0.0, 0.0), abs=3e-4)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(0.01, 0.99), st.sampled_from([(19,), (11, 8), (6, 5, 7)]))
def test_the_facts_hold_on_any_region(seed, s, shape):
    rng = np.random.default_rng(seed)
    level = rng.normal(-0.7, 1, shape) * 10.0 ** rng.integers(-9, 3, shape)
    level[(2,) * len(shape)] = -1
    region = [None, lambda *x: level, level < 0][seed % 3]
    grid = nl.Grid(shape, spacing=rng.uniform(0.1, 2, len(shape)), region=region)
    A = nl.FractionalLaplacian(grid, s)
    unknown = np.flatnonzero(A.domain.unknown)
    matrix, facts = A.to_dense()[np.ix_(unknown, unknown)], A.facts()
    truth.assert_close(matrix, matrix.T)
    values = np.linalg.eigvalsh(matrix)
    assert 0 <= facts.lower < values[0] <= values[-1] <= facts.norm
    assert solved(grid, s).error_bound is not None


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize("grid", [nl.Grid(257, (-1, 1)), ball(65, 2, 0.9)], ids=repr)
def test_the_profile_on_top_of_a_smooth_exterior(s, grid):
    d, size = grid.ndim, 1.0 if grid.region is None else 0.9

    def hill(*x):
        return np.exp(-(radius(x[0] - 0.5, *x[1:]) ** 2))

    def source(*x):
        scale = 4**s * math.gamma(s + d / 2) / math.gamma(d / 2)
        return 1 + scale * scipy.special.hyp1f1(s + d / 2, d / 2, np.log(hill(*x)))

    def exact(*x):
        return hill(*x) + getoor(s, size)(*x)

    assert error(grid, s, exact, source, exterior=hill) < 6e-4


def test_a_collar_of_exterior_values_is_not_extrapolated_across_its_edge():
    # The Poisson kernel of the interval, for s = ½, integrated over 1 < |y| < 1.05.
    def exact(x):
        with np.errstate(divide="ignore"):
            return 2 / np.pi * np.arctan(np.sqrt((1.05**2 - 1) / (1 - x**2)))

    collar = lambda x: (1 + np.tanh(500 * (1.05 - abs(x)))) / 2  # noqa: E731
    assert error(nl.Grid(257, (-1, 1)), 0.5, exact, 0.0, exterior=collar) < 5e-3


def test_the_exterior_is_read_outside_only_and_acts_linearly():
    grid = nl.Grid((33, 33), [(-1, 1)] * 2, region=lambda x, y: abs(radius(x, y) - 0.5) - 0.4)

    def first(x, y):
        assert (abs(radius(x, y) - 0.5) > 0.39).all()
        return np.exp(-((x - 1) ** 2) - y**2)

    def second(x, y):
        return 1 / (1 + x**2 + (y - 0.3) ** 2)

    both = solved(grid, 0.6, 0.0, exterior=lambda x, y: first(x, y) - 3 * second(x, y)).u
    one, other = (solved(grid, 0.6, 0.0, exterior=g).u for g in (first, second))
    truth.assert_close(both, one - 3 * other, 1e-5)


def test_an_exterior_that_starts_at_the_boundary():
    grid = ball(33, 2, 0.9)
    u = solved(grid, 0.5, 0.0, exterior=lambda x, y: 1.0 * (radius(x, y) >= 0.9)).u
    assert u == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("sides", "build"),
    [
        ((1, 1), lambda g: nl.FractionalLaplacian(g, 0.25)),
        ((1e-25, 1e-26), lambda g: -nl.FractionalLaplacian(g, 0.9)),
        ((1, 2), lambda g: nl.FractionalLaplacian(g, 0.3) + nl.FractionalLaplacian(g, 0.7) / 9),
        (
            (1, 1),
            lambda g: (
                nl.FractionalLaplacian(g, 0.5) - nl.FiniteDifferenceLaplacian(g, order=4) / 99
            ),
        ),
    ],
)
def test_a_large_box_is_solved_in_two_rounds_at_the_faces(sides, build):
    grid = nl.Grid((161, 201), [(0, side) for side in sides])
    A, source = build(grid), 1 + np.random.default_rng(0).random(grid.shape)
    solution = nl.Problem(grid, source, local=A).solve()
    assert solution.method.endswith("correction at the faces")
    assert solution.iterations <= 12
    truth.assert_close(A.apply(solution.u)[1:-1, 1:-1], source[1:-1, 1:-1], 1e-6)


def test_nodes_that_touch_the_boundary_do_not_slow_the_iteration():
    assert solved(ball(129), 0.75).iterations <= 18  # 27 without the rim's own treatment


@pytest.mark.parametrize("s", [0.25, 0.75])
@pytest.mark.parametrize("exterior", [None, 2.0])
def test_a_strip_that_is_periodic_along_its_length_is_an_interval(s, exterior):
    grid = nl.Grid((9, 129), [(0, 0.3), (-1, 1)], periodic=(True, False))
    assert error(grid, s, lambda x, y: getoor(s)(y) + (exterior or 0), exterior=exterior) < 2e-4
    A = nl.FractionalLaplacian(grid, s)
    assert 0 < A.facts().lower < A.eigenpairs(1)[0][0]


def test_a_periodic_strip_refuses_a_function_as_its_exterior():
    with pytest.raises(ValueError, match="exterior must be a number"):
        solved(nl.Grid((5, 9), periodic=(True, False)), 0.5, exterior=lambda x, y: y)
