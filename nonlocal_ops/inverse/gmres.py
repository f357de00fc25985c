"""GMRES on plain arrays, in the Euclidean norm.

SciPy's routine reserves a whole cycle of vectors at the start. Here a few iterations are the rule,
so the basis grows as it is needed, which saves most of the memory of a large solve.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._base.arrays import EPS, Array, add_scaled, dot
from .._base.threads import serial_blas
from .monitor import Breakdown, Monitor

KRYLOV_VALUES = 2**27  # a cycle keeps as many vectors as fit in 1 GB, within these limits:
SHORTEST_CYCLE, LONGEST_CYCLE = 25, 100
STAGNATION = 0.95  # a cycle that leaves more than this share of the residual is the last


@serial_blas
def gmres(
    apply: Callable[[Array], Array], b: Array, unknowns: int, target: float, monitor: Monitor
) -> Array:
    """Solve ``A y = b`` until ``‖b - A y‖ ≤ target``; `apply` must return a new array."""
    cycle = min(max(SHORTEST_CYCLE, min(LONGEST_CYCLE, KRYLOV_VALUES // b.size)), unknowns)
    y, r, size = None, b, math.sqrt(dot(b, b))
    while monitor.remaining and size > target:
        with np.errstate(all="ignore"):
            step = _cycle(apply, r, size, min(cycle, monitor.remaining), target, monitor)
        if step is None:
            raise Breakdown("GMRES met NaN or infinity", y)
        y = step if y is None else y + step
        if monitor.residual <= target or not monitor.remaining:
            break
        r = b - apply(y)
        previous, size = size, math.sqrt(dot(r, r))
        if not size < STAGNATION * previous:
            break
    return np.zeros(b.shape) if y is None else y


def _cycle(
    apply: Callable[[Array], Array],
    r: Array,
    size: float,
    steps: int,
    target: float,
    monitor: Monitor,
) -> Array | None:
    """Minimise the residual over a Krylov space, by Arnoldi's process and Givens rotations."""
    basis, triangle, rhs = [r / size], np.zeros((steps, steps)), [size]
    rotations: list[tuple[float, float]] = []
    for k in range(steps):
        w, column = apply(basis[k]), []
        for v in basis:  # modified Gram-Schmidt
            column.append(dot(v, w))
            add_scaled(w, v, -column[-1])
        rest = math.sqrt(dot(w, w))
        if not math.isfinite(whole := math.hypot(rest, *column)):
            return None
        for i, (c, s) in enumerate(rotations):
            column[i : i + 2] = c * column[i] + s * column[i + 1], c * column[i + 1] - s * column[i]
        pivot = math.hypot(column[k], rest)
        if pivot <= EPS * whole:  # the operator is singular on this space
            monitor.record(abs(rhs[k]))
            break
        c, s = column[k] / pivot, rest / pivot
        rotations.append((c, s))
        triangle[: k + 1, k] = *column[:k], pivot
        rhs[k:] = c * rhs[k], -s * rhs[k]
        monitor.record(abs(rhs[-1]))
        if abs(rhs[-1]) <= target or rest <= EPS * whole:
            break
        w /= rest
        basis.append(w)
    if not (count := len(rotations)):
        return np.zeros(r.shape)
    weights = scipy.linalg.solve_triangular(
        triangle[:count, :count], rhs[:count], check_finite=False
    )
    step = basis[0]
    step *= weights[0]
    for weight, v in zip(weights[1:], basis[1:], strict=False):
        add_scaled(step, v, weight)
    return step if np.isfinite(weights).all() else None
