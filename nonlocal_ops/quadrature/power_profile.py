"""What a stencil for ``(-Δ)^s`` makes of the profile ``p(t) = t₊^s`` beside a boundary.

Here t is the depth in steps. The operator itself annihilates p where t > 0, so whatever the stencil
returns is its error. Split ``p = smooth + cusp``, where the smooth part is p blurred over a step.
The cusp is short, so the stencil can sum it along the true boundary. The smooth part has no
feature that the nodes could miss, so it is summed as if the boundary were flat, by its transform.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.special

from .._base.arrays import Array
from ..space.calculus import tensor_interpolate

BLURS = ((2.0, 0.7), (-1.0, 0.7 * math.sqrt(2)))  # weights and widths; the variances cancel
LAYER = 5  # steps on each side of the boundary, beyond which the blur has died out
TAIL = 24  # inside, the cusp decays like t^(s - 4), and is cut off at this depth
TABLE_STEP = 1 / 32  # cubic interpolation in the smooth part then errs by 1e-7
TOP_FREQUENCY, FREQUENCIES = 7.5, 32


def cusp(t: Array, s: float) -> Array:
    """Return ``p - smooth`` at the depths `t`."""
    values, near = np.zeros(t.shape), (t > -LAYER) & (t < TAIL)
    t = t[near]
    table = np.arange(-LAYER, TAIL, TABLE_STEP)
    if len(t) < len(table):
        smooth = _smooth(t, s)
    else:
        smooth = tensor_interpolate(_smooth(table, s), [(t + LAYER) / TABLE_STEP], 4)
    values[near] = np.maximum(t, 0.0) ** s - smooth
    return values


def _smooth(t: Array, s: float) -> Array:
    """Return the sum of the means of ``p(t + σ Z)``, for a standard normal variable Z."""
    total = np.zeros(t.shape)
    for weight, sigma in BLURS:
        x = t / (sigma * math.sqrt(2))
        even = math.gamma((1 + s) / 2) / 2 * scipy.special.hyp1f1(-s / 2, 0.5, -(x**2))
        odd = math.gamma(1 + s / 2) * x * scipy.special.hyp1f1((1 - s) / 2, 1.5, -(x**2))
        total += weight * (sigma * math.sqrt(2)) ** s / math.sqrt(math.pi) * (even + odd)
    return total


def image_of_smooth(t: Array, normal: Array, spacing: Sequence[float], s: float) -> Array:
    """Return the stencil's image of the smooth part, at depths `t` below planes with these normals.

    It is ``Γ(1 + s) / π ∫ m(ξ) blur(ξ) ξ^(-1-s) sin(ξ t - π s / 2) dξ`` over ξ > 0, where ``m(ξ)``
    is the symbol at ξ times the normal. Gauss-Jacobi quadrature takes the factor ``ξ^(s-1)``.
    """
    nodes, weights = scipy.special.roots_jacobi(FREQUENCIES, 0.0, s - 1)
    frequencies = TOP_FREQUENCY / 2 * (nodes + 1)
    weights *= math.gamma(1 + s) / math.pi * (TOP_FREQUENCY / 2) ** s
    weights *= sum(c * np.exp(-((sigma * frequencies) ** 2) / 2) for c, sigma in BLURS)
    image = np.zeros(t.shape)
    near = np.flatnonzero(t < LAYER)
    for rows in np.array_split(near, 1 + len(near) // 1024):
        pairs = zip(normal[:, rows, None], spacing, strict=True)
        mu = sum((2 * np.sin(frequencies * n / 2) / (frequencies * h)) ** 2 for n, h in pairs)
        image[rows] = (mu**s * np.sin(frequencies * t[rows, None] - math.pi * s / 2)) @ weights
    return image
