"""Conjugate gradients and GMRES."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, add_scaled, copied
from .._base.threads import serial_blas
from ..operators.matrices import Map
from .arnoldi import Arnoldi
from .monitor import Breakdown, Monitor
from .restricted import Restricted

KRYLOV_VALUES = 2**27  # GMRES keeps as many vectors as fit in 1 GB, between 20 and 100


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
    """Run restarted GMRES on ``A M y = b``, whose residual is that of ``x = M y``.

    SciPy's takes half as long again on a million unknowns: it orthogonalises one vector at a time,
    and spends an extra product on each cycle.
    """
    restart = min(A.domain.size, max(20, min(100, KRYLOV_VALUES // b.size)))
    x, r, size = np.zeros(b.shape), b, A.grid.norm(b)
    while monitor.remaining:
        arnoldi = Arnoldi(A.domain, r)
        with serial_blas():
            for _ in range(min(restart, monitor.remaining)):
                grown = arnoldi.extend(A(precondition(arnoldi.newest)))
                if not np.isfinite(arnoldi.hessenberg).all():
                    raise Breakdown("GMRES met NaN or infinity", x)
                y, estimate = _least_squares(arnoldi.hessenberg, size)
                monitor.record(estimate)
                if estimate <= target or not grown:
                    break
            x += precondition(arnoldi.combine(y))
        if estimate <= target:
            break
        r = A.defect(b, x)
        previous, size = size, A.grid.norm(r)
        if not target < size < 0.95 * previous:
            break
    return x


def _least_squares(hessenberg: Array, size: float) -> tuple[Array, float]:
    """Return the y that minimises ``‖size e₁ - H y‖``, and that minimum."""
    q, triangle = np.linalg.qr(hessenberg, mode="complete")
    k = int(np.argmin(np.append(np.abs(np.diag(triangle)), 0) > 0))  # columns before a zero pivot
    y = np.linalg.solve(triangle[:k, :k], size * q[0, :k])
    return y, size * float(np.linalg.norm(q[0, k:]))
