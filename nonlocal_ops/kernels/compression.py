"""The quadrature matrix of a general kernel: dense while small, else Chebyshev-compressed."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.fft

from .._base import checks
from .._base.arrays import Array, along, outer, scale_ends
from .._base.threads import slabs
from ..grid import Grid
from .base import Kernel

ALWAYS_DENSE = 2_500  # nodes
MAX_CORE = 12_000  # rows of the stored matrix: 1.15 GB
PROBES = 48


@attrs.frozen(eq=False)
class KernelMatrix:
    """``W^½ K W^½ = Q core Qᵀ``, where ``Q`` has one orthonormal factor per axis, or is ``I``."""

    core: Array
    bases: tuple[Array, ...]
    root_weights: Array
    schur_sums: tuple[float, float]  # the largest row and column integrals of |K|
    is_symmetric: bool
    is_nonnegative: bool

    def multiply(self, u: Array, *, adjoint: bool = False) -> Array:
        """Return ``∫ K(x, y) u(y) dy``, or the same with ``K(y, x)``."""
        x = u * self.root_weights
        for axis, q in enumerate(self.bases):
            x = along(q.T, x, axis)
        x = ((self.core.T if adjoint else self.core) @ x.ravel()).reshape(x.shape)
        for axis, q in enumerate(self.bases):
            x = along(q, x, axis)
        return x / self.root_weights

    def norm(self) -> float:
        """Return the Hilbert-Schmidt norm, or Schur's bound where that is proved and smaller."""
        frobenius = float(np.linalg.norm(self.core))
        return frobenius if self.bases else min(frobenius, math.sqrt(math.prod(self.schur_sums)))


def kernel_matrix(kernel: Kernel, grid: Grid, tolerance: float) -> KernelMatrix:
    """Return the matrix, with entries right to `tolerance` times the kernel's largest value."""
    grid._require_fit()
    weights = [
        scale_ends(np.full(n, h), 0.5) for n, h in zip(grid.shape, grid.spacing, strict=True)
    ]
    counts = grid.shape if grid.size <= ALWAYS_DENSE else _node_counts(kernel, grid, tolerance)
    if math.prod(counts) > MAX_CORE:
        raise ValueError(
            f"kernel {kernel!r} is not smooth enough to compress to tolerance {tolerance:g}, and "
            f"{grid.size:,} nodes are past the limit of {MAX_CORE:,} for a dense matrix; use a "
            "coarser grid, raise the kernel's `tolerance`, or subclass ConvolutionKernel"
        )
    if counts == grid.shape:
        core = _evaluate_all(kernel, grid.axes)
        facts = _schur_sums(core, outer(weights).ravel()), _symmetric(core), bool(core.min() >= 0)
        root = np.sqrt(outer(weights))
        core *= root.ravel()
        core *= root.reshape(-1, 1)
        return KernelMatrix(core, (), root, *facts)

    nodes, spreads = zip(*map(_interpolation, grid.axes, counts), strict=True)
    core = _evaluate_all(kernel, nodes)
    pairs = list(zip(weights, spreads, strict=True))
    facts = _schur_sums(core, outer([w @ p for w, p in pairs]).ravel()), _symmetric(core), False
    bases, triangles = zip(*(np.linalg.qr(np.sqrt(w)[:, None] * p) for w, p in pairs), strict=True)
    for side in (core, core.T):
        for rows in slabs(len(core), core.size // 16):
            block = side[rows].reshape(-1, *counts)
            for axis, r in enumerate(triangles, 1):
                block = along(r, block, axis)
            side[rows] = block.reshape(len(block), -1)
    return KernelMatrix(core, bases, np.sqrt(outer(weights)), *facts)


def _evaluate(kernel: Kernel, x: Array, y: Array) -> Array:
    shape = np.broadcast_shapes(x.shape, y.shape)[:-1]
    with np.errstate(all="ignore"):
        values = kernel.evaluate(x, y)
    return checks.broadcast_result(values, shape, f"{type(kernel).__name__}.evaluate(...)")


def _points(axes: Sequence[Array]) -> Array:
    mesh = np.array(np.meshgrid(*axes, indexing="ij"))
    return mesh.reshape(len(axes), -1).T


def _evaluate_all(kernel: Kernel, axes: Sequence[Array]) -> Array:
    points = _points(axes)
    matrix = np.empty((len(points), len(points)))
    for rows in slabs(len(points), matrix.size):
        matrix[rows] = _evaluate(kernel, points[rows, None], points[None])
    return matrix


def _schur_sums(matrix: Array, weights: Array) -> tuple[float, float]:
    row_sums, column_sums = np.zeros(len(matrix)), np.zeros(len(matrix))
    for rows in slabs(len(matrix), matrix.size):
        block = np.abs(matrix[rows])
        row_sums[rows] = block @ weights
        column_sums += weights[rows] @ block
    return float(row_sums.max()), float(column_sums.max())


def _symmetric(matrix: Array) -> bool:
    slack = 1e-14 * max(matrix.max(), -matrix.min())
    runs = slabs(len(matrix), matrix.size, 64)
    return all(np.abs(matrix[rows] - matrix[:, rows].T).max() <= slack for rows in runs)


def _chebyshev(axis: Array, count: int) -> Array:
    return np.asarray(
        axis[0] + (axis[-1] - axis[0]) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    )


def _interpolation(axis: Array, count: int) -> tuple[Array, Array]:
    """Return `count` nodes, and the matrix that interpolates from them to the axis."""
    if count == len(axis):
        return axis, np.eye(count)
    from scipy.interpolate import BarycentricInterpolator  # slow to import, and rarely needed

    nodes = _chebyshev(axis, count)
    weights = scale_ends(np.resize([1.0, -1.0], count), 0.5)
    return nodes, BarycentricInterpolator(nodes, np.eye(count), wi=weights)(axis)


def _node_counts(kernel: Kernel, grid: Grid, tolerance: float) -> tuple[int, ...]:
    """Return node counts that pass a check on whole rows, or else the grid's shape."""
    rng = np.random.default_rng(0)
    centres = np.stack([rng.choice(axis, PROBES) for axis in grid.axes], axis=-1)
    counts = np.array([_degree(kernel, grid, a, centres, tolerance) for a in range(grid.ndim)])
    while True:
        counts = np.minimum(counts, grid.shape)
        shape = tuple(int(count) for count in counts)
        too_large = math.prod(shape) > MAX_CORE or (counts * grid.shape).max() > 2**27
        if shape == grid.shape or too_large or counts.max() > 1024:
            return grid.shape
        if _interpolates(kernel, grid, shape, centres, tolerance):
            return shape
        counts = np.ceil(1.25 * counts).astype(int) + 1


def _degree(kernel: Kernel, grid: Grid, axis: int, centres: Array, tolerance: float) -> int:
    """Count the significant Chebyshev coefficients of the kernel on lines along one axis."""
    others = np.roll(centres, 1, axis=0)
    lines = np.repeat(np.vstack([centres, others])[:, None], 1025, axis=1)
    lines[..., axis] = _chebyshev(grid.axes[axis], 1025)
    fixed = np.vstack([centres, centres])[:, None]
    values = np.vstack([_evaluate(kernel, lines, fixed), _evaluate(kernel, fixed, lines)])
    coefficients = np.abs(scipy.fft.dct(values, 1)).max(axis=0) / 1024
    return (
        int(np.flatnonzero(coefficients > 0.1 * tolerance * np.abs(values).max()).max(initial=0))
        + 3
    )


def _interpolates(
    kernel: Kernel, grid: Grid, counts: Sequence[int], centres: Array, tolerance: float
) -> bool:
    """Compare interpolated rows and columns with the kernel at every node of the grid."""
    nodes, spreads = zip(*map(_interpolation, grid.axes, counts), strict=True)
    coarse, fine = _points(nodes), _points(grid.axes)
    diagonal = _evaluate(kernel, fine, fine)
    # The diagonal's peak and its sharpest bend lead to features that random rows would miss.
    marked = fine[[np.abs(diagonal).argmax(), np.abs(np.diff(diagonal, 2)).argmax() + 1]]
    error = peak = 0.0
    for centre in np.vstack([centres[: PROBES // 2], marked])[:, None]:
        for order in (1, -1):
            guess = _evaluate(kernel, *(centre, coarse)[::order]).reshape(counts)
            for axis, p in enumerate(spreads):
                guess = along(p, guess, axis)
            exact = _evaluate(kernel, *(centre, fine)[::order])
            error = max(error, np.abs(guess.ravel() - exact).max())
            peak = max(peak, np.abs(exact).max())
    return error <= 0.5 * tolerance * peak
