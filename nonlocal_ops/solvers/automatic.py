"""The automatic choice of a method."""

from typing import TYPE_CHECKING

import attrs
from numpy.typing import ArrayLike

from ..inverse.plan import Plan
from ..inverse.refinement import Offers
from .base import IterativeSolver
from .solution import Solution
from .system import LinearSystem

if TYPE_CHECKING:
    from ..problem import Problem


@attrs.frozen(slots=False)
class AutomaticSolver(IterativeSolver):
    """What `Problem.solve` uses when no solver is named: the fastest method that is valid.

    A short line is solved by dense elimination. Otherwise it tries, in this order: fast transforms,
    with a Woodbury correction for the nonlocal term; banded elimination on a line; preconditioned
    conjugate gradients; preconditioned GMRES; and, for small systems, dense elimination. The true
    residual judges each, and `Solution.method` says which ran.

    Parameters
    ----------
    tol : float
        Stop when ``‖f - A u‖ ≤ tol ‖f‖``.
    max_iter : int
        The most iterations allowed.
    strict : bool
        A failure raises. With `False` it returns a solution with ``converged=False``.
    callback : callable, optional
        It is called as ``callback(iteration, residual)`` after each iteration.
    progress : bool
        Show a progress bar.
    """

    def _solve(
        self, problem: "Problem", system: LinearSystem, initial: ArrayLike | None
    ) -> Solution:
        if not system.in_memory:
            from .cluster import ClusterSystem

            if initial is not None:
                raise ValueError("initial must be None when source is a Dask array")
            system = ClusterSystem.of(system)
        return super()._solve(problem, system, initial)

    def _methods(self, system: LinearSystem, plan: Plan) -> Offers:
        return plan.offers
