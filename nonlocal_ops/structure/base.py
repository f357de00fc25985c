"""The abstract structure: a linear map in a form that the solvers can recognise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import attrs
import numpy as np

from .._base.arrays import Array, RowAction
from .._base.objects import lazy
from ..space.domain import Domain, enforce_ends
from ..space.grid import Grid
from ..space.modes import Basis
from . import probes
from .bands import Bands
from .facts import Facts
from .symbol import Formula, Symbol
from .tensor import TensorTerm

Action = Callable[[Array, Array, float], None]
"""Does ``out += factor · A u`` when it is called with `out`, `u` and `factor`."""
ByRows = Callable[[Array, float], RowAction]
"""Is called with `u` and `factor`, and prepares to add ``factor · A u`` one slab at a time."""


@attrs.frozen(slots=False, eq=False)
class Structure(ABC):
    """The map ``P A P``, where P is the projection onto `domain`. Each subclass is one *form*."""

    domain: Domain

    @abstractmethod
    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · A u``. The caller projects `u` before, and `out` afterwards."""

    @abstractmethod
    def adjoint(self) -> "Structure":
        """Return the structure of ``P A* P``."""

    @lazy
    def facts(self) -> Facts:
        """What is proved of the map."""
        return Facts(False)

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the map's diagonal in `basis`, or one near it, if the form has a formula."""
        return None

    @lazy
    def bands(self) -> Bands | None:
        """The sparse matrix, if the map is local. At fourth order it is that of second order."""
        return None

    @lazy
    def line_matrix(self) -> Array | None:
        """On a short line, the matrix of `add_to` over all nodes, if the form can write it down."""
        return None

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The map as a short sum of tensor products, which the face correction and Dask need."""
        return None

    @lazy
    def by_rows(self) -> ByRows | None:
        """The product in slabs, if the form can give it without storing the whole."""
        return None

    @lazy
    def error(self) -> float:
        """About how far `add_to` is off for ``‖u‖ = 1``, if the map holds an inexact inverse."""
        return 0.0

    @lazy
    def hides_conditions(self) -> bool:
        """Whether a factor inside the map carries conditions that the whole does not."""
        return False

    @property
    def equivalent(self) -> "Structure":
        """The same map in the form that tells most. Only a user's subclass has another one."""
        return self

    @property
    def likeness(self) -> "Structure":
        """A map near this one that is quicker to invert. Only a user's subclass has another one."""
        return self

    def warn_of_a_seam(self, u: Array) -> None:  # noqa: B027 - most forms read no padding
        """Warn if a singular integral in the map meets a jump that its padding gives `u`."""

    # The rest follows from the above.

    @property
    def grid(self) -> Grid:
        """The grid of u."""
        return self.domain.grid

    @property
    def range_grid(self) -> Grid:
        """The grid of ``A u``."""
        return self.domain.grid

    @lazy
    def range(self) -> Domain:
        """The functions among which ``P A u`` lies."""
        return self.domain if self.is_square else Domain.of(self.range_grid)

    @lazy
    def is_square(self) -> bool:
        """Whether the two grids are the same."""
        return self.grid == self.range_grid

    @lazy
    def is_diagonal(self) -> bool:
        """Whether the map is known to multiply by a function, its `coefficient`."""
        return self.facts.off_diagonal == 0 and self.is_square

    def coefficient(self) -> Array:
        """Return the function by which a diagonal map multiplies."""
        return self.multiply(self.domain.enforce(np.ones(self.domain.shape)))

    @property
    def is_scaling(self) -> bool:
        """Whether the map only multiplies by a function, and carries no conditions."""
        return not self.domain.has_conditions and self.is_diagonal

    @lazy
    def scale(self) -> float:
        """A bound on the norm where one is proved, and otherwise its order of magnitude."""
        return self.facts.norm if math.isfinite(self.facts.norm) else self.probed_norm()

    def probed_norm(self) -> float:
        """Return the order of magnitude of the norm, from a few steps of the power method."""
        u = probes.random_function(self.domain)
        for _ in range(3 if self.is_square else 1):
            u = self.multiply(u / (self.domain.norm(u) or 1.0))
        return 2 * self.range.norm(u)

    def sharpened(self, facts: Facts) -> Facts:
        """Return `facts`, with Gershgorin's bounds if they give no sign; a drift needs those."""
        unsigned = facts.lower == -facts.norm and facts.upper == facts.norm
        if not (unsigned and facts.order == 2 and self.bands):
            return facts
        _, lower, upper = self.bands.bounds(self.domain)
        return attrs.evolve(facts, lower=max(facts.lower, lower), upper=min(facts.upper, upper))

    def on(self, domain: Domain) -> "Structure":
        """Return the form on a smaller domain, if its parts keep their own conditions."""
        return self if domain == self.domain else attrs.evolve(self, domain=domain)

    def projected_matrix(self) -> Array:
        """Return the `line_matrix` of ``P A P``, as a new array."""
        matrix = np.array(self.line_matrix)
        for axis in (0, 1):
            enforce_ends(matrix, axis, self.domain.sides[0])
        return matrix

    def multiply(self, u: Array) -> Array:
        """Return ``P A u``, for a function `u` of the domain."""
        out = np.zeros(self.range.shape)
        self.add_to(out, u, 1.0)
        return self.domain.enforce(out) if self.is_square else out

    def image(self, u: Array) -> Array:
        """Return ``P A P u``, for any grid function `u`."""
        self.warn_of_a_seam(u := self.domain.project(u))
        return self.multiply(u)

    @lazy
    def is_self_adjoint(self) -> bool:
        """Whether the facts, or else seeded probes, show that ``A = A*``."""
        return self.facts.self_adjoint or self.probed_symmetry

    @lazy
    def probed_symmetry(self) -> bool:
        """Whether ``⟨A u, v⟩ = ⟨u, A v⟩`` holds for seeded functions."""
        return self.is_square and probes.is_symmetric(self.multiply, self.domain)

    def symbol(self, basis: Basis) -> Symbol:
        """Return the known symbol, or else that of the response to an impulse at the centre."""
        if basis not in self._symbols:
            known = self.known_symbol(basis)
            self._symbols[basis] = known or probes.frozen_symbol(self.multiply, self.domain, basis)
        return self._symbols[basis]

    @lazy
    def _symbols(self) -> dict[Basis, Symbol]:
        return {}


@attrs.frozen(slots=False, eq=False)
class Described(Structure):
    """A form whose facts and symbol are those that the class of its operator states.

    They refer to the operator's `own` domain, to which a sum may have added conditions.
    """

    own: Domain = attrs.field(kw_only=True)
    stated: Callable[[], Facts] = attrs.field(kw_only=True)
    formula: Formula | None = attrs.field(default=None, kw_only=True)

    @lazy
    def facts(self) -> Facts:
        """The stated facts."""
        return self.stated()

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Evaluate the formula. It can be exact only in modes that meet the conditions."""
        exact = self.facts.exact_symbol and self.own.admits(basis)
        return self.formula and Symbol.of_formula(self.formula, basis, "symbol", exact=exact)


@attrs.frozen(slots=False, eq=False)
class BlackBox(Described):
    """A map of which only the `action`, and that of its adjoint, can be used."""

    action: Action
    adjoint_action: Action | None
    target: Grid

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Call the action."""
        self.action(out, u, factor)

    def adjoint(self) -> Structure:
        """Swap the two actions, and the two grids."""
        assert self.adjoint_action, "only a map with an adjoint is asked for it"
        swapped = attrs.evolve(self, action=self.adjoint_action, adjoint_action=self.action)
        free = Domain.of(self.target)
        return (
            swapped
            if self.is_square
            else attrs.evolve(swapped, domain=free, own=free, target=self.grid)
        )

    @property
    def range_grid(self) -> Grid:
        """The grid of ``A u``."""
        return self.target
