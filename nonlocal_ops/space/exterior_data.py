"""Boundary data together with the values of u outside the domain."""

from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, Mask, read_only
from .._base.objects import lazy
from .boundary_data import BoundaryData, Place
from .conditions import Data
from .domain import Domain
from .timed import at_time, takes_time, warn_if_time_is_misplaced


def exterior_at(exterior: Data, points: Sequence[Array], where: Mask | None = None) -> Array:
    """Return the exterior values at broadcastable `points`; with `where`, zero at the others.

    The function is called at the wanted points only, since it need not be defined in the domain.
    """
    shape = np.broadcast_shapes(*(x.shape for x in points))
    if where is not None:
        values = np.zeros(shape)
        if where.any():
            values[where] = exterior_at(
                exterior, [np.broadcast_to(x, shape)[where] for x in points]
            )
        return values
    hint = f"exterior(...) gets {len(points)} array(s) of coordinates at once"
    with np.errstate(all="ignore"), checks.calling(hint):
        result = exterior(*points) if callable(exterior) else exterior
    values = checks.broadcast_result(result, shape, "exterior(...)", finite=False)
    if not np.isfinite(values).all():
        first = np.argmin(np.isfinite(values))
        point = [float(np.broadcast_to(x, shape).flat[first]) for x in points]
        raise ValueError(
            f"exterior(...) is NaN or infinite at {point}; it must be finite on the boundary and "
            "as far outside as the kernel reaches"
        )
    return values


@attrs.frozen(slots=False, eq=False, kw_only=True)
class ExteriorData(BoundaryData):
    """The data of a problem that gives `exterior`.

    Conditions that no differential operator imposes, such as those of the fractional Laplacian,
    only say that the boundary belongs to the exterior. With `owns_boundary`, the fixed nodes
    therefore take the exterior values.
    """

    given: Data  # it may take the time, which `exterior` no longer does
    owns_boundary: bool

    @classmethod
    def of(cls, domain: Domain, given: Data, *, differential: bool) -> "ExteriorData":
        """Sample the domain's conditions, and add the exterior values `given`."""
        warn_if_time_is_misplaced(given, domain.grid.ndim, "exterior")
        fields = attrs.asdict(BoundaryData.sample(domain), recurse=False)
        data = cls(
            **{name.lstrip("_"): value for name, value in fields.items()},
            given=given,
            owns_boundary=not differential and not domain.has_data,
        )
        return data._with_time(None)

    def _with_time(self, t: float | None) -> "ExteriorData":
        def now(*points: Array) -> ArrayLike:  # without a time, the error comes when it is needed
            values: ArrayLike = at_time(self.given, len(points), t, "exterior")(*points)
            return values

        return attrs.evolve(self, exterior=now if self._takes_time else self.given)

    @lazy
    def _takes_time(self) -> bool:
        return takes_time(self.given, self.domain.grid.ndim)

    @property
    def depends_on_time(self) -> bool:
        """Whether any of the data take the time after the coordinates."""
        return self._takes_time or super().depends_on_time

    def at(self, t: float) -> "ExteriorData":
        """Return the data at time `t`."""
        data = super().at(t)
        assert isinstance(data, ExteriorData)
        return data._with_time(t) if self._takes_time else data

    def _complete(self) -> dict[Place, Array]:
        return super()._complete() if self._timed else self._samples

    def __bool__(self) -> bool:
        return True

    @lazy
    def at_cuts(self) -> Array:
        """The data where the boundary of a region crosses an edge."""
        if self.owns_boundary and self.domain.is_dirichlet and len(self.domain.cuts.node):
            return exterior_at(self.exterior, self.domain.cuts.points)
        return super().at_cuts

    @lazy
    def values(self) -> Array:
        """The data at the fixed nodes."""
        if not self.owns_boundary:
            return super().values
        grid, fixed = self.domain.grid, self.domain.enforce(np.ones(self.domain.grid.shape)) == 0
        if grid.inside is not None:
            fixed &= grid.inside
        return read_only(exterior_at(self.exterior, grid.coordinates, fixed))

    @lazy
    def beyond_region(self) -> Array | float:
        """The exterior values at the nodes outside the region, and zero at the others."""
        grid = self.domain.grid
        if grid.inside is None:
            return 0.0
        return read_only(exterior_at(self.exterior, grid.coordinates, ~grid.inside))

    def write_into(self, u: Array) -> Array:
        """Add the data at the fixed nodes and outside the region to `u` in place, and return it."""
        u += self.beyond_region
        if not self.owns_boundary:
            return super().write_into(u)
        u += self.values
        return u
