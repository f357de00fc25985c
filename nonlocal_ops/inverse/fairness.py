"""Judges each row of an equation on its own scale.

A few huge rows, from a large Robin coefficient or a penalty term, can hold nearly all of ``‖b‖``.
A residual that is small beside ``‖b‖`` then says nothing of the other rows. So the equation is
also judged with its huge rows scaled down to the size of the others.
"""

import functools
import math
from collections.abc import Iterator

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import EPS, Array, noise, outer
from ..structure.algebra import Sum
from ..structure.base import Structure
from ..structure.fractional import Fractional
from ..structure.functions import Spectral
from ..structure.integrals import Convolved
from ..structure.local import Banded, Pointwise, Scalar, SecondDifferences
from ..structure.restricted import Restricted
from .monitor import Monitor
from .refinement import Offers, Outcome, refine

CONTRAST = 100.0  # rows whose sizes differ by less than this factor count as alike
SLACK = 10.0  # the scaled residual may exceed its tolerance by this factor
ROUNDS = 4


def refine_fairly(
    A: Restricted,
    b: Array,
    target: float,
    offers: Offers,
    monitor: Monitor,
    u: Array | None = None,
) -> Outcome:
    """Do what `refine` does, and go on until the scaled equation meets the same tolerance."""
    outcome = refine(A, b, target, offers, monitor, u)
    if outcome.failure or not outcome.residual or has_even_rows(A, outcome.u):
        return outcome
    for rounds_left in range(ROUNDS, -1, -1):
        weights, rounding = row_weights(A, outcome.u)
        if not (load := A.norm(weights * b)):
            break
        goal = target * load / A.norm(b)
        allowed = max(SLACK * goal, rounding)
        if outcome.residual <= allowed:
            break
        if (size := A.norm(weights * A.defect(b, outcome.u))) <= allowed:
            break
        better = _corrected(A, b, outcome, goal, offers, monitor) if rounds_left else outcome
        if better is outcome:
            return attrs.evolve(outcome, hidden=size / load)
        outcome = better
    return outcome


def warn_if_hidden(outcome: Outcome, tol: float = 0.0) -> None:
    """Warn of a residual that is small only beside the huge rows."""
    if outcome.hidden > SLACK * tol:
        checks.warn(
            "some rows of the equation are far larger than the others, and hide their residual of "
            f"{outcome.hidden:.1e}, so u may be inaccurate. Raise max_iter, use Dirichlet for a "
            "very large Robin coefficient, or scale the equations so that their rows are alike"
        )


def _corrected(
    A: Restricted, b: Array, outcome: Outcome, goal: float, offers: Offers, monitor: Monitor
) -> Outcome:
    """Solve for the error. Unlike u it is tiny in the huge rows, so they no longer hide others."""
    step = refine(A, A.defect(b, outcome.u), goal, offers, monitor)
    if step.residual < outcome.residual / 2:
        u = outcome.u + step.u
        outcome = attrs.evolve(outcome, u=u, residual=A.norm(A.defect(b, u)))
    monitor.amend(outcome.residual)
    return outcome


def has_even_rows(A: Restricted, u: Array) -> bool:
    """Tell whether the structure shows that no row is huge, on fields as large as those of `u`."""
    if not A.in_memory:  # only the fast solves run on Dask arrays, and they refuse huge rows
        return True
    if not A.block:
        return A.facts.norm <= CONTRAST * _least_row(A) or A.diagonal.exact
    heights = np.array([max(field.max(), -field.min()) for field in u])
    least = heights * [_least_row(field) for field in A.fields]
    return bool((A.block.sizes @ heights).max() <= CONTRAST * least.min())


def _least_row(A: Structure) -> float:
    """Return the size of what every row holds, as far as the forms of the terms tell."""
    match A.equivalent:
        case Sum(live_terms=terms):
            return sum(abs(c) * _least_row(term) for c, term in terms if c)
        case SecondDifferences(axes=axes):
            return -2 * sum(axis.centre for axis in axes)
        case Banded(matrix=matrix):
            return float(functools.reduce(np.maximum, map(np.abs, matrix.weights.values())).min())
        case Pointwise(values=values):
            return float(np.abs(values).min())
        case Fractional(s=s):
            return float(sum(h**-2 for h in A.grid.spacing) ** s)
        case Scalar() | Convolved() | Spectral() if math.isfinite(A.facts.norm):
            return A.facts.norm
    return 0.0


def evened(A: Restricted) -> tuple[Array, float]:
    """Return `row_weights` for fields of one size, and the rounding error for each unit of ‖u‖."""
    ones = np.ones(A.domain.shape)
    weights, rounding = (ones, math.inf) if has_even_rows(A, ones) else row_weights(A, ones)
    return weights, min(rounding, A.rounding(ones)) / A.norm(ones)


def row_weights(A: Restricted, u: Array) -> tuple[Array, float]:
    """Return factors of at most 1 that even out the rows, and the rounding error after them.

    A row's size is that of its image of functions as large as `u`, field by field.
    """
    heights = np.abs(u).max(axis=tuple(range(-A.grid.ndim, 0)), keepdims=True)
    heights = np.maximum(heights, 1e-12 * heights.max() or 1.0)
    sizes = heights * np.reshape([_least_row(field) for field in A.fields or [A]], heights.shape)
    for probe in _probes(u.shape, A.grid.ndim):
        probe *= heights
        sizes = np.maximum(sizes, np.abs(A.multiply(A.domain.enforce(probe))))
    least = sizes.min(initial=sizes.max(), where=A.domain.unknown & (sizes > 0))
    weights = least / np.where(sizes > CONTRAST * least, sizes, least)
    return weights, 64 * EPS * A.norm(weights * sizes * A.domain.unknown)


def _probes(shape: tuple[int, ...], ndim: int) -> Iterator[Array]:
    """Yield a constant, a zigzag and noise, one at a time to spare the memory."""
    yield np.ones(shape)
    yield np.ones(shape) * outer([np.resize([1.0, -1.0], n) for n in shape[-ndim:]])
    for seed in range(2):  # random signs would cancel exactly in some rows, and hide their size
        yield np.tanh(3 * noise(shape, seed))
