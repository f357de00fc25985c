"""Preconditioned conjugate gradients."""

from collections.abc import Sequence

import attrs
import numpy as np

from .._base.arrays import Array, add_scaled, copied
from ..errors import NotSelfAdjointError
from ..inverse.monitor import Breakdown, Monitor
from ..inverse.refinement import Method
from ..structure.restricted import Restricted
from .base import IterativeSolver
from .preconditioners import Preconditioner, as_map, preconditioner_field
from .system import LinearSystem

DIVERGED = 1e15  # a residual that has grown by this factor has lost every digit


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

    def _methods(self, system: LinearSystem) -> Sequence[Method]:
        if not system.A.is_self_adjoint:
            raise NotSelfAdjointError(
                "conjugate gradients needs a self-adjoint operator, and this one is not; "
                "use GMRESSolver() or DirectSolver(), or let solve() choose"
            )
        return [self._iterate]

    def _iterate(self, A: Restricted, b: Array, target: float, monitor: Monitor) -> Array:
        """Solve ``A x = b``. SciPy's `cg` would not notice an operator that is not definite."""
        M, inner = as_map(self.preconditioner, A, definite=True), A.grid.inner
        x, r, first = np.zeros(b.shape), copied(b), A.norm(b)
        p = M(r)
        rho = inner(r, p)
        while monitor.remaining:
            if not rho > 0:
                raise Breakdown("the preconditioner is not positive definite; pass one that is", x)
            Ap = A.multiply(p)
            if not (curvature := inner(Ap, p)) > 0:
                raise Breakdown(
                    "the operator is indefinite (a direction has ⟨A p, p⟩ ≤ 0); use GMRESSolver(), "
                    "or let solve() choose",
                    x,
                )
            alpha = rho / curvature  # the step that minimises the energy along p
            add_scaled(x, p, alpha)  # x ← x + α p
            add_scaled(r, Ap, -alpha)  # r ← r - α A p
            del Ap
            monitor.record(size := A.norm(r))
            if size <= target:
                break
            if not size < DIVERGED * first:
                raise Breakdown("the iteration diverges, so the operator may be singular")
            z = M(r)
            previous, rho = rho, inner(r, z)
            beta = rho / previous  # makes the next direction conjugate to all earlier ones
            add_scaled(z, p, beta)
            p = z  # p ← M r + β p
        return x
