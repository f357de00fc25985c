"""The methods for a general operator that `refine` can drive."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._base.arrays import EPS, Array, Map, copied, scale_ends
from ..errors import IllPosedError
from ..structure.restricted import Restricted
from .gmres import gmres
from .monitor import Breakdown, Monitor
from .preconditioner import preconditioner
from .refinement import Method, Outcome, refine
from .woodbury.corrections import fast_solve

FACTORISABLE = 3_000  # unknowns up to which a dense factorisation takes about a second
PATIENCE = 200  # iterations of GMRES, after which such a factorisation is the better bet


def preconditioned_gmres(
    A: Restricted, b: Array, target: float, monitor: Monitor, M: Map | None = None
) -> Array:
    """Run GMRES on ``A M y = b``, whose residual is that of ``x = M y``.

    The default for `M` is the operator's own preconditioner.
    """
    root, precondition = math.sqrt(A.grid.cell_volume), M or preconditioner(A, definite=False)

    def weighted(u: Array) -> Array:
        """Scale `u` in place, so that its Euclidean norm is the grid's, over `root`."""
        return scale_ends(u, math.sqrt(0.5))

    def solution(y: Array) -> Array:
        return precondition(A.domain.enforce(scale_ends(copied(y), math.sqrt(2))))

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


def factorise(A: Restricted) -> Method:
    """Return the method that solves by a dense LU factorisation, which is made now."""
    matrix = A.dense()
    size = np.linalg.norm(matrix, 1)
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=True)  # judged below
    reciprocal, _ = scipy.linalg.lapack.dgecon(lu, size)
    if not reciprocal * size > max(32 * EPS * size, A.resolution):
        raise singular(A, reciprocal * size)

    def substitute(A: Restricted, b: Array, target: float, monitor: Monitor) -> Array:
        monitor.record(0.0)
        x = scipy.linalg.lu_solve((lu, pivots), A.domain.pack(b), check_finite=False)
        return A.domain.unpack(x)

    return substitute


def singular(A: Restricted, smallest: float) -> IllPosedError:
    """Return the error for an operator that shrinks some function by the factor `smallest`."""
    return IllPosedError(
        f"the operator is singular to working precision: ‖A v‖ ≤ {smallest:.2g} ‖v‖ for some v, "
        f"while ‖A‖ is about {A.scale:.2g}. The problem has no solution or many; change lam, the "
        "kernel or the boundary conditions (an operator of your own declares them with boundary=)"
    )


def gmres_or_elimination(A: Restricted, b: Array, target: float, monitor: Monitor) -> Array:
    """Run GMRES, and if that is slow on a small system, factorise it."""
    if A.domain.size > FACTORISABLE:
        return preconditioned_gmres(A, b, target, monitor)
    allowed = monitor.max_iter
    monitor.max_iter = min(allowed, monitor.iterations + PATIENCE)
    try:
        x = preconditioned_gmres(A, b, target, monitor)
    finally:
        monitor.max_iter = allowed
    if monitor.residual <= target or not monitor.remaining:
        return x
    try:
        return factorise(A)(A, b, target, monitor)
    except IllPosedError as error:
        raise Breakdown(str(error), x) from None


GENERAL: Sequence[Method] = (fast_solve, gmres_or_elimination)


def solve_roughly(
    A: Restricted, b: Array, share: float, methods: Sequence[Method], max_iter: int = 500
) -> Outcome:
    """Reduce the residual to `share` of ``‖b‖``, without asking whether A is singular."""
    return refine(A, b, share * A.norm(b), methods, Monitor(max_iter))
