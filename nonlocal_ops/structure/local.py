"""The forms of local operators: multiplications and differences."""

import attrs

from .._base.arrays import Array, add_scaled
from .._base.objects import lazy
from .._base.threads import parallel_map, serial_blas, slabs
from ..space.modes import Basis
from .bands import Bands
from .base import Described, Structure
from .facts import Facts
from .symbol import Symbol
from .tensor import TensorTerm, of_coefficient


@attrs.frozen(slots=False, eq=False)
class Scalar(Structure):
    """The map ``u ↦ c u``, for a number c."""

    c: float = 1.0

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Add a multiple of `u`."""
        add_scaled(out, u, factor * self.c)

    def adjoint(self) -> Structure:
        """Return the map itself."""
        return self

    @lazy
    def facts(self) -> Facts:
        """Those of the identity, scaled."""
        return self.c * Facts(True, 1.0, 1.0, 1.0, off_diagonal=0, nonnegative=True)

    def known_symbol(self, basis: Basis) -> Symbol:
        """Return c for every mode."""
        return Symbol.constant(self.c, basis.shape, exact=True)

    @lazy
    def bands(self) -> Bands:
        """A constant diagonal."""
        return Bands.of_diagonal(self.domain.basis.shape, self.c)


@attrs.frozen(slots=False, eq=False)
class Pointwise(Described):
    """The map ``u ↦ a u``, for a coefficient with these `values`."""

    values: Array

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Multiply in cache-sized slabs."""

        def update(rows: slice) -> None:
            out[rows] += factor * self.values[rows] * u[rows]

        parallel_map(update, slabs(len(u), u.size))

    def adjoint(self) -> Structure:
        """Return the map itself."""
        return self

    @lazy
    def bands(self) -> Bands:
        """The coefficient, as a diagonal."""
        return Bands.of_coefficient(self.domain, self.values)

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The coefficient as a short sum of separable functions, if it is one."""
        with serial_blas:
            return of_coefficient(self.values)
