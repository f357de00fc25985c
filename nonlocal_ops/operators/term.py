"""An operator as a member of a sum or a product: the one place where its optional hooks are read.

A hook is looked up on the operator's class, and counts only if that class or a parent declares
`facts`. So the attributes of any other subclass are free to take these names.

========================  ====================================================================
Hook                      Without it
========================  ====================================================================
``facts()``               Symmetry and the constants are probed.
``symbol(angles)``        The response to an impulse stands in, as a preconditioner.
``add_to(out, u, c)``     `apply` is called.
``boundary_term(data)``   `apply` is shown the Dirichlet data.
``within(domain)``        The operator is the same whatever conditions the sum carries.
``spectral_form(basis)``  `symbol` is evaluated. This is its form for tuned code.
``tensor_form()``         An exact second-order symbol is used; see `fast/tensor.py`.
``smoothing_form()``      The operator is not smoothing; see `fast/woodbury/smoothing.py`.
``sparse_form()``         A multiple of the identity stands in; see `linear/local_solver.py`.
``after_multiplying(M)``  ``A @ M``, for a multiplication M, is an ordinary product.
========================  ====================================================================
"""

import contextvars
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.objects import Cached, lazy
from ..inverse.woodbury.splitting import smoothing_part
from ..space.boundary_data import BoundaryData
from ..space.conditions import holds_conditions
from ..space.domain import Domain
from ..space.modes import Basis
from ..structure import probes
from ..structure.bands import Bands
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.symbol import Symbol

HOOKS = ("facts", "symbol", "add_to", "boundary_term", "within", "__structure__")
TUNED_HOOKS = (
    "spectral_form",
    "tensor_form",
    "smoothing_form",
    "sparse_form",
    "after_multiplying",
)
BY_FORM: dict[str, Any] = {
    "tensor_form": lambda A: A.tensor_terms,
    "smoothing_form": smoothing_part,
}

_asking: contextvars.ContextVar[Any] = contextvars.ContextVar("asking", default=None)


def default_hook(method: Any) -> Any:
    """Mark a method of `Operator` as the default of a hook, which declares nothing."""
    method.is_default = True
    return method


def _written(kind: type, name: str) -> Any:
    method = getattr(kind, name, None)
    return method if inspect.isfunction(method) and not hasattr(method, "is_default") else None


def declares_facts(kind: type) -> bool:
    """Tell whether a class writes ``facts(self)``, and so takes part in the protocol of hooks."""
    method = _written(kind, "facts")
    return bool(method) and method.__code__.co_argcount - len(method.__defaults__ or ()) <= 1


def hook(operator: Any, name: str) -> Callable[..., Any] | None:
    """Return the hook `name` of an operator, if its class writes it."""
    method = _written(type(operator), name) if type(operator)._has_hooks else None
    return method and functools.partial(method, operator)


def declared_facts(operator: Any) -> Facts | None:
    """Return the facts that an operator declares, unchecked."""
    method = hook(operator, "facts")
    if method is None or not declares_facts(type(operator)):
        return None
    if _asking.get() is operator:  # facts() may call the default methods
        return None
    token = _asking.set(operator)
    try:
        facts = method()
    finally:
        _asking.reset(token)
    return facts if isinstance(facts, Facts) else None


def declared_domain(operator: Any) -> Domain:
    """Return the functions that meet the conditions in an operator's attribute `boundary`."""
    if not hasattr(operator, "grid"):
        raise TypeError(f"{type(operator).__name__} has no grid; call super().__init__(grid)")
    declared = getattr(operator, "boundary", None)
    return Domain.of(operator.grid, declared if holds_conditions(declared) else None)


def domain_of(operator: Any) -> Domain:
    """Return an operator's domain, also if a subclass uses the name `domain` for its own ends."""
    domain = getattr(operator, "domain", None)
    return domain if isinstance(domain, Domain) else declared_domain(operator)


def shown_dirichlet_data(operator: Any, data: BoundaryData) -> Array:
    """Return an operator's action on the Dirichlet data, the only data that `apply` can see."""
    unseen = any(flux.any() for _, _, flux in data.fluxes) or len(data.at_cuts)
    if unseen and domain_of(operator).has_data:
        raise ValueError(
            f"local holds {operator!r}, whose apply sees the values at the nodes only, so it "
            "cannot take a Neumann flux or data on a region; write its facts() and "
            "boundary_term(data), or add it, without conditions, to a FiniteDifferenceLaplacian "
            "that carries them"
        )
    return np.asarray(operator.apply(data.values.copy()))


@attrs.frozen(slots=False, eq=False)
class Term(Cached):
    """An `operator` under the conditions of `domain`, with what has been learnt of it so far."""

    operator: Any
    domain: Domain

    @classmethod
    def of(cls, operator: Any) -> "Term":
        """Return an operator under its own conditions."""
        return cls(operator, domain_of(operator))

    def under(self, domain: Domain) -> "Term":
        """Return the operator under the conditions of a sum."""
        return self if domain == self.domain else Term(self.operator, domain)

    @lazy
    def acting(self) -> Any:
        """The operator, or an equal one on this domain of which more is known."""
        within = hook(self.operator, "within")
        return within(self.domain) if within else self.operator

    @lazy
    def structure(self) -> Structure | None:
        """The form that the operator lowers to, if its class has one."""
        lower = hook(self.acting, "__structure__")
        return lower(self.domain) if lower else None

    @lazy
    def own_domain(self) -> Domain:
        """The functions that meet the operator's own conditions."""
        return domain_of(self.acting)

    @property
    def adopts_conditions(self) -> bool:
        """Whether the operator takes on the conditions of the sum, as a `Derivative` does."""
        return self.acting is not self.operator and self.own_domain != domain_of(self.operator)

    def _checked(self, values: Any, call: str) -> Array:
        name = f"{type(self.operator).__name__}.{call}"
        result: Array = self.operator.range_grid._check(values, name)
        return result

    @lazy
    def _accelerator(self) -> Callable[..., Any] | None:
        own = hook(self.acting, "add_to")
        tuned = self.structure and type(self.acting).add_to.__name__ == "add_by_structure"
        return self.structure.add_to if tuned else own

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · A u``. The caller projects `u` before, and `out` afterwards."""
        if self._accelerator:
            self._accelerator(out, u, factor)
        else:
            out += factor * self._checked(self.acting.apply(u.copy()), "apply(u)")

    def multiply(self, u: Array) -> Array:
        """Return ``A u``, projected onto the domain, for a function `u` of the domain."""
        out = np.zeros(self.operator.range_grid.shape)
        self.add_to(out, u, 1.0)
        return self.domain.enforce(out) if self.operator.range_grid == self.domain.grid else out

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return what the boundary data contribute to ``A u``."""
        operator = self.acting if self.adopts_conditions else self.operator
        own = hook(operator, "boundary_term")
        if own:
            return self._checked(own(data), "boundary_term(data)")
        self.warn_if_exterior_is_lost(data)
        return self._checked(shown_dirichlet_data(operator, data), "apply(u)")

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
        if self.claims.off_diagonal == 0:
            return True
        square = self.operator.range_grid == self.domain.grid
        reach = 2 if self.claims.order == 4 else 1
        return square and probes.is_local(self.multiply, self.domain, reach)

    @lazy
    def claims(self) -> Facts:
        """The facts that the operator declares, or else those that its methods and probes give."""
        operator = self.acting
        if self.structure and type(operator)._skips_probes:
            return self.structure.facts
        return declared_facts(operator) or Facts(
            self._answer(),
            annihilates_constants=operator.range_grid == operator.grid
            and probes.annihilates_constants(self.multiply, self.domain),
        )

    @lazy
    def false_claim(self) -> str | None:
        """The claim that a cheap probe disproves, if there is one."""
        operator = self.acting
        claims_anything = type(operator)._has_hooks or _written(type(operator), "is_self_adjoint")
        if not claims_anything or type(operator)._skips_probes:
            return None
        if operator.range_grid != operator.grid:
            return None
        symbol = self.declared_symbol(self.domain.basis)
        exact = symbol if symbol and symbol.exact and self.domain.grid.region is None else None
        return probes.false_claim(self.multiply, self.domain, self.claims, exact)

    @lazy
    def facts(self) -> Facts:
        """The claims, unless one is false, with the bounds that an exact symbol adds to them."""
        if self.false_claim:
            checks.warn(
                f"{type(self.operator).__name__} declares something false, so all that it declares "
                f"is ignored: {self.false_claim}. Test it with testing.check_operator"
            )
            return Facts(False)
        facts = self.claims
        unsigned = facts.lower == -facts.norm and facts.upper == facts.norm
        if unsigned and facts.order == 2 and self.bands is not None:
            _, lower, upper = self.bands.bounds(self.domain)  # sharp for a smooth drift
            facts = attrs.evolve(
                facts, lower=max(facts.lower, lower), upper=min(facts.upper, upper)
            )
        lacking = math.isinf(facts.norm) or (facts.annihilates_constants and not facts.gap)
        if lacking and hook(self.acting, "symbol") and self.domain.grid.region is None:
            symbol = self.symbol(self.domain.basis)
            return _with_bounds(facts, symbol.values().ravel()) if symbol.exact else facts
        return facts

    def _answer(self) -> bool:
        """Return the operator's own answer on symmetry. A probe settles what that leaves open."""
        if not _written(type(self.acting), "is_self_adjoint"):
            return self._probed_symmetry
        said = bool(self.acting.is_self_adjoint())
        return said or (self.own_domain != self.domain and self._probed_symmetry)

    @lazy
    def _probed_symmetry(self) -> bool:
        square = self.operator.range_grid == self.domain.grid
        return square and probes.is_symmetric(self.multiply, self.domain)

    @lazy
    def is_self_adjoint(self) -> bool:
        """Whether the operator is self-adjoint on this domain."""
        if self.false_claim:
            return self.facts.self_adjoint or self._probed_symmetry
        if _written(type(self.acting), "is_self_adjoint"):
            return self._answer() and (self.claims.self_adjoint or self._probed_symmetry)
        return self.claims.self_adjoint or self._probed_symmetry

    def declared_symbol(self, basis: Basis) -> Symbol | None:
        """Return the symbol that the operator claims, unchecked."""
        if self.structure and type(self.acting)._skips_probes:
            return self.structure.known_symbol(basis)
        if tuned := hook(self.acting, "spectral_form"):
            form: Symbol | None = tuned(basis)
            return form
        if formula := hook(self.acting, "symbol"):
            own = self.own_domain
            fits = (basis == own.basis and not own.exchanges) or not own.has_conditions
            name = f"{type(self.operator).__name__}.symbol(angles)"
            return Symbol.of_formula(formula, basis, name, exact=self.claims.exact_symbol and fits)
        return None

    @lazy
    def _symbols(self) -> dict[Basis, Symbol]:
        return {}

    def symbol(self, basis: Basis) -> Symbol:
        """Return the operator's diagonal form in `basis`, or one that is near it."""
        if basis not in self._symbols:
            declared = None if self.false_claim else self.declared_symbol(basis)
            self._symbols[basis] = declared or probes.frozen_symbol(
                self.multiply, self.domain, basis
            )
        return self._symbols[basis]

    @lazy
    def bands(self) -> Bands | None:
        """The sparse matrix on the domain, if it is known. At order 4 it is that of order 2."""
        if not declares_facts(type(self.acting)) or self.false_claim:
            return None
        if self.structure:
            return self.structure.bands
        if self.claims.off_diagonal == 0 and self.operator.range_grid == self.domain.grid:
            values: Array | float = self.claims.lower
            if self.claims.lower != self.claims.upper:
                ones = self.domain.enforce(np.ones(self.domain.grid.shape))
                values = self.multiply(ones)[self.domain.box]
            return Bands.of_diagonal(self.domain.basis.shape, values)
        form = self.ask("sparse_form") if self.own_domain.sides == self.domain.sides else None
        return form if isinstance(form, Bands) else None

    def ask(self, name: str, *arguments: Any) -> Any:
        """Return the answer of one of the tuned hooks, or `None` if the operator lacks it."""
        if self.structure and not self.false_claim and name in BY_FORM:
            return BY_FORM[name](self.structure, *arguments)
        method = None if self.false_claim else hook(self.acting, name)
        return method and method(*arguments)


def _with_bounds(facts: Facts, eigenvalues: Array) -> Facts:
    """Return the facts of a self-adjoint operator with these eigenvalues, the constants' first."""
    low, high = float(eigenvalues.min()), float(eigenvalues.max())
    gap = float(np.abs(eigenvalues[1:]).min(initial=math.inf)) if low * high >= 0 else 0.0
    return attrs.evolve(
        facts,
        self_adjoint=True,
        norm=max(high, -low),
        lower=low,
        upper=high,
        gap=gap if facts.annihilates_constants else 0.0,
    )
