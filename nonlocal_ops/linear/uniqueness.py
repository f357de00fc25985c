"""Decide whether an operator that is not proved coercive is singular."""

import math

import numpy as np

from .._base.arrays import noise, outer
from .methods import SMALL, automatic, factorise, singular
from .monitor import Monitor
from .refinement import refine
from .restricted import Restricted

TINY = 100  # unknowns up to which a factorisation is quicker than an iteration


def confirm_invertible(A: Restricted) -> bool:
    """Raise `IllPosedError` if A is singular; return false if that cannot be decided.

    A singular system can be consistent, so solving it reveals nothing. A random source is not:
    it has a component of about ``1 / √n`` that no u can match, and the attempt to match it
    produces a function that A annihilates.
    """
    n = A.domain.size
    if A.structure.upper < -A.resolution:
        return True
    if A.symbol.exact:
        smallest = float(np.abs(A.symbol.values()).min())
        if smallest <= A.resolution:
            raise singular(A, smallest)
        return True
    if n > TINY:
        if not any(term.is_differential for _, term in A.operator.terms()):
            _try_a_wave_packet(A)
        b, solved = A.domain.enforce(noise(A.grid.shape, seed=7)), False
        for _ in range(3):  # inverse iteration, for as long as the solution is suspiciously large
            b /= A.grid.norm(b)
            outcome = refine(A, b, 1e-3 / math.sqrt(n), automatic(A), Monitor(1_000))
            b, solved = outcome.u, outcome.failure is None
            if not (size := A.grid.norm(b)):
                break
            shrinkage = A.grid.norm(A(b)) / size
            if shrinkage <= A.resolution:
                raise singular(A, shrinkage)
            if shrinkage > 1e3 * math.sqrt(n) * A.resolution:
                break
        if solved or n > SMALL:
            return solved
    factorise(A)
    return True


def _try_a_wave_packet(A: Restricted) -> None:
    """Catch a smoothing operator, as in an equation of the first kind, by a quick oscillation."""
    lines = [(-1.0) ** np.arange(n) * np.exp(-(np.linspace(-6, 6, n) ** 2)) for n in A.grid.shape]
    v = A.domain.enforce(outer(lines))
    if (size := A.grid.norm(v)) and (shrinkage := A.grid.norm(A(v)) / size) <= A.resolution:
        raise singular(A, shrinkage)
