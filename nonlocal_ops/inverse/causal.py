"""A preconditioner for Volterra equations, whose matrix is triangular and nearly Toeplitz.

Sines and cosines see only the even part of such a matrix, so GMRES would need more iterations the
longer the interval. A Laplace transform inverts it instead: damp, divide by FFT, and undo that.
"""

import numpy as np
import scipy.fft

from .._base.arrays import Array, Map
from ..structure.algebra import Sum

DAMPING = 1e-6  # over the interval; this share wraps around, and rounding grows by its inverse
ROUNDING = 1e-13  # entries below this share of a column's sum are zeros, as an FFT computes them
VARIATION = 0.25  # the first column stands for the others if they differ by less than this share


def causal_preconditioner(A: Sum) -> Map | None:
    """Return an approximate inverse, or `None` unless A acts on a line in one direction only."""
    n = A.grid.size
    plain = A.grid.ndim == 1 and A.grid.region is None and not A.domain.has_conditions
    if not plain or A.grid.__periodic__[0] or n < 8 or A.facts.self_adjoint:
        return None

    def response(node: int) -> Array:
        return A.multiply(np.eye(1, n, node)[0])

    middle = response(n // 2)
    size = np.abs(middle).sum()
    before, after = (np.abs(side).max() for side in (middle[: n // 2], middle[n // 2 + 1 :]))
    if min(before, after) > ROUNDING * size:
        return None
    forwards = before <= after
    order = slice(None, None, 1 if forwards else -1)
    column = response(1 if forwards else n - 2)[order][1:]
    later = middle[n // 2 :] if forwards else middle[n // 2 :: -1]
    if np.abs(later - column[: len(later)]).sum() > VARIATION * size:
        return None
    length, damping = scipy.fft.next_fast_len(n, real=True), DAMPING ** np.linspace(0, 1, n)
    transform = scipy.fft.rfft(column * damping[:-1], length)
    if not np.abs(transform).min() > ROUNDING * size:
        return None

    def solve(r: Array) -> Array:
        damped = scipy.fft.irfft(scipy.fft.rfft(r[order] * damping, length) / transform, length)
        return np.ascontiguousarray((damped[:n] / damping)[order])

    return solve
