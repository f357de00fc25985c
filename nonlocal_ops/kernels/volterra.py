"""Kernels of integrals with a variable limit."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import attrs
import numpy as np
import scipy.sparse

from .._base import checks
from .._base.arrays import Array, noise
from .._base.objects import describes, lazy
from ..quadrature import slips
from ..quadrature.chebyshev import evaluate_all
from ..quadrature.formula import Formula
from ..quadrature.lattice import Lattice
from ..quadrature.triangular import TriangularMatrix, triangular_matrix, warn_of_growth
from ..space.grid import Grid
from .base import (
    ConvolutionKernel,
    Kernel,
    Normalized,
    Term,
    combine,
    is_kernel,
    require_one_formula,
    usable_mass,
)
from .cache import stated_key

VANISHING = 1e-8  # K(x, x) counts as zero below this share of the kernel's other values
SHORTEST_STEP = 1e-4  # of the interval; less turns rounding into roughness, which cannot compress


@attrs.frozen(slots=False)
class VolterraKernel(Kernel):
    """A kernel on a line, cut off at ``y = x``: ``G(u)(x) = ∫_a^x K(x, y) u(y) dy``.

    Each integral is taken by the trapezoid rule, which is of second order up to both ends. A
    convolution kernel may be weakly singular, as Abel's ``(x - y)^-½`` is, and is then integrated
    exactly against piecewise linear functions. It is applied by FFT. Errors are relative to the
    largest values, so a kernel that grows by many orders of magnitude gets a warning.

    With ``local=0 * Identity(grid)``, a `Problem` is an equation of the first kind.

    Parameters
    ----------
    kernel : Kernel
        ``K``. It only needs to be defined on the side of ``y = x`` that is used.
    above : bool
        Integrate over ``y ≥ x`` instead, up to the end of the interval.

    Examples
    --------
    >>> from nonlocal_ops import NonlocalOperator, RadialKernel
    >>> class One(RadialKernel):
    ...     def profile(self, r):
    ...         return 1.0
    >>> G = NonlocalOperator(Grid(5, spacing=1.0), VolterraKernel(One()))
    >>> (G @ np.array([0, 2, 4, 6, 8])).round(12) + 0
    array([ 0.,  1.,  4.,  9., 16.])
    """

    kernel: Kernel = attrs.field(validator=is_kernel)
    above: bool = attrs.field(
        default=False, validator=checks.field_check(checks.instance, bool, "True")
    )

    def __attrs_post_init__(self) -> None:
        if any(isinstance(term.kernel, OneSided) for term in self.kernel._terms()):
            raise ValueError("kernel is already a VolterraKernel; pass the kernel inside it")

    def evaluate(self, x: Array, y: Array) -> Array:
        """Return ``K(x, y)`` where ``y ≤ x``, or where ``y ≥ x``, and 0 elsewhere."""
        return OneSided(self.kernel, self.above).evaluate(x, y)

    def normalized(self) -> Kernel:
        """Return the kernel divided by the integral over its side, out to infinity."""
        whole = combine(self._terms())
        if not isinstance(whole, ConvolutionKernel):
            raise TypeError("only a convolution kernel has a mass, and can be normalized")
        return whole / usable_mass(self, whole._continuous_mass(1))

    def _terms(self) -> tuple[Term, ...]:
        if describes(self, "_halves", "evaluate"):
            return self._halves
        # A subclass has a formula of its own. No grid is known yet, so all scales are tried.
        scales = np.geomspace(1e-6, 1e6, 2**14)
        x = (scales * noise(scales.shape))[:, None]
        y = (
            x
            + (scales * noise(scales.shape, 1) * 10 ** -np.abs(2 * noise(scales.shape, 2)))[:, None]
        )
        multiple = slips.constant_ratio(
            lambda: self.evaluate(x, y), lambda: VolterraKernel.evaluate(self, x, y)
        )
        if multiple is None:
            return (Term(1.0, OneSided(self, self.above)),)
        return tuple(term._replace(factor=multiple * term.factor) for term in self._halves)

    @lazy
    def _halves(self) -> tuple[Term, ...]:
        def half(term: Term) -> Term:
            shifts = isinstance(term.kernel, ConvolutionKernel)
            kind = OneSidedConvolution if shifts else OneSided
            stated = None if self.tolerance == Kernel.tolerance else self.tolerance
            return term._replace(kernel=kind(term.kernel, self.above != term.swapped, stated))

        return tuple(map(half, self.kernel._terms()))


def _require_line(ndim: int) -> None:
    if ndim != 1:
        raise ValueError(
            f"VolterraKernel integrates over y ≤ x, so it needs a 1-D grid; got {ndim} axes"
        )


@attrs.frozen(slots=False, eq=False, repr=False)
class OneSided(Kernel):
    """One term of a `VolterraKernel`."""

    _is_smooth = False

    kernel: Any
    above: bool
    stated_tolerance: float | None = None  # by the VolterraKernel; it overrules the kernel's

    def evaluate(self, x: Array, y: Array) -> Array:
        """Return the kernel on its side, without evaluating it on the other."""
        _require_line(np.shape(x)[-1])
        nearest = np.maximum(x, y) if self.above else np.minimum(x, y)
        with np.errstate(divide="ignore"):
            return np.where((nearest == y)[..., 0], self.kernel.evaluate(x, nearest), 0.0)

    def cache_key(self) -> Hashable | None:
        """Return the key of the kernel inside."""
        return stated_key(self.kernel)

    def _quadrature_matrix(self, grid: Grid, tolerance: float) -> TriangularMatrix:
        _require_line(grid.ndim)
        if isinstance(self.kernel, VolterraKernel):
            x = grid.axes[0][:: math.ceil(grid.size / 256)]
            values = evaluate_all(self.kernel, [x])
            if np.triu(values.T if self.above else values, 1).any():
                raise ValueError(
                    f"{type(self.kernel).__name__} overrides evaluate(x, y) with a formula that is "
                    "not zero on the other side of y = x; write each side as a Kernel, and add "
                    "VolterraKernel(below) and VolterraKernel(other, above=True)"
                )
        tolerance = checks.positive(self.stated_tolerance or self.kernel.tolerance, "tolerance")
        return triangular_matrix(self.kernel, self, grid, tolerance, above=self.above)

    def __repr__(self) -> str:
        return f"VolterraKernel({self.kernel!r}{', above=True' * self.above})"


class OneSidedConvolution(OneSided, ConvolutionKernel):
    """One term of a `VolterraKernel`, around a convolution kernel."""

    cache_key = OneSided.cache_key

    def at(self, offset: Array) -> Array:
        """Return the kernel on its side, and 0 on the other."""
        return self.evaluate(offset, np.zeros(np.shape(offset)[-1]))

    def quadrature_weights(self, lattice: Lattice) -> Array:
        """Return the kernel's weights on its side, with half of the weight at offset 0."""
        side, _ = self._side(lattice)
        warn_of_growth(np.abs(side[: lattice.shape[0]]))
        weights = np.append(np.zeros(len(side) - 1), side)
        return weights[::-1] if self.above else weights

    def _end_corrections(self, lattice: Lattice) -> scipy.sparse.csr_array | None:
        """Mend the two end columns, which zero padding halves: the cut at y = x is not theirs."""
        if not lattice.vanishes:
            return None
        (side, first), (n,) = self._side(lattice), lattice.shape
        column = (first - side / 2)[:n]
        used = np.flatnonzero(column)
        rows, columns = np.append(used, n - 1), np.append(0 * used, n - 1)
        if self.above:
            rows, columns = n - 1 - rows, n - 1 - columns
        return scipy.sparse.csr_array(
            (np.append(column[used], side[0] / 2), (rows, columns)), (n, n)
        )

    def _side(self, lattice: Lattice) -> tuple[Array, Array]:
        """Return the weights by distance, and those of the node at which the integral starts."""
        _require_line(lattice.ndim)
        if not (lattice.vanishes or lattice.axes[0].clamps):
            raise ValueError(
                "VolterraKernel integrates from one end of the interval, which a periodic or "
                "mirrored line does not have; use ZeroPadding() or ReplicatePadding()"
            )
        lattice, rule = attrs.evolve(lattice, on_differences=False), None
        # Half of the weights of a normalized singular kernel would have the wrong first moment.
        rescaled = isinstance(self.kernel, Normalized) and all(
            term.kernel._has_default_weights for term in self.kernel.kernel._terms()
        )
        if self.kernel._has_default_weights or (rescaled and self._even().matched_rule(lattice)):
            require_one_formula(self.kernel, lattice)
            self.kernel._report_slips(lattice)
            stencil, rule = self._even().stencil(lattice), self._even().matched_rule(lattice)
        else:
            stencil = self.kernel._stencil(lattice)
            stencil = stencil.flipped() if self.above else stencil
        side = np.append(stencil.values()[stencil.reach[0] :], 0.0)
        side[0] /= 2
        first = np.append(0.0, side[1:] / 2)
        if rule is not None:  # product integration, against hat functions
            count = min(len(side), lattice.steps[0] + lattice.vanishes)
            near, far = rule.hat_integrals(count)
            first[1:count] = far[:-1]
            side[:count] = near + first[:count]
        kept = slice(max(stencil.reach[0], lattice.steps[0]) + 1)
        return side[kept], first[kept]

    def _even(self) -> Formula:
        """Return the radial kernel that equals this one on its side, with its limit at 0."""
        inner: Formula = self.kernel._as_formula(1)
        sign = -1.0 if self.above else 1.0
        with np.errstate(all="ignore"):
            own, limit, near = inner.values([sign * np.array([0.0, 1e-100, 1e-50])])
        centre = limit if math.isfinite(own) and abs(limit) <= 1.5 * abs(near) else math.inf

        def values(offsets: Sequence[Array]) -> Array:
            return np.where(offsets[0] == 0, centre, inner.values([sign * np.abs(offsets[0])]))

        return attrs.evolve(inner, values=values, radial=True)


def differentiated(kernel: Kernel, grid: Grid) -> tuple[Array, Array, VolterraKernel] | None:
    """Return ``±K(x, x)``, and ``a`` and the kernel of ``H`` in ``(G u)' = a u + H u``.

    By Leibniz's rule the first two are equal. Here they differ by ``O(h²)``, so that each row of
    ``a + H`` is the difference of the midpoint rules for G at ``x ± h / 2``. The rows then add up
    to the original equation, and their errors cannot accumulate along the interval.

    The result is `None` unless all terms of `kernel` integrate over the same side.
    """
    terms = kernel._terms()
    if not all(isinstance(term.kernel, OneSided) for term in terms):
        return None
    sides = {term.kernel.above != term.swapped for term in terms}
    if len(sides) > 1:
        return None
    above, (h,), x = sides.pop(), grid.spacing, grid.axes[0][:, None]
    inner = combine([term._replace(kernel=term.kernel.kernel) for term in terms])
    sign = -1.0 if above else 1.0
    if isinstance(inner, ConvolutionKernel):
        slope: _Slope = _ConvolutionSlope(inner, sign * h, sign * h)
        diagonal = OneSidedConvolution(inner, above)._even().values([np.zeros(1)])
    else:
        shortest = SHORTEST_STEP * float(np.ptp(x))  # five points round 4 times as much as three
        slope = _Slope(inner, sign * h, sign * (h if h > 0.99 * shortest else 4 * shortest))
        diagonal = inner.evaluate(x, x)
    size = np.abs(inner.evaluate(x[:-1], x[-1:]) if above else inner.evaluate(x[1:], x[:1])).max()
    diagonal = np.where(np.abs(diagonal) <= VANISHING * size, 0.0, diagonal)
    diagonal = sign * np.broadcast_to(diagonal, grid.shape)
    with np.errstate(all="ignore"):  # the caller refuses a singular kernel
        a = sign * np.broadcast_to(slope.own_weight(x), grid.shape)
        plain = ~(a / diagonal > 0.1)  # the grid misses the kernel, and the caller will say so
    plain[-1 if above else 0] = True
    return diagonal, np.where(plain, diagonal, a), VolterraKernel(slope, above)


@attrs.frozen(slots=False, eq=False)
class _Slope(Kernel):
    """The kernel ``∂K/∂x``, as ``(K(x + h / 2, y) - K(x - h / 2, y)) / h``.

    Both values are extrapolated from points a `step` apart, which do not cross ``y = x``.
    """

    kernel: Kernel
    h: float
    step: float

    @lazy
    def _weights(self) -> tuple[Array, Array]:
        """The weights of the points in the mean of the two values, and in the slope."""
        if self.step == self.h:  # one row's second value is then exactly the next row's first
            return np.array([0.75, 0.5, -0.25]), np.array([-1.5, 2.0, -0.5]) / self.h
        # A longer step does not shrink with the grid, so its error must be negligible.
        taylor = np.linalg.inv(np.vander(np.arange(5.0), increasing=True))
        return taylor[0] + taylor[2] * (self.h / self.step) ** 2 / 6, taylor[1] / self.step

    def _changes(self, x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
        here = self.kernel.evaluate(x + 1e-90 * self.step, y)
        others = (self.kernel.evaluate(x + k * self.step, y) for k in range(1, len(weights)))
        changes = (w * (other - here) for w, other in zip(weights[1:], others, strict=True))
        return here, np.asarray(sum(changes))

    def evaluate(self, x: Array, y: Array) -> Array:
        return self._changes(x, y, self._weights[1])[1]

    def own_weight(self, x: Array) -> Array:
        """Return what the midpoint rule gives ``u(x)`` beyond the trapezoid rule for the slope."""
        return np.add(*self._changes(x, x, self._weights[0]))


class _ConvolutionSlope(_Slope, ConvolutionKernel):
    """The same for a convolution, whose weights need no extrapolation."""

    def at(self, offset: Array) -> Array:
        return self.evaluate(offset, np.zeros(1))

    def _midway(self, cells: Array) -> Array:
        values = self.kernel.evaluate(self.h * (cells[:, None] + 0.5), np.zeros(1))
        return np.broadcast_to(values, cells.shape)

    def quadrature_weights(self, lattice: Lattice) -> Array:
        """Return the weights on the side that is used, mirrored. They may all be zero."""
        side = np.sign(self.h) * np.diff(self._midway(np.arange(lattice.steps[0] + 1.0)))
        return np.concatenate([side[::-1], [0.0], side])

    def own_weight(self, x: Array) -> Array:
        return self._midway(np.zeros(1))
