"""Where the boundary of a region cuts the edges of the grid."""

import attrs
import numpy as np

from .._base.arrays import Array, Indices, Mask
from .grid import Grid


@attrs.frozen(eq=False)
class Cuts:
    """The edges that lead from an unknown node out of the region, one entry each."""

    node: Indices  # flat index of the end inside
    neighbour: Indices  # flat index of the end outside
    axis: Indices  # the axis along which the edge runs
    fraction: Array  # θ: the boundary lies θ h from the node
    step: Array  # h along the edge
    facing: Array  # the squared component, along the edge, of the boundary's unit normal
    points: tuple[Array, ...]  # coordinates of the crossing

    @property
    def stiffening(self) -> Array:
        """What each shortened edge adds to the diagonal of ``-Δ``."""
        return (1 / self.fraction - 1) / self.step**2

    @property
    def largest_stiffening(self) -> float:
        """The most that the shortened edges of one node add to the diagonal."""
        return float(np.bincount(self.node, self.stiffening).max()) if len(self.node) else 0.0

    def add_stiffening(self, out: Array, u: Array, factor: float) -> None:
        """Add `factor` times what the shortened edges contribute to ``-Δu``."""
        if len(self.node):
            np.add.at(out.reshape(-1), self.node, factor * self.stiffening * u.flat[self.node])

    def add_data(self, out: Array, values: Array, conductivity: Array | None = None) -> None:
        """Add what the `values` at the crossings contribute to ``∇·(a ∇u)``."""
        if len(values):
            a = 1.0 if conductivity is None else conductivity.flat[self.node]
            np.add.at(out.reshape(-1), self.node, a * values / (self.fraction * self.step**2))


_NONE = np.zeros(0, np.intp)
NO_CUTS = Cuts(_NONE, _NONE, _NONE, np.ones(0), np.ones(0), np.ones(0), ())


def find_cuts(grid: Grid, unknown: Mask) -> Cuts:
    """Locate the crossings: by interpolation for a level set, at the next node for a mask."""
    assert grid.inside is not None
    found = []
    for axis in range(grid.ndim):
        stride = int(np.prod(grid.shape[axis + 1 :]))
        for sign in (-1, 1):
            nodes = np.flatnonzero(unknown & ~np.roll(grid.inside, -sign, axis))
            found.append(np.broadcast_arrays(nodes, nodes + sign * stride, axis, sign))
    node, neighbour, axes, signs = np.concatenate(found, axis=1)
    step = np.array(grid.spacing)[axes]
    fraction, facing = np.ones(len(node)), np.ones(len(node))
    if grid.level is not None:
        fraction, facing = _interpolate(grid, grid.level.ravel(), node, neighbour, axes)
    index = np.unravel_index(node, grid.shape)
    points = tuple(
        x[index[a]] + (axes == a) * signs * fraction * step for a, x in enumerate(grid.axes)
    )
    return Cuts(node, neighbour, axes, fraction, step, facing, points)


def _interpolate(
    grid: Grid, level: Array, node: Indices, neighbour: Indices, axes: Indices
) -> tuple[Array, Array]:
    # Moving the boundary by O(h²) keeps second order and bounds the matrix entries.
    fraction = np.maximum(level[node] / (level[node] - level[neighbour]), 0.05 / max(grid.shape))
    strides = [int(np.prod(grid.shape[a + 1 :])) for a in range(grid.ndim)]
    pairs = zip(strides, grid.spacing, strict=True)
    slopes = np.array([(level[node + s] - level[node - s]) / h for s, h in pairs])
    slopes /= np.maximum(np.abs(slopes).max(axis=0), np.finfo(float).tiny)
    facing = slopes[axes, np.arange(len(node))] ** 2 / np.maximum((slopes**2).sum(axis=0), 1.0)
    return fraction, facing
