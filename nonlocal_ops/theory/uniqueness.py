"""Decide whether an operator that is not proved coercive is singular."""

import math

import numpy as np

from .._base.arrays import Array, noise, outer, spread
from .._base.threads import serial_blas
from ..errors import IllPosedError
from ..inverse.dense import FACTORISABLE, factorise, singular
from ..inverse.plan import Plan
from ..structure.restricted import Restricted

TINY = 100  # unknowns up to which a factorisation is quicker than an iteration
TRIAL_TRUNCATION = 1e-7  # what a solve at the default tolerance uses, so that both share the set-up


def confirm_invertible(plan: Plan) -> bool:
    """Raise `IllPosedError` if A is singular; return false if that cannot be decided.

    A singular system can be consistent, so solving it reveals nothing. A random source is not:
    it has a component of about ``1 / √n`` that no u can match. The error is raised only
    with a witness: a function that A or A* annihilates to within rounding.
    """
    try:
        return _is_invertible(plan)
    except IllPosedError:
        _refuse_a_sawtooth(plan.A)
        raise


def _is_invertible(plan: Plan) -> bool:
    A, n = plan.A, plan.A.domain.size
    if A.facts.upper < -A.resolution:
        return True
    if not A.block and A.diagonal.exact:
        smallest = float(np.abs(A.diagonal.values()).min())
        if smallest <= A.resolution:
            raise singular(A, smallest)
        return True
    if A.exact_modal:
        if not A.exact_modal.inverse.exact:
            raise singular(A, A.resolution)
        return True
    if A.block and (rows := A.block.sizes.sum(axis=1)).all() and rows.max() > 1e3 * rows.min():
        # Equations in different units must not make a block look singular.
        return confirm_invertible(Plan(Restricted(A.domain, [(1.0, A.block.rows_times(1 / rows))])))
    if n > TINY:
        if is_clearly_invertible(plan):
            return True
        if not A.facts.order:
            _try_a_wave_packet(A)
        if _solves_a_random_source(plan):
            return True
        if n > FACTORISABLE:
            return False
    factorise(A)
    return True


@serial_blas
def is_clearly_invertible(plan: Plan) -> bool:
    """Tell whether the small system of a smooth kernel shows that A is far from singular."""
    correction = plan.corrections.galerkin(TRIAL_TRUNCATION)
    return correction is not None and correction.is_invertible()


def _solves_a_random_source(plan: Plan) -> bool:
    A = plan.A
    b, root = A.domain.enforce(noise(A.domain.shape, seed=7)), math.sqrt(A.domain.size)
    for _ in range(3):  # inverse iteration, for as long as the solution is suspiciously large
        b /= A.norm(b)
        outcome = plan.solve(b, 1e-3 / root, 1_000)
        shrinkage = _require_not_annihilated(A, outcome.u)
        if outcome.failure is not None:
            # A* annihilates what no u matches.
            _purify(plan if A.is_self_adjoint else Plan(A.star), A.defect(b, outcome.u))
            return False
        if shrinkage > 1e3 * root * A.resolution:
            break
        b = outcome.u
    return True


def _purify(plan: Plan, v: Array) -> None:
    """Remove from `v` what A does not annihilate, and raise if something is left."""
    A = plan.A
    shrinkage = _require_not_annihilated(A, v)
    for _ in range(3):
        # Below the resolution the system is no longer consistent, and solving it would spoil v.
        share = max(1e-7, 0.25 * A.resolution / shrinkage)
        v -= plan.solve(A.multiply(v), share, 200).u
        shrinkage = _require_not_annihilated(A, v)


def _require_not_annihilated(A: Restricted, v: Array) -> float:
    """Return ``‖A v‖ / ‖v‖``, or raise if that is lost in rounding."""
    shrinkage = A.norm(A.multiply(v)) / size if (size := A.norm(v)) > 1e-200 else math.inf
    if shrinkage <= A.resolution:
        raise singular(A, shrinkage)
    return shrinkage


def _refuse_a_sawtooth(A: Restricted) -> None:
    """Name the cause if a block annihilates a combination of the fields ``(-1)^j`` on a ring."""
    for axis, n in enumerate(A.grid.shape if A.block and A.facts.order else ()):
        if n % 2 and all(field.domain.sides[axis][0].wraps for field in A.fields):
            tooth = spread((-1.0) ** np.arange(n), axis, A.grid.ndim) * np.ones(A.grid.shape)
            teeth = np.multiply.outer(np.eye(len(A.fields)), tooth)
            images = [A.domain.pack(A.multiply(A.domain.enforce(u))) for u in teeth]
            if np.linalg.svd(images, compute_uv=False)[-1] <= A.resolution * A.grid.norm(tooth):
                raise IllPosedError(
                    "the system is singular, since centred differences do not see a function that "
                    f"alternates from node to node along the periodic axis {axis}; use {n + 1} "
                    "nodes on that axis, which leave no room for it"
                ) from None


def _try_a_wave_packet(A: Restricted) -> None:
    """Catch a smoothing operator, as in an equation of the first kind, by a quick oscillation."""
    lines = [(-1.0) ** np.arange(n) * np.exp(-(np.linspace(-6, 6, n) ** 2)) for n in A.grid.shape]
    _require_not_annihilated(A, A.domain.enforce(outer(lines) * np.ones(A.domain.shape)))
