"""The adjoint of a built-in operator that is not self-adjoint."""

from typing import Any

import attrs

from .._base.arrays import Array
from .._base.objects import Cached, lazy
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..space.grid import Grid
from ..space.modes import Basis
from ..structure.bands import Bands
from ..structure.facts import Facts
from ..structure.symbol import Symbol
from . import products
from .base import Operator
from .term import Term, domain_of, shown_dirichlet_data


@attrs.frozen(slots=False, eq=False, repr=False)
class Adjoint(Operator, Cached):
    """The adjoint of an operator that writes ``add_adjoint_to(out, u, factor)``."""

    _skips_probes = True

    original: Any

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The original's range."""
        grid: Grid = self.original.range_grid
        return grid

    @property
    def range_grid(self) -> Grid:
        """The original's grid."""
        grid: Grid = self.original.grid
        return grid

    @lazy
    def domain(self) -> Domain:
        """The original's domain, if it maps a grid to itself."""
        return domain_of(self.original) if self.grid == self.range_grid else Domain.of(self.grid)

    def apply(self, u: Array) -> Array:
        """Return ``A* u``."""
        return Term(self, self.domain).multiply(self.domain.project(self.grid._check(u, "u")))

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · A* u``."""
        self._form.add_to(out, u, factor)

    @lazy
    def _form(self) -> Any:
        structure = Term.of(self.original).structure
        return structure and structure.adjoint()

    def adjoint(self) -> Operator:
        """Return the original."""
        original: Operator = self.original
        return original

    def norm_estimate(self) -> float:
        """Return the original's bound, since ``‖A*‖ = ‖A‖``."""
        return float(self.original.norm_estimate())

    def facts(self) -> Facts:
        """Return the original's facts, since ``⟨A* u, u⟩ = ⟨A u, u⟩``."""
        return attrs.evolve(Term.of(self.original).facts, annihilates_constants=False)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the boundary term, which an adjoint with data of its own does not have."""
        if self.domain.has_data:
            raise ValueError("local holds an adjoint, which takes homogeneous boundary data only")
        if data.has_exterior and products.reads_exterior(Term.of(self.original)):
            raise ValueError(
                "local holds an adjoint, which cannot take exterior; build the operator from the "
                "kernel with its arguments swapped"
            )
        return shown_dirichlet_data(self, data)

    def spectral_form(self, basis: Basis) -> Symbol:
        """Return the original's symbol, which is real."""
        return Term.of(self.original).symbol(basis)

    def sparse_form(self) -> Bands | None:
        """Return the adjoint of the original's matrix."""
        bands = Term.of(self.original).bands
        return bands and bands.adjoint(self.domain)

    def __repr__(self) -> str:
        return f"{self.original!r}.adjoint()"
