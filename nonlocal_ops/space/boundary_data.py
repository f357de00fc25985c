"""The data of inhomogeneous boundary conditions, sampled on the grid."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from .._base.arrays import Array, on_axis, read_only
from .._base.objects import Cached, lazy
from .conditions import Condition, evaluated
from .domain import Domain, Face
from .timed import takes_time, time_is_missing, warn_if_time_is_misplaced

Place = tuple[int, int] | None
"""An axis and its end, or `None` for the boundary of a region."""
Reader = Callable[[float], Array]
"""Gives the data of one place at a time."""


@attrs.frozen(slots=False, eq=False)
class BoundaryData(Cached):
    """What `Operator.boundary_term` is given.

    Attributes
    ----------
    values : ndarray
        A grid function that holds the Dirichlet data at the fixed nodes, and is zero elsewhere.
    fluxes : tuple
        One entry ``(axis, end, flux)`` for each side with a prescribed flux. Here `end` is 0 or -1,
        and `flux` holds the outward derivative at the nodes of that side. On a `Robin` side it
        holds the `value`, since the term ``-alpha u`` belongs to `apply`.
    exterior : float, callable or None
        The values of u outside the domain, if the problem gives them: a number, or a function of
        the coordinates alone.
    """

    domain: Domain
    _samples: dict[Place, Array]  # without a time, the data that need one are left out
    t: float | None = None
    conservative: bool = False  # asks for a term whose trapezoid integral is exactly the inflow
    exterior: Any = attrs.field(default=None, kw_only=True)

    @classmethod
    def sample(cls, domain: Domain, t: float | None = None) -> "BoundaryData":
        """Evaluate the data of the domain's conditions now, at time `t` if they take one."""
        ndim, places = domain.grid.ndim, _places(domain)
        for side in {id(side): side for side in places.values()}.values():
            warn_if_time_is_misplaced(side.data, ndim, f"the {type(side).__name__} data")
        steady = {
            place: _reader(domain, side, place)(0.0)
            for place, side in places.items()
            if not takes_time(side.data, ndim)
        }
        return cls(domain, steady) if t is None else cls(domain, steady).at(t)

    @classmethod
    def zero(cls, domain: Domain) -> "BoundaryData":
        """Return data that are zero on every side of a box."""
        shapes = {p: np.delete(domain.grid.shape, p[0]) for p in _places(domain) if p}
        return cls(domain, {place: np.zeros(shape) for place, shape in shapes.items()}, 0.0)

    def plus(self, faces: dict[tuple[int, int], Array]) -> "BoundaryData":
        """Return the data with these values added to some sides."""
        samples = self._complete()
        return attrs.evolve(self, samples=samples | {p: samples[p] + x for p, x in faces.items()})

    def at(self, t: float) -> "BoundaryData":
        """Return the data at time `t`. Those that do not take the time are not read again."""
        if not self.depends_on_time:
            return self
        fresh = {place: read(t) for place, read in self._timed.items()}
        data = attrs.evolve(self, samples=self._samples | fresh, t=t)
        vars(data)["_timed"] = self._timed
        return data

    @lazy
    def _timed(self) -> dict[Place, Reader]:
        places, ndim = _places(self.domain).items(), self.domain.grid.ndim
        return {
            p: _reader(self.domain, side, p) for p, side in places if takes_time(side.data, ndim)
        }

    def timed_parts(self, t: float) -> Iterator[tuple[Reader, "BoundaryData"]]:
        """Yield the reader of each side that takes the time, with data that are 1 there alone."""
        samples, exterior = self.at(t)._samples, None if self.exterior is None else 0.0
        for place, read in self._timed.items():
            unit = {p: np.full(values.shape, float(p == place)) for p, values in samples.items()}
            yield read, BoundaryData(self.domain, unit, t, exterior=exterior)

    @property
    def depends_on_time(self) -> bool:
        """Whether any of the data take the time after the coordinates."""
        return bool(self._timed)

    def _complete(self) -> dict[Place, Array]:
        if self.t is None and self.depends_on_time:
            raise time_is_missing("the boundary data")
        return self._samples

    def _faces(self, *, fixed: bool) -> tuple[Face, ...]:
        return tuple(
            (*place, self._complete()[place])
            for place, side in _places(self.domain).items()
            if place is not None and side.fixes_value == fixed
        )

    @property
    def fixed(self) -> tuple[Face, ...]:
        """The data of the sides whose values are given."""
        return self._faces(fixed=True)

    @property
    def fluxes(self) -> tuple[Face, ...]:
        """The data of the other sides, where they have any."""
        return self._faces(fixed=False)

    @property
    def at_cuts(self) -> Array:
        """The data where the boundary of a region crosses an edge."""
        return self._complete().get(None, np.zeros(0))

    @property
    def has_exterior(self) -> bool:
        """Whether u may be other than zero outside the domain."""
        return callable(self.exterior) or bool(self.exterior)

    def __bool__(self) -> bool:
        return self.domain.has_data

    @lazy
    def values(self) -> Array:
        """The Dirichlet data. Where two sides meet, the node takes the mean of their values."""
        return read_only(fixed_values(self.fixed, self.domain.grid.shape))

    def write_into(self, u: Array) -> Array:
        """Add the Dirichlet data to a function of the domain, in place, and return it.

        On a region, each node just outside takes the data of a crossing next to it.
        """
        if self:
            u += self.values
            if len(self.at_cuts):
                u.flat[self.domain.cuts.neighbour] = self.at_cuts
        return u


def fixed_values(fixed: Sequence[Face], shape: tuple[int, ...], rows: slice = slice(None)) -> Array:
    """Return some `rows` of the grid function that holds the data of the fixed sides."""
    start, stop, _ = rows.indices(shape[0])
    total = np.zeros((stop - start, *shape[1:]))
    count = np.zeros(total.shape, dtype=np.uint8)
    faces = [face for face in fixed if face[0] or start <= face[1] % shape[0] < stop]
    for axis, end, _ in faces:
        count[on_axis(axis, end)] += 1
    for axis, end, values in faces:
        total[on_axis(axis, end)] += (values[rows] if axis else values) / count[on_axis(axis, end)]
    return total


def _places(domain: Domain) -> dict[Place, Condition]:
    """Return where data are needed, each place with its condition."""
    places: dict[Place, Condition] = {
        (axis, end): side
        for axis, ends in enumerate(domain.sides if domain.has_data else ())
        for end, side in zip((0, -1), ends, strict=True)
        if side.fixes_value or side.has_data
    }
    if places and domain.grid.region is not None:
        places[None] = domain.sides[0][0]
    return places


def _reader(domain: Domain, side: Condition, place: Place) -> Reader:
    """Find the points of a place once, since an evolution reads its data many times."""
    grid, name = domain.grid, f"the {type(side).__name__} data"
    data, timed = side.data, takes_time(side.data, grid.ndim)

    def at(points: Sequence[Array], shape: tuple[int, ...], t: float) -> Array:
        now = (lambda *x: data(*x, t)) if timed and callable(data) else data
        return evaluated(now, points, shape, name)

    if place is None:
        return partial(at, domain.cuts.points, domain.cuts.node.shape)
    axis, end = place
    points, shape = domain.face(axis, end)
    if grid.inside is None:
        return lambda t: at(points, shape, t).squeeze(axis)
    # Data need only be defined on the region.
    inside = grid.inside.take([end], axis)
    points = [np.broadcast_to(x, shape)[inside] for x in points]

    def read(t: float) -> Array:
        values = np.zeros(shape)
        if inside.any():
            values[inside] = at(points, points[0].shape, t)
        return values.squeeze(axis)

    return read
