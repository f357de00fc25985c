"""The form of the fractional Laplacian, and how it differs from its symbol near a box's faces.

``(-Δ)^s = s / Γ(1 - s) ∫ (I - e^(tΔ)) t^(-s) d(log t)``, and each ``e^(tΔ)`` is a tensor product
of one heat kernel for each axis. Such a factor differs from its symbol by a matrix of low rank.
"""

import functools
import math

import attrs
import numpy as np
import scipy.fft

from .._base.arrays import Array, read_only
from ..quadrature.fractional_weights import heat_kernel
from ..space.modes import Modes
from .base import BlackBox
from .tensor import AxisFactors

STEP = 0.9  # the trapezoid rule in log t errs by exp(-π² / STEP), or 2e-5
FIRST, LAST = 0.01, 10.0  # times, in units of the squared spacing and of the squared length
LAYERS = 2.7  # for each parity and each factor e in the number of nodes; they leave about 1e-5
FEWEST_NODES = 150  # on an axis; with fewer, an FFT in every iteration is quicker


@attrs.frozen(slots=False, eq=False)
class Fractional(BlackBox):
    """The weights of ``(-Δ)^s``, plus a diagonal that on a box is the sum of its `parts`."""

    s: float
    parts: list[Array]

    def beyond_symbol(self) -> list[AxisFactors] | None:
        """Return tensor products that differ from their symbols as the map does, to five digits."""
        grid, s = self.grid, self.s
        is_a_rectangle = grid.ndim == 2 and grid.region is None and not any(grid.__periodic__)
        if not is_a_rectangle or min(grid.shape) < FEWEST_NODES:
            return None
        first = FIRST * min(grid.spacing) ** 2
        last = LAST * max(high - low for low, high in grid.bounds) ** 2
        times = first * np.exp(np.arange(0, math.log(last / first), STEP))
        weights = -STEP * s / math.gamma(1 - s) * times**-s
        weights[[0, -1]] /= -np.expm1(-STEP * np.array([2 - s, 1 + s]))  # the times beyond
        found = []
        for axis, (modes, h) in enumerate(zip(self.domain.basis.axes, grid.spacing, strict=True)):
            heat = _heat_flows(modes, FIRST * (min(grid.spacing) / h) ** 2, len(times))
            factors = heat if axis else heat.times(weights)
            lines = modes.synthesise(heat.u.T)
            for own, part in enumerate(self.parts):
                # The layers hold the diagonal's product with all but a rough function.
                core = (lines * part.ravel()) @ lines.T if own == axis else 0 * heat.s[0]
                symbol = np.full((1, modes.count), float(own != axis))
                factors += AxisFactors(symbol, heat.u, core[None])
            found.append(factors)
        return found


@functools.lru_cache(maxsize=4)  # like an FFT's plan, it depends on the grid alone
def _heat_flows(modes: Modes, first: float, count: int) -> AxisFactors:
    """Return ``e^(tΔ)`` on a line of spacing 1 with zero padding, at `count` times from `first`."""
    times, u = first * np.exp(STEP * np.arange(count)), _layers(modes)
    symbols, lines = np.exp(-times[:, None] * modes.eigenvalues), modes.synthesise(u.T)
    symbols[symbols < 1e-10] = 0.0  # or products with them would be subnormal, which is slow
    waves = scipy.fft.rfft(lines, 2 * (modes.n - 1))
    spectra = scipy.fft.dct(heat_kernel(2 * times, modes.n), 1)
    cores = [
        scipy.fft.irfft(waves * spectrum)[:, : modes.n] @ lines.T - (u.T * symbol) @ u
        for spectrum, symbol in zip(spectra, symbols, strict=True)
    ]
    return AxisFactors(*map(read_only, (symbols, u, np.array(cores))))


def _layers(modes: Modes) -> Array:
    """Return a basis, in the sines, for functions that decay exponentially from the two ends."""
    mu, count = modes.eigenvalues, math.ceil(LAYERS * math.log(modes.n))
    shifts = np.append(np.geomspace(mu[0] / 10, 40, 4 * count), -mu[0] / 2)
    profiles = np.sin(modes.angles)[:, None] / (mu[:, None] + shifts)
    basis = np.zeros((modes.count, 2 * count))
    for parity in (0, 1):
        samples = profiles[parity::2] / np.linalg.norm(profiles[parity::2], axis=0)
        basis[parity::2, parity::2] = np.linalg.svd(samples, full_matrices=False)[0][:, :count]
    return basis
