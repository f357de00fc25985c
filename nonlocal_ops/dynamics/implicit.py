"""The linear solve of an implicit step, which stays accurate in the tails of the state.

A fast transform spreads its rounding error over the whole box. Ahead of a front, where u = 0 is
unstable, that error would grow into a population that is not there. Setting all small values to
zero would slow the front instead, and erase a small seed. So the solve is repeated for the residual
in the tails alone, which gains up to 14 digits each time, and only what lies deeper is cut off.
In 1-D, elimination is accurate in the tails at once.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import Array
from .._base.linear import eig
from ..inverse.monitor import Monitor, NotApplicable
from ..inverse.plan import Plan, by_division
from ..structure.probes import random_function
from ..structure.restricted import Restricted
from .fields import Fields
from .growth import TAIL, hessenberg
from .reaction import Unsolved

ROUNDING = 1e-14  # bounds the error of a fast solve at any node, as a share of the largest value
MARGIN = 1e9  # a value is recomputed if it is within this factor of the error
SHARES = 1e-11, 1e-2  # the least and the most of its residual that an iterative solve leaves


class FieldSolver:
    """Solves ``(A + shift) v = b`` for a field or a block, and keeps its work for each shift."""

    def __init__(self, A: Restricted) -> None:
        self.A, self._shift, self._plan = A, math.nan, Plan(A)

    def __call__(
        self,
        shift: float,
        b: Array,
        guess: Array,
        allowed: float,
        cutoff: Callable[[Array], Array | float] | None,
    ) -> Array:
        """Return v, to within `allowed` in norm, or raise `Unsolved`.

        If `cutoff` is given and v has tails, they are accurate down to ``cutoff(|v|)``, and
        zero below that.
        """
        if shift != self._shift:
            self._shift, self._plan = shift, Plan(self.A.shifted(shift))
        plan, M, exact = self._plan, self._plan.A, self.A.diagonal.exact
        if (not exact or (cutoff and _has_tails(M, np.abs(guess)))) and plan.banded:
            v, error = guess + plan.banded(M.defect(b, guess)), 0.0
        elif exact:
            v, error = _solve(plan, shift, b, 0.0)
        else:
            x, error = _solve(plan, shift, M.defect(b, guess), allowed)
            v = guess + x
        if cutoff is None or not _has_tails(M, size := np.abs(v)):
            return v
        cuts = cutoff(size)
        cut = float(np.min(cuts))
        while error > cut and _least(M, size) < MARGIN * error:
            residual, before = M.defect(b, v) * (size < MARGIN * error), error
            x, error = _solve(plan, shift, residual, 0.1 * cut * math.sqrt(M.grid.cell_volume))
            v += x
            size = np.abs(v)
            if error > 1e-3 * before:
                break
        v[size < np.maximum(cuts, error)] = 0.0
        return v


class ImplicitSolver:
    """The same for all fields."""

    def __init__(self, fields: Fields) -> None:
        parts = [fields.linked] if fields.linked else fields.operators
        self.fields, self._solvers = fields, [FieldSolver(A) for A in parts]

    def __call__(
        self,
        shift: float,
        b: Array,
        guess: Array,
        allowed: Array,
        cutoff: Callable[[int, float], float] | None = None,
    ) -> Array:
        """Return v, and spoil `b`. The `cutoff` takes the number of the field first."""

        def of_field(i: int, size: Array) -> float:
            return cutoff(i, peak) if cutoff and (peak := float(size.max())) else math.inf

        def of_all(sizes: Array) -> Array:
            return self.fields.per_field(np.array([of_field(*pair) for pair in enumerate(sizes)]))

        if self.fields.linked:
            least = float(allowed.min(where=allowed > 0, initial=allowed.max()))
            return self._solvers[0](shift, b, guess, least, cutoff and of_all)
        for i, solve in enumerate(self._solvers):
            its_cutoff = cutoff and functools.partial(of_field, i)
            b[i] = solve(shift, b[i], guess[i], allowed[i], its_cutoff)
        return b

    def roughly(self, shift: float, b: Array) -> Array:
        """Return ``(A + shift)⁻¹ b`` to two or three digits."""
        return self(shift, b.copy(), 0 * b, 3e-3 * self.fields.norms(b) / shift)


def least_damping(fields: Fields, duration: float) -> Array:
    """Return the rate at which A damps each field's slowest mode; it is negative if that grows."""
    if fields.linked:
        return np.full(len(fields.operators), _least_damping(fields.linked, duration))
    return np.array([_least_damping(A, duration) for A in fields.operators])


def _least_damping(A: Restricted, duration: float) -> float:
    lower = A.facts.lower
    if A.diagonal.exact:
        return A.diagonal.extent()[0]
    if lower * duration >= -1:
        return lower
    # A negative bound may be far too low, so find the largest eigenvalue of (A + shift)⁻¹.
    guess = A.modal.least_real_part if A.modal else A.diagonal.extent()[0]
    far_from_normal = A.modal or A.domain.has_integrals
    shift = 2 * abs(guess) + 1 / duration if far_from_normal or math.isinf(lower) else -1.5 * lower
    plan = Plan(A.shifted(shift))
    H, leak = hessenberg(lambda w: plan.solve(w, 1e-4).u, random_function(A.domain))
    values, vectors = eig(H)
    if not far_from_normal:
        return float(min(((1 / z).real - shift for z in values if z), default=0.0))
    # Then a value counts only if its error leaves no doubt of the growth.
    growing = values[np.abs(2 * shift * values - 1) > 1 + 20 * shift * leak * np.abs(vectors[-1])]
    return float(min([guess, 0.0, *((1 / growing).real - shift)]))


def _has_tails(M: Restricted, size: Array) -> bool:
    return _least(M, size) < TAIL * float(size.max()) < math.inf


def _least(M: Restricted, size: Array) -> float:
    return float(size.min(where=M.domain.unknown, initial=math.inf))


def _solve(plan: Plan, shift: float, b: Array, allowed: float) -> tuple[Array, float]:
    """Return ``M⁻¹ b``, and a bound on its error at any node."""
    M = plan.A
    if division := by_division(plan, 0.0):
        try:
            x, error = division.solve(b, 0.0, Monitor(1)), 0.0
        except NotApplicable:
            raise Unsolved from None
    else:
        share = float(np.clip(allowed * shift / (M.norm(b) or 1.0), *SHARES))
        outcome = plan.solve(b, share, 300)
        if outcome.failure:
            raise Unsolved
        x, error = outcome.u, outcome.residual / (shift * math.sqrt(M.grid.cell_volume))
    return x, max(error, ROUNDING * max(x.max(), -x.min()))
