"""From an operator to its structure: by its own class if that is built in, else by the adapter."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ClassVar, TypeVar

import attrs
import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike, NDArray

from .._base import checks
from .._base.arrays import Array, noise
from .._base.objects import Cached, author, lazy
from .._base.watching import note
from ..inverse.inverted import Inverted
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..space.stacked import outside_only
from ..structure import probes
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.low_rank import LowRank
from .adapter import Adapter
from .base import Hooks, Operator, applied, domain_of, range_of, shown_dirichlet_data
from .integral_condition import integral_term, with_term

Kind = TypeVar("Kind", bound=Operator)
Result = TypeVar("Result")


def structure_of(A: Operator, domain: Domain | None = None) -> Structure:
    """Return the structure of A on `domain`, which lies within its own and defaults to that."""
    domain = domain or domain_of(A)
    if not isinstance(A, BuiltIn):
        return Adapter(domain, A, None, False, structure_of)
    if is_unchanged(A):
        return A.__structure__(domain)
    inherits_symbol = type(A).symbol is built_in_class(A).symbol is not Operator.symbol
    return Adapter(domain, A, A.__structure__(domain), inherits_symbol, structure_of)


def checking_angles(
    symbol: Callable[[Kind, tuple[Array, ...]], Result],
) -> Callable[[Kind, tuple[Array, ...]], Result]:
    """Let the `symbol` of a built-in class check its argument first."""

    @wraps(symbol)
    def checked(self: Kind, angles: tuple[Array, ...]) -> Result:
        listed = isinstance(angles, tuple | list) or np.ndim(angles) > 0
        if not listed or len(angles) != self.grid.ndim:
            raise ValueError(
                f"angles must have one entry for each of the grid's {self.grid.ndim} axes, as in "
                f"symbol(({'theta, ' * self.grid.ndim}))".replace(", )", ",)")
            )
        return symbol(self, tuple(checks.real_array(theta, "angles") for theta in angles))

    return checked


class BuiltIn(Operator, Cached):
    """An operator of the library, which says what structure it has."""

    __plain_up_to__: ClassVar[int] = 0  # nodes, on which `apply` is quicker than the structure

    @abstractmethod
    def __structure__(self, domain: Domain) -> Structure:
        """Return the form of this class's own `apply`, on a domain within the operator's.

        Python reserves names of this kind, so no subclass has it for another purpose.
        """

    def __image__(self, u: ArrayLike) -> Array:
        if (A := self.__own_structure__) is None:
            return super().__image__(u)
        if self.__plain_up_to__ and self.grid.size <= self.__plain_up_to__:
            return self.apply(u)  # type: ignore[arg-type]  # a built-in formula checks u itself
        return A.image(note(self, A.domain.check(u)))

    @lazy
    def __own_structure__(self) -> Structure | None:
        return self.__structure__(domain_of(self)) if is_unchanged(self) else None


class Differential(BuiltIn):
    """A difference operator, to which an integral in its Dirichlet condition adds a term."""

    @lazy
    def __integral_term__(self) -> LowRank | None:
        return integral_term(self.domain, partial(built_in_class(self).boundary_term, self))


def with_integral(A: Differential, u: Array, result: Array) -> Array:
    """Add that term's image of `u` to the `result` of the differences, and project it."""
    if term := A.__integral_term__:
        term.add_to(result, u, 1.0)
    return A.domain.enforce(result)


def facts_with_integral(A: Differential, facts: Facts) -> Facts:
    """Return the facts of the whole operator, given those of its differences."""
    return facts + A.__integral_term__.facts if A.__integral_term__ else facts


def add_by_structure(self: BuiltIn, out: Array, u: Array, factor: float) -> None:
    """Do ``out += factor · A u``, by the tuned code of the operator's structure."""
    self.__structure__(domain_of(self)).add_to(out, u, factor)


def is_unchanged(A: BuiltIn) -> bool:
    """Tell whether A's class acts and declares as the built-in class that it derives from."""
    ours, theirs = (
        (kind.apply, kind.add_to, kind.facts, kind.symbol, kind.is_self_adjoint)
        for kind in (type(A), built_in_class(A))
    )
    return ours == theirs


def built_in_class(A: BuiltIn) -> type[Operator]:
    """Return the class that wrote the structure of A."""
    kind: type[Operator] = author(A, BuiltIn.__structure__.__name__)
    return kind


def passes_through(A: Operator) -> type[Operator] | None:
    """Return the built-in class whose `apply` a subclass only passes its argument on to."""
    same = isinstance(form := structure_of(A), Adapter) and form.is_pass_through
    return built_in_class(A) if same and isinstance(A, BuiltIn) else None


def has_own_boundary_term(A: Operator) -> bool:
    """Tell whether a user's class has written the `boundary_term` of A."""
    method = Hooks.of(A).boundary_term
    return bool(method) and not method.__module__.startswith(f"{__package__}.")


class Adaptable(BuiltIn):
    """An operator whose differences depend on the operators around it, as a `Derivative`'s do."""

    @abstractmethod
    def within(self, domain: Domain) -> Operator:
        """Return the operator under the conditions of a sum, if it takes them on; else itself."""

    def after_multiplying(self, factor: Operator) -> Operator | None:
        """Return ``self @ factor`` for a multiplication, if that is no ordinary product."""
        return None


def adaptable(A: Operator) -> Adaptable | None:
    """Return A if it adapts. A subclass with an `apply` of its own is taken as it is."""
    return A if isinstance(A, Adaptable) and type(A).apply is built_in_class(A).apply else None


@attrs.frozen(slots=False, eq=False)
class Operand(Cached):
    """An `operator` in a sum or a product, under the conditions of `domain`."""

    operator: Operator
    domain: Domain

    @classmethod
    def of(cls, operator: Operator) -> "Operand":
        """Return an operator under its own conditions."""
        return cls(operator, domain_of(operator))

    def under(self, domain: Domain) -> "Operand":
        """Return the operator under the conditions of a sum."""
        return self if domain == self.domain else Operand(self.operator, domain)

    @lazy
    def acting(self) -> Operator:
        """The operator, or its twin that has taken on the conditions."""
        return A.within(self.domain) if (A := adaptable(self.operator)) else self.operator

    @lazy
    def structure(self) -> Structure:
        """The structure, which keeps what is learnt of the operator."""
        return with_term(structure_of(self.acting, self.domain), self._integral_term)

    @lazy
    def _integral_term(self) -> LowRank | None:
        """What an integral in the conditions adds, unless the operator has it already."""
        if isinstance(self.acting, BuiltIn) and domain_of(self.acting).has_integrals:
            return None
        return integral_term(self.domain, self.boundary_term)

    def apply(self, u: Array) -> Array:
        """Return ``A u`` for a function of the domain, by `apply` or by a user's own `add_to`."""
        # An inverse then solves nearly to rounding.
        if isinstance(self.structure, Adapter | Inverted) or self._integral_term:
            return self.structure.multiply(u)
        return self.acting.apply(u)

    def norm_estimate(self) -> float:
        """Return the operator's bound, and that of what the conditions add."""
        added = self._integral_term.facts.norm if self._integral_term else 0.0
        return float(self.acting.norm_estimate()) + added

    def symbol(self, angles: tuple[Array, ...]) -> NDArray[Any] | None:
        """Return the operator's symbol, if it has one."""
        own = Hooks.of(self.acting).symbol
        if own is None and (parent := passes_through(self.acting)):
            own = parent.symbol
        values = own(self.acting, angles) if own else None
        return None if values is None else np.asarray(values)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return what the boundary data contribute to ``A u``."""
        A = self.acting
        if own := Hooks.of(A).boundary_term:
            return range_of(A).check(own(A, data), f"{type(A).__name__}.boundary_term(data)")
        self.warn_if_exterior_is_lost(data)
        term = shown_dirichlet_data(A, data)
        if domain_of(A).has_data and not term.any() and self._ignores_fixed_nodes:
            checks.warn(
                f"the Dirichlet data do not reach {type(A).__name__}, whose apply reads the fixed "
                "nodes as 0. Let it read them, or write both facts() and boundary_term(data); the "
                "second counts only with the first"
            )
        return term

    @lazy
    def _ignores_fixed_nodes(self) -> bool:
        """Whether the nodes beside a side read their inner neighbours, but not the fixed ones."""
        u = noise(self.domain.shape)
        fixed = self.domain.enforce(np.ones(u.shape)) == 0
        near = scipy.ndimage.binary_dilation(fixed)
        outer, inner = (applied(self.acting, u * mask)[near & ~fixed] for mask in (fixed, ~near))
        return bool(inner.any() and not outer.any())

    def reads_exterior(self) -> bool:
        """Tell whether the operator depends on the values outside the domain."""
        return bool(self.boundary_term(outside_only(self.domain)).any())

    def warn_if_exterior_is_lost(self, data: BoundaryData) -> None:
        """Warn if the operator, of which only `apply` is known, may integrate over the exterior."""
        if data.has_exterior and not self._is_local:
            checks.warn(
                f"exterior does not reach {type(self.operator).__name__}, which is not local: its "
                "apply sees the values at the nodes only, so an integral in it reads u = 0 outside "
                "the domain. Build it from NonlocalOperator with +, * and @, or write its facts() "
                "and boundary_term(data), which finds the values in data.exterior"
            )

    @lazy
    def _is_local(self) -> bool:
        A = self.structure
        reach = 2 if A.facts.order == 4 else 1
        return A.is_diagonal or (A.is_square and probes.is_local(A.multiply, self.domain, reach))
