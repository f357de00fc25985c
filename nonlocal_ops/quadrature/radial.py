"""Integrals over the distance from the origin, where the integrand may be singular."""

import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import Array
from .windows import geometric_rest

Profile = Callable[[Array], Array]

OCTAVES = 100  # so near the origin, or so far from it, a kernel is taken to follow a power law
BLOW_UP = 0.02  # the least exponent that counts as a singularity; a logarithm shows about 0.025
SPHERE = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # the area of the unit sphere


def radial_integral(
    profile: Profile, power: float, radius: float, *, beyond: bool = False
) -> float:
    """Return ``∫ profile(r) r^power dr`` up to `radius`, or `beyond` it; NaN if it diverges."""
    from scipy.integrate import quad_vec  # slow to import, and rarely needed

    starts = radius * 2.0 ** (np.arange(OCTAVES) if beyond else -1 - np.arange(OCTAVES))

    def on_each_octave(s: float) -> Array:
        r = starts * s
        return np.asarray(profile(r) * r**power * starts)

    with np.errstate(all="ignore"):
        if not np.isfinite(on_each_octave(1.5)).all():
            return math.nan
        octaves = quad_vec(on_each_octave, 1, 2, epsrel=1e-13, norm="max", limit=100)[0]
        # Two estimates of what is left out agree for a power law, but not for 1 / (r log r).
        early, late = (
            octaves[:n].sum() + geometric_rest(octaves[n - 2], octaves[n - 1])
            for n in (OCTAVES // 2, OCTAVES)
        )
        size = np.abs(octaves).sum()
        if np.abs(octaves[-8:]).max() <= 1e-16 * size:
            return float(octaves.sum())
        return float(late) if abs(early - late) <= 1e-3 * size else math.nan


def exponent_at_origin(profile: Profile, step: float) -> float:
    """Return the p for which the profile grows like ``r^-p``, far below the distance `step`."""
    with np.errstate(all="ignore"):
        outer, inner = np.abs(profile(step * np.array([2.0**-40, 2.0**-60])))
        return float(np.log2(inner / outer) / 20) if outer else 0.0


def edge_of_support(profile: Profile, radius: float) -> float | None:
    """Return the distance, below `radius`, from which on the profile is exactly zero."""
    low, high = 0.0, radius
    for _ in range(6):  # each pass gains three digits
        r = np.linspace(low, high, 1025)
        alive = np.flatnonzero(profile(r[1:]))
        last = alive[-1] + 1 if len(alive) else 0
        if last == len(r) - 1:
            return None
        low, high = r[last], r[last + 1]
    return high
