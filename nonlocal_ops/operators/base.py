"""The abstract operator, and which of its optional methods a subclass has written."""

import contextvars
import functools
import inspect
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from .._base import checks
from .._base.arrays import Array
from .._base.linear import on_parts
from .._base.objects import author, overridable, yielding
from .._base.watching import note
from ..space.boundary_data import BoundaryData
from ..space.conditions import Boundary, holds_conditions
from ..space.domain import Domain, default_boundary
from ..space.grid import Grid
from ..space.stacked import outside_only
from ..structure import probes
from ..structure.facts import Facts
from . import matrices
from .integral_condition import complete

if TYPE_CHECKING:
    from .algebra import Sum

is_grid = checks.field_check(checks.instance, Grid, "Grid((65, 65))")

zero_on_the_sides = attrs.Factory(lambda self: default_boundary(self.grid), takes_self=True)

ROUNDED_UP = 1 + 1e-12  # keeps a computed bound on the safe side of its own rounding

F = TypeVar("F")


class Operator(ABC):
    """A linear map ``A`` of grid functions.

    Operators combine as matrices do: ``A + B``, ``A - B``, ``-A``, ``c * A``, ``A @ B``,
    ``A ** p``, and ``A @ u`` or ``A(u)``. Adjoints and norms refer to the grid's trapezoid inner
    product.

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

    grid: Grid

    def __init__(self, grid: Grid, *, boundary: Boundary | None = None) -> None:
        checks.instance(grid, "grid", Grid, "Grid((65, 65))")
        Domain.of(grid, boundary)  # checks the argument now
        object.__setattr__(self, "grid", grid)  # a subclass may be frozen
        if boundary is not None:
            object.__setattr__(self, "boundary", boundary)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        _forget_what_may_be_false(cls)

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
        return matrices.norm_bound(self, *_spaces(self))

    def is_self_adjoint(self) -> bool:
        """Tell whether ``A = A*``: from `facts` if they say so, and else by seeded probes."""
        if (declared := declared_facts(self)) is not None and declared.self_adjoint:
            return True
        return self.grid == self.range_grid and probes.is_symmetric(*_on_its_domain(self))

    def facts(self) -> Facts:
        """Return what is proved of the operator on its domain.

        The default asks `is_self_adjoint`, and probes whether constants are annihilated. A solve
        probes declared facts too. If one is false it warns, and goes on without any of them.
        """
        square = self.grid == self.range_grid
        conserves = square and probes.annihilates_constants(*_on_its_domain(self))
        return Facts(bool(self.is_self_adjoint()), annihilates_constants=conserves)

    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return the factor by which A multiplies ``exp(i j·θ)``, or `None` if it is unknown.

        Here j counts the nodes of the unbounded grid, so this is the dispersion relation. It may
        be complex. A coefficient that varies is frozen at a typical value. If the symbol is real
        and even, it also gives the eigenvalues on the *modes*, the products of sines and cosines
        that meet the boundary conditions; the operator is then inverted by fast transforms.

        Parameters
        ----------
        angles : tuple of ndarray
            For each axis, the phase θ by which a wave advances from one node to the next. The
            arrays broadcast against each other.
        """
        return None

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return what the boundary data contribute to ``A u``, as a grid-shaped array.

        The default is ``apply(data.values)``. An operator that takes a flux must write its own.
        """
        return shown_dirichlet_data(self, data)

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
        return _declared_domain(self)

    @property
    def range_grid(self) -> Grid:
        """The grid of ``A u``. It differs from `grid` only for extensions and restrictions."""
        return self.grid

    @yielding
    def inverse(self, tol: float = 1e-8) -> "Operator":
        """Return the operator ``A⁻¹``, under the homogeneous boundary conditions.

        It keeps its set-up, so that ``A.inverse() @ f`` is quick for many f, and it checks each
        residual. It carries no boundary data: in a sum it accepts those of the other terms. If A
        leaves only the constants free, as a Laplacian with Neumann conditions does, it subtracts
        from f the constant that makes the equation solvable, and returns the u of mean zero.

        Parameters
        ----------
        tol : float
            Each result u has ``‖f - A u‖ ≤ tol ‖f‖``, or is at the grid's rounding floor. As a part
            of a larger expression, the inverse is solved nearly to rounding.

        Raises
        ------
        IllPosedError
            If A is singular in any other way.

        Examples
        --------
        >>> from nonlocal_ops import FiniteDifferenceLaplacian
        >>> green = (-FiniteDifferenceLaplacian(Grid(5, (0, 4)))).inverse()
        >>> (green @ np.ones(5)).round(12)
        array([0. , 1.5, 2. , 1.5, 0. ])
        """
        from .functions import inverse

        return inverse(self, tol)

    @yielding
    def function(self, f: Callable[[Array], ArrayLike]) -> "Operator":
        """Return ``f(A)``, which multiplies each eigenfunction of A by f of its eigenvalue.

        A must be self-adjoint. It may have any size if it is a multiplication, or if sines and
        cosines diagonalise it, and up to 5,000 unknowns otherwise. Like an inverse, the result
        carries no boundary data.

        Parameters
        ----------
        f : callable
            It maps an array of eigenvalues to finite, real values. Eigenvalues within rounding of
            zero are given as zero.

        Examples
        --------
        The heat semigroup ``exp(t Δ)`` damps the first sine by about ``exp(-π² t)``:

        >>> from nonlocal_ops import FiniteDifferenceLaplacian
        >>> grid = Grid(101)
        >>> heat = FiniteDifferenceLaplacian(grid).function(lambda mu: np.exp(0.1 * mu))
        >>> print(f"{(heat @ np.sin(np.pi * grid.axes[0]))[50]:.4f}")
        0.3727
        """
        from .functions import Function, Rule

        return Function(self, Rule(f))

    def __pow__(self, p: float) -> "Operator":
        """Return ``A^p``. Unless p is an integer, A must be self-adjoint and not negative."""
        from .functions import power

        return power(self, p)

    def eigenvalues(self, k: int = 6) -> NDArray[Any]:
        """Return the `k` eigenvalues of largest magnitude, largest first.

        They are those on the operator's domain, and real if it is self-adjoint.
        """
        from ..theory.eigenpairs import eigenvalues
        from .algebra import restricted

        return eigenvalues(restricted(self), k)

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
        from ..theory.eigenpairs import eigenpairs
        from .algebra import restricted

        (values, functions), domain = eigenpairs(restricted(self), k, which), domain_of(self)
        for v in functions if domain.has_integrals else ():
            v[...] = on_parts(lambda part: complete(domain, part.copy()), v)
            v /= np.hypot(domain.norm(v.real), domain.norm(v.imag))
        return values, functions

    def to_dense(self) -> Array:
        """Return the matrix over all nodes in C order; it is refused past 10,000 nodes."""
        return matrices.to_dense(self.apply, *_spaces(self))

    def as_linear_operator(self, *, orthonormal: bool = False) -> LinearOperator:
        """Return a SciPy `LinearOperator` on flat vectors, whose `rmatvec` is the transpose.

        By default a vector holds the values at all nodes. With `orthonormal` it holds the unknowns
        alone, scaled so that its Euclidean norm is the grid's norm. A self-adjoint operator is then
        a symmetric matrix, as `eigsh` and `cg` need, and the result's methods ``pack(u)`` and
        ``unpack(vector)`` convert between grid functions and vectors.
        """
        if orthonormal:
            return matrices.OrthonormalForm(_combined((1.0, self)).structure)
        return matrices.as_linear_operator(self, *_spaces(self))

    def __add__(self, other: "Operator") -> "Sum":
        if not isinstance(other, Operator):
            raise TypeError(
                f"cannot add {type(other).__name__} to an operator; use c * Identity(grid)"
            )
        return _combined((1.0, self), (1.0, other))

    def __sub__(self, other: "Operator") -> "Sum":
        return self + -other

    def __mul__(self, factor: float) -> "Sum":
        if not isinstance(factor, numbers.Real):
            raise TypeError(
                f"an operator scales by a real number, not by {type(factor).__name__}; compose "
                "with A @ B, apply with A @ u, or weight with Multiplication(grid, values) @ A"
            )
        return _combined((checks.number(factor, "factor"), self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Sum":
        return self * (1 / checks.number(divisor, "divisor"))

    def __neg__(self) -> "Sum":
        return self * -1.0

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: "Operator | ArrayLike") -> "Operator | Array":
        if isinstance(other, Operator):
            from .algebra import Product

            return Product.of(self, other)
        return self.__image__(other)  # a subclass may have its own __call__

    def __call__(self, u: ArrayLike) -> Array:
        """Return ``A u``, after checking that `u` is a grid function."""
        return self.__image__(u)

    def __image__(self, u: ArrayLike) -> Array:
        return self.apply(np.array(note(self, domain_of(self).check(u))))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self, 'grid', '')})"


def _combined(*parts: tuple[float, Operator]) -> "Sum":
    from .algebra import Sum  # which is itself an Operator

    return Sum.of(*parts)


def _spaces(A: Operator) -> tuple[Domain, Domain]:
    return domain_of(A).unconstrained, range_of(A).unconstrained


def _on_its_domain(A: Operator) -> tuple[Callable[[Array], Array], Domain]:
    domain = domain_of(A)
    return lambda u: domain.project(applied(A, u)), domain


# The rest reads a subclass. Its attributes may have any names, so a method counts only if the class
# defines it, and all but `is_self_adjoint` only if the class or a parent also writes ``facts()``.


SymbolMethod = Callable[[Operator, tuple[Array, ...]], ArrayLike | None]


class Hooks(NamedTuple):
    """The optional methods that an operator's class has written, with `None` for the others."""

    is_self_adjoint: Callable[[Operator], bool] | None
    facts: Callable[[Operator], Facts] | None = None
    symbol: SymbolMethod | None = None
    boundary_term: Callable[[Operator, BoundaryData], Array] | None = None
    add_to: Callable[[Operator, Array, Array, float], None] | None = None

    @classmethod
    def of(cls, A: Operator) -> "Hooks":
        """Return the methods of the class of A."""
        kind = type(A)
        symmetry = _written(kind.is_self_adjoint, Operator.is_self_adjoint)
        if not _takes_part(kind):
            return cls(symmetry)
        return cls(
            symmetry,
            kind.facts if _declares_facts(kind) else None,
            _written(kind.symbol, Operator.symbol),
            _written(kind.boundary_term, Operator.boundary_term),
            _written(kind.add_to, Operator.add_to),
        )


def _written(method: F, default: F) -> F | None:
    return method if inspect.isfunction(method) and method is not default else None


def _declares_facts(kind: type[Operator]) -> bool:
    return bool(_written(kind.facts, Operator.facts)) and _needs_no_argument(kind.facts)


@functools.lru_cache
def _needs_no_argument(method: Callable[..., object]) -> bool:
    _, *others = inspect.signature(method).parameters.values()
    return not any(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in others)


def _takes_part(kind: type) -> bool:
    return any(issubclass(k, Operator) and _declares_facts(k) for k in kind.__mro__)


def _forget_what_may_be_false(kind: type[Operator]) -> None:
    """Give a subclass the defaults for all that described an `apply` which it overrides."""
    stand_ins = {
        Operator.adjoint: _adjoint_after_override,
        Operator.boundary_term: _boundary_term_after_override,
    }
    for default in (
        *stand_ins,
        Operator.facts,
        Operator.symbol,
        Operator.add_to,
        Operator.norm_estimate,
        Operator.is_self_adjoint,
    ):
        writer = author(kind, default.__name__)
        described = getattr(writer, "apply", Operator.apply)
        if described not in (kind.apply, Operator.apply) and _takes_part(writer):
            setattr(kind, default.__name__, stand_ins.get(default, default))


def _adjoint_after_override(self: Operator) -> Operator:
    """Return the parent's adjoint if `apply` equals the parent's; else require symmetry."""
    from .lowering import passes_through

    if parent := passes_through(self):
        return parent.adjoint(self)
    if not self.is_self_adjoint():
        raise TypeError(f"{type(self).__name__} overrides apply; override adjoint too")
    return self


def _boundary_term_after_override(self: Operator, data: BoundaryData) -> Array:
    """Return the parent's term if `apply` equals the parent's; else refuse unseen data."""
    from .lowering import Operand, passes_through

    if parent := passes_through(self):
        return parent.boundary_term(self, data)
    methods = (k.boundary_term for k in type(self).__mro__ if issubclass(k, Operator))
    parents = next(method for method in methods if method is not _boundary_term_after_override)
    reads_outside = data.has_exterior and parents(self, outside_only(domain_of(self))).any()
    if domain_of(self).has_data or reads_outside:
        raise ValueError(
            f"{type(self).__name__} overrides apply, so its parent's boundary data cannot be "
            "trusted. Override boundary_term(data) too; super().boundary_term(data) is the parent's"
        )
    Operand.of(self).warn_if_exterior_is_lost(data)
    return shown_dirichlet_data(self, data)


_asking: contextvars.ContextVar[Operator | None] = contextvars.ContextVar("asking", default=None)


def declared_facts(A: Operator) -> Facts | None:
    """Return the facts that an operator declares, unchecked."""
    method = Hooks.of(A).facts
    if method is None or _asking.get() is A:  # facts() may call the default methods
        return None
    token = _asking.set(A)
    try:
        facts = method(A)
    finally:
        _asking.reset(token)
    return facts if isinstance(facts, Facts) else None


def _declared_domain(A: Operator) -> Domain:
    if not hasattr(A, "grid"):
        raise TypeError(f"{type(A).__name__} has no grid; call super().__init__(grid)")
    declared = getattr(A, "boundary", None)
    return Domain.of(A.grid, declared if holds_conditions(declared) else None)


def domain_of(A: Operator) -> Domain:
    """Return an operator's domain, also if a subclass uses the name `domain` for its own ends."""
    domain = getattr(A, "domain", None)
    return domain if isinstance(domain, Domain) else _declared_domain(A)


def range_of(A: Operator) -> Domain:
    """Return the functions among which ``A u`` lies."""
    return domain_of(A) if A.range_grid == A.grid else Domain.of(A.range_grid)


def argument(A: Operator, u: ArrayLike) -> Array:
    """Check the grid function that A is applied to, and return its projection onto A's domain."""
    return A.domain.project(note(A, A.domain.check(u)))


def applied(A: Operator, u: Array) -> Array:
    """Return ``A.apply(u)``, after checking that it is a grid function. It cannot change `u`."""
    return range_of(A).check(A.apply(u.copy()), f"{type(A).__name__}.apply(u)")


def shown_dirichlet_data(A: Operator, data: BoundaryData) -> Array:
    """Return an operator's action on the Dirichlet data, the only data that `apply` can see."""
    unseen = any(flux.any() for _, _, flux in data.fluxes) or len(data.at_cuts)
    if unseen and domain_of(A).has_data:
        raise ValueError(
            f"local holds {A!r}, whose apply sees the values at the nodes only, so it "
            "cannot take a Neumann flux or data on a region; write its facts() and "
            "boundary_term(data), or add it, without conditions, to a FiniteDifferenceLaplacian "
            "that carries them"
        )
    return applied(A, data.values)
