"""The inverse, the powers and the functions of an operator."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array
from .._base.objects import brief, lazy
from ..errors import IllPosedError
from ..inverse.inverted import Inverted
from ..inverse.plan import Plan
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure import functions
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.local import Pointwise, Scalar
from ..structure.restricted import Restricted
from ..theory.calculus import eigensystem, facts_of_inverse, growth, maps_constants_to_zero
from ..theory.coercivity import symbol_error
from ..theory.compatibility import leaves_a_constant_free
from ..theory.free_constants import bordered, warn_of_a_rotation
from ..theory.uniqueness import confirm_invertible
from .adjoint import Adjoint
from .algebra import Product, Sum, restricted
from .base import Operator, domain_of
from .integral_condition import complete, completion
from .lowering import BuiltIn, Operand, add_by_structure


@attrs.frozen(slots=False, eq=False, repr=False)
class Derived(BuiltIn):
    """An operator that is made from the `original` under its homogeneous conditions."""

    original: Operator

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The original's grid."""
        return self.original.grid

    @lazy
    def domain(self) -> Domain:
        """The original's domain. It carries no data, and accepts those of other terms."""
        return domain_of(self.original).without_data()

    def adjoint(self) -> Operator:
        """Return the same function of the original's adjoint."""
        return self if self._structure.facts.self_adjoint else Adjoint(self)

    def facts(self) -> Facts:
        """Return what the original's facts and eigenvalues imply."""
        return self._structure.facts

    def is_self_adjoint(self) -> bool:
        """Tell whether the original is."""
        return self._structure.is_self_adjoint

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the image of the values that another term fixes, where the original fixes none."""
        if data.has_exterior and self._reads_exterior:
            checks.warn(f"exterior does not reach {self!r}, which reads u = 0 outside the domain")
        if data.domain.has_data and self.domain.has_conditions and self._is_of_second_order:
            checks.warn(
                f"{self!r} keeps its homogeneous conditions. It is of second order or more, so it "
                "outweighs the boundary data of the other terms; subtract a function with those "
                "data from u, and solve for the rest"
            )
        values = self.domain.project(data.values)
        return self._structure.multiply(values) if values.any() else values

    @lazy
    def _is_of_second_order(self) -> bool:
        A = restricted(self)
        return max(map(growth, A.fields or [A])) > 1.7

    @lazy
    def _reads_exterior(self) -> bool:
        try:
            return Operand.of(self.original).reads_exterior()
        except ValueError:  # it would refuse them
            return True

    @property
    @abstractmethod
    def _structure(self) -> Structure:
        """The structure on the operator's own domain."""

    add_to = add_by_structure

    def _map_symbol(
        self, f: Callable[[Array], ArrayLike], angles: tuple[Array, ...]
    ) -> ArrayLike | None:
        values = Operand.of(self.original).symbol(angles)
        with np.errstate(divide="ignore", invalid="ignore"):
            return None if values is None else f(values)

    def __attrs_post_init__(self) -> None:
        if self.original.grid != self.original.range_grid:
            raise ValueError(
                f"{self.original!r} maps one grid to another, so it has no inverse, power or "
                "function; A.adjoint() @ A maps a grid to itself"
            )
        self._structure  # noqa: B018 - a bad operator is reported here, not at first use

    @property
    def _shown(self) -> str:
        compound = isinstance(self.original, Sum | Product | Power | Function)
        return f"({self.original!r})" if compound else repr(self.original)


@attrs.frozen(slots=False, eq=False, repr=False)
class InverseOperator(Derived):
    """The operator ``A⁻¹`` that `Operator.inverse` returns."""

    tol: float = attrs.field(validator=checks.field_check(checks.positive))

    def apply(self, u: Array) -> Array:
        """Return the v with ``A v = u``."""
        v = self._inverted.solve(self.domain.check(u), self.tol)
        warn_of_a_rotation(self._inverted.plan.A, v)
        return v

    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return the reciprocal of the original's symbol, but 0 for constants that are free."""
        at_zero = 0.0 if self._inverted.plan.A.domain.mean_zero else np.inf
        return self._map_symbol(lambda values: np.where(values, 1 / values, at_zero), angles)

    @lazy
    def _inverted(self) -> Inverted:
        A = restricted(self.original)
        if maps_constants_to_zero(A):
            A = Restricted(attrs.evolve(A.domain, mean_zero=True), A.terms)
        elif leaves_a_constant_free(A):
            raise IllPosedError(
                "the operator is singular: it conserves mass, so it annihilates a steady state "
                "that is not constant; add c * Identity(grid), or fix a side with Dirichlet()"
            )
        A = bordered(A)
        plan, known = Plan(A), facts_of_inverse(A)
        if math.isinf(known.norm) and not confirm_invertible(plan):
            checks.warn("it could not be confirmed that the operator is not singular")
        return Inverted(self.domain, plan, self.tol, known)

    @lazy
    def _structure(self) -> Structure:
        A = self._inverted.plan.A
        if not self._inverted.plan.corrections.division:
            return self._inverted
        values = 1 / A.diagonal.values()
        values.flat[0] *= not A.domain.mean_zero
        return functions.Spectral(self.domain, self.domain, values, 0)

    def __structure__(self, domain: Domain) -> Structure:
        return self._structure.on(domain)

    def __image__(self, u: ArrayLike) -> Array:
        return self.apply(u)  # type: ignore[arg-type]  # it checks u itself

    def __repr__(self) -> str:
        return f"{self._shown}.inverse()"


@attrs.frozen(slots=False, eq=False, repr=False)
class Completion(BuiltIn):
    """The map that adds, on each side whose condition has an integral, the value of that."""

    conditions: Domain

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The grid of the conditions."""
        return self.conditions.grid

    @lazy
    def domain(self) -> Domain:
        """All functions."""
        return self.conditions.unconstrained

    def apply(self, u: Array) -> Array:
        """Return `u` with those values."""
        return complete(self.conditions, self.domain.project(self.domain.check(u)))

    def adjoint(self) -> Operator:
        """Return the adjoint."""
        return Adjoint(self)

    def __structure__(self, domain: Domain) -> Structure:
        return completion(self.conditions, domain)


def inverse(A: Operator, tol: float) -> Operator:
    """Return what `Operator.inverse` describes."""
    solve = InverseOperator(A, tol)
    return Completion(domain_of(A)) @ solve if domain_of(A).has_integrals else solve


@attrs.frozen(slots=False, eq=False, repr=False)
class Power(Derived):
    """The operator ``A^p = A A ⋯ A``, for an integer `p` ≥ 0."""

    p: int

    def apply(self, u: Array) -> Array:
        """Apply the original p times."""
        u, factor = self.domain.project(self.domain.check(u)), Operand.of(self.original)
        for _ in range(self.p):
            u = self.domain.enforce(factor.apply(u))
        return u

    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return the power of the original's symbol."""
        return self._map_symbol(lambda values: values**self.p, angles)

    @lazy
    def _structure(self) -> Structure:
        if self.p == 0:
            return Scalar(self.domain)
        A = restricted(self.original)
        if self.p * math.log10(A.scale or 1.0) > 300:
            raise ValueError(
                f"the power {self.p} overflows double precision, since ‖A‖ is about {A.scale:.2g}; "
                "scale the operator down first"
            )
        return functions.Power(self.domain, A, self.p)

    def __structure__(self, domain: Domain) -> Structure:
        return self._structure.on(domain)

    def __repr__(self) -> str:
        return f"{self._shown} ** {self.p}"


@attrs.frozen(slots=False, eq=False, repr=False)
class Function(Derived):
    """The operator ``f(A) u = Σ_k f(μ_k) ⟨u, v_k⟩ v_k``, where ``A v_k = μ_k v_k``."""

    rule: "Rule"

    def apply(self, u: Array) -> Array:
        """Return ``f(A) u``."""
        return self._structure.multiply(self.domain.check(u))

    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return f of the original's symbol."""
        rounding = symbol_error(restricted(self.original))

        def f(values: Array) -> ArrayLike:
            mu = values.real  # where only rounding has made it negative, it is zero
            return self.rule.f(np.where(mu < -rounding, mu, np.maximum(mu, 0.0)))

        return self._map_symbol(f, angles)

    @lazy
    def _structure(self) -> Structure:
        A = restricted(self.original)
        if A.is_diagonal and not A.block and not A.diagonal.exact:
            return self._node_by_node(A)
        mu, vectors = eigensystem(A)
        values = self._of(mu)
        slowest, fastest = (abs(values.flat[pick(np.abs(mu))]) for pick in (np.argmin, np.argmax))
        order = A.facts.order if fastest > 2 * slowest else 0  # does it still differentiate?
        return functions.Spectral(self.domain, self.domain, values, order, vectors)

    def _node_by_node(self, A: Restricted) -> Structure:
        """Return the multiplication by f(a), for the multiplication by a."""
        values, used = A.coefficient(), A.domain.enforce(np.ones(self.grid.shape)) != 0
        mu = values[used]
        values[used] = mu = self._of(np.where(np.abs(mu) <= A.resolution, 0.0, mu))
        known = Facts(True, off_diagonal=0, nonnegative=mu.min() >= 0, exact_symbol=False)
        known = known._with_eigenvalues(mu)
        return Pointwise(self.domain, values, own=self.domain, stated=lambda: known)

    def _of(self, mu: Array) -> Array:
        """Return f of the eigenvalues, after checking it."""
        if self.rule.p is not None:
            _require_a_power(mu, self.rule.p)
        hint = "f gets an array of eigenvalues at once; use NumPy's functions"
        with np.errstate(all="ignore"), checks.calling(hint):
            result = self.rule.f(mu.copy())
        values = np.array(checks.broadcast_result(result, mu.shape, "f(eigenvalues)", finite=False))
        if not (finite := np.isfinite(values)).all():
            raise ValueError(
                f"f is not finite at the eigenvalue {mu[~finite][0]:.6g}; give it a value there, "
                "as with np.where, or shift the operator by c * Identity(grid)"
            )
        return values

    def __structure__(self, domain: Domain) -> Structure:
        return self._structure.on(domain)

    def __repr__(self) -> str:
        if self.rule.p is not None:
            return f"{self._shown} ** {self.rule.p:g}"
        return f"{self._shown}.function({brief(self.rule.f)})"


@attrs.frozen
class Rule:
    """The function `f` of the eigenvalues, with its exponent `p` if it is a power.

    As a bare argument of an operator, f would be taken for a function of the coordinates.
    """

    f: Callable[[Array], ArrayLike] = attrs.field(validator=checks.field_check(checks.function))
    p: float | None = None


def _require_a_power(mu: Array, p: float) -> None:
    """Refuse eigenvalues that have no real, finite power p."""
    if mu.min() < 0:
        kind = "negative" if mu.max() <= 0 else "indefinite"
        remedy = "(-A) ** p" if mu.max() <= 0 else "(A @ A) ** (p / 2) for the power of |A|"
        raise ValueError(
            f"the power {p:g} needs an operator that is not negative, but this one is {kind}, "
            f"with the eigenvalue {mu.min():.6g}; write {remedy}"
        )
    if p < 0 and not mu.min():
        raise ValueError(
            f"the power {p:g} is infinite at the eigenvalue 0. If that belongs to the constants, "
            f"write A.inverse() ** {-p:g}; otherwise add c * Identity(grid)"
        )


def power(A: Operator, p: float) -> Operator:
    """Return what `Operator.__pow__` describes."""
    p = checks.number(p, "the exponent")
    if not p.is_integer():
        return Function(A, Rule(partial(np.emath.power, p=p), p))
    base = inverse(A, 1e-8) if p < 0 else A
    return base if abs(p) == 1 else Power(base, int(abs(p)))
