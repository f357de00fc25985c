"""The distance from the nodes to the boundary of a region, in steps of the grid."""

import attrs
import numpy as np
import scipy.ndimage

from .._base.arrays import Array, Indices, on_axis, spread
from .grid import Grid


@attrs.frozen(eq=False)
class Distance:
    """The `depth` of each node, negative outside, and the outward `normal` that it is measured on.

    The normal has one leading entry for each axis.
    """

    depth: Array
    normal: Array


def is_like_a_mask(grid: Grid) -> bool:
    """Tell whether the grid lacks a level set that places the boundary between the nodes.

    One that has the same value all over the outside says no more than a mask does.
    """
    if grid.level is None:
        return True
    outside = grid.level[grid.level >= 0]
    return len(outside) > 2**grid.ndim and bool(outside.min() == outside.max())


def distance_to_boundary(grid: Grid, margin: int) -> Distance:
    """Return the distance on a grid that is widened by `margin` nodes on each side.

    The boundary includes any part of the box's faces that lies in the region. Beside a level set
    the relative error is ``O(h)``; a mask ends at its first nodes outside.
    """
    assert grid.inside is not None
    level = np.pad(-1.0 * grid.inside if grid.level is None else grid.level, margin, mode="edge")
    inside = level < 0
    index = [spread(np.arange(n), axis, grid.ndim) for axis, n in enumerate(level.shape)]
    depth, normal = np.full(level.shape, np.inf), np.zeros((grid.ndim, *level.shape))
    rim = np.zeros(level.shape, dtype=bool)
    for axis in range(grid.ndim):
        low, high = on_axis(axis, slice(-1)), on_axis(axis, slice(1, None))
        cut = inside[low] != inside[high]
        rim[low] |= cut
        rim[high] |= cut
    if rim.any():
        depth[rim], normal[:, rim] = _beside_the_boundary(level, np.argwhere(rim))
        steps, nearest = scipy.ndimage.distance_transform_edt(~rim, return_indices=True)
        depth, normal = depth[tuple(nearest)], normal[(slice(None), *nearest)]
        depth += sum(n * (j - i) for n, j, i in zip(normal, nearest, index, strict=True))
        # Beyond a corner the nearest node's tangent plane passes closer than the boundary does.
        steps -= 0.5
        depth = np.where(inside, np.maximum(depth, steps), np.minimum(depth, -steps))
    for axis, (i, n) in enumerate(zip(index, grid.shape, strict=True)):
        for sign, to_face in ((-1.0, i - margin), (1.0, margin + n - 1 - i)):
            nearer = to_face < depth
            normal[:, nearer] = sign * np.eye(grid.ndim)[:, [axis]]
            np.minimum(depth, to_face, out=depth)
    return Distance(depth, normal)


def _beside_the_boundary(level: Array, nodes: Indices) -> tuple[Array, Array]:
    """Return ``-level / |∇level|`` and the normal, by differences that point across the boundary.

    Unlike centred differences, these are right on the ridge of a thin region.
    """
    own = level[tuple(nodes.T)]
    towards, slopes = np.where(own < 0, 1.0, -1.0), []
    for step in np.eye(level.ndim, dtype=int):
        ahead, behind = (
            towards
            * (level[tuple(np.clip(nodes + k * step, 0, np.subtract(level.shape, 1)).T)] - own)
            for k in (1, -1)
        )
        rise = np.maximum(np.maximum(ahead, behind), 0.0)
        slopes.append(towards * np.where(ahead >= behind, rise, -rise))
    size = np.hypot.reduce(np.abs(slopes), axis=0)
    return -own / size, slopes / size
