"""The abstract kernels and their algebra."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import attrs
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, noise
from .._base.objects import author, combination, lazy, plain_repr
from ..quadrature import slips
from ..quadrature.compression import KernelMatrix, kernel_matrix
from ..quadrature.formula import Formula
from ..quadrature.lattice import Lattice
from ..quadrature.sampling import distance
from ..quadrature.stencil import Stencil, sum_of_stencils
from ..quadrature.triangular import TriangularMatrix
from ..space.grid import Grid
from .cache import stated_key

T = TypeVar("T")

SUBCLASS_EXAMPLE = """

    class MyKernel(RadialKernel):
        def profile(self, r):
            return f(r)

For a function of the offset x - y, subclass ConvolutionKernel and write at(self, offset). For one
of two points, subclass Kernel and write evaluate(self, x, y)."""


class Term(NamedTuple):
    """``factor · K(x, y)``, or ``factor · K(y, x)`` if `swapped`."""

    factor: float
    kernel: Any
    swapped: bool = False


class Kernel(ABC):
    """A function ``K(x, y)`` of two points; it defines ``G(u)(x) = ∫ K(x, y) u(y) dy``.

    A subclass writes `evaluate`. Kernels add, subtract and scale: ``a - 0.5 * b``.

    With a `ConvolutionKernel` k, the product ``a * k`` is the kernel ``a(x, y) k(x - y)``. Its
    weights are those of k times the values of a, so k may be singular and a may be rough.

    Attributes
    ----------
    tolerance : float
        On a large grid a general kernel is compressed. This is the error allowed in the entries
        that are checked, relative to the largest.
    """

    tolerance: float = 1e-10
    _is_smooth: ClassVar[bool] = True  # as far as is known

    __array_ufunc__ = None  # so that a NumPy scalar times a kernel reaches __rmul__

    @abstractmethod
    def evaluate(self, x: Array, y: Array) -> Array:
        """Return ``K(x, y)`` for broadcastable arrays of points, coordinates on the last axis."""

    def symmetrized(self) -> "Kernel":
        """Return ``K_s(x, y) = (K(x, y) + K(y, x)) / 2``."""
        halves = [Term(t.factor / 2, t.kernel, s) for t in self._terms() for s in (False, True)]
        return combine(halves)

    def cache_key(self) -> Hashable | None:
        """Return a value that changes whenever the kernel's values do, or `None`.

        With a key, operators that are built from this object on the same grid share one set of
        quadrature weights. Without one, each samples the kernel anew. A key is not inherited,
        since a subclass may depend on more than its parent does.
        """
        return None

    def _terms(self) -> tuple[Term, ...]:
        return (Term(1.0, self),)

    def _quadrature_matrix(self, grid: Grid, tolerance: float) -> KernelMatrix | TriangularMatrix:
        """Return the quadrature matrix of a general kernel."""
        return kernel_matrix(self, grid, tolerance)

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return combine(self._terms() + other._terms())

    def __sub__(self, other: "Kernel") -> "Kernel":
        return self + -other if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, factor: "float | Kernel") -> "Kernel":
        if isinstance(factor, Kernel) and author(factor, "__rmul__") is Kernel:
            from .product import multiply  # which builds on this module

            return multiply(self, factor)
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        scale = checks.number(factor, "the factor of a kernel")
        return combine([t._replace(factor=scale * t.factor) for t in self._terms()])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Kernel":
        return self * (1 / checks.number(divisor, "the divisor of a kernel"))

    def __neg__(self) -> "Kernel":
        return self * -1.0

    def __repr__(self) -> str:
        return plain_repr(self)


def is_kernel(_: object, attribute: "attrs.Attribute[T]", value: T) -> None:
    """Require a kernel in an attrs field, and show how to make one of a function or an array."""
    if callable(value) and not isinstance(value, Kernel | type):
        raise TypeError(
            f"{attribute.name} must be an instance of Kernel, not a function, so wrap it in a "
            f"subclass and pass MyKernel(). For a function f of the distance:{SUBCLASS_EXAMPLE}"
        )
    example = (
        "TabulatedKernel(values, spacing)"
        if isinstance(value, np.ndarray | list)
        else "GaussianKernel(0.05)"
    )
    checks.instance(value, attribute.name, Kernel, example)


class ConvolutionKernel(Kernel):
    """A kernel that depends on the offset alone: ``K(x, y) = k(x - y)``.

    A subclass writes `at`. Its weights are ``k(j h)`` times the cell volume, never rescaled.
    A heavy tail is summed over all the images that a periodic or reflecting padding makes. It may
    be infinite or NaN at offset 0; the weights near the origin then come from its integral, which
    is a principal value if the directions cancel, as for ``1 / z``.

    Attributes
    ----------
    reach : float or None
        A distance beyond which the kernel is zero. With `None` it is found numerically.
    """

    reach: float | None = None

    @abstractmethod
    def at(self, offset: Array) -> Array:
        """Return ``k(offset)``, for ``offset = x - y`` with coordinates on the last axis."""

    def evaluate(self, x: Array, y: Array) -> Array:
        """Return ``k(x - y)``."""
        with np.errstate(divide="ignore", invalid="ignore"):  # it may be singular at y = x
            return self.at(np.subtract(x, y, dtype=float))

    def normalized(self) -> "ConvolutionKernel":
        """Return the kernel divided by its mass ``∫ k(z) dz``, in the dimension where it is used.

        As with the built-in kernels, its weights add up to exactly 1 on the unbounded lattice.
        """
        return Normalized(self)

    def quadrature_weights(self, lattice: Lattice) -> ArrayLike | tuple[ArrayLike, ...] | Stencil:
        """Return the weights ``w_j`` of the sum ``G(u)_i = Σ_j w_j E(u)_(i - j)``.

        By default ``w_j`` is ``k(j h)`` times the cell volume. A subclass may use another rule.

        Parameters
        ----------
        lattice : Lattice
            Its attributes `spacing` and `shape` are those of the grid.

        Returns
        -------
        ndarray, or tuple of ndarray
            The weights, with an odd number along each axis and the offset 0 in the middle. A tuple
            of one such line per axis stands for their outer product.
        """
        return self._sampled(lattice)

    # The rest leads from the formula to the weights.

    def _stencil(self, lattice: Lattice) -> Stencil:
        require_one_formula(self, lattice)
        name = f"{type(self).__name__}.quadrature_weights(...)"
        return Stencil.checked(self.quadrature_weights(lattice), lattice.ndim, name)

    def _sampled(self, lattice: Lattice) -> Stencil:
        """Return the samples of `at` times the cell volume."""
        self._report_slips(lattice)
        if lattice.ndim == 1 and not self._is_radial:
            (h,) = lattice.spacing
            slips.warn_of_a_jump(self, lambda z: self._values([z]), h, mean_will_do=True)
        return self._as_formula(lattice.ndim).stencil(lattice)

    def _end_corrections(self, lattice: Lattice) -> scipy.sparse.csr_array | None:
        """Return a sparse matrix to add to the convolution beside the box's faces, or `None`."""
        if lattice.on_differences or not self._has_default_weights:
            return None
        rule = self._as_formula(lattice.ndim).matched_rule(lattice)
        diagonal = rule.face_corrections() if rule else self.__at_a_jump(lattice)
        return None if diagonal is None else scipy.sparse.diags_array(diagonal.ravel()).tocsr()

    def __at_a_jump(self, lattice: Lattice) -> Array | None:
        """Correct the two end nodes of a line, which see one side of a jump at 0, not the mean."""
        if lattice.ndim > 1 or self._is_radial or not lattice.vanishes:
            return None
        found = slips.jump_at_zero(lambda z: self._values([z]), h := lattice.spacing[0])
        if not (found and found[1]):
            return None
        diagonal = np.zeros(lattice.shape)
        diagonal[[0, -1]] = np.array([-h, h]) * found[0] / 4
        return diagonal

    def _continuous_mass(self, ndim: int) -> float:
        """Return ``∫ k(z) dz``, or NaN if it diverges."""
        return self._as_formula(ndim).mass()

    def _as_formula(self, ndim: int) -> Formula:
        name = type(self).__name__
        reach = None if self.reach is None else checks.positive(self.reach, f"{name}.reach")
        return Formula(self._values, ndim, name, reach, self._is_radial)

    def _values(self, offsets: Sequence[Array]) -> Array:
        """Return ``k`` at offsets given as one broadcastable array per axis."""
        points = np.moveaxis(np.array(np.broadcast_arrays(*offsets)), 0, -1)
        return slips.called(self, "at", points.shape[:-1], points)

    def _report_slips(self, lattice: Lattice) -> None:
        """Report the slips in a subclass that would give a wrong answer rather than an error."""
        z = slips.trial_steps(lattice.shape) * lattice.spacing

        def values(z: Array) -> Array:
            return self._values(list(z.T.reshape(lattice.ndim, -1, *[1] * (lattice.ndim - 1))))

        slips.require_pointwise(self, "profile" if self._is_radial else "at", values, z)

    def _outlives(self, radius: float, ndim: int) -> bool:
        return self._as_formula(ndim).outlives(radius)

    @property
    def _has_default_weights(self) -> bool:
        return _is_inherited(self, "quadrature_weights", ConvolutionKernel)

    @property
    def _is_radial(self) -> bool:
        return False


class ByFormula(ConvolutionKernel):
    """The kernel that a function of the offset gives."""

    def __init__(self, formula: Callable[[Array], Array], reach: float | None = None) -> None:
        self.formula, self.reach = formula, reach

    def at(self, offset: Array) -> Array:
        """Return ``formula(offset)``."""
        return self.formula(offset)


def _is_inherited(kernel: Kernel, method: str, base: type) -> bool:
    """Tell whether a kernel uses the `method` of the class `base`."""
    return author(kernel, method) is base and method not in vars(kernel)


def require_one_formula(kernel: ConvolutionKernel, lattice: Lattice) -> None:
    """Require that a user's own `evaluate` agrees with the `at` that gives the weights."""
    built_in = author(kernel, "evaluate").__module__.startswith(f"{__package__}.")
    if not built_in or "evaluate" in vars(kernel):
        slips.require_shift_invariant(kernel, lattice.shape, lattice.spacing)


class RadialKernel(ConvolutionKernel):
    """A kernel that depends on the distance alone: ``K(x, y) = κ(|x - y|)``.

    A subclass writes `profile`. It may be infinite at 0, like ``log r`` or like ``r^-p`` with p
    below the dimension; the weights near the origin then come from its integral.

    Examples
    --------
    >>> class Tent(RadialKernel):
    ...     def profile(self, r):
    ...         return np.maximum(0.0, 1.0 - r / 0.1)
    >>> float(Tent().evaluate([0.03, 0.04], [0.0, 0.0]))
    0.5
    """

    @abstractmethod
    def profile(self, r: Array) -> Array:
        """Return ``κ(r)`` for an array of distances."""

    def at(self, offset: Array) -> Array:
        """Return ``κ(|offset|)``."""
        return self.profile(np.linalg.norm(offset, axis=-1))

    @property
    def _is_radial(self) -> bool:
        """Whether `at` still reads `profile`; a subclass may have overridden it."""
        return _is_inherited(self, "at", RadialKernel)

    def _values(self, offsets: Sequence[Array]) -> Array:
        if not self._is_radial:
            return super()._values(offsets)
        r = distance(offsets)
        return slips.called(self, "profile", r.shape, r)


@attrs.frozen(slots=False, repr=False)
class KernelSum(Kernel):
    """A linear combination of kernels."""

    terms: tuple[Term, ...]

    def evaluate(self, x: Array, y: Array) -> Array:
        """Return the combination of the terms' values."""
        parts = (c * np.asarray(k.evaluate(*((y, x) if s else (x, y)))) for c, k, s in self.terms)
        return np.asarray(sum(parts))

    def cache_key(self) -> Hashable | None:
        """Return the keys of the terms, if they all state one."""
        keys = tuple(stated_key(term.kernel) for term in self.terms)
        return None if None in keys else keys

    def _terms(self) -> tuple[Term, ...]:
        return self.terms

    def __repr__(self) -> str:
        return combination((c, f"{k!r}{'ᵀ' * swapped}") for c, k, swapped in self.terms)


class ConvolutionSum(KernelSum, ConvolutionKernel):
    """A linear combination of convolution kernels, each with its own quadrature."""

    def at(self, offset: Array) -> Array:
        """Return the combination of the terms' values."""
        return self.evaluate(offset, np.zeros(np.shape(offset)[-1]))

    cache_key = KernelSum.cache_key

    def quadrature_weights(self, lattice: Lattice) -> Stencil:
        """Return the combination of the terms' weights."""
        stencils = {id(t.kernel): t.kernel for t in self.terms}
        stencils = {key: kernel._stencil(lattice) for key, kernel in stencils.items()}
        parts: list[Stencil] = [
            c * (stencils[id(k)].flipped() if swapped else stencils[id(k)])
            for c, k, swapped in self.terms
        ]
        if any(part.dense is not None for part in parts):
            parts = [lattice.compact(part) for part in parts]
        return sum_of_stencils(parts)

    def _end_corrections(self, lattice: Lattice) -> scipy.sparse.csr_array | None:
        # Swapping x and y mirrors a convolution through the centre of the box.
        parts = [
            c * (matrix[::-1, ::-1] if swapped else matrix)
            for c, k, swapped in self.terms
            if (matrix := k._end_corrections(lattice)) is not None
        ]
        return sum(parts[1:], parts[0]) if parts else None

    def _continuous_mass(self, ndim: int) -> float:
        return math.fsum(c * k._continuous_mass(ndim) for c, k, _ in self.terms)


@attrs.frozen(slots=False, repr=False)
class Normalized(ConvolutionKernel):
    """What `ConvolutionKernel.normalized` returns."""

    kernel: ConvolutionKernel

    def at(self, offset: Array) -> Array:
        """Return ``k(offset) / ∫ k``."""
        ndim = np.shape(offset)[-1]
        # The kernel inside may have changed, so its mass is kept under a sample of its values.
        sample = noise((64, ndim)) * np.geomspace(1e-6, 1e3, 64)[:, None]
        with np.errstate(all="ignore"):
            key = ndim, np.asarray(self.kernel.at(sample)).tobytes()
        if key not in self._masses:
            self._masses[key] = usable_mass(self.kernel, self.kernel._continuous_mass(ndim))
        return np.asarray(self.kernel.at(offset)) / self._masses[key]

    def cache_key(self) -> Hashable | None:
        """Return the key of the kernel inside."""
        return stated_key(self.kernel)

    def quadrature_weights(self, lattice: Lattice) -> Stencil:
        """Return the kernel's weights, divided by their sum over the unbounded lattice."""
        return 1 / self._total(lattice) * self.kernel._stencil(lattice)

    def _end_corrections(self, lattice: Lattice) -> scipy.sparse.csr_array | None:
        matrix = self.kernel._end_corrections(lattice)
        return None if matrix is None else matrix / self._total(lattice)

    def _total(self, lattice: Lattice) -> float:
        if lattice.on_differences and any(
            k._has_default_weights and k._as_formula(lattice.ndim).matched_rule(lattice)
            for _, k, _ in self.kernel._terms()
        ):  # the weights have the exact second moments, and so must the quotient
            return usable_mass(self.kernel, self.kernel._continuous_mass(lattice.ndim))
        whole = self.kernel._stencil(attrs.evolve(lattice.cube(), on_differences=False))
        return usable_mass(self.kernel, whole.total(), 1e-9 * whole.size)

    def _continuous_mass(self, ndim: int) -> float:
        return 1.0

    @lazy
    def _masses(self) -> dict[Hashable, float]:
        return {}

    @property
    def _is_smooth(self) -> bool:  # type: ignore[override]
        return all(term.kernel._is_smooth for term in self.kernel._terms())

    def __repr__(self) -> str:
        inner = repr(self.kernel)
        return (
            f"({inner}).normalized()"
            if isinstance(self.kernel, KernelSum)
            else f"{inner}.normalized()"
        )


def usable_mass(kernel: Kernel, mass: float, rounding: float = 0.0) -> float:
    """Return the mass of a kernel, if one can divide by it."""
    if not abs(mass) > rounding:
        reason = "diverges" if math.isnan(mass) else "is zero"
        raise ValueError(f"kernel {kernel!r} cannot be normalized, since its integral {reason}")
    return mass


def combine(terms: Sequence[Term]) -> KernelSum:
    """Return the sum of `terms`, as a convolution kernel if they all are."""
    convolution = all(isinstance(t.kernel, ConvolutionKernel) for t in terms)
    return (ConvolutionSum if convolution else KernelSum)(tuple(terms))
