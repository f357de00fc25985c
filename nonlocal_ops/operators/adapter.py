"""The structure of a user's operator: what its class declares, checked by probes."""

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.objects import lazy
from ..space.domain import Domain
from ..space.grid import Grid
from ..space.modes import Basis
from ..structure import probes
from ..structure.algebra import Sum
from ..structure.bands import Bands
from ..structure.base import Structure
from ..structure.difference_factor import DifferenceFactor, sum_over_axes
from ..structure.differences import SecondDifference
from ..structure.facts import Facts
from ..structure.local import Scalar
from ..structure.symbol import Symbol
from ..structure.tensor import TensorTerm
from .base import Hooks, Operator, applied, declared_facts, domain_of


@attrs.frozen(slots=False, eq=False)
class Adapter(Structure):
    """An `operator` that is known by its public methods alone.

    If its class derives from a built-in one, `parent` is the structure that this one would have.
    """

    operator: Operator
    parent: Structure | None
    inherits_symbol: bool  # the parent's structure then knows in which modes that is exact
    lower: Callable[[Operator, Domain], Structure]  # which its adjoint needs

    @lazy
    def hooks(self) -> Hooks:
        """The optional methods that the operator has."""
        return Hooks.of(self.operator)

    @property
    def range_grid(self) -> Grid:
        """The operator's range."""
        return self.operator.range_grid

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Call the operator's `add_to`, or else its `apply`."""
        if self.hooks.add_to:
            self.hooks.add_to(self.operator, out, u, factor)
        else:
            out += factor * applied(self.operator, u)

    def adjoint(self) -> Structure:
        """Lower the operator's adjoint."""
        if self.is_pass_through:
            return self.equivalent.adjoint()
        adjoint = checked_adjoint(self.operator)
        return self.lower(adjoint, self.domain if self.is_square else domain_of(adjoint))

    @lazy
    def _fit(self) -> tuple[float, float] | None:
        """The a and b for which the operator is near ``a · parent + b``, if there are any."""
        if not (self.parent and self.is_square):
            return None
        return probes.fit(self.multiply, self.parent.multiply, self.domain)

    @property
    def is_pass_through(self) -> bool:
        """Whether a probe finds the operator equal to its built-in parent, up to rounding."""
        return self._fit == (1.0, 0.0)

    @property
    def equivalent(self) -> Structure:
        """The parent's structure, if the operator only passes its argument on to it."""
        return self.parent if self.parent and self.is_pass_through else self

    @property
    def likeness(self) -> Structure:
        """The nearest multiple of the parent, plus a multiple of the identity."""
        if not (self.parent and self._fit) or self.is_pass_through:
            return self
        return Sum(
            self.domain, list(zip(self._fit, [self.parent, Scalar(self.domain)], strict=True))
        )

    @lazy
    def _claims(self) -> Facts:
        """The facts that the operator declares, else its parent's, else those that probes give."""
        if declared := declared_facts(self.operator):
            return declared
        if self.is_pass_through:
            return self.equivalent.facts
        conserves = self.is_square and probes.annihilates_constants(self.multiply, self.domain)
        return Facts(self._answer(), annihilates_constants=conserves)

    def _answer(self) -> bool:
        """Return the operator's own answer on symmetry. A probe settles what that leaves open."""
        if not self.hooks.is_self_adjoint:
            return self.probed_symmetry
        said = bool(self.hooks.is_self_adjoint(self.operator))
        return said or (domain_of(self.operator) != self.domain and self.probed_symmetry)

    @lazy
    def false_claim(self) -> str | None:
        """The claim that a cheap probe disproves, if there is one."""
        if not (self.is_square and (self.hooks.facts or self.hooks.is_self_adjoint)):
            return None
        return probes.false_claim(self.multiply, self.domain, self._claims, self.exact_symbol())

    def exact_symbol(self) -> Symbol | None:
        """Return the eigenvalues that the operator claims for the domain's modes, unchecked."""
        symbol = self._claimed_symbol(self.domain.basis)
        return symbol if symbol and symbol.exact and self.grid.region is None else None

    def _claimed_symbol(self, basis: Basis) -> Symbol | None:
        if self.inherits_symbol or not self.hooks.symbol:
            usable = self.inherits_symbol or self.is_pass_through
            return self.parent.known_symbol(basis) if self.parent and usable else None
        return Symbol.of_formula(
            functools.partial(self.hooks.symbol, self.operator),
            basis,
            f"{type(self.operator).__name__}.symbol(angles)",
            exact=self._claims.exact_symbol and domain_of(self.operator).admits(basis),
        )

    @lazy
    def facts(self) -> Facts:
        """The claims, unless one is false, with the bounds that an exact symbol adds to them."""
        if self.false_claim:
            checks.warn(
                f"{type(self.operator).__name__} declares something false, so all that it declares "
                f"is ignored: {self.false_claim}. Test it with testing.check_operator"
            )
            return Facts(False)
        facts = self._claims
        lacking = math.isinf(facts.norm) or (facts.annihilates_constants and not facts.gap)
        if lacking and (symbol := self.exact_symbol()):
            return facts._with_eigenvalues(symbol.values().ravel())
        return facts

    @lazy
    def is_self_adjoint(self) -> bool:
        """Whether it is so on this domain. The operator's own "no" is believed."""
        denies = self.hooks.is_self_adjoint and not self.false_claim and not self._answer()
        return not denies and (self.facts.self_adjoint or self.probed_symmetry)

    @lazy
    def is_diagonal(self) -> bool:
        """Whether the operator declares that; no other is probed for this."""
        return bool(self.hooks.facts) and self.facts.off_diagonal == 0 and self.is_square

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the claimed symbol, unless a claim is false."""
        return None if self.false_claim else self._claimed_symbol(basis)

    @lazy
    def bands(self) -> Bands | None:
        """The parent's matrix, or that of a diagonal operator."""
        if self.is_pass_through:
            return self.equivalent.bands
        return Bands.of_coefficient(self.domain, self.coefficient()) if self.is_diagonal else None

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The parent's terms, or the second differences that an exact symbol implies."""
        if self.is_pass_through:
            return self.equivalent.tensor_terms
        symbol = None if self.false_claim else self.exact_symbol()
        if not (found := symbol and symbol.second_differences(self.domain.basis)):
            return None
        (shift, slopes), grid = found, self.grid
        axes = zip(grid.shape, grid.spacing, self.domain.sides, strict=True)
        factors = [DifferenceFactor(SecondDifference(*axis, 2)) for axis in axes]
        weights = list(-np.multiply(slopes, np.square(grid.spacing)))
        return [TensorTerm(shift, (None,) * grid.ndim), *sum_over_axes(factors, weights)]


def checked_adjoint(A: Operator) -> Operator:
    """Return ``A.adjoint()``, after checking that it is an operator."""
    adjoint = A.adjoint()
    checks.instance(adjoint, f"what {type(A).__name__}.adjoint() returns", Operator, "self")
    return adjoint
