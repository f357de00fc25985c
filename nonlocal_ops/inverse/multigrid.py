"""A multigrid cycle for the matrix of a diffusion, with any drift that the grid resolves.

Interpolation is read off the matrix, so it follows jumps in the coefficient and the boundary of a
region. Coarse matrices are Galerkin products ``R B P``. Both are made one axis at a time.
"""

import math
from typing import Any

import attrs
import numpy as np

from .._base.arrays import Array, on_axis, resized
from ..structure.bands import Bands, Offset, shifted, step
from .elimination import Solve, factorise

COARSEST = 1_200  # unknowns, which a sparse factorisation handles faster than further levels
STRONG = 0.3  # an axis is coarsened if its couplings reach this share of the strongest axis's
# Jacobi sweeps, scaled by the rows' absolute sums. These weights are the reciprocal roots of
# Chebyshev's quadratic on [1/4, 1], which is where the modes that a coarser grid misses lie.
SWEEPS = (1.12, 2.78)
# A level is too rough to coarsen if, in this share of its rows, opposite couplings differ tenfold.
# It is then factorised, up to these numbers of unknowns in 2-D and 3-D.
ROUGH = 0.05
WORTH_FACTORISING = {2: 300_000, 3: 6_000}


def multigrid(B: Bands, symmetric: bool) -> Solve:
    """Return one V-cycle for a matrix with a positive diagonal that couples neighbours only.

    Nodes whose rows and columns are zero are left out. For a symmetric B the cycle is symmetric.
    """
    size = math.prod(B.shape)
    if size <= COARSEST or (size <= WORTH_FACTORISING[len(B.shape)] and symmetric and _is_rough(B)):
        return factorise(B.plus_diagonal(1.0 * (B.diagonal == 0)))
    coarse, transfers = B, []
    for axis in _strong_axes(B):
        if symmetric:
            R = P = Interpolation.of(coarse, axis)
        else:  # a restriction that leans upstream keeps the coarse matrices stable
            transposed = coarse.transposed()
            R, P = Interpolation.of(transposed, axis), Interpolation.of(coarse + transposed, axis)
        coarse = _galerkin(R, coarse, P)
        transfers.append((R, P))
    scale, correct = _reciprocal(B.row_sums(absolute=True)), multigrid(coarse, symmetric)
    dampings = [weight * np.broadcast_to(scale, B.shape) for weight in SWEEPS]

    def cycle(r: Array) -> Array:
        x = dampings[0] * r
        for damping in dampings[1:]:
            x = B.relax(x, r, damping)
        e = B.defect(r, x)
        for R, _ in transfers:
            e = R.gather(e)
        e = correct(e)
        for _, P in reversed(transfers):
            e = P.spread(e)
        x += e
        for damping in reversed(dampings):
            x = B.relax(x, r, damping)
        return x

    return cycle


def _reciprocal(x: Array) -> Array:
    return np.divide(1.0, x, out=np.zeros(x.shape), where=x > 0)


def _is_rough(B: Bands) -> bool:
    """Tell whether the coefficient jumps so often that a coarser grid could not follow it."""
    ndim, jumps = len(B.shape), np.zeros((), bool)
    for axis in (a for a, reach in enumerate(B.reach) if reach):
        behind, ahead = (np.abs(B.weights[step(axis, side, ndim)]) for side in (-1, 1))
        weaker = np.minimum(behind, ahead)
        jumps = jumps | ((weaker > 0) & (behind + ahead > 11 * weaker))
    return bool(jumps.mean() > ROUGH)


def _strong_axes(B: Bands) -> list[int]:
    """Return the axes along which Jacobi sweeps leave a smooth error."""
    strengths = {
        axis: -sum(float(w.mean()) for offset, w in B.weights.items() if offset[axis])
        for axis, n in enumerate(B.shape)
        if n > 1
    }
    strongest = max(strengths.values())
    return [axis for axis, s in strengths.items() if s >= min(STRONG * strongest, strongest)]


def _rows(w: Array, axis: int, first: int) -> Array:
    """Return every second row along `axis`, of an array that may broadcast along it."""
    return w[on_axis(axis, slice(first, None, 2))] if w.shape[axis] > 1 else w


@attrs.frozen(eq=False)
class Interpolation:
    """Keeps the even nodes of an axis. An odd node takes shares of the two beside it."""

    axis: int
    n: int
    behind: Array
    ahead: Array

    @classmethod
    def of(cls, B: Bands, axis: int) -> "Interpolation":
        """Let each odd node meet its own equation, for an error that is constant across `axis`."""
        zero = np.zeros((1,) * len(B.shape))
        sums = {-1: zero, 0: zero, 1: zero}
        for offset, w in B.weights.items():
            sums[offset[axis]] = sums[offset[axis]] + _rows(w, axis, 1)
        behind, ahead = (np.maximum(-sums[side], 0.0) for side in (-1, 1))
        loss = np.maximum(sums[-1] + sums[0] + sums[1], 0.0)
        scale, present = _reciprocal(behind + ahead + loss), B.diagonal != 0
        behind, ahead = (
            share * scale * _rows(shifted(present, step(axis, side, len(B.shape))), axis, 1)
            for share, side in ((behind, -1), (ahead, 1))
        )
        return cls(axis, B.shape[axis], behind, ahead)

    def spread(self, coarse: Array) -> Array:
        """Return the interpolant of `coarse`."""
        fine = np.empty(resized(coarse.shape, self.axis, self.n))
        paired, following = self._part(slice(self.n // 2)), step(self.axis, 1, coarse.ndim)
        fine[self._part(slice(0, None, 2))] = coarse
        odd = fine[self._part(slice(1, None, 2))]
        np.multiply(self.behind, coarse[paired], out=odd)
        odd += self.ahead * shifted(coarse, following)[paired]
        return fine

    def gather(self, fine: Array) -> Array:
        """Apply the transpose of `spread`."""
        coarse: Array = fine[self._part(slice(0, None, 2))].copy()
        odd = fine[self._part(slice(1, None, 2))]
        coarse[self._part(slice(self.n // 2))] += self.behind * odd
        passed, inner = self.ahead * odd, (self.n - 1) // 2
        coarse[self._part(slice(1, None))] += passed[self._part(slice(inner))]
        if self.n % 2 == 0:  # the last node wraps around to the first
            coarse[self._part(0)] += passed[self._part(-1)]
        return coarse

    def _part(self, index: Any) -> Any:
        return on_axis(self.axis, index)


def _galerkin(R: Interpolation, B: Bands, P: Interpolation) -> Bands:
    """Return ``Rᵀ B P``.

    If the axis has an odd length, its last even node is followed at once by the first. The missing
    odd node between them has no row, and stands for the node on its far side.
    """
    axis, n, ndim = P.axis, P.n, len(B.shape)
    back, zero = step(axis, -1, ndim), np.zeros((1,) * ndim)

    def full(w: Array, fill: float = 0.0) -> Array:
        """Extend the values at the odd nodes to one for each even node."""
        if n % 2 == 0:
            return w
        out = np.full(resized(w.shape, axis, n // 2 + 1), fill)
        out[on_axis(axis, slice(-1))] = w
        return out

    after = full(P.behind), full(P.ahead, 1.0)  # the shares of the node after an even one
    before = shifted(full(P.behind, 1.0), back), shifted(full(P.ahead), back)
    own, next_one = full(R.behind), full(R.ahead)
    shape = resized(B.shape, axis, (n + 1) // 2)
    weights: dict[Offset, Array] = {}
    for across in dict.fromkeys(resized(offset, axis, 0) for offset in B.weights):
        line = [B.weights.get(resized(across, axis, side), zero) for side in (-1, 0, 1)]
        even, odd = [_rows(w, axis, 0) for w in line], [_rows(w, axis, 1) for w in line]
        # The odd rows of B P, by what they take from the even nodes behind and ahead of them.
        odd_behind = full(odd[0] + odd[1] * shifted(P.behind, across))
        odd_ahead = full(odd[2] + odd[1] * shifted(P.ahead, across))
        products = [
            shifted(next_one * odd_behind, back),
            even[1] + own * odd_behind + shifted(next_one * odd_ahead, back),
            own * odd_ahead,
        ]
        for first, w, shares in ((0, even[0], before), (1, even[2], after)):
            for k, share in enumerate(shares if w is not zero else (), first):
                products[k] = products[k] + w * shifted(share, across)
        for side, w in zip((-1, 0, 1), products, strict=True):
            offset = resized(across, axis, side if shape[axis] > 1 else 0)
            weights[offset] = weights[offset] + w if offset in weights else w
    return Bands(shape, weights)
