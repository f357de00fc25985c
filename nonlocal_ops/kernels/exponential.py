"""The exponential kernel."""

import math

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..quadrature.lattice import Lattice
from ..quadrature.padded_axis import PaddedAxis
from ..quadrature.stencil import Stencil
from .builtin import UnitMassKernel
from .gaussian import NARROWEST, gaussian_line, lattice_mass

TAIL = 42.0  # less than a rounding error of the mass lies beyond this many scales
STEP = 0.25  # the trapezoid rule in log t errs by exp(-π² / STEP), times 300 in 3-D


def _scale(value: float) -> float:
    return checks.positive(value, "scale")


@attrs.frozen(slots=False)
class ExponentialKernel(UnitMassKernel):
    """The kernel ``k(z) = exp(-|z| / ℓ) / (c ℓ^d)``, of mass 1: c is 2, 2π, 8π for d = 1, 2, 3.

    Parameters
    ----------
    scale : float
        The decay length ℓ, in physical units.
    """

    _width_name = "scale"
    _is_smooth = False

    scale: float = attrs.field(converter=_scale)

    def at(self, offset: Array) -> Array:
        """Return ``k(offset)``."""
        ndim = np.shape(offset)[-1]
        mass = (2.0, 2 * np.pi, 8 * np.pi)[ndim - 1] * self.scale**ndim
        return np.asarray(np.exp(-np.linalg.norm(offset, axis=-1) / self.scale) / mass)

    def cache_key(self) -> float:
        """Return the scale, on which alone the kernel depends."""
        return self.scale

    def _unit_weights(self, lattice: Lattice) -> Stencil:
        scales = [min(self.scale / h, 1e60) for h in lattice.spacing]
        if lattice.ndim > 1:
            return _gaussian_mixture(scales, lattice)
        s = max(scales[0], 1e-100)
        line = lattice.even_line(lambda j: math.tanh(0.5 / s) * np.exp(-j / s), TAIL * s, 0)
        return Stencil((line[None],), definite=True)


def _gaussian_mixture(scales: list[float], lattice: Lattice) -> Stencil:
    """Return the weights as a sum of Gaussians, whose lattice sums and foldings are separable.

    It is the trapezoid rule for ``exp(-r) = ∫ exp(-1/(4t) - t r²) / (2 √(π t)) d(log t)``.
    """
    t = np.exp(np.arange(math.log(1 / 170), 80, STEP))
    density = np.exp(-0.25 / t) / np.sqrt(t)
    resolved = t < 40 * max(scales) ** 2  # the rest see the centre node alone
    widths = np.maximum(np.outer(scales, (2 * t[resolved]) ** -0.5), NARROWEST)
    sums = math.sqrt(2 * np.pi) * widths * np.vectorize(lattice_mass, otypes=[float])(widths)
    masses = np.append(density[~resolved].sum(), density[resolved] * sums.prod(axis=0))
    shared: dict[tuple[float, PaddedAxis], Array] = {}  # between axes that are alike
    for axis, key in enumerate(zip(scales, lattice.axes, strict=True)):
        if key not in shared:
            lines = [gaussian_line(w, lattice, axis, TAIL * key[0]) for w in widths[axis]]
            reach = max(map(len, lines), default=0) // 2
            shared[key] = np.zeros((len(masses), 2 * reach + 1))
            for row, line in zip(shared[key], [np.ones(1), *lines], strict=True):
                row[reach - len(line) // 2 :][: len(line)] = line
    first, *others = (shared[key] for key in zip(scales, lattice.axes, strict=True))
    return Stencil((first * (masses / masses.sum())[:, None], *others), definite=True)
