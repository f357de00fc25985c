import pickle

import numpy as np
import pytest
import truth

import nonlocal_ops as nl


def test_geometry():
    grid = nl.Grid((5, 3), [(1, 3), (0, 0.5)])
    assert (grid.shape, grid.ndim, grid.spacing) == ((5, 3), 2, (0.5, 0.25))
    assert [x.shape for x in grid.coordinates] == [(5, 1), (1, 3)]
    assert grid.axes[0].tolist() == [1, 1.5, 2, 2.5, 3]
    assert nl.Grid(4, spacing=1.0) == nl.Grid((4,), (0, 3))


@pytest.mark.parametrize("grid", [*truth.GRIDS.values(), nl.Grid((900, 1100))])
def test_inner_product_is_the_trapezoid_rule(grid):
    u, v = 1 + truth.random(grid.shape, 1), 1 + truth.random(grid.shape, 2)
    assert grid.inner(u, v) == pytest.approx(truth.trapezoid(grid) @ (u * v).ravel(), rel=1e-12)


@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e200, 1e300])
def test_norm_survives_extreme_scales(scale):
    assert nl.Grid((4, 5)).norm(np.full((4, 5), scale)) / scale == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"shape": 2}, ValueError, "shape must be at least 3"),
        ({"shape": 5.0}, TypeError, "shape must be an integer"),
        ({"shape": (3,) * 4}, ValueError, "1 to 3 axes"),
        ({"shape": (10**6,) * 3}, ValueError, "past the limit"),
        ({"shape": 5, "bounds": (1, 0)}, ValueError, "low < high"),
        ({"shape": (5, 5), "bounds": (0, 1)}, ValueError, "2 pair"),
        ({"shape": 5, "bounds": (0, np.nan)}, ValueError, "bounds contains NaN"),
        ({"shape": 5, "spacing": 0}, ValueError, "spacing must be positive"),
        ({"shape": 5, "spacing": 1, "bounds": (0, 1)}, ValueError, "not both"),
        ({"shape": 5, "region": np.ones(5)}, TypeError, "boolean"),
        ({"shape": 5, "region": np.ones(4, bool)}, ValueError, "region has shape"),
        ({"shape": 5, "region": lambda x: x + 1}, ValueError, "no interior node"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        nl.Grid(**arguments)


def test_a_grid_with_a_lambda_region_pickles():
    grid = nl.Grid((9, 9), region=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.4)
    copy = pickle.loads(pickle.dumps(grid))
    assert copy == grid != nl.Grid((9, 9))
    assert np.array_equal(nl.Problem(copy, 1.0).solve().u, nl.Problem(grid, 1.0).solve().u)


def test_the_masked_entries_of_a_region_lie_outside():
    depth = np.ma.masked_equal([5.0, 5.0, 5.0, 9999.0, 9999.0], 9999.0)
    assert nl.Grid(5, region=depth > 1).inside.tolist() == [True, True, True, False, False]
    with pytest.raises(ValueError, match="masked entries"):
        nl.Grid(5, region=lambda x: depth > 1)


def test_an_array_is_repeated_only_along_axes_that_it_shows():
    grid = nl.Grid((5, 5))
    x, y = grid.coordinates
    assert np.array_equal(nl.Problem(grid, np.sin(x)).source, np.sin(x) + 0 * y)
    assert np.array_equal(grid.sample(np.sin(y)), np.sin(y) + 0 * x)
    with pytest.raises(ValueError, match=r"source has shape \(5,\).*grid.coordinates"):
        nl.Problem(grid, np.sin(grid.axes[0]))


def test_axes_of_length_one_name_their_remedy():
    with pytest.raises(ValueError, match=r"numpy\.squeeze"):
        nl.Grid((5, 6)).sample(np.ones((1, 5, 6)))
