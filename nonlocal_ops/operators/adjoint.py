"""The adjoint of a built-in operator that is not self-adjoint."""

import attrs
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._base.objects import lazy
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure.algebra import Sum
from ..structure.base import Structure
from ..structure.facts import Facts
from .base import Operator, domain_of, shown_dirichlet_data
from .lowering import BuiltIn, Operand, add_by_structure


@attrs.frozen(slots=False, eq=False, repr=False)
class Adjoint(BuiltIn):
    """The operator ``A* = W⁻¹ Aᵀ W``, where W holds the weights of the trapezoid rule."""

    original: BuiltIn

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The original's range."""
        return self.original.range_grid

    @property
    def range_grid(self) -> Grid:
        """The original's grid."""
        return self.original.grid

    @lazy
    def domain(self) -> Domain:
        """The original's domain, if it maps a grid to itself. An integral leaves the condition."""
        own = domain_of(self.original) if self.grid == self.range_grid else Domain.of(self.grid)
        return own.without_data() if own.has_integrals else own

    def apply(self, u: Array) -> Array:
        """Return ``A* u``."""
        return self._structure.multiply(self.domain.project(self.domain.check(u)))

    def adjoint(self) -> Operator:
        """Return the original."""
        return self.original

    def norm_estimate(self) -> float:
        """Return the original's bound, since ``‖A*‖ = ‖A‖``."""
        return float(self.original.norm_estimate())

    def facts(self) -> Facts:
        """Return the original's bounds, since ``⟨A* u, u⟩ = ⟨A u, u⟩``."""
        return self._structure.facts

    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return the complex conjugate of the original's symbol."""
        values = Operand.of(self.original).symbol(angles)
        return None if values is None else values.conj()

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the boundary term, which an adjoint with data of its own does not have."""
        if self.domain.has_data:
            raise ValueError("local holds an adjoint, which takes homogeneous boundary data only")
        if data.has_exterior and Operand.of(self.original).reads_exterior():
            raise ValueError(
                "local holds an adjoint, which cannot take exterior; build the operator from the "
                "kernel with its arguments swapped"
            )
        return shown_dirichlet_data(self, data)

    @lazy
    def _structure(self) -> Structure:
        form = self.original.__structure__(own := domain_of(self.original)).adjoint()
        return Sum(self.domain, [(1.0, form)]) if own.has_integrals else form

    def __structure__(self, domain: Domain) -> Structure:
        if domain == self.domain or self.grid != self.range_grid:
            return self._structure
        if domain_of(self.original).has_integrals:
            return Sum(domain, [(1.0, self._structure)])
        return self.original.__structure__(domain).adjoint()

    add_to = add_by_structure

    def __repr__(self) -> str:
        return f"{self.original!r}.adjoint()"
