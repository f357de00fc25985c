"""Preconditioned conjugate gradients."""

import functools

import attrs
import numpy as np

from .._base.arrays import Array, Map
from ..errors import NotSelfAdjointError
from ..inverse.krylov import DIVERGED, INDEFINITE
from ..inverse.monitor import Breakdown, Monitor
from ..inverse.plan import Plan
from ..inverse.refinement import Inverse, Offers
from ..space.domain import Domain
from .base import IterativeSolver
from .preconditioners import Preconditioner, as_map, preconditioner_field
from .system import LinearSystem


@attrs.frozen(slots=False)
class ConjugateGradientSolver(IterativeSolver):
    """Conjugate gradients: minimises the energy over a growing Krylov space.

    With ``κ`` the condition number of the preconditioned operator, k steps shrink the error in the
    energy norm by the factor ``2 ((√κ - 1) / (√κ + 1))^k`` at least. It raises
    `NotSelfAdjointError` unless ``A = A*``, and `ConvergenceError` on meeting a direction with
    ``⟨A p, p⟩ ≤ 0``.

    Parameters
    ----------
    preconditioner : "symbol", None, Operator or callable
        A self-adjoint, definite approximation of ``A⁻¹`` on grid-shaped arrays. The default,
        ``"symbol"``, chooses one for which the number of iterations does not grow with the grid.
        It inverts ``-Δ + λ G`` with odd padding by fast transforms. Where that fits badly, as with
        a varying conductivity, it inverts the local terms by elimination or multigrid instead.
    tol, max_iter, strict, callback, progress
        As for `AutomaticSolver`.
    """

    preconditioner: Preconditioner = preconditioner_field()

    def _methods(self, system: LinearSystem, plan: Plan) -> Offers:
        if not system.A.is_self_adjoint:
            raise NotSelfAdjointError(
                "conjugate gradients needs a self-adjoint operator, and this one is not; "
                "use GMRESSolver() or DirectSolver(), or let solve() choose"
            )
        M = as_map(self.preconditioner, plan, definite=True)
        iterate = functools.partial(self._iterate, system.apply, M, system.A.domain)
        return lambda reduction: [Inverse("conjugate gradients", iterate, final=True)]

    @staticmethod
    def _iterate(A: Map, M: Map, space: Domain, b: Array, target: float, monitor: Monitor) -> Array:
        """Solve ``A x = b``. SciPy's `cg` would not notice an operator that is not definite."""
        x, r, p = np.zeros(b.shape), b.copy(), M(b)
        rho, first = space.inner(r, p), space.norm(b)
        while monitor.remaining:
            if not rho > 0:
                raise Breakdown("the preconditioner is not positive definite; pass one that is", x)
            Ap = A(p)
            if not (curvature := space.inner(Ap, p)) > 0:
                raise Breakdown(INDEFINITE, x)
            alpha = rho / curvature  # the step that minimises the energy along p
            x += alpha * p
            r -= alpha * Ap
            monitor.record(size := space.norm(r))
            if size <= target:
                break
            if not size < DIVERGED * first:
                raise Breakdown("the iteration diverges, so the operator may be singular")
            z = M(r)
            previous, rho = rho, space.inner(r, z)
            beta = rho / previous  # makes the next direction conjugate to all earlier ones
            p = z + beta * p
        return x
