"""The one residual loop: it drives a list of methods until the true residual meets its target."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from .._base.arrays import Array
from ..structure.restricted import Restricted
from .monitor import Breakdown, Monitor, NotApplicable

Method = Callable[[Restricted, Array, float, Monitor], Array]
"""Returns a new x with ``‖b - A x‖`` near the target, by its own estimate."""


@attrs.frozen(eq=False)
class Outcome:
    """The best iterate, its true residual norm, and why that is too large, if it is."""

    u: Array
    residual: float
    failure: str | None = None
    at_floor: bool = False


def refine(
    A: Restricted,
    b: Array,
    target: float,
    methods: Sequence[Method],
    monitor: Monitor,
    u: Array | None = None,
) -> Outcome:
    """Correct `u` by each method in turn, for as long as that halves the recomputed residual."""
    defect = b if u is None else A.defect(b, u)
    size = A.norm(defect)
    monitor.record(size)
    failure = None
    for method in methods:
        while size > target and monitor.remaining:
            try:
                candidate, failure = _correction(method, A, defect, size, target, monitor), None
            except NotApplicable:
                break
            except Breakdown as error:
                candidate, failure = error.partial, str(error)
            before = size
            if candidate is not None:
                if u is not None:
                    candidate += u
                remainder = A.defect(b, candidate)
                after = A.norm(remainder)
                last_word = method is methods[-1] and (failure or not monitor.remaining)
                if after < size or (last_word and math.isfinite(after)):
                    u, defect, size = candidate, remainder, after
                del candidate, remainder
            monitor.amend(size)
            if size <= 0.5 * before and not failure:
                continue
            if u is not None and target < size <= min(A.rounding(u), 0.01 * A.norm(b)):
                return Outcome(u, size, at_floor=True)
            failure = failure or "the residual stopped falling"
            break
    if size <= target:
        failure = None
    elif not monitor.remaining:
        failure = f"it used all of max_iter={monitor.max_iter}; raise max_iter or loosen tol"
    elif failure is None:
        failure = "no method applies"
    return Outcome(np.zeros_like(b) if u is None else u, size, failure)


def _correction(
    method: Method, A: Restricted, defect: Array, size: float, target: float, monitor: Monitor
) -> Array:
    """Run a method, on data scaled by a power of two if their squares would leave the range."""
    goal = max(0.8 * target, 1e-14 * size)
    if 1e-40 < size < 1e40:
        return method(A, defect, goal, monitor)
    exponent = math.frexp(size)[1] - 1
    try:
        with monitor.in_units_of(math.ldexp(1.0, exponent)):
            x = method(A, np.ldexp(defect, -exponent), math.ldexp(goal, -exponent), monitor)
    except Breakdown as error:
        raise Breakdown(str(error)) from None
    if math.frexp(np.abs(x).max())[1] + exponent + max(math.frexp(A.scale)[1], 0) > 1020:
        raise Breakdown("the solution overflows double precision; scale the source down")
    return np.ldexp(x, exponent)
