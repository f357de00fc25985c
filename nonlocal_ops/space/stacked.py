"""Several fields on one grid, stacked along a first axis: their domain, modes and data."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, Mask, read_only
from .._base.objects import lazy
from .boundary_data import BoundaryData
from .domain import Domain
from .grid import Field
from .modes import Basis


@attrs.frozen(slots=False)
class StackedDomain(Domain):
    """The arrays of shape ``(m, *grid.shape)`` whose entry j lies in the domain ``fields[j]``."""

    fields: tuple[Domain, ...] = attrs.field(kw_only=True)

    @classmethod
    def from_fields(cls, fields: Sequence[Domain]) -> "StackedDomain":
        """Return the product of the fields' domains."""
        sides = tuple(pair for field in fields for pair in field.sides)
        yields = all(field.yields for field in fields)
        return cls(fields[0].grid, sides, yields=yields, fields=tuple(fields))

    def meet(self, other: Domain) -> Domain:
        """Combine the conditions field by field."""
        assert isinstance(other, StackedDomain)
        return self.from_fields(list(map(Domain.meet, self.fields, other.fields)))

    def without_data(self) -> Domain:
        """Return the same functions, as a domain that yields."""
        return self.from_fields([field.without_data() for field in self.fields])

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of fields, followed by the grid's shape."""
        return (len(self.fields), *self.grid.shape)

    @property
    def unconstrained(self) -> Domain:
        """As many fields, without conditions."""
        return self.from_fields([Domain.of(self.grid)] * len(self.fields))

    def entries(self, given: object, name: str) -> Sequence[Field]:
        """Return `given`, after checking that it has one entry for each field."""
        count, listed = len(self.fields), isinstance(given, list | tuple)
        shape = (len(given),) if isinstance(given, list | tuple) else getattr(given, "shape", ())
        if shape[:1] != (count,) or (not listed and shape == self.grid.shape):
            got = f"shape {shape}" if shape else f"one {type(given).__name__}"
            got = f"{math.prod(shape)} entries" if listed else got
            raise ValueError(
                f"{name} must have one entry for each of the {count} fields, as a list or as an "
                f"array of shape {self.shape}; got {got}"
            )
        return given  # type: ignore[return-value]

    def sample(self, given: object, name: str) -> Array:
        """Return one number, array or function for each field as a new array."""
        entries = enumerate(self.entries(given, name))
        return np.array([self.grid.sample(entry, f"{name}[{i}]") for i, entry in entries])

    def check(self, u: ArrayLike, name: str = "u") -> Array:
        """Return `u` as a finite float array of the right shape, without copying if possible."""
        values = checks.real_array(u, name)
        if values.shape != self.shape:
            raise ValueError(
                f"{name} has shape {values.shape}, but {len(self.fields)} fields on this grid "
                f"have shape {self.shape}; stack them, as in np.array([u, v])"
            )
        return values

    def inner(self, u: Array, v: Array) -> float:
        """Return ``Σ_j ⟨u_j, v_j⟩``."""
        return sum(map(self.grid.inner, u, v))

    def norm(self, u: Array) -> float:
        """Return ``√(Σ_j ‖u_j‖²)``."""
        return math.hypot(*map(self.grid.norm, u))

    @lazy
    def has_conditions(self) -> bool:
        """Whether any field has a condition."""
        return any(field.has_conditions for field in self.fields)

    @property
    def holds_constants(self) -> bool:
        """False: there is no one constant. `theory.free_constants` treats those of the fields."""
        return False

    @lazy
    def basis(self) -> Basis:
        """The modes of each field in turn."""
        return StackedBasis((), tuple(field.basis for field in self.fields))

    @lazy
    def unknown(self) -> Mask:
        """Where each field has an unknown."""
        return np.stack([field.unknown for field in self.fields])

    @lazy
    def size(self) -> int:
        """Number of unknowns."""
        return sum(field.size for field in self.fields)

    def enforce(self, u: Array) -> Array:
        """Project each field in place, and return `u`."""
        for field, values in zip(self.fields, u, strict=True):
            field.enforce(values)
        return u

    def pack(self, u: Array) -> Array:
        """Return the fields' vectors, one after another."""
        return np.concatenate(list(map(Domain.pack, self.fields, u)))

    def unpack(self, vector: Array) -> Array:
        """Return the fields that `pack` maps to `vector`."""
        parts = np.split(vector.ravel(), np.cumsum([field.size for field in self.fields[:-1]]))
        return np.array(list(map(Domain.unpack, self.fields, parts)))


@attrs.frozen
class StackedBasis(Basis):
    """The modes of the first field, then those of the second, and so on, numbered in one row."""

    fields: tuple[Basis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of modes."""
        return (sum(math.prod(field.shape) for field in self.fields),)

    def mode(self, index: int | Sequence[int]) -> Array:
        """Return the stacked fields, of which one is a mode and the others are zero."""
        k = int(np.ravel(index)[0]) % self.shape[0]
        u = np.zeros((len(self.fields), *(modes.n for modes in self.fields[0].axes)))
        for basis, field in zip(self.fields, u, strict=True):
            if 0 <= k < math.prod(basis.shape):
                field[...] = basis.mode([int(i) for i in np.unravel_index(k, basis.shape)])
            k -= math.prod(basis.shape)
        return u


@attrs.frozen(slots=False, eq=False)
class StackedData(BoundaryData):
    """The boundary data of several fields. Those of field j are ``field(j)``."""

    _fields: tuple[BoundaryData, ...] = attrs.field(kw_only=True)

    @classmethod
    def of(cls, domain: Domain, fields: Sequence[BoundaryData]) -> "StackedData":
        """Stack the fields' data."""
        return cls(domain, {}, fields=tuple(fields))

    def field(self, j: int) -> BoundaryData:
        """Return the data of one field."""
        data = self._fields[j]
        return attrs.evolve(data, conservative=True) if self.conservative else data

    @property
    def fields(self) -> list[BoundaryData]:
        """The data of each field."""
        return list(map(self.field, range(len(self._fields))))

    def at(self, t: float) -> BoundaryData:
        """Return the data at time `t`."""
        return attrs.evolve(self, fields=tuple(data.at(t) for data in self._fields), t=t)

    @property
    def depends_on_time(self) -> bool:
        """Whether any field's data take the time."""
        return any(data.depends_on_time for data in self._fields)

    @property
    def fluxes(self) -> tuple[tuple[int, int, Array], ...]:
        """The fluxes of all fields."""
        return tuple(face for data in self._fields for face in data.fluxes)

    @property
    def at_cuts(self) -> Array:
        """The data of all fields on the boundary of a region."""
        return np.concatenate([data.at_cuts for data in self._fields])

    @property
    def has_exterior(self) -> bool:
        """Whether any field may be other than zero outside the domain."""
        return any(data.has_exterior for data in self._fields)

    def __bool__(self) -> bool:
        return any(self._fields)

    @lazy
    def values(self) -> Array:
        """The stacked Dirichlet data."""
        return read_only(np.array([data.values for data in self._fields]))

    def write_into(self, u: Array) -> Array:
        """Add each field's data to it in place, and return `u`."""
        for data, field in zip(self._fields, u, strict=True):
            data.write_into(field)
        return u


def outside_only(domain: Domain) -> BoundaryData:
    """Return data that are 1 outside the domain, and that put no condition on its boundary."""
    if isinstance(domain, StackedDomain):
        return StackedData.of(domain.unconstrained, list(map(outside_only, domain.fields)))
    return attrs.evolve(BoundaryData.sample(domain.unconstrained), exterior=1.0)
