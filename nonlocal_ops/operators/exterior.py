"""The integral of a convolution kernel against given values outside the domain."""

import itertools
import math

import attrs
import numpy as np
import scipy.sparse

from .._base.arrays import Array, Mask, along_sparse, on_axis, outer, scale_ends
from .._base.objects import lazy
from .._base.threads import serial_blas
from ..kernels.base import ConvolutionKernel
from ..quadrature.far_field import FarField
from ..quadrature.gregory import gregory_line
from ..quadrature.lattice import Lattice, require_affordable
from ..quadrature.offsets import OffsetMatrix
from ..quadrature.sampling import open_mesh
from ..quadrature.stencil import Stencil
from ..space.conditions import Data
from ..space.exterior_data import exterior_at
from ..space.grid import Grid
from ..structure.convolution.plan import Convolution
from .extensions import ZeroPadding

LEAST_MARGIN = {1: 256, 2: 32, 3: 12}  # steps across which the near field's window can fade
TIGHTEST = {2: 1e-7, 4: 1e-10}  # by order; it bounds the error of a lattice that is then refined


@attrs.frozen(slots=False, eq=False)
class ExteriorIntegral:
    """The map from g to ``∫ k(x - y) g(y) dy``, over the y outside the domain.

    The grid is widened by the kernel's `reach`, in steps, along each axis with zero padding. If
    `reach` is `None` it is widened by a quarter of its length, and `FarField` adds the rest. The
    `corrections` that the integral over the box has beside its faces are taken back here. For
    a product ``a * k``, a `table` holds the weights in place of the kernel.
    """

    grid: Grid
    lattice: Lattice
    kernel: ConvolutionKernel
    reach: tuple[int, ...] | None
    corrections: scipy.sparse.csr_array | None = None
    table: OffsetMatrix | None = None
    stencil: Stencil | None = None  # the kernel's weights, if they are known on the whole lattice

    def __call__(self, g: Data, order: int = 2) -> Array:
        """Return the integral at the nodes, by the trapezoid rule or with order 4 by Gregory's."""
        used, shares = self._shares(order)
        values = np.zeros(used.shape)
        points = [np.broadcast_to(x, used.shape)[used] for x in open_mesh(self._axes)]
        values[used] = shares * exterior_at(g, points)
        near = self._sums(values)
        if self.corrections is not None:
            near -= (self.corrections @ self._continued(g).ravel()).reshape(near.shape)
        if self._far is None:
            return near
        tolerance = max(1e-3 / max(self.grid.shape) ** order, TIGHTEST[order])
        scale = float(np.median(np.abs(near)))
        with serial_blas:
            return near + self._far.integral(lambda y: exterior_at(g, y), scale, tolerance)

    def _sums(self, values: Array) -> Array:
        """Return the weights times the `values` on the wider grid, summed for each node."""
        if self.table is None:
            sums = np.zeros(values.shape)
            self._convolution.add_to(sums, values, 1.0)
            return sums[self._box].copy()
        for axis, (padded, r) in enumerate(
            zip(self.lattice.axes, self.table.mean.reach, strict=True)
        ):
            inner = values[on_axis(axis, slice(1, -1))]
            values = inner if padded.vanishes else along_sparse(padded.matrix(r), values, axis)
        return self.table.sums(values)

    def _continued(self, g: Data) -> Array:
        """Continue g into the box, with its value and slope at the nearest face that has zeros."""
        points = list(self.grid.coordinates)
        values, nearest = np.zeros(self.grid.shape), np.full(self.grid.shape, math.inf)
        for axis, end in itertools.product(np.flatnonzero(self._margins), (0, -1)):
            face = points[axis].take([end], axis)
            gap = np.abs(points[axis] - face)
            mirror = np.clip(2 * face - points[axis], *self._axes[axis][[1, -2]])  # within reach
            closer, nearest = gap < nearest, np.minimum(gap, nearest)
            on_face, beyond = ([*points[:axis], x, *points[axis + 1 :]] for x in (face, mirror))
            line = 2 * exterior_at(g, on_face) - exterior_at(g, beyond, closer)
            values = np.where(closer, line, values)
        return values

    def _shares(self, order: int) -> tuple[Mask, Array]:
        """Return the nodes whose cells reach outside the domain, and the shares that do."""
        if order not in self._known_shares:
            inside, whole = [], []
            for n, m in zip(self.grid.shape, self._margins, strict=True):
                rule = gregory_line if order == 4 else np.ones
                own, side = (scale_ends(rule(count), 0.5) for count in (n, m + 7))
                inside.append(np.pad(own, m) if m else np.ones(n))
                outside = np.pad(side[m::-1], (0, n + m - 1)) if m else np.zeros(n)
                whole.append(inside[-1] + outside + outside[::-1])
            within = outer(inside).copy()
            if self.grid.inside is not None:
                within[self._box] *= self.grid.inside
            shares = outer(whole) - within
            if self._far is not None:
                shares *= self._far.near(self._axes)
            self._known_shares[order] = shares != 0, shares[shares != 0]
        return self._known_shares[order]

    @lazy
    def _known_shares(self) -> dict[int, tuple[Mask, Array]]:
        return {}

    @lazy
    def _far(self) -> FarField | None:
        if self.reach is not None:
            return None
        if not self.lattice.vanishes:
            raise ValueError(
                "exterior needs ZeroPadding() on every axis here, and so no periodic axis, since "
                "the kernel reaches across the whole box; or use a kernel with a shorter `reach`"
            )
        least = LEAST_MARGIN[self.grid.ndim] * max(self.grid.spacing)
        return FarField(self.grid, self.kernel._values, max(self.lattice.length / 4, least))

    @lazy
    def _margins(self) -> list[int]:
        """The nodes added at each end of an axis. The last is out of reach, since it is halved."""
        reach = self.reach
        if self._far is not None:
            reach = tuple(math.ceil(self._far.margin / h) for h in self.grid.spacing)
        pairs = zip(reach or (), self.lattice.axes, strict=True)
        margins = [r + 1 if axis.vanishes else 0 for r, axis in pairs]
        require_affordable(math.prod(np.add(self.grid.shape, 2.0 * np.array(margins))))
        return margins

    @lazy
    def _box(self) -> tuple[slice, ...]:
        return tuple(slice(m, m + n) for m, n in zip(self._margins, self.grid.shape, strict=True))

    @lazy
    def _axes(self) -> list[Array]:
        rows = zip(self.grid.axes, self.grid.spacing, self._margins, strict=True)
        return [
            np.concatenate([x[0] - h * np.arange(m, 0, -1), x, x[-1] + h * np.arange(1, m + 1)])
            for x, h, m in rows
        ]

    @lazy
    def _convolution(self) -> Convolution:
        def widened(sides: int) -> Lattice:
            pairs = zip(self.lattice.axes, self._margins, strict=True)
            axes = (ZeroPadding()._padded_axis(a.n + sides * m) if m else a for a, m in pairs)
            return attrs.evolve(self.lattice, axes=tuple(axes))

        # No offset from the box to the wider grid is longer than the box and one margin.
        return Convolution(self.stencil or self.kernel._stencil(widened(1)), widened(2))
