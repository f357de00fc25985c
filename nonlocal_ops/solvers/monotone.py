"""The sub- and supersolution iteration."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array
from ..errors import StabilityError
from ..inverse.fairness import has_even_rows
from ..inverse.plan import Plan
from ..inverse.refinement import Outcome
from ..operators.algebra import restricted
from ..operators.base import Operator
from .base import Solver, Stopping, system_of
from .solution import Solution
from .system import LinearSystem

if TYPE_CHECKING:
    from ..problem import Problem


@attrs.frozen(slots=False)
class MonotoneSolver(Stopping, Solver):
    """Encloses the solution between the iterates of ``S(v) = (-Δ)⁻¹ (f - λ G v)``.

    With ``λ K ≥ 0`` the map S reverses order. If also ``w = S(0) ≥ 0`` and ``S(w) ≥ 0``, then
    ``0 ≤ S²(0) ≤ … ≤ u ≤ … ≤ S³(0) ≤ w``. Where one of these hypotheses fails, the solver raises
    `StabilityError`. The solution's `lower` and `upper` hold the last bracket, valid to rounding.

    Parameters
    ----------
    tol, max_iter, strict, callback, progress
        As for `AutomaticSolver`.
    """

    def solve(self, problem: "Problem", initial: ArrayLike | None = None) -> Solution:
        """Return the midpoint of the first bracket that meets the tolerance."""
        if initial is not None:
            raise ValueError("initial must be None: the bracket always starts from 0 and w")
        system = system_of(problem)
        A, failure, previous = system.A, None, np.inf
        with self._monitor(system.reference) as monitor:
            for lower, upper in _brackets(problem):
                middle, width = (lower + upper) / 2, A.norm(upper - lower)
                monitor.record(size := A.norm(A.defect(system.rhs, middle)))
                at_floor = width >= previous and size <= A.rounding(middle)
                # Beside a few huge rows a small residual proves nothing, but a narrow bracket does.
                trusted = width <= self.tol * A.norm(middle) or has_even_rows(A, middle)
                if (size <= self.tol * system.reference and trusted) or at_floor:
                    break
                if width >= previous or not monitor.remaining:
                    failure = "the bracket holds but has not closed; raise max_iter, or lower lam"
                    break
                previous = width
        bounds = {"lower": system.whole(lower), "upper": system.whole(upper)}
        outcome = Outcome(middle, size, failure, method="the monotone iteration")
        return self._conclude(problem, system, outcome, monitor.history, self.strict, **bounds)

    def brackets(self, problem: "Problem") -> Iterator[tuple[Array, Array]]:
        """Yield the nested pairs (lower, upper) without end, beginning with (0, w)."""
        system = system_of(problem)
        for lower, upper in _brackets(problem):
            yield system.whole(lower.copy()), system.whole(upper.copy())


def _brackets(problem: "Problem") -> Iterator[tuple[Array, Array]]:
    system = system_of(problem)
    local = system.with_operator(problem.local_operator)
    _require_order_reversing(local, problem.nonlocal_term)
    plan = Plan(local.A)

    def S(v: Array) -> Array:
        """Return ``v + (-Δ)⁻¹ (f - A v)``: the same map, in the form that rounds least."""
        outcome = plan.solve(system.A.defect(system.rhs, v), 1e-11, fairly=True)
        if outcome.failure is not None:
            raise _no_bracket(f"the local operator could not be inverted ({outcome.failure})")
        return v + outcome.u

    lower = np.zeros(system.A.domain.shape)
    upper = S(lower)
    slack = 1e-11 * np.abs(upper).max()
    if upper.min() < -slack:
        raise _no_bracket(f"w falls to {upper.min():.3g}, so 0 is not below it (is f ≥ 0?)")
    raised = S(upper)
    if raised.min() < -slack:
        raise _no_bracket(
            f"S(w) falls to {raised.min():.3g}, so [0, w] is not invariant (lower lam)"
        )
    upper = np.maximum(upper, 0.0)
    while True:
        yield lower, upper
        lower = np.clip(raised, lower, upper)  # rounding must not break the nesting
        upper = np.clip(S(lower), lower, upper)
        raised = S(upper)


def _require_order_reversing(local: LinearSystem, nonlocal_term: Operator | None) -> None:
    inverse_positive = local.A.facts.off_diagonal in (0, -1) and local.coercivity is not None
    if not inverse_positive or local.A.domain.mean_zero:
        raise _no_bracket("the local operator is not known to obey the maximum principle")
    if (
        nonlocal_term is not None
        and not restricted(nonlocal_term, local.A.domain).facts.nonnegative
    ):
        raise _no_bracket("lam, the kernel or the padding takes negative values")


def _no_bracket(reason: str) -> StabilityError:
    return StabilityError(f"no bracket can be established: {reason}; let solve() choose a solver")
