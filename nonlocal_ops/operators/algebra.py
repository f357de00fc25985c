"""Sums and products of operators. They share a file because each is made of the other."""

import functools
from typing import Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, add_scaled
from .._base.objects import combination, lazy, overridable
from ..space.boundary_data import BoundaryData
from ..space.calculus import regridded
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure import algebra, product
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.restricted import Restricted
from .adapter import checked_adjoint
from .adjoint import Adjoint
from .base import Operator, argument
from .diagonal import Multiplication, given_values
from .lowering import Adaptable, Operand, adaptable, add_by_structure
from .regridding import Regridding


@attrs.frozen(slots=False, eq=False, repr=False)
class Sum(Adaptable):
    """The operator ``Σ c_i A_i``, under all the boundary conditions that its terms carry."""

    terms: tuple[tuple[float, Operand], ...]
    _domain: Domain

    @classmethod
    def of(cls, *parts: tuple[float, Operator]) -> Self:
        """Return the combination, with nested sums flattened."""
        terms: list[tuple[float, Operand]] = []
        for c, part in parts:
            inner = part.terms if isinstance(part, Sum) else ((1.0, Operand.of(part)),)
            terms += [(c * d, term) for d, term in inner]
        first = terms[0][1].operator
        for other in (term.operator for _, term in terms[1:]):
            if (other.grid, other.range_grid) != (first.grid, first.range_grid):
                raise ValueError(
                    f"operators on different grids cannot be added: {first.grid} and {other.grid}"
                )
        _require_equal_counts(*(term.domain for _, term in terms))
        domain = functools.reduce(lambda a, b: a.meet(b), (term.domain for _, term in terms))
        is_block = domain.has_integrals and domain.shape != domain.grid.shape
        if is_block and any(term.domain.integrals != domain.integrals for _, term in terms):
            raise ValueError(
                "only one of these blocks has a condition with an integral; add their entries, and "
                "write the sum as one BlockOperator"
            )
        return cls(tuple((c, term.under(domain)) for c, term in terms), domain)

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The terms' grid."""
        return self._domain.grid

    @property
    def range_grid(self) -> Grid:
        """The terms' range."""
        return self.terms[0][1].operator.range_grid

    @overridable
    def domain(self) -> Domain:
        """The functions that meet every term's conditions."""
        return self._domain

    @property
    def live_terms(self) -> list[tuple[float, Operand]]:
        """The terms whose coefficient is not zero, but at least one."""
        return [(c, term) for c, term in self.terms if c] or [self.terms[0]]

    def apply(self, u: Array) -> Array:
        """Return ``Σ c_i A_i u``, by each term's own formula."""
        u = argument(self, u)
        total = np.zeros(self.structure.range.shape)
        for c, term in self.live_terms:
            total += c * term.apply(u)
        return self.domain.enforce(total) if self.structure.is_square else total

    def adjoint(self) -> "Sum":
        """Return ``Σ c_i A_i*``, under the same conditions."""
        if self.domain.has_integrals:
            return Sum.of((1.0, Adjoint(self)))
        total = Sum.of(*((c, checked_adjoint(term.acting)) for c, term in self.terms))
        if self.grid != self.range_grid:
            return total
        return Sum(tuple((c, term.under(self.domain)) for c, term in total.terms), self.domain)

    def norm_estimate(self) -> float:
        """Return ``Σ |c_i| ‖A_i‖``, by the triangle inequality."""
        return sum(abs(c) * term.norm_estimate() for c, term in self.live_terms)

    def is_self_adjoint(self) -> bool:
        """Tell whether every term is, or the skew parts of the terms cancel."""
        return self.structure.is_self_adjoint

    def facts(self) -> Facts:
        """Return the sum of the terms' facts."""
        return self.structure.facts

    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return the sum of the terms' symbols, if they all have one."""
        parts = [c * s for c, term in self.live_terms if (s := term.symbol(angles)) is not None]
        return functools.reduce(np.add, parts) if len(parts) == len(self.live_terms) else None

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the sum of the terms' boundary terms."""
        total = np.zeros(self.structure.range.shape)
        for c, term in self.live_terms:
            add_scaled(total, term.boundary_term(data), c)
        return total

    def within(self, domain: Domain) -> "Sum":
        """Return the sum under the conditions of another, if one of its terms takes them on."""
        terms = tuple((c, term.under(domain)) for c, term in self.terms)
        adopts = domain != self.domain and any(t.acting is not t.operator for _, t in terms)
        return Sum(terms, domain) if adopts else self

    def after_multiplying(self, factor: Operator) -> Operator | None:
        """Return the sum of the terms' own products with `factor`, if they all have them."""
        products = [(c, _after_multiplying(term.acting, factor)) for c, term in self.terms]
        parts = [(c, part) for c, part in products if part]
        return Sum.of(*parts) if len(parts) == len(products) else None

    @lazy
    def structure(self) -> algebra.Sum:
        """The structure on the sum's own domain."""
        return self.__structure__(self.domain)

    def __structure__(self, domain: Domain) -> algebra.Sum:
        return algebra.Sum(domain, [(c, term.under(domain).structure) for c, term in self.terms])

    add_to = add_by_structure

    def __repr__(self) -> str:
        return combination((c, repr(term.operator)) for c, term in self.terms)


@attrs.frozen(slots=False, eq=False, repr=False)
class Product(Adaptable):
    """The operator ``A B``, which applies `right` first and `left` to the result."""

    left: Operand
    right: Operand

    @classmethod
    def of(cls, left: Operator, right: Operator) -> Operator:
        """Return the composition; a factor that is a multiple of the identity only scales."""
        first, second = Operand.of(left), Operand.of(right)
        if left.grid != right.range_grid:
            raise ValueError(
                f"in A @ B, A acts on {left.grid} but B returns values on {right.range_grid}; "
                "build A on B.range_grid"
            )
        _require_equal_counts(first.domain, second.domain)
        for one, other in ((first, right), (second, left)):
            if (c := _multiple_of_identity(one)) is not None:
                return c * other
        own = _after_multiplying(left, right) if second.structure.is_scaling else None
        return own or cls(first, second)

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The grid of the right factor."""
        return self.right.domain.grid

    @property
    def range_grid(self) -> Grid:
        """The range of the left factor."""
        return self.left.operator.range_grid

    @lazy
    def domain(self) -> Domain:
        """The conditions of one factor, if the other factor preserves them."""
        return product.common_domain(self.left.structure, self.right.structure)

    def apply(self, u: Array) -> Array:
        """Return ``A (B u)``."""
        u = self.right.domain.project(argument(self, u))
        image = self.left.apply(self.left.domain.project(self.right.apply(u)))
        return self.domain.enforce(image) if self._structure.is_square else image

    def adjoint(self) -> Operator:
        """Return ``B* A*``."""
        return Product.of(*(Sum(((1.0, f),), f.domain).adjoint() for f in (self.right, self.left)))

    def norm_estimate(self) -> float:
        """Return ``‖A‖ ‖B‖``."""
        return self.left.norm_estimate() * self.right.norm_estimate()

    def facts(self) -> Facts:
        """Return what the factors' facts imply."""
        return self._structure.facts

    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return the product of the factors' symbols, if both have one."""
        left, right = self.left.symbol(angles), self.right.symbol(angles)
        return None if left is None or right is None else left * right

    def boundary_term(self, data: BoundaryData) -> Array:
        """Pass the right factor's boundary term through the left factor."""
        if self.left.domain.has_data:
            raise ValueError(
                "local holds a product whose left factor has boundary data; data can enter only "
                "through the right factor, as in Multiplication(grid, a) @ laplacian"
            )
        if data.has_exterior and self.left.reads_exterior():
            raise ValueError(
                f"exterior gives u outside the domain, but in {self!r} the left factor needs the "
                "right factor's values there; put the nonlocal operator on the right, as in "
                "Multiplication(grid, a) @ G"
            )
        out = np.zeros(self._structure.range.shape)
        middle = np.array(self.right.boundary_term(data))
        if self.right.domain.has_conditions:
            self.right.domain.enforce(middle)
        self._structure.add_left(out, middle, 1.0)
        return out

    def within(self, domain: Domain) -> "Product":
        """Pass the conditions of a sum through a multiplication, to a factor that takes them on."""
        right = self.right.under(domain) if self.left.structure.is_scaling else self.right
        adopts = right.acting is not right.operator
        return Product(self.left, Operand.of(right.acting)) if adopts else self

    @lazy
    def _structure(self) -> product.Product:
        return product.Product(self.domain, self.left.structure, self.right.structure)

    def __structure__(self, domain: Domain) -> Structure:
        return self._structure.on(domain)

    add_to = add_by_structure

    def __repr__(self) -> str:
        factors = (self.left.operator, self.right.operator)
        return " @ ".join(f"({f!r})" if isinstance(f, Sum) else repr(f) for f in factors)


def restricted(operator: Operator, domain: Domain | None = None) -> Restricted:
    """Return the operator on its unknowns, or on those of a `domain` within its own."""
    whole = operator if isinstance(operator, Sum) else Sum.of((1.0, operator))
    domain = domain or whole.domain

    def on_grid(shape: tuple[int, ...]) -> Restricted:
        regridding = Regridding(whole.grid, shape, lambda u: regridded(u, shape, 2))
        return restricted(regridding.rebuild(whole), regridding.rebuild(domain))

    conditions = attrs.evolve(domain, mean_zero=False) if domain.mean_zero else domain
    return Restricted(domain, whole.__structure__(conditions).terms, on_grid)


def _require_equal_counts(*domains: Domain) -> None:
    """Refuse to combine operators that act on different numbers of fields."""
    counts = {domain.shape[: -domain.grid.ndim] for domain in domains}
    if len(counts) > 1:
        names = " and ".join(f"a block of {c[0]} fields" if c else "a single field" for c in counts)
        raise ValueError(
            f"operators on {names} cannot be combined; to let A act on each of two fields, write "
            "BlockOperator([[A, None], [None, A]])"
        )


def _after_multiplying(A: Operator, factor: Operator) -> Operator | None:
    return own.after_multiplying(factor) if (own := adaptable(A)) else None


def _multiple_of_identity(factor: Operand) -> float | None:
    """Return the number c, if an operator without conditions is known to be ``c I``."""
    if not factor.structure.is_scaling:
        return None
    A, known = factor.operator, factor.structure.facts
    if isinstance(A, Multiplication) and callable(given_values(A)):
        return None  # a function may vary between the nodes, which a finer grid would show
    return known.lower if known.lower == known.upper else None
