"""Integrals over the distance from the origin, where the integrand may be singular."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import Array
from .sampling import Density
from .windows import geometric_rest

Profile = Callable[[Array], Array]

BISECTIONS = 44  # of an interval; they locate a jump to rounding
OCTAVES = 100  # so near the origin, or so far from it, a kernel is taken to follow a power law
BLOW_UP = 0.02  # the least exponent that counts as a singularity; a logarithm shows about 0.025


def ray_integrals(
    kernel: Density, directions: Array, starts: Array, widths: Array, powers: Sequence[int]
) -> Array:
    """Return ``∫ kernel(r e) r^power dr`` over intervals, for the columns e of `directions`.

    The result has one axis each for the powers, the rays and the intervals. Each ray is bisected
    on its own, since a kernel may jump at a different distance in each direction.
    """

    def panels(ray: NDArray[np.intp], low: Array, width: Array) -> Array:
        r = low[:, None] + width[:, None] * _LOBATTO[0]
        values = kernel([r * e[ray, None] for e in directions]) * width[:, None]
        return np.array([(values * r**power) @ _LOBATTO[1] for power in powers])

    rays = directions.shape[1]
    place, low, width = np.arange(rays * len(starts)), np.tile(starts, rays), np.tile(widths, rays)
    whole = panels(place // len(starts), low, width)
    total = whole.copy()
    tolerance = 1e-14 * np.abs(whole[-1]).sum() / rays
    for _ in range(BISECTIONS):
        place, low, width = (
            np.tile(place, 2),
            np.append(low, low + width / 2),
            np.tile(width / 2, 2),
        )
        halves = panels(place // len(starts), low, width)
        change = halves.reshape(len(powers), 2, -1).sum(axis=1) - whole
        np.add.at(total.T, place[: change.shape[1]], change.T)
        worst = np.argsort(-np.abs(change[-1]))[: max(2048, 4 * rays)]
        worst = worst[np.abs(change[-1, worst]) > tolerance]
        if not len(worst):
            break
        kept = np.append(worst, worst + change.shape[1])
        place, low, width, whole = place[kept], low[kept], width[kept], halves[:, kept]
    return total.reshape(len(powers), rays, -1)


def sum_of_octaves(terms: Array, sizes: Array) -> float:
    """Return the sum of a series that ends like a geometric one, or NaN if it diverges.

    Each term is a sum of parts, whose absolute values add up to its size. So it may be noise.
    """
    if not np.isfinite(sizes).all():
        return math.nan
    terms = np.where(np.abs(terms) > 1e-13 * sizes, terms, 0.0)
    clear = np.flatnonzero(np.abs(terms) > 1e-8 * sizes)
    count = int(clear[-1]) + 1 if len(clear) else 0
    size = np.abs(terms).sum()
    if count < len(terms):  # if it sinks into the noise as a power law, it goes on as one
        first, second, third = terms[count - 2 : count + 1] if count > 3 else (0, 1, 0)
        if abs(first * third - second**2) > 1e-2 * second**2:
            return float(terms.sum())
        late = terms[:count].sum() + geometric_rest(first, second)
        return float(late) if math.isfinite(late) else math.nan
    if np.abs(terms[-8:]).max() <= 1e-16 * size:
        return float(terms.sum())
    # Two estimates of what is left out agree for a power law, but not for 1 / (r log r).
    early, late = (
        float(terms[:n].sum() + geometric_rest(terms[n - 2], terms[n - 1]))
        for n in (count // 2, count)
    )
    return late if abs(early - late) <= 1e-3 * size else math.nan


def _lobatto(points: int) -> tuple[Array, Array]:
    """Return Lobatto's rule on (0, 1). It has nodes at the ends, so no jump can hide there."""
    last = np.polynomial.Legendre.basis(points - 1)
    nodes = np.concatenate([[-1], last.deriv().roots().real, [1]])
    weights = 1 / (points * (points - 1) * last(nodes) ** 2)
    return np.clip((nodes + 1) / 2, 1e-14, 1 - 1e-14), weights


_LOBATTO = _lobatto(9)


def exponent_at_origin(profile: Profile, step: float) -> float:
    """Return the p for which the profile grows like ``r^-p``, far below the distance `step`."""
    with np.errstate(all="ignore"):
        outer, inner = np.abs(profile(step * np.array([2.0**-40, 2.0**-60])))
        return float(np.log2(inner / outer) / 20) if outer else 0.0


def edge_of_support(profile: Profile, radius: float) -> float | None:
    """Return the distance, below `radius`, from which on the profile is exactly zero."""
    low, high = 0.0, radius
    for count in (1025, *[65] * 8):  # together they gain all digits
        r = np.linspace(low, high, count)
        alive = np.flatnonzero(profile(r[1:]))
        last = alive[-1] + 1 if len(alive) else 0
        if last == len(r) - 1:
            return None
        low, high = r[last], r[last + 1]
    return high
