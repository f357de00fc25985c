"""The abstract operator, and its sums and products.

They share a file because each is defined by the others: ``A + B`` is again an `Operator`.
"""

import functools
import numbers
import operator as op
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base import checks
from .._base.arrays import Array, add_scaled
from .._base.objects import Cached, combination, lazy, overridable
from ..inverse.woodbury.smoothing import Combination
from ..space.boundary_data import BoundaryData
from ..space.conditions import Boundary
from ..space.domain import Domain
from ..space.grid import Grid
from ..space.modes import Basis
from ..structure import probes
from ..structure.bands import Bands
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.symbol import Symbol
from ..structure.tensor import TensorTerm
from . import matrices, products
from .inheritance import forget_what_may_be_false
from .products import tensor_form
from .term import (
    Term,
    declared_domain,
    declared_facts,
    declares_facts,
    default_hook,
    domain_of,
    hook,
    shown_dirichlet_data,
)

is_grid = checks.field_check(checks.instance, Grid, "Grid((65, 65))")

ROUNDED_UP = 1 + 1e-12  # keeps a computed bound on the safe side of its own rounding


class Operator(ABC):
    """A linear map ``A`` of grid functions.

    Operators combine as matrices do: ``A + B``, ``A - B``, ``-A``, ``c * A``, ``A @ B``, and
    ``A @ u`` or ``A(u)``. Adjoints and norms refer to the grid's trapezoid inner product.

    A subclass writes `apply` and `adjoint`. It may also write `facts`, and with it `symbol`,
    `boundary_term` and `add_to`. Those describe one `apply`, so a further subclass that overrides
    `apply` inherits none of them, nor the `adjoint`, `norm_estimate` and `is_self_adjoint` beside
    them.

    Parameters
    ----------
    grid : Grid
        The grid on which the operator acts.
    boundary : condition or sequence of conditions, optional
        Conditions for a subclass to carry into sums and problems, which then impose them.
        An attribute or a field named `boundary` that holds conditions does the same.

    Examples
    --------
    >>> class Mirror(Operator):
    ...     def apply(self, u):
    ...         return u[::-1].copy()
    ...     def adjoint(self):
    ...         return self
    >>> A = Mirror(Grid(3))
    >>> (A @ A - 2 * A) @ np.array([1.0, 2.0, 3.0])
    array([-5., -2.,  1.])
    >>> A.is_self_adjoint()
    True
    """

    __array_ufunc__ = None  # so that a NumPy scalar times an operator reaches __rmul__

    # A class whose facts a test suite checks sets this, and saves every solve from probing them.
    _skips_probes: ClassVar[bool] = False
    _has_hooks: ClassVar[bool] = False

    grid: Grid

    def __init__(self, grid: Grid, *, boundary: Boundary | None = None) -> None:
        checks.instance(grid, "grid", Grid, "Grid((65, 65))")
        Domain.of(grid, boundary)  # checks the argument now
        object.__setattr__(self, "grid", grid)  # a subclass may be frozen
        if boundary is not None:
            object.__setattr__(self, "boundary", boundary)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._has_hooks = cls._has_hooks or declares_facts(cls)
        forget_what_may_be_false(cls, Operator)

    @abstractmethod
    def apply(self, u: Array) -> Array:
        """Return ``A u`` for a grid-shaped array, leaving `u` unchanged."""

    @abstractmethod
    def adjoint(self) -> "Operator":
        """Return ``A*``, for which ``⟨A u, v⟩ = ⟨u, A* v⟩``."""

    def norm_estimate(self) -> float:
        """Return an upper bound on ``‖A‖ = max ‖A u‖ / ‖u‖``.

        The default is the bound in `facts`. Without one it is exact up to 1,000 nodes, and then a
        Lanczos estimate plus 5%, which falls short with a probability below 1e-9.
        """
        declared = declared_facts(self)
        if declared is not None and declared.norm < np.inf:
            return declared.norm * ROUNDED_UP
        return matrices.norm_bound(self)

    @default_hook
    def is_self_adjoint(self) -> bool:
        """Tell whether ``A = A*``: from `facts` if they say so, and else by seeded probes."""
        if (declared := declared_facts(self)) is not None and declared.self_adjoint:
            return True
        term = Term.of(self)
        return self.grid == self.range_grid and probes.is_symmetric(term.multiply, term.domain)

    @default_hook
    def facts(self) -> Facts:
        """Return what is proved of the operator on its domain.

        The default asks `is_self_adjoint`, and probes whether constants are annihilated. A solve
        probes declared facts too. If one is false it warns, and goes on without any of them.
        """
        term, square = Term.of(self), self.grid == self.range_grid
        conserves = square and probes.annihilates_constants(term.multiply, term.domain)
        return Facts(bool(self.is_self_adjoint()), annihilates_constants=conserves)

    @default_hook
    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return the factor by which the operator multiplies each mode, or `None` if it is unknown.

        The modes are the products of sines and cosines that meet the boundary conditions. An
        operator with a symbol is inverted by fast transforms.

        Parameters
        ----------
        angles : tuple of ndarray
            For each axis, the phase θ by which a mode advances from one node to the next. The
            arrays broadcast against each other.
        """
        return None

    @default_hook
    def boundary_term(self, data: BoundaryData) -> Array:
        """Return what the boundary data contribute to ``A u``, as a grid-shaped array.

        The default is ``apply(data.values)``. An operator that takes a flux must write its own.
        """
        return shown_dirichlet_data(self, data)

    @default_hook
    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · A u``. A subclass may write it, to save temporary arrays.

        The solvers then call it in place of `apply`, with a `u` that meets the homogeneous
        conditions. They ignore what it writes to the fixed nodes.
        """
        out += factor * np.asarray(self.apply(u.copy()))

    @overridable
    def domain(self) -> Domain:
        """The functions that meet the homogeneous conditions in `boundary`.

        Its method ``project(u)`` returns the nearest such function to `u`, as a new array.
        """
        return declared_domain(self)

    @property
    def range_grid(self) -> Grid:
        """The grid of ``A u``. It differs from `grid` only for extensions and restrictions."""
        return self.grid

    def eigenvalues(self, k: int = 6) -> NDArray[Any]:
        """Return the `k` eigenvalues of largest magnitude, largest first.

        They are those on the operator's domain, and real if it is self-adjoint.
        """
        from ..linear.eigenpairs import eigenvalues

        return eigenvalues(self, k)

    def eigenpairs(self, k: int = 6, which: str = "largest") -> tuple[NDArray[Any], NDArray[Any]]:
        """Return `k` eigenvalues μ and eigenfunctions v, with ``A v = μ v`` on the domain.

        No matrix is formed for a large grid. Each pair is checked: ``‖A v - μ v‖`` is at most 1e-9
        of the largest ``|μ|`` returned, plus rounding. A repeated eigenvalue appears as often as
        it occurs. Ill-conditioned eigenvalues, of an operator far from normal, give a warning.

        Parameters
        ----------
        k : int
        which : {"largest", "smallest"}
            ``"largest"`` descends from the largest magnitude, as `eigenvalues` does.
            ``"smallest"`` ascends from the least real part.

        Returns
        -------
        values : ndarray of shape (k,)
        functions : ndarray of shape (k, *grid.shape)
            Each has norm 1 in the grid's inner product. For a self-adjoint operator they are real
            and orthonormal.

        Raises
        ------
        ConvergenceError
            If a pair fails the check. Its `solution` holds the values and the functions.
        """
        from ..linear.eigenpairs import eigenpairs

        return eigenpairs(self, k, which)

    def to_dense(self) -> Array:
        """Return the matrix over all nodes in C order; it is refused past 10,000 nodes."""
        return matrices.to_dense(self)

    def as_linear_operator(self, *, orthonormal: bool = False) -> Any:
        """Return a SciPy `LinearOperator` on flat vectors, whose `rmatvec` is the transpose.

        By default a vector holds the values at all nodes. With `orthonormal` it holds the unknowns
        alone, scaled so that its Euclidean norm is the grid's norm. A self-adjoint operator is then
        a symmetric matrix, as `eigsh` and `cg` need, and the result's methods ``pack(u)`` and
        ``unpack(vector)`` convert between grid functions and vectors.
        """
        if orthonormal:
            return matrices.OrthonormalForm(Sum.of((1.0, self)))
        return matrices.as_linear_operator(self)

    def __add__(self, other: "Operator") -> "Sum":
        if not isinstance(other, Operator):
            raise TypeError(
                f"cannot add {type(other).__name__} to an operator; use c * Identity(grid)"
            )
        return Sum.of((1.0, self), (1.0, other))

    def __sub__(self, other: "Operator") -> "Sum":
        return self + -other

    def __mul__(self, factor: float) -> "Sum":
        if not isinstance(factor, numbers.Real):
            raise TypeError(
                f"an operator scales by a real number, not by {type(factor).__name__}; compose "
                "with A @ B, apply with A @ u, or weight with Multiplication(grid, values) @ A"
            )
        return Sum.of((checks.number(factor, "factor"), self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Sum":
        return self * (1 / checks.number(divisor, "divisor"))

    def __neg__(self) -> "Sum":
        return self * -1.0

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Product.of(self, other)
        return Operator.__call__(self, other)  # a subclass may have its own __call__

    def __call__(self, u: ArrayLike) -> Array:
        """Return ``A u``, after checking that `u` is a grid function."""
        return self.apply(np.array(self.grid._check(u, "u")))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self, 'grid', '')})"


class BuiltIn(Operator, Cached):
    """An operator of the library, which says what structure it has."""

    @abstractmethod
    def __structure__(self, domain: Domain) -> Structure:
        """Return the form of this class's own `apply`, on a domain within the operator's.

        Python reserves names of this kind, so no subclass has it for another purpose.
        """


def add_by_structure(self: BuiltIn, out: Array, u: Array, factor: float) -> None:
    """Do ``out += factor · A u``, by the tuned code of the operator's structure."""
    self.__structure__(domain_of(self)).add_to(out, u, factor)


@attrs.frozen(slots=False, eq=False, repr=False)
class Sum(Operator, Cached):
    """The operator ``Σ c_i A_i``, under all the boundary conditions that its terms carry."""

    _skips_probes = True  # each term is probed by itself

    terms: tuple[tuple[float, Term], ...]
    _domain: Domain

    @classmethod
    def of(cls, *parts: tuple[float, Operator]) -> Self:
        """Return the combination, with nested sums flattened."""
        terms: list[tuple[float, Term]] = []
        for c, part in parts:
            inner = part.terms if isinstance(part, Sum) else ((1.0, Term.of(part)),)
            terms += [(c * d, term) for d, term in inner]
        first = terms[0][1].operator
        for other in (term.operator for _, term in terms):
            if (other.grid, other.range_grid) != (first.grid, first.range_grid):
                raise ValueError(
                    f"operators on different grids cannot be added: {first.grid} and {other.grid}"
                )
        domain = functools.reduce(Domain.meet, (term.domain for _, term in terms))
        return cls(tuple((c, term.under(domain)) for c, term in terms), domain)

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The terms' grid."""
        return self._domain.grid

    @property
    def range_grid(self) -> Grid:
        """The terms' range."""
        grid: Grid = self.terms[0][1].operator.range_grid
        return grid

    @overridable
    def domain(self) -> Domain:
        """The functions that meet every term's conditions."""
        return self._domain

    @lazy
    def live_terms(self) -> Sequence[tuple[float, Term]]:
        """The terms whose coefficient is not zero, but at least one."""
        return [(c, term) for c, term in self.terms if c != 0] or self.terms[:1]

    def apply(self, u: Array) -> Array:
        """Return ``Σ c_i A_i u``."""
        return self.multiply(self.domain.project(self.grid._check(u, "u")))

    def multiply(self, u: Array) -> Array:
        """Return the same without checks, for a `u` that is known to lie in the domain."""
        out = np.zeros(self.range_grid.shape)
        self.add_to(out, u, 1.0)
        return self.domain.enforce(out) if self.range_grid == self.grid else out

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · Σ c_i A_i u``."""
        for c, term in self.live_terms:
            term.add_to(out, u, factor * c)

    def adjoint(self) -> "Sum":
        """Return ``Σ c_i A_i*``, under the same conditions."""
        total = Sum.of(*((c, _checked_adjoint(term.acting)) for c, term in self.terms))
        if self.grid != self.range_grid:
            return total
        domain = self.terms[0][1].domain
        return Sum(tuple((c, term.under(domain)) for c, term in total.terms), domain)

    def norm_estimate(self) -> float:
        """Return ``Σ |c_i| ‖A_i‖``, by the triangle inequality."""
        return sum(abs(c) * float(term.acting.norm_estimate()) for c, term in self.live_terms)

    def is_self_adjoint(self) -> bool:
        """Ask each term. Those that say no may still cancel, as in ``A + A*``, so probe those."""
        return self._is_self_adjoint

    @lazy
    def _is_self_adjoint(self) -> bool:
        skew = tuple((c, term) for c, term in self.live_terms if c and not term.is_self_adjoint)
        if not skew or self.grid != self.range_grid:
            return self.grid == self.range_grid
        return len(skew) > 1 and probes.is_symmetric(Sum(skew, self.domain).multiply, self.domain)

    def facts(self) -> Facts:
        """Return the sum of the terms' facts."""
        return self._facts

    @lazy
    def _facts(self) -> Facts:
        parts = [c * term.facts for c, term in self.live_terms]
        if self.domain.mean_zero:
            parts = [part._on_mean_zero() for part in parts]
        total: Facts = functools.reduce(op.add, parts)
        if total.annihilates_constants and not self.domain.holds_constants:
            return attrs.evolve(total, annihilates_constants=False)
        return total

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the sum of the terms' boundary terms."""
        total = np.zeros(self.range_grid.shape)
        for c, term in self.live_terms:
            add_scaled(total, term.boundary_term(data), c)
        return total

    def spectral_form(self, basis: Basis) -> Symbol:
        """Return the sum of the terms' symbols."""
        total: Symbol = functools.reduce(op.add, (c * t.symbol(basis) for c, t in self.live_terms))
        return total

    def tensor_form(self) -> list[TensorTerm] | None:
        """Return the terms' tensor products, if they all have them."""
        forms = [(c, tensor_form(term)) for c, term in self.live_terms]
        if any(form is None for _, form in forms):
            return None
        return [TensorTerm(c * w, factors) for c, form in forms for w, factors in form or ()]

    def smoothing_form(self) -> Combination | None:
        """Return the sum of the terms' smoothing forms, if they all have them."""
        forms = [(c, term.ask("smoothing_form")) for c, term in self.live_terms]
        if any(form is None for _, form in forms):
            return None
        return sum((c * form for c, form in forms), Combination(()))

    def sparse_form(self) -> Bands | None:
        """Return the sum of the terms' matrices, if they all have them."""
        forms = [term.bands and term.bands.rows_times(c) for c, term in self.live_terms]
        return functools.reduce(op.add, forms) if all(forms) else None

    def within(self, domain: Domain) -> "Sum":
        """Return the sum under the conditions of another, if one of its terms takes them on."""
        terms = tuple((c, term.under(domain)) for c, term in self.terms)
        adopts = domain != self.domain and any(term.adopts_conditions for _, term in terms)
        return Sum(terms, domain) if adopts else self

    def after_multiplying(self, factor: Operator) -> "Sum | None":
        """Return the sum of the terms' own products with `factor`, if they all have them."""
        parts = [(c, term.ask("after_multiplying", factor)) for c, term in self.terms]
        return None if any(part is None for _, part in parts) else Sum.of(*parts)

    def __repr__(self) -> str:
        return combination((c, repr(term.operator)) for c, term in self.terms)


@attrs.frozen(slots=False, eq=False, repr=False)
class Product(Operator, Cached):
    """The operator ``A B``, which applies `right` first and `left` to the result."""

    _skips_probes = True  # each factor is probed by itself

    left: Term
    right: Term

    @classmethod
    def of(cls, left: Operator, right: Operator) -> Operator:
        """Return the composition; a factor that is a multiple of the identity only scales."""
        first, second = Term.of(left), Term.of(right)
        if left.grid != right.range_grid:
            raise ValueError(
                f"in A @ B, A acts on {left.grid} but B returns values on {right.range_grid}; "
                "build A on B.range_grid"
            )
        for one, other in ((first, right), (second, left)):
            if (c := products.multiple_of_identity(one)) is not None:
                return c * other
        own: Operator | None = None
        if hook(left, "after_multiplying") and products.is_scaling(second):
            own = first.ask("after_multiplying", right)
        return cls(first, second) if own is None else own

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The grid of the right factor."""
        return self.right.domain.grid

    @property
    def range_grid(self) -> Grid:
        """The range of the left factor."""
        grid: Grid = self.left.operator.range_grid
        return grid

    @lazy
    def domain(self) -> Domain:
        """The conditions of one factor, if the other factor preserves them."""
        return products.common_domain(self.left, self.right)

    def apply(self, u: Array) -> Array:
        """Return ``A (B u)``."""
        return Term(self, self.domain).multiply(self.domain.project(self.grid._check(u, "u")))

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · A (B u)``."""
        if self.right.domain.sides != self.domain.sides:
            u = self.right.domain.project(u)
        self._add_left(out, self.right.multiply(u), factor)

    def _add_left(self, out: Array, middle: Array, factor: float) -> None:
        if self.left.domain.has_conditions:
            out += factor * self.left.multiply(self.left.domain.enforce(middle))
        else:
            self.left.add_to(out, middle, factor)

    def adjoint(self) -> Operator:
        """Return ``B* A*``."""
        return Product.of(*(Sum(((1.0, f),), f.domain).adjoint() for f in (self.right, self.left)))

    def norm_estimate(self) -> float:
        """Return ``‖A‖ ‖B‖``."""
        return float(self.left.acting.norm_estimate() * self.right.acting.norm_estimate())

    def facts(self) -> Facts:
        """Return what the factors' facts imply."""
        return self._facts

    @lazy
    def _facts(self) -> Facts:
        return products.facts(self.left, self.right)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Pass the right factor's boundary term through the left factor."""
        if self.left.domain.has_data:
            raise ValueError(
                "local holds a product whose left factor has boundary data; data can enter only "
                "through the right factor, as in Multiplication(grid, a) @ laplacian"
            )
        if data.has_exterior and products.reads_exterior(self.left):
            raise ValueError(
                f"exterior gives u outside the domain, but in {self!r} the left factor needs the "
                "right factor's values there; put the nonlocal operator on the right, as in "
                "Multiplication(grid, a) @ G"
            )
        out = np.zeros(self.range_grid.shape)
        middle = np.array(self.right.boundary_term(data))
        if self.right.domain.has_conditions:
            self.right.domain.enforce(middle)
        self._add_left(out, middle, 1.0)
        return out

    def spectral_form(self, basis: Basis) -> Symbol | None:
        """Return the product of the factors' symbols."""
        if self.left.domain.grid != self.grid or hides_conditions(self):
            return None
        return self.left.symbol(basis) @ self.right.symbol(basis)

    def sparse_form(self) -> Bands | None:
        """Return the matrix of a local operator, scaled by a multiplication."""
        return products.bands(self.left, self.right, self.domain)

    def within(self, domain: Domain) -> "Product":
        """Pass the conditions of a sum through a multiplication, to a factor that takes them on."""
        right = self.right.under(domain) if products.is_scaling(self.left) else self.right
        return Product(self.left, Term.of(right.acting)) if right.adopts_conditions else self

    def tensor_form(self) -> list[TensorTerm] | None:
        """Return the products of the factors' terms."""
        return None if hides_conditions(self) else products.tensor_product(self.left, self.right)

    def smoothing_form(self) -> Combination | None:
        """Return the form of a smoothing operator that a coefficient weights."""
        return products.weighted_smoothing(self.left, self.right)

    def __repr__(self) -> str:
        factors = (self.left.operator, self.right.operator)
        return " @ ".join(f"({f!r})" if isinstance(f, Sum) else repr(f) for f in factors)


def _checked_adjoint(operator: Operator) -> Operator:
    adjoint = operator.adjoint()
    checks.instance(adjoint, f"what {type(operator).__name__}.adjoint() returns", Operator, "self")
    return adjoint


def hides_conditions(operator: Operator) -> bool:
    """Tell whether a factor inside `operator` carries conditions that the whole does not."""
    if isinstance(operator, Sum):
        return any(hides_conditions(term.operator) for _, term in operator.terms)
    return isinstance(operator, Product) and any(
        hides_conditions(f.operator)
        or (f.domain.has_conditions and f.domain.sides != operator.domain.sides)
        for f in (operator.left, operator.right)
    )
