"""The abstract solver, and the loop that the built-in ones share."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.objects import plain_repr
from ..errors import ConvergenceError, IllPosedError
from ..inverse.fairness import refine_fairly, warn_if_hidden
from ..inverse.monitor import Monitor
from ..inverse.plan import Plan
from ..inverse.refinement import Offers, Outcome
from .progress import progress_bar
from .solution import Solution
from .system import LinearSystem

if TYPE_CHECKING:
    from ..problem import Problem


class Solver(ABC):
    """A method for ``A u = f``.

    A subclass writes `solve`. It can work from ``problem.operator`` and ``problem.defect(u)``,
    and hand its last iterate to `finish`, which checks it.
    """

    @abstractmethod
    def solve(self, problem: "Problem", initial: ArrayLike | None = None) -> Solution:
        """Return the solution of `problem`, starting from the grid-shaped array `initial`."""

    def finish(
        self,
        problem: "Problem",
        u: ArrayLike,
        history: Sequence[float] = (),
        *,
        tol: float = 1e-8,
        strict: bool = True,
    ) -> Solution:
        """Return a `Solution` for `u`, with the boundary data and a recomputed residual.

        Parameters
        ----------
        problem : Problem
        u : array_like
        history : sequence of float
            The relative residual at the start and after each iteration.
        tol : float
        strict : bool
            Raise `ConvergenceError` if the residual is above `tol`.
        """
        system = system_of(problem)
        v = system.unknowns(u)
        size = system.A.norm(system.A.defect(system.rhs, v))
        met = size <= tol * system.reference
        outcome = Outcome(v, size, None if met else f"the residual is above tol={tol:g}")
        history = [*history[:-1], size / system.reference]
        return self._conclude(problem, system, outcome, history, strict)

    def _conclude(
        self,
        problem: "Problem",
        system: LinearSystem,
        outcome: Outcome,
        history: Sequence[float],
        strict: bool,
        **extras: Any,
    ) -> Solution:
        warn_if_hidden(outcome)
        solution = Solution(
            error_bound=system.error_bound(outcome.u, outcome.residual),  # type: ignore[arg-type]
            u=system.whole(outcome.u),
            grid=system.grid,
            converged=outcome.failure is None,
            iterations=len(history) - 1,
            residual=outcome.residual / system.reference,
            history=np.array(history),
            solver=type(self).__name__,
            method=outcome.method,
            description=repr(problem),
            problem=problem,
            **extras,
        )
        return checked(solution, outcome.failure, strict)

    def __repr__(self) -> str:
        return plain_repr(self)


def checked(solution: Solution, failure: str | None, strict: bool) -> Solution:
    """Return `solution`, or raise the error that carries it."""
    if failure is not None and strict:
        raise ConvergenceError(
            f"{solution.solver} stopped at iteration {solution.iterations} with residual "
            f"{solution.residual:.2e}: {failure}",
            solution,
        )
    return solution


def max_iter_field(default: int) -> Any:
    """Return the attrs field for an iteration limit."""
    validator = checks.field_check(checks.integer, 1)
    return attrs.field(default=default, kw_only=True, validator=validator)


@attrs.frozen(slots=False, kw_only=True)
class Stopping:
    """The keywords of every iterative solver, which `AutomaticSolver` documents."""

    tol: float = attrs.field(default=1e-8, validator=checks.field_check(checks.positive))
    max_iter: int = max_iter_field(10_000)
    strict: bool = attrs.field(default=True, repr=False)
    callback: Callable[[int, float], object] | None = attrs.field(
        default=None, repr=False, validator=checks.field_check(checks.function, optional=True)
    )
    progress: bool = attrs.field(default=False, repr=False)

    @contextlib.contextmanager
    def _monitor(self, unit: float) -> Iterator[Monitor]:
        if not self.progress:
            yield Monitor(self.max_iter, unit, self.callback)
            return
        with progress_bar(True, desc=type(self).__name__, leave=False) as bar:

            def report(iteration: int, residual: float) -> None:
                bar.set_postfix_str(f"residual {residual:.1e}", refresh=False)
                bar.update()
                if self.callback:
                    self.callback(iteration, residual)

            yield Monitor(self.max_iter, unit, report)


class IterativeSolver(Stopping, Solver):
    """Checks that the problem is well posed, then drives `_methods` by the true residual."""

    @abstractmethod
    def _methods(self, system: LinearSystem, plan: Plan) -> Offers:
        """Return the solver's methods, after checking that they suit the system."""

    def solve(self, problem: "Problem", initial: ArrayLike | None = None) -> Solution:
        """Return the solution of `problem`, starting from the grid-shaped array `initial`."""
        return self._solve(problem, system_of(problem), initial)

    def _solve(
        self, problem: "Problem", system: LinearSystem, initial: ArrayLike | None
    ) -> Solution:
        rhs = system.rhs
        start = None if initial is None else system.unknowns(initial, "initial")
        if start is not None and not rhs.any():
            start = None  # the solution is zero, which no relative tolerance would reach
        plan = Plan(system.A)
        offers = self._methods(system, plan)
        try:
            certain, failure = system.is_well_posed(plan), None
        except IllPosedError as error:
            if self.strict:
                raise
            certain, failure, offers = True, str(error), lambda reduction: []
        with self._monitor(system.reference) as monitor:
            target = self.tol * system.reference
            outcome = refine_fairly(system.A, rhs, target, offers, monitor, start)
        if not certain and outcome.at_floor:
            failure = "the operator may be singular, so the rounding floor cannot be trusted"
        elif not certain and outcome.failure is None:
            checks.warn("u solves the equation, but it could not be confirmed that no other does")
        outcome = attrs.evolve(outcome, failure=failure or outcome.failure)
        return self._conclude(problem, system, outcome, monitor.history, self.strict)


def system_of(problem: "Problem", *, slivers: bool = True) -> LinearSystem:
    """Return the linear system of what should be a `Problem`; `rim.py` explains the slivers."""
    if not hasattr(type(problem), "system"):
        raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
    return problem.__steady_system__ if slivers else problem.system
