"""The product of a kernel and a convolution kernel."""

import contextlib
import math
from collections.abc import Hashable

import attrs
import numpy as np
import scipy.sparse

from .._base.arrays import Array
from ..quadrature import slips
from ..quadrature.lattice import Lattice
from ..quadrature.matched import MatchedRule
from ..quadrature.moments import centred_lines
from ..quadrature.offsets import require_few_weights
from ..quadrature.sampling import open_mesh
from ..quadrature.stencil import Stencil
from ..quadrature.tails import CHEAP
from .base import ByFormula, ConvolutionKernel, ConvolutionSum, Kernel, KernelSum, Term, combine
from .cache import stated_key
from .volterra import OneSided

MAX_OFFSETS = 2**22  # that are sampled to learn how many weights a product has


def multiply(first: Kernel, second: Kernel) -> Kernel:
    """Return the product of two kernels, term by term. Each must hold a convolution kernel."""
    terms = []
    for c, a, k in _factors(first):
        for d, b, m in _factors(second):
            amplitudes, windows = a + b, [w for w in (k, m) if w is not None]
            if not windows:
                raise TypeError(
                    f"one factor of a product of kernels must be a ConvolutionKernel, but neither "
                    f"{first!r} nor {second!r} is; write their product in one evaluate(x, y)"
                )
            if len(windows) == 2 and any(map(is_one_sided, windows)):  # it knows about its jump
                other, one_sided = sorted(windows, key=is_one_sided)
                amplitudes, windows = (*amplitudes, other), [one_sided]
            window = ConvolutionProduct(*windows) if len(windows) == 2 else windows[0]
            terms.append(Term(c * d, Product(amplitudes, window) if amplitudes else window))
    (factor, kernel, _), *others = terms
    return combine(terms) if others or factor != 1 else kernel


def is_one_sided(kernel: Kernel) -> bool:
    """Tell whether a term of the kernel is a `VolterraKernel`."""
    return any(isinstance(term.kernel, OneSided) for term in kernel._terms())


def _factors(kernel: Kernel) -> list[tuple[float, tuple[Kernel, ...], ConvolutionKernel | None]]:
    """Write a kernel as a sum of numbers times general kernels times convolution kernels."""
    if isinstance(kernel, ConvolutionKernel):
        return [(1.0, (), kernel)]
    shifts, products, general = split(kernel)
    return [
        *([(1.0, (), shifts)] if shifts else []),
        *((c, product.amplitudes, product.window) for c, product in products),
        *([(1.0, (combine(general) if shifts or products else kernel,), None)] if general else []),
    ]


def split(
    kernel: Kernel,
) -> tuple[ConvolutionKernel | None, list[tuple[float, "Product"]], list[Term]]:
    """Return the sum of a kernel's convolution terms, its products, and its other terms."""
    if isinstance(kernel, ConvolutionKernel):
        return kernel, [], []
    terms = kernel._terms()
    shifts = tuple(t for t in terms if isinstance(t.kernel, ConvolutionKernel))
    products = [(c, k.swapped() if s else k) for c, k, s in terms if isinstance(k, Product)]
    general = [t for t in terms if not isinstance(t.kernel, ConvolutionKernel | Product)]
    return ConvolutionSum(shifts) if shifts else None, products, general


@attrs.frozen(slots=False, eq=False, repr=False)
class Product(Kernel):
    """The kernel ``a(x, y) k(x - y)``, where a is the product of the `amplitudes`, k the `window`.

    Its weights are those of k times the values of a. So k may be singular, and a may be rough.
    """

    amplitudes: tuple[Kernel, ...]
    window: ConvolutionKernel

    def evaluate(self, x: Array, y: Array) -> Array:
        """Return the product of the factors' values."""
        with np.errstate(invalid="ignore"):
            factors = (*self.amplitudes, self.window)
            return np.asarray(math.prod(np.asarray(k.evaluate(x, y)) for k in factors))

    def swapped(self) -> "Product":
        """Return the kernel ``K(y, x)``."""
        amplitudes = tuple(combine([Term(1.0, a, True)]) for a in self.amplitudes)
        terms = tuple(t._replace(swapped=not t.swapped) for t in self.window._terms())
        return Product(amplitudes, ConvolutionSum(terms))

    @property
    def _is_smooth(self) -> bool:  # type: ignore[override]
        return _are_smooth(*self.amplitudes, self.window)

    def __repr__(self) -> str:
        return _written(*self.amplitudes, self.window)


@attrs.frozen(slots=False, eq=False, repr=False)
class ConvolutionProduct(ConvolutionKernel):
    """The product of two convolution kernels, which is one itself.

    The weights are those of the factor with the shorter finite reach, or else with a rule of its
    own, times the values of the other. If that other is singular, or has a zero that weakens a
    singularity, they come from the formula.
    """

    first: ConvolutionKernel
    second: ConvolutionKernel

    def at(self, offset: Array) -> Array:
        """Return the product of the factors' values."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.first.at(offset)) * np.asarray(self.second.at(offset))

    def cache_key(self) -> Hashable | None:
        """Return the keys of the factors, if both state one."""
        keys = stated_key(self.first), stated_key(self.second)
        return None if None in keys else keys

    def quadrature_weights(self, lattice: Lattice) -> Stencil:
        """Return the weights of one factor times the values of the other."""
        window, other, radius = self._roles(lattice)
        if other is None:
            return window._stencil(lattice)
        if lattice.ndim == 1 and not lattice.on_differences:
            (h,), endless = lattice.spacing, not lattice.vanishes
            slips.warn_of_a_jump(other, lambda z: other._values([z]), h, mean_will_do=endless)
        weights = window._stencil(lattice.of_shape(radius / np.array(lattice.spacing) + 4)).values()
        values = other._values(open_mesh(centred_lines(weights.shape, lattice.spacing)))
        if not np.isfinite(weights := np.where(weights, weights * values, 0.0)).all():
            raise ValueError(f"kernel {other!r} must be finite everywhere except at offset 0")
        return lattice.compact(Stencil.of_values(weights))

    def _end_corrections(self, lattice: Lattice) -> scipy.sparse.csr_array | None:
        window, other, _ = self._roles(lattice)
        matrix = window._end_corrections(lattice)  # it is diagonal, as neither is one-sided
        if matrix is None or other is None:
            return matrix
        return matrix * other._values([np.zeros(1)] * lattice.ndim).item()

    def _roles(self, lattice: Lattice) -> tuple[ConvolutionKernel, ConvolutionKernel | None, float]:
        """Return the kernel that gives the weights, any that multiplies them, and their reach."""
        factors = [(*_extent(k, lattice), k) for k in (self.second, self.first)]
        factors.sort(key=lambda f: (f[0], f[2]._has_default_weights))
        (edge, radius, window), (_, _, other) = factors
        with np.errstate(all="ignore"):
            own, peak = (k._values([np.zeros(1)] * lattice.ndim).item() for k in (window, other))
        bounded = math.isfinite(peak) and (peak != 0 or math.isfinite(own))
        if bounded and math.prod(2 * radius / h + 1 for h in lattice.spacing) <= CHEAP:
            return window, other, radius
        return ByFormula(self.at, edge if math.isfinite(edge) else None), None, edge

    @property
    def _is_smooth(self) -> bool:  # type: ignore[override]
        return _are_smooth(self.first, self.second)

    def __repr__(self) -> str:
        return _written(self.first, self.second)


def require_small_product(window: ConvolutionKernel, lattice: Lattice) -> None:
    """Refuse a window that is far too wide before it is sampled, if even that is costly."""
    count, nodes = 0, math.prod(lattice.shape)
    if 2**lattice.ndim * nodes > MAX_OFFSETS:
        with contextlib.suppress(Exception):  # a kernel with weights of its own may have no formula
            reach = np.minimum(
                np.divide(_extent(window, lattice)[1], lattice.spacing), lattice.steps
            )
            count = math.prod(2 * int(r) + 1 for r in reach)
    if count > MAX_OFFSETS:
        require_few_weights(count, nodes)


def _extent(kernel: ConvolutionKernel, lattice: Lattice) -> tuple[float, float]:
    """Return the distances from which on a kernel is zero, and negligible; both may be infinite."""
    formula = kernel._as_formula(lattice.ndim)
    rule = MatchedRule(formula.values, formula.radial, True, formula.reach, lattice, "")
    with np.errstate(all="ignore"):
        return rule.edge or math.inf, rule.radius


def _are_smooth(*factors: Kernel) -> bool:
    return all(term.kernel._is_smooth for factor in factors for term in factor._terms())


def _written(*factors: Kernel) -> str:
    return " * ".join(f"({k!r})" if isinstance(k, KernelSum) else repr(k) for k in factors)
