"""Operators that leave a constant free, and the compatibility condition of their sources."""

import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy.ndimage

from .._base.arrays import EPS, Array, on_axis, scale_ends
from ..errors import IllPosedError
from ..inverse.plan import Plan
from ..space.domain import FREE, Domain
from ..structure.algebra import Sum
from ..structure.probes import random_function
from ..structure.restricted import Restricted

KINKS = 0.025  # noise and spikes look like kinks, so these excuse this share of |f| at most
ISOLATED = 0.01  # breaks are isolated if most fourth differences are below this share of theirs


def leaves_a_constant_free(operator: Sum) -> bool:
    """Tell whether A annihilates constants or conserves mass; then u is sought with mean zero.

    A self-adjoint operator does both or neither. A drift can do just one.
    """
    if not operator.domain.holds_constants:
        return False
    return operator.facts.annihilates_constants or any(_probe_drift(operator))


def _probe_drift(operator: Sum) -> tuple[bool, bool]:
    """Tell whether an operator with a drift has ``A 1 = 0``, and whether it has ``∫ A u = 0``."""
    domain, grid = operator.domain, operator.grid
    others = tuple((c, t) for c, t in operator.live_terms if not t.facts.annihilates_constants)
    drifts = any(t.facts.order == 2 and not t.facts.self_adjoint for _, t in others)
    if not drifts or any(FREE in ends for ends in domain.sides):
        return False, False
    rest = Sum(domain, others)
    level, rough = rest.multiply(np.ones(grid.shape)), rest.multiply(random_function(domain))
    floor = 32 * EPS * float(np.abs(rough).mean())
    leak = max(abs(domain.mean(level)), abs(domain.mean(rough)) * math.sqrt(grid.size))
    return float(np.abs(level).max()) <= floor, leak <= floor


def require_compatible(operator: Sum, source: Array, inflow: Array) -> None:
    """Require ``∫ ψ f + ∮ ψ flux = 0`` up to the grid's error, where ``A* ψ = 0``.

    The `inflow` is the flux as a source. The weight ψ is 1 unless a drift moves mass.
    """
    domain = operator.domain
    condition, allowed = "∫ f + ∮ flux = 0", 0.0
    if not (operator.facts.annihilates_constants or _probe_drift(operator)[1]):
        psi = _adjoint_null_function(operator)
        allowed = domain.mean(_curvature(psi) * (np.abs(source) + np.abs(inflow)))
        source, inflow = psi * source, psi * inflow
        condition = "∫ ψ f + ∮ ψ flux = 0 for the weight ψ with A* ψ = 0 that the drift sets"
    require_balance(domain, operator.facts.order, source, inflow, condition, allowed)


def require_balance(
    domain: Domain, order: int, source: Array, inflow: Array, condition: str, allowed: float = 0.0
) -> None:
    """Require that the mean of ``source + inflow`` is within the grid's error, or is `allowed`."""
    allowed += 1e-12 * domain.mean(np.abs(source) + np.abs(inflow))
    if not order:
        allowed += 2 * _error_from_kinks(source, domain)
    mean, periodic = domain.mean(source + inflow), [low.wraps for low, _ in domain.sides]
    for estimate in (_error_at_ends, _error_at_breaks):
        allowed += _total_error(estimate, source, inflow, periodic)
        if abs(mean) <= allowed:
            return
    raise IllPosedError(
        "no solution exists: the operator leaves a constant free, so the source and the boundary "
        f"flux must balance, {condition}, but their mean is {mean:.6g}. "
        "Subtract that from the source, or fix a side with Dirichlet()"
    )


def _adjoint_null_function(operator: Sum) -> Array:
    """Return the ψ of mean 1 with ``A* ψ = 0``, for an operator with ``A 1 = 0``."""
    star = Restricted(attrs.evolve(operator.domain, mean_zero=True), operator.terms).star
    ones = np.ones(operator.grid.shape)
    outcome = Plan(star).solve(-star.multiply(ones), 1e-11)
    if outcome.failure:
        raise IllPosedError(
            "the operator leaves a constant free, and its drift is too strong to tell whether the "
            "source is compatible; fix a side with Dirichlet(), or add a term c u with c > 0"
        )
    return ones + outcome.u


def _curvature(psi: Array) -> Array:
    """Return the size of the second differences, which is that of the grid's error in ψ."""
    total = np.zeros(psi.shape)
    for axis, n in enumerate(psi.shape):
        margin = min(2, (n - 1) // 2)  # the end rows' own error does not spread
        inner = np.clip(np.arange(n), margin, n - 1 - margin)
        total += np.abs(np.diff(psi, 2, axis)).take(inner - 1, axis)
    return total


def _total_error(
    estimate: Callable[[Array, list[bool]], float],
    source: Array,
    inflow: Array,
    periodic: list[bool],
) -> float:
    """Add up an `estimate` of the error in the trapezoid mean, over the box and its sides."""
    error = estimate(source, periodic)
    for axis in (a for a, wraps in enumerate(periodic) if not wraps):
        for end in (0, -1):
            # The edges of a face also hold the flux of the faces that meet it.
            face = inflow[on_axis(axis, end)][(slice(1, -1),) * (source.ndim - 1)]
            others = periodic[:axis] + periodic[axis + 1 :]
            error += estimate(face, others) / (2 * (source.shape[axis] - 1))
    return error


def _error_at_breaks(f: Array, periodic: list[bool]) -> float:
    """Bound the error of the trapezoid mean that comes from isolated kinks and jumps.

    On a line, either errs by at most a sixteenth of the absolute sum of its fourth differences.
    A median filter first removes spikes, since those are point sources and no error.
    """
    total = 0.0
    for axis, n in enumerate(np.shape(f)):
        fourth = np.abs(np.diff(f, 4, axis))
        if n > 4 and np.median(fourth) <= ISOLATED * fourth.max():
            mode = "wrap" if periodic[axis] else "mirror"
            calm = scipy.ndimage.median_filter(f, 5, mode=mode, axes=[axis])
            sums = np.minimum(fourth.sum(axis), np.abs(np.diff(calm, 4, axis)).sum(axis))
            total += 1.25 * _mean(sums) / (16 * (n - 1))  # with room for the smooth part's share
    return total


def _error_at_ends(f: Array, periodic: list[bool]) -> float:
    """Bound the error of the trapezoid mean by twice Euler-Maclaurin's terms ``h² f′ / 12``."""
    total = 0.0
    for axis, n in enumerate(np.shape(f)):
        if n > 2:
            lines = np.moveaxis(f, axis, 0)
            slopes = [_mean(_slope(g)) for g in (lines, lines[::-1])]
            size = abs(sum(slopes)) if periodic[axis] else sum(map(abs, slopes))
            total += size / (6 * (n - 1))
    return total


def _error_from_kinks(f: Array, domain: Domain) -> float:
    """Estimate what kinks, or the staircase along a region, add to the error of the mean.

    An integral operator maps a smooth function to one with kinks, a kernel's reach from the edge.
    """
    if domain.grid.inside is not None:
        rim = domain.grid.inside & ~scipy.ndimage.binary_erosion(domain.grid.inside)
        return min(domain.mean(np.abs(f) * rim), KINKS * domain.mean(np.abs(f)))
    bends = sum(np.abs(np.diff(f, 2, axis)).mean() for axis in range(f.ndim)) / 16
    return float(min(bends, min(KINKS, 100 / min(f.shape) ** 2) * np.abs(f).mean()))


def _slope(lines: Array) -> Array:
    """Return the gentlest of the first differences at the start, so that a spike is no slope."""
    differences = np.diff(lines[:4], axis=0)
    gentlest = np.abs(differences).argmin(axis=0, keepdims=True)
    return np.asarray(np.take_along_axis(differences, gentlest, axis=0)[0])


def _mean(f: Array) -> float:
    weights = scale_ends(np.ones(f.shape), 0.5) if min(f.shape, default=0) > 1 else None
    return float(np.average(f, weights=weights))
