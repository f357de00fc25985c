"""Continue the values outside a domain smoothly into it."""

import math
from typing import Self

import attrs
import numpy as np
import scipy.ndimage

from .._base.arrays import Array, Indices, Mask
from .._base.threads import slabs
from .boundary_data import BoundaryData
from .calculus import lagrange
from .conditions import Data
from .domain import Domain
from .exterior_data import ExteriorData, exterior_at

CLEARANCE = 0.25  # steps from the boundary to the first sample, since a crossing may lie inside
SPREAD = 0.05  # the spacing of the samples, as a share of the way that they are extrapolated
DOUBT = 8.0  # an error of this many times the range of all samples marks the exterior as rough


@attrs.frozen(slots=False, eq=False)
class Continuation:
    """Extrapolation to each unknown, along the line from a nearby point of the boundary.

    It follows a parabola through samples beyond that point. Where a cubic disagrees with it, as
    across a jump, or where the line leads back into the domain, it keeps a constant value.
    """

    domain: Domain
    unknown: Mask  # with the nodes that repeat an unknown along a periodic axis
    points: list[Array]  # the crossings of a region's boundary, and then the fixed nodes
    fixed: Indices
    nearest: Indices  # for each unknown, one of the points

    @classmethod
    def into(cls, domain: Domain) -> Self:
        """Find a point of the boundary for each unknown of a domain with Dirichlet conditions."""
        grid, cuts = domain.grid, domain.cuts
        unknown = domain.enforce(np.ones(grid.shape)) > 0
        fixed = np.flatnonzero(~unknown & (True if grid.inside is None else grid.inside))
        points = [x[i] for x, i in zip(grid.axes, np.unravel_index(fixed, grid.shape), strict=True)]
        if len(cuts.node):
            points = list(map(np.append, cuts.points, points))
        owners, label = np.append(cuts.node, fixed), np.full(grid.shape, -1)
        order = np.argsort(-np.append(cuts.fraction, np.zeros(len(fixed))), kind="stable")
        label.flat[owners[order]] = order  # a node with several crossings keeps the nearest
        index = scipy.ndimage.distance_transform_edt(
            label < 0, return_distances=False, return_indices=True
        )
        return cls(domain, unknown, points, fixed, label[tuple(index)][unknown])

    def __call__(self, data: BoundaryData) -> Array:
        """Return the continued data at the unknowns, and zero elsewhere."""
        grid, unknown = self.domain.grid, self.unknown
        at_cuts = data.at_cuts if len(data.at_cuts) else np.zeros(len(self.domain.cuts.node))
        values = np.append(at_cuts, data.values.flat[self.fixed])[self.nearest]
        if callable(data.exterior):
            at_nodes, at_boundary, clear = self._extrapolated(data.exterior)
            if isinstance(data, ExteriorData) and not data.owns_boundary:
                at_nodes += values - at_boundary  # a differential term holds u at its own data
            values = np.where(clear, at_nodes, values)
        continued = np.zeros(grid.shape)
        continued[unknown] = values
        return continued

    def _extrapolated(self, g: Data) -> tuple[Array, Array, Mask]:
        """Return a parabola's values at the unknowns and on the boundary, and where one exists."""
        indices = np.flatnonzero(self.unknown)
        fits, low, high = np.empty((5, len(indices))), math.inf, -math.inf
        for part in slabs(len(indices), 4 * len(indices)):  # a fit has many temporary arrays
            fits[:, part], samples = self._fit(g, indices[part], self.nearest[part])
            low, high = samples.min(initial=low), samples.max(initial=high)
        nearest, at_nodes, doubt, at_boundary, clear = fits
        trust = np.clip(2 - 2 * doubt / (DOUBT * (high - low) if high > low else 1.0), 0, 1)
        return nearest + trust * at_nodes, nearest + trust * at_boundary, clear > 0

    def _fit(self, g: Data, indices: Indices, owners: Indices) -> tuple[list[Array], Array]:
        """Return five numbers for each of these unknowns, and all the samples that were taken.

        They are the nearest sample, the parabola's change from it to the node, its distance from
        the cubic there, its change to the boundary, and whether the samples lie outside.
        """
        grid, starts = self.domain.grid, [x[owners] for x in self.points]
        nodes = map(np.take, grid.axes, np.unravel_index(indices, grid.shape))
        ways = [p - x for p, x in zip(starts, nodes, strict=True)]
        steps = np.sqrt(sum((way / h) ** 2 for way, h in zip(ways, grid.spacing, strict=True)))
        first = CLEARANCE / steps  # these two are in units of the way
        gap = SPREAD * (1 + first)
        samples = [
            [p + (first + k * gap) * way for p, way in zip(starts, ways, strict=True)]
            for k in range(4)
        ]
        clear = np.asarray(np.all([self._is_outside(points) for points in samples], axis=0))
        values = [exterior_at(g, points, clear) for points in samples]

        def polynomial(count: int, way: Array) -> Array:
            return np.asarray(sum(map(np.multiply, lagrange(-way / gap, count, count)[1], values)))

        at_nodes, nearest = polynomial(3, 1 + first), values[0]
        doubt, at_boundary = abs(polynomial(4, 1 + first) - at_nodes), polynomial(3, first)
        fit = [nearest, at_nodes - nearest, doubt, at_boundary - nearest, clear]
        return fit, np.array(values)[:, clear]

    def _is_outside(self, points: list[Array]) -> Array:
        grid = self.domain.grid
        if grid.inside is None:
            return np.ones(len(points[0]), dtype=bool)
        level = -1.0 * grid.inside if grid.level is None else grid.level
        rows = zip(points, grid.axes, grid.spacing, strict=True)
        index = [(p - x[0]) / h for p, x, h in rows]
        return np.asarray(scipy.ndimage.map_coordinates(level, index, order=1, cval=1.0) >= 0)
