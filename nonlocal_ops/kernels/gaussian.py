"""The Gaussian kernel."""

import math
from collections.abc import Hashable, Sequence

import attrs
import numpy as np
import scipy.special

from .._base import checks
from .._base.arrays import Array
from ..quadrature.lattice import Lattice
from ..quadrature.stencil import Stencil
from .builtin import UnitMassKernel

TAIL = 8.6  # exp(-TAIL² / 2) is below the rounding error
NARROWEST = 0.01  # in steps: a narrower Gaussian has the same weights, but its peak may overflow


def _widths(sigma: float | Sequence[float]) -> float | tuple[float, ...]:
    if isinstance(sigma, float) or np.ndim(sigma) == 0:
        return checks.positive(sigma, "sigma")
    if not 1 <= len(sigma) <= 3:
        raise ValueError(f"sigma must be one number, or one per axis; got {sigma!r}")
    return tuple(checks.positive(s, "sigma") for s in sigma)


def _truncation(value: float | None) -> float | None:
    return None if value is None else checks.positive(value, "truncate")


@attrs.frozen(slots=False)
class GaussianKernel(UnitMassKernel):
    """The kernel ``k(z) = Π_a exp(-z_a² / (2 σ_a²)) / (√(2π) σ_a)``, of mass 1.

    Parameters
    ----------
    sigma : float or sequence of float
        Standard deviation in physical units: one number, or one per axis.
    truncate : float, optional
        Cut the weights at this many standard deviations along each axis; 4.0 gives those of
        `scipy.ndimage.gaussian_filter`. By default the tail is kept down to rounding.
    """

    _width_name = "sigma"

    sigma: float | tuple[float, ...] = attrs.field(converter=_widths)
    truncate: float | None = attrs.field(default=None, converter=_truncation)

    def at(self, offset: Array) -> Array:
        """Return ``k(offset)``."""
        sigma = self._per_axis(np.shape(offset)[-1])
        z = np.asarray(offset) / sigma
        values = np.exp(-0.5 * (z**2).sum(axis=-1)) / (math.sqrt(2 * np.pi) * sigma).prod()
        if self.truncate is not None:
            values = values * (np.abs(z).max(axis=-1) <= self.truncate)
        return np.asarray(values)

    def cache_key(self) -> Hashable:
        """Return the parameters, on which alone the kernel depends."""
        return self.sigma, self.truncate

    def _per_axis(self, ndim: int) -> Array:
        if isinstance(self.sigma, tuple) and len(self.sigma) != ndim:
            raise ValueError(
                f"sigma has {len(self.sigma)} entries for {ndim} axes; give one, or one per axis"
            )
        return np.full(ndim, self.sigma, dtype=float)

    def _unit_weights(self, lattice: Lattice) -> Stencil:
        """Return the outer product of one sampled 1-D Gaussian per axis."""
        cut = self.truncate if self.truncate and self.truncate < TAIL else None
        widths = self._per_axis(lattice.ndim) / lattice.spacing
        lines = [
            gaussian_line(s, lattice, axis) if cut is None else _truncated(s, cut, lattice, axis)
            for axis, s in enumerate(widths)
        ]
        return Stencil(tuple(line[None] for line in lines), definite=cut is None)


def _samples(j: Array, s: float) -> Array:
    """Return the 1-D Gaussian of width `s` at the offsets `j`."""
    return GaussianKernel(max(s, NARROWEST)).at(j[:, None])


def lattice_mass(s: float) -> float:
    """Return the sum over all integers of the 1-D Gaussian of width `s`."""
    if s > 1.5:  # by Poisson summation the sum then equals the integral, to rounding
        return 1.0
    return float(_samples(np.arange(-int(TAIL * s), int(TAIL * s) + 1.0), s).sum())


def gaussian_line(s: float, lattice: Lattice, axis: int, reach: float = math.inf) -> Array:
    """Return the weights, of mass 1, of a Gaussian `s` steps wide."""
    if lattice.axes[axis].repeats and s > 3 * lattice.steps[axis]:
        flat = np.full(2 * lattice.steps[axis] + 1, 0.5 / lattice.steps[axis])
        flat[[0, -1]] /= 2
        return flat  # what so wide a Gaussian wraps to, within rounding
    mass = lattice_mass(s)
    return lattice.even_line(lambda j: _samples(j, s) / mass, min(TAIL * s, reach), axis)


def _truncated(s: float, truncate: float, lattice: Lattice, axis: int) -> Array:
    reach = int(truncate * s + 0.5)
    if lattice.on_differences and reach < 2**20:
        return _with_exact_variance(s, truncate, max(reach, 1), lattice, axis)
    if reach < 2**20:
        mass = _samples(np.arange(-reach, reach + 1.0), s).sum()
    else:  # the midpoint rule is then exact to rounding
        mass = math.erf((reach + 0.5) / (math.sqrt(2) * s))
    return lattice.even_line(lambda j: _samples(j, s) / mass, reach, axis)


def _with_exact_variance(
    s: float, truncate: float, reach: int, lattice: Lattice, axis: int
) -> Array:
    """Tilt the samples by ``a + b j²``, to have mass 1 and the truncated Gaussian's variance."""
    half = truncate**2 / 2
    variance = s**2 * scipy.special.gammainc(1.5, half) / scipy.special.gammainc(0.5, half)
    if reach == 1:
        return np.array([variance / 2, 1 - variance, variance / 2])
    j = np.arange(-reach, reach + 1.0)
    m0, m2, m4 = (_samples(j, s) @ (j / reach) ** n for n in (0, 2, 4))
    a, b = np.linalg.solve([[m0, m2], [m2, m4]], [1, variance / reach**2])
    return lattice.even_line(lambda j: _samples(j, s) * (a + b * (j / reach) ** 2), reach, axis)
