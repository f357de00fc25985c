"""The quadrature matrix of a general kernel: dense while small, else Chebyshev-compressed."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from .._base.arrays import Array, add_scaled, along, outer, scale_ends
from .._base.threads import slabs
from ..space.grid import Grid
from .chebyshev import MAX_CORE, check, check_for_a_jump, evaluate_all, interpolated
from .slips import HasValues

ALWAYS_DENSE = 2_500  # nodes


@attrs.frozen(eq=False)
class KernelMatrix:
    """``W^½ K W^½ = Q core Qᵀ``, where ``Q`` has one orthonormal factor per axis, or is ``I``."""

    core: Array
    bases: tuple[Array, ...]
    root_weights: Array
    schur_sums: tuple[float, float]  # the largest row and column integrals of |K|
    is_symmetric: bool
    is_nonnegative: bool

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · ∫ K(x, y) u(y) dy``."""
        x = u * self.root_weights
        for axis, q in enumerate(self.bases):
            x = along(q.T, x, axis)
        x = (self.core @ x.ravel()).reshape(x.shape)
        for axis, q in enumerate(self.bases):
            x = along(q, x, axis)
        add_scaled(out, x / self.root_weights, factor)

    @property
    def on_a_line(self) -> Array | None:
        """The matrix ``K W``, unless it is compressed."""
        return None if self.bases else self.core * self.root_weights / self.root_weights[:, None]

    def transposed(self) -> "KernelMatrix":
        """Return the matrix of ``K(y, x)``, which shares this one's memory."""
        return attrs.evolve(self, core=self.core.T, schur_sums=self.schur_sums[::-1])

    def add_adjoint_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · ∫ K(y, x) u(y) dy``."""
        self.transposed().add_to(out, u, factor)

    @property
    def bounds(self) -> tuple[float, float, float]:
        """A bound on the norm, and a lower and an upper bound on ``⟨G u, u⟩ / ‖u‖²``."""
        norm = self.norm()
        return norm, -norm, norm

    def norm(self) -> float:
        """Return the Hilbert-Schmidt norm, or Schur's bound where that is proved and smaller."""
        frobenius = float(np.linalg.norm(self.core))
        return frobenius if self.bases else min(frobenius, math.sqrt(math.prod(self.schur_sums)))


def kernel_matrix(kernel: HasValues, grid: Grid, tolerance: float) -> KernelMatrix:
    """Return the matrix, with entries right to `tolerance` times the kernel's largest value."""
    grid._require_fit()
    weights = [
        scale_ends(np.full(n, h), 0.5) for n, h in zip(grid.shape, grid.spacing, strict=True)
    ]
    check(kernel, grid)
    if grid.ndim == 1:
        check_for_a_jump(kernel, grid)
    if grid.size > ALWAYS_DENSE and (found := interpolated(kernel, grid, tolerance)):
        return _compressed(*found, weights)
    require_storable(kernel, grid, tolerance)
    core = evaluate_all(kernel, grid.axes)
    facts = _schur_sums(core, outer(weights).ravel()), _symmetric(core), bool(core.min() >= 0)
    root = np.sqrt(outer(weights))
    core *= root.ravel()
    core *= root.reshape(-1, 1)
    return KernelMatrix(core, (), root, *facts)


def require_storable(kernel: HasValues, grid: Grid, tolerance: float) -> None:
    """Refuse a kernel that could not be compressed, if its dense matrix is too large."""
    if grid.size > MAX_CORE:
        raise ValueError(
            f"kernel {kernel!r} is not smooth enough to compress to tolerance {tolerance:g}, and "
            f"{grid.size:,} nodes are past the limit of {MAX_CORE:,} for a dense matrix; use a "
            "coarser grid, raise the kernel's `tolerance`, or subclass ConvolutionKernel. If only "
            "nearby points interact, write it as a * k, with a ConvolutionKernel k of finite reach"
        )


def _compressed(core: Array, spreads: Sequence[Array], weights: Sequence[Array]) -> KernelMatrix:
    """Change, in place, from values at the interpolation nodes to orthonormal bases."""
    counts = [p.shape[1] for p in spreads]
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
