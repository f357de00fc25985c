"""Fractional centred differences: Fourier coefficients of ``(Σ_a 4 sin²(θ_a/2) / h_a²)^s``."""

import math

import attrs
import numpy as np
import scipy.fft
import scipy.special

from .._base.arrays import Array, on_axis, spread
from .lattice import Lattice
from .stencil import Stencil, mirrored

STEP = 0.3  # the trapezoid rule in log t errs by exp(-π² / STEP)


def fractional_weights(lattice: Lattice, s: float) -> Stencil:
    """Return the weights for the offsets from an interior node to any other node of the box."""
    if not any(axis.vanishes for axis in lattice.axes):
        return _on_a_torus(lattice, s)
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
    open_axes = sum(axis.vanishes for axis in lattice.axes)  # heat leaves along these alone
    weights[-1] /= -math.expm1(-STEP * (open_axes / 2 + s))  # all later times, when it is flat
    pairs = zip(lattice.axes, lattice.spacing, strict=True)
    axes, heat, bent = [(axis.steps, h, axis.vanishes) for axis, h in pairs], {}, {}
    for key in set(axes):
        n, h, is_open = key
        if is_open:
            lines = heat_kernel(2 * t / h**2, n + 1)
            left = np.hstack([lines[:, 1:2], lines[:, : n - 1]])
            heat[key], bent[key] = lines[:, :n], (2 * lines[:, :n] - left - lines[:, 1:]) / h**2
        else:
            mu = _eigenvalues(n, h)
            decay = np.exp(-np.outer(t, mu))
            heat[key], bent[key] = _around_a_ring(decay, 1), _around_a_ring(mu * decay, 1)
        bent[key] *= weights[:, None]
    return [
        np.vstack([(bent if a == term else heat)[axis] for term in range(len(axes))])
        for a, axis in enumerate(axes)
    ]


def _on_a_torus(lattice: Lattice, s: float) -> Stencil:
    """Return the weights summed over all periods: the symbol's discrete Fourier coefficients."""
    pairs = enumerate(zip(lattice.steps, lattice.spacing, strict=True))
    weights = np.asarray(
        sum(spread(_eigenvalues(*pair), a, lattice.ndim) for a, pair in pairs) ** s
    )
    for axis in range(lattice.ndim):
        weights = mirrored(_around_a_ring(weights, axis), axis)
    return attrs.evolve(Stencil.of_values(weights), known_even=True)


def _eigenvalues(cells: int, h: float) -> Array:
    """Return those of ``-d²/dx²`` on a ring, in the order of the FFT."""
    return np.asarray((2 * np.sin(np.pi * scipy.fft.fftfreq(cells)) / h) ** 2)


def _around_a_ring(symbol: Array, axis: int) -> Array:
    """Return the weights that have an even `symbol`, from offset 0 to half of the period."""
    half: Array = scipy.fft.rfft(symbol, axis=axis, norm="forward").real
    if symbol.shape[axis] % 2 == 0:
        half[on_axis(axis, -1)] /= 2  # the opposite node is reached from both sides
    return half


def heat_kernel(x: Array, count: int) -> Array:
    """Return ``e^(-x) I_j(x)`` for each x, and j below `count`."""
    x, j = np.broadcast_arrays(x[:, None], np.arange(count, dtype=float))
    values = np.zeros(x.shape)
    huge = x > 1e9  # where SciPy's routine gives up, and a Gaussian takes over
    alive = ~huge & (j < 9 * np.sqrt(x) + 20)
    values[alive] = scipy.special.ive(j[alive], x[alive])
    values[huge] = np.exp((0.25 - j[huge] ** 2) / (2 * x[huge])) / np.sqrt(2 * np.pi * x[huge])
    return values
