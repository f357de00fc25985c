"""Conjugate gradients and GMRES."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse.linalg

from .._base.arrays import Array, add_scaled, copied, scale_ends
from .._base.threads import serial_blas
from ..operators.matrices import Map
from .monitor import Breakdown, Monitor
from .restricted import Restricted

KRYLOV_VALUES = 2**27  # GMRES keeps as many vectors as fit in 1 GB, between 25 and 100


def conjugate_gradients(
    apply: Map,
    precondition: Map,
    inner: Callable[[Array, Array], float],
    norm: Callable[[Array], float],
    b: Array,
    target: float,
    monitor: Monitor,
    *,
    count_start: bool = False,
) -> Array:
    """Solve ``A x = b`` for a definite A. SciPy's `cg` does not notice when A is not definite.

    `precondition` must return a new array. `inner` pairs a residual with a direction.
    With `count_start`, `b` is the residual of a step already taken, which is recorded first.
    """
    if count_start:
        monitor.record(size := norm(b))
        if size <= target:
            return np.zeros(b.shape)
    r, first = copied(b), norm(b)
    p = precondition(r)
    x, rho = np.zeros(p.shape), inner(r, p)
    while monitor.remaining:
        if not rho > 0:
            raise Breakdown("the preconditioner is not positive definite; pass one that is", x)
        q = apply(p)
        curvature = inner(q, p)
        if not curvature > 0:
            raise Breakdown(
                "the operator is indefinite (a direction has ⟨A p, p⟩ ≤ 0); use GMRESSolver(), "
                "or let solve() choose",
                x,
            )
        add_scaled(x, p, rho / curvature)
        add_scaled(r, q, -rho / curvature)
        del q
        monitor.record(size := norm(r))
        if size <= target:
            break
        if not size < 1e15 * first:
            raise Breakdown("the iteration diverges, so the operator may be singular")
        z = precondition(r)
        previous, rho = rho, inner(r, z)
        add_scaled(z, p, rho / previous)
        p = z
    return x


def cg(A: Restricted, precondition: Map, b: Array, target: float, monitor: Monitor) -> Array:
    """Run conjugate gradients on grid functions."""
    return conjugate_gradients(A, precondition, A.grid.inner, A.grid.norm, b, target, monitor)


def gmres(A: Restricted, precondition: Map, b: Array, target: float, monitor: Monitor) -> Array:
    """Run SciPy's GMRES on ``A M y = b``, whose residual is that of ``x = M y``.

    Its cycles begin short, to save memory, and lengthen for as long as they fall short.
    """
    root = math.sqrt(A.grid.cell_volume)

    def flat(u: Array) -> Array:
        """Scale `u` in place, so that SciPy's Euclidean norm is the grid's, over `root`."""
        return scale_ends(u, math.sqrt(0.5)).ravel()

    def solution(y: Array) -> Array:
        u = scale_ends(copied(y.reshape(b.shape)), math.sqrt(2))
        return precondition(A.domain.enforce(u))

    shape = (b.size, b.size)
    matrix = scipy.sparse.linalg.LinearOperator(shape, lambda y: flat(A(solution(y))), dtype=float)
    cycle, longest = 25, max(25, min(100, KRYLOV_VALUES // b.size))
    x, r, size = np.zeros(b.shape), copied(b), A.grid.norm(b)
    while monitor.remaining:
        with serial_blas(), np.errstate(all="ignore"):
            y, _ = scipy.sparse.linalg.gmres(
                matrix,
                flat(r),
                rtol=0.0,
                atol=target / root,
                restart=min(cycle, A.domain.size, monitor.remaining),
                maxiter=1,
                callback=lambda share, size=size: monitor.record(share * size),
                callback_type="pr_norm",
            )
        if not np.isfinite(y).all():
            raise Breakdown("GMRES met NaN or infinity", x)
        x += solution(y)
        if monitor.history[-1] * monitor.unit <= target:
            break
        r = A.defect(b, x)
        previous, size = size, A.grid.norm(r)
        if size <= target or (cycle == longest and not size < 0.95 * previous):
            break
        cycle = min(2 * cycle, longest)
    return x
