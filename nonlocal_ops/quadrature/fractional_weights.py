"""Fractional centred differences: Fourier coefficients of ``(Σ_a 4 sin²(θ_a/2) / h_a²)^s``."""

import math

import numpy as np
import scipy.special

from .._base.arrays import Array
from .lattice import Lattice
from .stencil import Stencil, mirrored

STEP = 0.3  # the trapezoid rule in log t errs by exp(-π² / STEP)


def fractional_weights(lattice: Lattice, s: float) -> Stencil:
    """Return the weights for the offsets from an interior node to any other node of the box."""
    if lattice.ndim == 1:
        halves = [line_weights(lattice.steps[0], s)[None] / lattice.spacing[0] ** (2 * s)]
    else:
        halves = _from_heat_kernels(lattice, s)
    return Stencil(tuple(mirrored(half, 1) for half in halves), known_even=True)


def line_weights(count: int, s: float) -> Array:
    """Return ``w_j = (-1)^j Γ(2s + 1) / (Γ(s - j + 1) Γ(s + j + 1))`` for ``0 ≤ j < count``."""
    j = np.arange(count - 1)
    first = math.gamma(2 * s + 1) / math.gamma(s + 1) ** 2
    return np.cumprod(np.append(first, (j - s) / (j + s + 1)))


def _from_heat_kernels(lattice: Lattice, s: float) -> list[Array]:
    """Return the weights as separable terms, by ``(-Δ)^s = ∫ -Δ e^(tΔ) t^(1-s) d(log t) / Γ(1-s)``.

    Along each axis the lattice heat kernel is ``e^(-x) I_j(x)``, with ``x = 2 t / h²``.
    """
    start, stop = math.log(1e-12 * min(lattice.spacing) ** 2), math.log(1e6 * lattice.length**2)
    t = np.exp(np.arange(start, stop, STEP))
    weights = STEP * t ** (1 - s) / math.gamma(1 - s)
    weights[0] /= -math.expm1(-STEP * (1 - s))  # all earlier times, at which e^(tΔ) = I
    weights[-1] /= -math.expm1(-STEP * (lattice.ndim / 2 + s))  # and later ones, when it is flat
    axes, heat, bent = list(zip(lattice.steps, lattice.spacing, strict=True)), {}, {}
    for n, h in set(axes):
        lines = heat_kernel(2 * t / h**2, n + 1)
        heat[n, h] = lines[:, :n]
        left = np.hstack([lines[:, 1:2], lines[:, : n - 1]])
        bent[n, h] = (2 * lines[:, :n] - left - lines[:, 1:]) / h**2 * weights[:, None]
    return [
        np.vstack([(bent if a == term else heat)[axis] for term in range(len(axes))])
        for a, axis in enumerate(axes)
    ]


def heat_kernel(x: Array, count: int) -> Array:
    """Return ``e^(-x) I_j(x)`` for each x, and j below `count`."""
    x, j = np.broadcast_arrays(x[:, None], np.arange(count, dtype=float))
    values = np.zeros(x.shape)
    huge = x > 1e9  # where SciPy's routine gives up, and a Gaussian takes over
    alive = ~huge & (j < 9 * np.sqrt(x) + 20)
    values[alive] = scipy.special.ive(j[alive], x[alive])
    values[huge] = np.exp((0.25 - j[huge] ** 2) / (2 * x[huge])) / np.sqrt(2 * np.pi * x[huge])
    return values
