"""The automatic choice of a method."""

from collections.abc import Sequence
from typing import Any

import attrs
from numpy.typing import ArrayLike

from .._base.arrays import Array
from ..inverse.general import gmres_or_elimination
from ..inverse.monitor import Monitor, NotApplicable
from ..inverse.refinement import Method
from ..inverse.woodbury.corrections import fast_solve
from ..structure.restricted import Restricted
from .base import IterativeSolver
from .conjugate_gradient import ConjugateGradientSolver
from .solution import Solution
from .system import LinearSystem


def _conjugate_gradients_if_definite(
    A: Restricted, b: Array, target: float, monitor: Monitor
) -> Array:
    known = A.facts
    indefinite = known.upper <= 0 or (known.lower < 0 and A.diagonal.extent()[0] < 0)
    if indefinite or not A.is_self_adjoint:
        raise NotApplicable
    return ConjugateGradientSolver()._iterate(A, b, target, monitor)


FASTEST_FIRST: Sequence[Method] = (
    fast_solve,
    _conjugate_gradients_if_definite,
    gmres_or_elimination,
)


@attrs.frozen(slots=False)
class AutomaticSolver(IterativeSolver):
    """What `Problem.solve` uses when no solver is named: the fastest method that is valid.

    It tries, in this order: a fast Poisson solve, with a Woodbury correction for the nonlocal
    term; preconditioned conjugate gradients; preconditioned GMRES; and, for small systems,
    elimination. The true residual judges each.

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

    _trial_methods = FASTEST_FIRST

    def _solve(self, problem: Any, system: LinearSystem, initial: ArrayLike | None) -> Solution:
        if not system.in_memory:
            from .cluster import ClusterSystem

            if initial is not None:
                raise ValueError("initial must be None when source is a Dask array")
            system = ClusterSystem.of(system)
        return super()._solve(problem, system, initial)

    def _methods(self, system: LinearSystem) -> Sequence[Method]:
        if system.in_memory:
            return FASTEST_FIRST
        from .cluster import solve_on_cluster

        return [solve_on_cluster]
