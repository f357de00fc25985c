"""The one residual loop: it corrects an iterate until the true residual meets its target."""

import math
from collections.abc import Callable, Iterable

import attrs
import numpy as np

from .._base.arrays import Array, Map
from ..structure.restricted import Restricted
from .monitor import Breakdown, Monitor, NotApplicable


@attrs.frozen(eq=False)
class Inverse:
    """A way to solve ``A x = b``, with its set-up done.

    ``solve(b, target, monitor)`` returns a new x with ``‖b - A x‖`` near the target, by its own
    estimate. If a `final` inverse fails, its last iterate is returned even if it is not the best.
    """

    name: str
    solve: Callable[[Array, float, Monitor], Array]
    final: bool = False

    @classmethod
    def direct(cls, name: str, substitute: Map) -> "Inverse":
        """Return the inverse that is exact up to rounding, and counts as one iteration."""

        def solve(b: Array, target: float, monitor: Monitor) -> Array:
            x = substitute(b)
            monitor.record(0.0)
            return x

        return cls(name, solve)

    def on_trial(self, steps: int, share: float, A: Restricted) -> "Inverse":
        """Return the same, which gives up unless these `steps` leave this `share` of a residual."""

        def solve(b: Array, target: float, monitor: Monitor) -> Array:
            with monitor.at_most(steps):
                x = self.solve(b, target, monitor)
            if monitor.residual > max(target, share * A.norm(b)):
                raise Breakdown("the iteration is too slow", x)
            return x

        return Inverse(self.name, solve)


Offers = Callable[[float], Iterable[Inverse]]
"""Gives the inverses that can reduce a residual by some factor, the quickest first."""


@attrs.frozen(eq=False)
class Outcome:
    """The best iterate, its true residual norm, and why that is too large, if it is."""

    u: Array
    residual: float
    failure: str | None = None
    at_floor: bool = False
    method: str = ""  # the inverses that contributed to it
    unfit: frozenset[str] = frozenset()  # those that broke down
    hidden: float = 0.0  # a relative residual that huge rows hide, and that could not be removed


def refine(
    A: Restricted,
    b: Array,
    target: float,
    offers: Offers,
    monitor: Monitor,
    u: Array | None = None,
) -> Outcome:
    """Correct `u` by each inverse in turn, for as long as that halves the recomputed residual."""
    defect = b if u is None else A.defect(b, u)
    size = A.norm(defect)
    if not monitor.history:
        monitor.record(size)
    failure, used, spent, unfit = None, list[str](), set[str](), set[str]()
    while size > target and monitor.remaining:
        goal = max(0.8 * target, 1e-14 * size)
        inverse = next((i for i in offers(goal / size) if i.name not in spent), None)
        if inverse is None:
            break
        candidate: Array | None
        try:
            candidate, failure = _correction(inverse, A, defect, size, goal, monitor), None
        except NotApplicable:
            spent.add(inverse.name)
            continue
        except Breakdown as error:
            candidate, failure = error.partial, str(error)
            unfit.add(inverse.name)
        before = size
        if candidate is not None:
            if u is not None:
                candidate += u
            after, remainder = A.check(b, candidate, target)
            last_word = inverse.final and (failure or not monitor.remaining)
            if after < size or (last_word and math.isfinite(after)):
                u, defect, size = candidate, defect if remainder is None else remainder, after
                used += [inverse.name] * (inverse.name not in used)
            del candidate, remainder
        monitor.amend(size)
        if size <= 0.5 * before and not failure:
            continue
        if u is not None and target < size <= min(A.rounding(u), 0.01 * A.norm(b)):
            return Outcome(u, size, at_floor=True, method=", then ".join(used))
        failure = failure or "the residual stopped falling"
        spent.add(inverse.name)
    if size <= target:
        failure = None
    elif not monitor.remaining:
        failure = f"it used all of max_iter={monitor.max_iter}; raise max_iter or loosen tol"
    elif failure is None:
        failure = "no method applies"
    u = np.zeros_like(b) if u is None else u
    return Outcome(u, size, failure, method=", then ".join(used), unfit=frozenset(unfit))


def _correction(
    inverse: Inverse, A: Restricted, defect: Array, size: float, goal: float, monitor: Monitor
) -> Array:
    """Run an inverse, on data scaled by a power of two if their squares would leave the range."""
    if 1e-40 < size < 1e40:
        return inverse.solve(defect, goal, monitor)
    exponent = math.frexp(size)[1] - 1
    try:
        with monitor.in_units_of(math.ldexp(1.0, exponent)):
            x = inverse.solve(np.ldexp(defect, -exponent), math.ldexp(goal, -exponent), monitor)
    except Breakdown as error:
        raise Breakdown(str(error)) from None
    if math.frexp(np.abs(x).max())[1] + exponent + max(math.frexp(A.scale)[1], 0) > 1020:
        raise Breakdown("the solution overflows double precision; scale the source down")
    return np.ldexp(x, exponent)
