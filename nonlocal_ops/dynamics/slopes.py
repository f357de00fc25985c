"""Central differences of a reaction, with a step that suits each field."""

import contextlib
import math

import numpy as np

from .._base.arrays import GOLDEN, Array
from .fields import Fields
from .reaction import NotFinite, Reaction, peaks

SMOOTH = 1e-9  # two differences that agree to this share have found the derivative


def difference(reaction: Reaction, v: Array, w: Array, steps: Array) -> Array:
    """Return ``R′(u) w`` to second order, moving no field by more than its entry of `steps`."""
    h = 1 / ((peaks(w) / steps).max() or 1.0)
    with contextlib.suppress(NotFinite):
        return np.asarray((reaction(v + h * w) - reaction(v - h * w)) / (2 * h))
    up, down = h * np.maximum(w, 0), h * np.maximum(-w, 0)  # for a reaction such as u**1.5
    once, twice = (reaction(v + k * up) - reaction(v + k * down) for k in (1, 2))
    return np.asarray((4 * once - twice) / (2 * h))


def probe(shape: tuple[int, ...]) -> Array:
    """Return positive noise, which moves every node and suits a reaction that needs u ≥ 0."""
    return np.random.default_rng(0).uniform(1, 3, shape)


def in_field(fields: Fields, j: int, values: Array | float) -> Array:
    """Return the state that has these `values` in field j, and zero in the others."""
    w = np.zeros(fields.shape)
    w[j] = values
    return fields.enforce(w)


def _best_step(reaction: Reaction, v: Array, j: int, size: float) -> tuple[float, float, float]:
    """Return the step that suits `difference` in field j, and its relative and absolute errors.

    The field's `size` is only a first guess: u may be zero, or large beside what it changes.
    """
    w = in_field(reaction.fields, j, probe(v.shape)[j])

    def slope(h: float) -> Array:
        with contextlib.suppress(NotFinite):
            return difference(reaction, v, w, np.full(len(v), h))
        return np.full(v.shape, np.nan)

    if size < 1e-12:
        # The field may be the rounding error of zero, which sin(u + π) does not feel. The slope
        # then jumps as the step grows, where a reaction on a small scale would bend gradually.
        first = slope(1e-5 * size)
        gaps = (np.abs(slope(h) - first).max() for h in size * 10.0 ** np.arange(-4, 8))
        scale = np.abs(first).max()
        size = 1.0 if next((x for x in gaps if x > 1e-9 * scale), 0) > 1e-5 * scale else size
    # The error has a valley between rounding and truncation. The search must not leave it: with a
    # huge step a term such as sin(u) drops out, and the two differences agree on a wrong slope.
    best, least, walls = (1e-5 * size, 0.0, 0.0), math.inf, set[bool]()
    for power in sorted(range(-24, 17), key=abs):
        if True in walls and (power > 0) in walls:
            continue
        a, b = slope(h := 1e-5 * size * 10.0**power), slope(GOLDEN * h)
        gap, scale = float(np.abs(a - b).max()), float(np.abs(a).max())
        found = h, gap / (scale or 1.0), float(np.abs(a - b)[j].max())
        if scale > 0 and gap <= SMOOTH * scale:
            return found
        if scale > 0 and gap < least and (power <= 0 or gap < 1e-3 * scale):
            best, least = found, gap
        elif gap > 30 * least or (scale == 0 and power > 1):
            walls.add(power > 0)
        elif math.isnan(gap) and least == math.inf:
            best = min(best, (1e-8 * h, 0.0, 0.0))
    return best


def best_steps(reaction: Reaction, v: Array, sizes: Array) -> tuple[Array, float, float]:
    """Return each field's step for `difference`, and the largest relative and absolute errors."""
    steps, *errors = np.transpose([_best_step(reaction, v, j, x) for j, x in enumerate(sizes)])
    return steps, float(errors[0].max()), float(errors[1].max())
