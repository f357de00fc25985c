"""The Krylov methods on grid functions, each with a preconditioner M."""

import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, Map, add_scaled, copied, scale_ends
from ..structure.restricted import Restricted
from .gmres import gmres
from .monitor import Breakdown, Monitor

DIVERGED = 1e15  # a residual that has grown by this factor has lost every digit
Krylov = Callable[[Restricted, Map, Array, float, Monitor], Array]
INDEFINITE = (
    "the operator is indefinite (a direction has ⟨A p, p⟩ ≤ 0); use GMRESSolver(), "
    "or let solve() choose"
)


def conjugate_gradients(A: Restricted, M: Map, b: Array, target: float, monitor: Monitor) -> Array:
    """Run the recurrence of `ConjugateGradientSolver` in place, on the tuned form of A."""
    x, r, first = np.zeros(b.shape), copied(b), A.norm(b)
    p = M(r)
    rho = A.domain.inner(r, p)
    while monitor.remaining:
        image = A.multiply(p)
        if not (rho > 0 and (curvature := A.domain.inner(image, p)) > 0):
            raise Breakdown(INDEFINITE, x)
        add_scaled(x, p, rho / curvature)
        add_scaled(r, image, -rho / curvature)
        del image
        monitor.record(size := A.norm(r))
        if size <= target:
            break
        if not size < DIVERGED * first:
            raise Breakdown("the iteration diverges, so the operator may be singular")
        z = M(r)
        previous, rho = rho, A.domain.inner(r, z)
        add_scaled(z, p, rho / previous)
        p = z
    return x


def preconditioned_gmres(A: Restricted, M: Map, b: Array, target: float, monitor: Monitor) -> Array:
    """Run GMRES on ``A M y = b``, whose residual is that of ``x = M y``."""
    root, axes = math.sqrt(A.grid.cell_volume), range(b.ndim)[-A.grid.ndim :]

    def weighted(u: Array) -> Array:
        """Scale `u` in place, so that its Euclidean norm is the grid's, over `root`."""
        return scale_ends(u, math.sqrt(0.5), axes)

    def solution(y: Array) -> Array:
        return M(A.domain.enforce(scale_ends(copied(y), math.sqrt(2), axes)))

    def apply(y: Array) -> Array:
        return weighted(A.multiply(solution(y)))

    try:
        with monitor.in_units_of(root):
            return solution(
                gmres(apply, weighted(copied(b)), A.domain.size, target / root, monitor)
            )
    except Breakdown as error:
        partial = None if error.partial is None else solution(error.partial)
        raise Breakdown(str(error), partial) from None
