"""Where given points lie on a grid, and whether they lie in its domain."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, Mask, spread
from . import calculus
from .geometry import LevelSamples

if TYPE_CHECKING:
    from .grid import Grid

ON_BOUNDARY = 1e-9  # a point this share of the domain's size outside it is put down to rounding
BATCH = 2**14  # points that are evaluated at once, so that their temporaries stay in the cache


def evaluate(
    function: Callable[[Sequence[Array]], Array], grid: "Grid", coordinates: Sequence[ArrayLike]
) -> Array:
    """Return ``function(locate(grid, coordinates))``, computed a batch of points at a time."""
    points, shape = _checked(grid, coordinates)
    if math.prod(shape) <= BATCH:
        return function(locate(grid, points))
    values, start = np.empty(math.prod(shape)), 0
    for batch in np.nditer(points, ["buffered", "external_loop"], order="C", buffersize=BATCH):
        place = locate(grid, list(np.atleast_2d(batch)))
        values[start : start + len(place[0])] = function(place)
        start += len(place[0])
    return values.reshape(shape)


def _checked(grid: "Grid", coordinates: Sequence[ArrayLike]) -> tuple[list[Array], tuple[int, ...]]:
    """Return the coordinates as arrays, and the shape to which they broadcast."""
    if len(coordinates) != grid.ndim:
        raise TypeError(
            f"coordinates must be {grid.ndim} separate number(s) or array(s), one for each "
            f"axis, got {len(coordinates)}; unpack an array of points with *points.T"
        )
    points = [checks.real_array(x, "coordinates") for x in coordinates]
    try:
        return points, np.broadcast_shapes(*(x.shape for x in points))
    except ValueError:
        raise ValueError(
            f"coordinates have shapes {[x.shape for x in points]}, which do not broadcast; "
            "for all their combinations, use *np.ix_(x, y)"
        ) from None


def locate(grid: "Grid", coordinates: Sequence[ArrayLike]) -> list[Array]:
    """Return points of the domain in index units, in which node i lies at i."""
    points, shape = _checked(grid, coordinates)
    outside, place = np.zeros(shape, dtype=bool), []
    rows = zip(points, grid.bounds, grid.shape, grid.__periodic__, strict=True)
    for x, (low, high), n, wraps in rows:
        share = (x - low) / (high - low)
        if wraps:
            share = np.where(share == 1, share, share % 1)
        outside |= np.abs(share - 0.5) > 0.5 + ON_BOUNDARY
        place.append(np.asarray(np.clip(share, 0, 1) * (n - 1)))
    domain = f"the box {list(grid.bounds)}"
    if grid.region is not None and not outside.any():
        outside, domain = ~_region_holds(grid, points, place), "the grid's region"
    if outside.any():
        first = ", ".join(f"{np.broadcast_to(x, outside.shape)[outside][0]:g}" for x in points)
        others = f", and so do at least {outside.sum() - 1} more" if outside.sum() > 1 else ""
        raise ValueError(
            f"the point ({first}) lies outside {domain}{others}; "
            "give coordinates in the domain or on its boundary"
        )
    return place


def _region_holds(grid: "Grid", points: Sequence[Array], place: Sequence[Array]) -> Mask:
    if callable(grid.region) and not isinstance(grid.region, LevelSamples):
        full = np.broadcast_arrays(*points)
        columns = [spread(x.ravel(), 0, grid.ndim) for x in full]
        result = grid.region(*columns)
        level = checks.broadcast_result(result, columns[0].shape, "region(...)")
        level, slack = level.reshape(full[0].shape), np.zeros(())
    elif grid.level is not None:
        level, rough = (calculus.tensor_interpolate(grid.level, place, k) for k in (4, 2))
        slack = np.abs(level - rough)
    else:  # a mask holds the closed cells of its nodes
        ends = ([np.rint(t + side).astype(np.intp) for side in (-1e-6, 1e-6)] for t in place)
        cells = [np.asarray(grid.inside)[index] for index in itertools.product(*ends)]
        return np.asarray(np.any(cells, axis=0))
    if grid.level is None:
        return np.asarray(level != 0)
    return np.asarray(level <= slack - ON_BOUNDARY * grid.level.min())
