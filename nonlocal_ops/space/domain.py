"""The domain of an operator: the grid functions that meet its homogeneous conditions."""

import math
from collections.abc import Iterator

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Mask, copied, on_axis, outer, same, scale_ends
from .._base.objects import Cached, lazy
from .calculus import join_ends
from .conditions import (
    Boundary,
    Condition,
    Dirichlet,
    Ends,
    Free,
    Ghosts,
    Periodic,
    Sides,
    evaluated,
    extended,
    sides_of,
    without_data,
)
from .cuts import NO_CUTS, Cuts, find_cuts
from .grid import Grid
from .modes import Basis, Modes
from .timed import takes_time

FREE, PERIODIC = Free(), Periodic()

Subscript = tuple[slice | int, ...]
Face = tuple[int, int, Array]
"""An axis, its end (0 or -1), and some values at the nodes of that side."""


def enforce_ends(u: Array, axis: int, ends: Ends) -> None:
    """Impose the homogeneous conditions of one axis, in place."""
    if ends[0].wraps:
        join_ends(u, axis)
    for index, end in zip((0, -1), ends, strict=True):
        if end.fixes_value:
            u[on_axis(axis, index)] = 0.0


def default_boundary(grid: Grid) -> Condition:
    """Return ``u = 0`` for the sides of a grid, unless it has none."""
    return PERIODIC if isinstance(grid, Grid) and all(grid.__periodic__) else Dirichlet()


def _unconstrained(grid: Grid) -> Sides:
    return tuple((PERIODIC, PERIODIC) if wraps else (FREE, FREE) for wraps in grid.__periodic__)


@attrs.frozen(slots=False)
class Domain(Cached):
    """A subspace of the grid functions, with its orthogonal projection.

    It holds the functions that meet the homogeneous conditions `sides`, vanish outside the grid's
    region if there is one, and with `mean_zero` also have mean zero. The domain of an inverse
    `yields`: it carries no data, and accepts those of other terms on sides of the same kind.
    """

    grid: Grid
    sides: Sides
    mean_zero: bool = False
    yields: bool = attrs.field(default=False, eq=False)

    @classmethod
    def of(cls, grid: Grid, boundary: Boundary | None = None) -> "Domain":
        """Return the domain that a user's `boundary` argument describes."""
        if boundary is None:
            return cls(grid, _unconstrained(grid))
        sides = sides_of(boundary, grid.__periodic__)
        conditions = [side for pair in sides for side in pair]
        if grid.region is not None and not all(
            side.fixes_value and side == conditions[0] for side in conditions
        ):
            raise ValueError(
                "boundary must be a single Dirichlet condition on a grid with a region: "
                "a region has no sides, and no normal for a flux"
            )
        domain = cls(grid, sides)
        if grid.region is not None and domain.integrals:
            raise ValueError(
                "a Dirichlet condition with a kernel holds on a side of a box, and a region has no "
                "sides; use a grid without a region"
            )
        domain.exchanges  # noqa: B018 - a bad alpha is reported now
        return domain

    def meet(self, other: "Domain") -> "Domain":
        """Return the domain of a sum of two operators. A free side yields to any condition."""
        if not (self.has_conditions and other.has_conditions):
            return self if self.has_conditions else other
        if self == other:
            return other if self.yields else self

        def shared(a: Condition, b: Condition) -> Condition | None:
            if a in (b, FREE) or (self.yields and a == without_data(b)):
                return b
            return a if b == FREE or (other.yields and b == without_data(a)) else None

        sides = []
        for ours, theirs in zip(self.sides, other.sides, strict=True):
            low, high = map(shared, ours, theirs)
            if low is None or high is None or low.wraps != high.wraps:
                raise ValueError(
                    "the operators carry different boundary conditions; build them with the same "
                    f"boundary (got {self.sides} and {other.sides})"
                )
            sides.append((low, high))
        return Domain(self.grid, tuple(sides), yields=self.yields and other.yields)

    def without_data(self) -> "Domain":
        """Return the same functions, as a domain that yields."""
        sides = tuple((without_data(low), without_data(high)) for low, high in self.sides)
        return Domain(self.grid, sides, yields=True)

    def accepts(self, other: "Domain") -> bool:
        """Tell whether the domains are equal, except for data to which this one yields."""
        return self == other or (self.yields and self == other.without_data())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a function's array."""
        return self.grid.shape

    @property
    def unconstrained(self) -> "Domain":
        """The domain of the same shape without conditions."""
        return Domain.of(self.grid)

    def check(self, u: ArrayLike, name: str = "u") -> Array:
        """Return `u` as a finite float array of the right shape, without copying if possible."""
        return self.grid._check(u, name)

    def inner(self, u: Array, v: Array) -> float:
        """Return ``⟨u, v⟩``."""
        return self.grid.inner(u, v)

    def norm(self, u: Array) -> float:
        """Return ``‖u‖``."""
        return self.grid.norm(u)

    @property
    def _conditions(self) -> Iterator[Condition]:
        return (side for pair in self.sides for side in pair)

    @lazy
    def has_conditions(self) -> bool:
        """Whether any side has a condition, other than the periodicity of the grid itself."""
        return self.sides != _unconstrained(self.grid)

    @property
    def is_dirichlet(self) -> bool:
        """Whether the whole boundary is fixed."""
        return all(side.fixes_value for side in self._conditions)

    @property
    def holds_constants(self) -> bool:
        """Whether no node of the box, or of the region, is held at zero."""
        return not any(side.fixes_value for side in self._conditions)

    @lazy
    def has_data(self) -> bool:
        """Whether any condition is inhomogeneous, or gives its side the values of an integral."""
        return self.has_integrals or any(side.has_data for side in self._conditions)

    @lazy
    def integrals(self) -> dict[tuple[int, int], object]:
        """The kernel of each Dirichlet condition that has one, by the axis and its end."""
        sides = (((a, end), ends[end]) for a, ends in enumerate(self.sides) for end in (0, -1))
        kernels = {place: side.__kernel__ for place, side in sides if isinstance(side, Dirichlet)}
        return {place: kernel for place, kernel in kernels.items() if kernel is not None}

    @lazy
    def has_integrals(self) -> bool:
        """Whether there is such a condition."""
        return bool(self.integrals)

    @lazy
    def basis(self) -> Basis:
        """The modes that suit the conditions on the sides of the box."""
        pairs = zip(self.sides, self.grid.shape, strict=True)
        return Basis(tuple(Modes.between(low.parity, high.parity, n) for (low, high), n in pairs))

    def admits(self, basis: Basis) -> bool:
        """Tell whether the modes of `basis` meet the conditions."""
        return not self.has_conditions or (basis == self.basis and not self.exchanges)

    @lazy
    def box(self) -> tuple[slice, ...]:
        """The nodes that are neither fixed by a side nor periodic repeats."""
        return self.basis.span

    @lazy
    def unknown(self) -> Mask:
        """True at the nodes whose values are solved for."""
        mask = np.zeros(self.grid.shape, dtype=bool)
        mask[self.box] = True
        return mask if self.grid.inside is None else mask & self.grid.inside

    @lazy
    def size(self) -> int:
        """Number of unknowns."""
        if self.grid.region is None:
            return math.prod(s.stop - s.start for s in self.box)
        return int(self.unknown.sum())

    @lazy
    def cuts(self) -> Cuts:
        """The edges that leave the region; a box has none."""
        return NO_CUTS if self.grid.region is None else find_cuts(self.grid, self.unknown)

    @lazy
    def _ghosts(self) -> dict[tuple[int, int], list[Ghosts]]:
        return {}

    def continued(self, u: Array, along: int, axis: int, order: int) -> Array:
        """Extend `u`, on its axis `along`, by the ghosts that `axis` has when no flux crosses."""
        if (axis, order) not in self._ghosts:
            h = self.grid.spacing[axis]
            self._ghosts[axis, order] = [end.ghosts(h, order) for end in self.sides[axis]]
        return extended(u, along, *self._ghosts[axis, order])

    def with_ghost_nodes(self, u: Array, axis: int, order: int) -> Array:
        """Return `u` with the ghost nodes that a difference of this `order` reads along `axis`."""
        ends, h = self.sides[axis], self.grid.spacing[axis]
        wider = self.continued(u, axis, axis, order)
        for _, end, alpha in (face for face in self.exchanges if face[0] == axis):
            flux = -alpha * u[on_axis(axis, end)]
            for depth, weight in enumerate(ends[end].ghosts(h, order).flux_weights[::-1]):
                wider[on_axis(axis, -1 - depth if end else depth)] += weight * flux
        return wider

    def face(self, axis: int, end: int) -> tuple[list[Array], tuple[int, ...]]:
        """Return the coordinates of the nodes of one side, and the shape that they broadcast to."""
        points = list(self.grid.coordinates)
        points[axis] = points[axis].take([end], axis)
        return points, np.broadcast_shapes(*(x.shape for x in points))

    @lazy
    def exchanges(self) -> tuple[Face, ...]:
        """The sides with ``∂u/∂n + α u = data`` and α ≠ 0, each with its values of α."""
        found = []
        for axis, ends in enumerate(self.sides):
            for end in (end for end in (0, -1) if ends[end].exchanges):
                alpha = ends[end].coefficient
                if takes_time(alpha, self.grid.ndim):
                    raise ValueError(
                        "alpha must be a number or a function of the coordinates alone; "
                        "only the value of a Robin condition may change in time"
                    )
                values = evaluated(alpha, *self.face(axis, end), "the values of alpha")
                found.append((axis, end, values.squeeze(axis)))
        return tuple(face for face in found if face[2].any())

    def values_inside(self, u: Array) -> Array:
        """Return the values of `u` at the nodes of the region, or at all nodes of a box."""
        return u if self.grid.inside is None else u[self.grid.inside]

    def project(self, u: Array) -> Array:
        """Return the nearest function of the domain to `u`, as a new array."""
        return self.enforce(copied(u))

    def enforce(self, u: Array) -> Array:
        """Project `u` in place, and return it."""
        for first, last in self._seams:
            if not same(u[first], u[last]):
                u[first] = u[last] = 0.5 * (u[first] + u[last])
        for side in self._fixed_sides:
            u[side] = 0.0
        if self.grid.inside is not None:
            u *= self.grid.inside
        if self.mean_zero:
            u -= self.mean(u) * (1.0 if self.grid.inside is None else self.grid.inside)
        return u

    @lazy
    def _seams(self) -> list[tuple[Subscript, Subscript]]:
        wrapping = (axis for axis, (low, _) in enumerate(self.sides) if low.wraps)
        return [(on_axis(axis, 0), on_axis(axis, -1)) for axis in wrapping]

    @lazy
    def _fixed_sides(self) -> list[Subscript]:
        sides = enumerate(self.sides)
        return [on_axis(a, end) for a, ends in sides for end in (0, -1) if ends[end].fixes_value]

    def mean(self, u: Array) -> float:
        """Return the trapezoid mean of `u` over the box, or over the region."""
        if self.grid.inside is not None:
            return self.grid.inner(u, self.grid.inside) / self.grid.norm(self.grid.inside) ** 2
        for n in reversed(self.grid.shape):
            u = (u.sum(axis=-1) - 0.5 * (u[..., 0] + u[..., -1])) / (n - 1)
        return float(u)

    @lazy
    def cell_shares(self) -> Array:
        """The share of a whole cell that each unknown in the box stands for, as a broadcast."""
        if self.is_dirichlet:
            return np.ones((1,) * self.grid.ndim)
        lines = [
            scale_ends(np.ones(n), 1.0 if low.wraps else 0.5)[s]
            for (low, _), n, s in zip(self.sides, self.grid.shape, self.box, strict=True)
        ]
        return outer([line if line.min() < 1 else line[:1] for line in lines])

    @lazy
    def _root_weights(self) -> Array:
        """Square roots of the quadrature weights of the unknowns in the box."""
        return np.sqrt(self.grid.cell_volume * self.cell_shares)

    def pack(self, u: Array) -> Array:
        """Return the unknowns as a vector whose Euclidean norm is the grid's norm of `u`."""
        scaled = u[self.box] * self._root_weights
        return scaled.ravel() if self.grid.region is None else scaled[self.unknown[self.box]]

    def pack_matrix(self, matrix: Array) -> Array:
        """On a line, turn the matrix of ``P A P`` into that on packed vectors, in place."""
        if self.sides[0][0].wraps:
            matrix[:, 0] += matrix[:, -1]
        matrix, roots = matrix[self.box * 2], self._root_weights
        return matrix if roots.size == 1 else matrix * (roots[:, None] / roots)

    def unpack(self, vector: Array) -> Array:
        """Return the grid function that `pack` maps to `vector`."""
        if self.grid.region is None:
            return self.from_box(vector.reshape(self.basis.shape) / self._root_weights)
        u = np.zeros(self.grid.shape)
        u[self.unknown] = vector.ravel()
        u[self.box] /= self._root_weights
        return u

    def from_box(self, values: Array) -> Array:
        """Return the grid function that has these values in `box`."""
        u = np.zeros(self.grid.shape)
        u[self.box] = values
        for axis, (low, _) in enumerate(self.sides):
            if low.wraps:
                u[on_axis(axis, -1)] = u[on_axis(axis, 0)]
        return u
