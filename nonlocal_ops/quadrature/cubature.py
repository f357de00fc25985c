"""Sums of a function of the offset over a tensor grid, and Gauss rules on the lattice's cells."""

import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from .._base.arrays import Array, along_sparse
from .._base.threads import slabs
from .lattice import require_affordable
from .sampling import Density, open_mesh

Matrix: TypeAlias = Array | scipy.sparse.csr_array


def contracted(
    density: Density, lines: Sequence[Array], matrices: Sequence[Matrix], *, even: bool = False
) -> Array:
    """Sample on the tensor grid of `lines`, and multiply by one matrix along each axis.

    A density that is `even` is sampled on one orthant. The lines must then be symmetric about 0.
    """
    if even:
        matrices = [_folded(matrix, x) for matrix, x in zip(matrices, lines, strict=True)]
        lines = [x[len(x) // 2 :] for x in lines]
    require_affordable(size := math.prod(map(len, lines)))
    blocks = []
    for rows in slabs(len(lines[0]), size):
        block = density(open_mesh([lines[0][rows], *lines[1:]]))
        for axis in range(block.ndim - 1, 0, -1):
            block = along_sparse(matrices[axis], block, axis)
        blocks.append(block)
    return along_sparse(matrices[0], np.concatenate(blocks), 0)


def _folded(matrix: Matrix, line: Array) -> Matrix:
    """Add the columns of the negative points to those of their mirror images."""
    half = np.arange(len(line) // 2, len(line))
    return (matrix[:, half] + matrix[:, len(line) - 1 - half]) * np.where(line[half], 1.0, 0.5)


def offsets(step: float, radius: float) -> Array:
    """Return the multiples of `step` whose cells reach within `radius` of the origin."""
    require_affordable(2 * radius / step)
    count = math.ceil(radius / step)
    return step * np.arange(-count, count + 1.0)


@functools.cache
def gauss_rule(points: int) -> tuple[Array, Array]:
    """Return the nodes and the weights of the Gauss rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def graded_rule(step: float, cells: int, finest: float, near: int) -> tuple[Array, Array]:
    """Return a rule on the first `cells` steps from 0, for a function with a peak at 0.

    The first cell is halved towards 0 until it is as short as `finest`, the width of the peak.
    From cell number `near` on, two points in each cell are enough.
    """
    halvings = max(0, math.ceil(math.log2(step / finest)))
    ends = step * np.concatenate([[0], 0.5 ** np.arange(halvings, 0, -1), np.arange(1, cells + 1)])
    parts = np.split(np.array([ends[:-1], np.diff(ends)]), [halvings + 3, halvings + near], axis=1)
    nodes, weights = [], []
    for (starts, widths), (s, w) in zip(parts, map(gauss_rule, (8, 4, 2)), strict=True):
        nodes.append((starts[:, None] + np.outer(widths, s)).ravel())
        weights.append(np.outer(widths, w).ravel())
    return np.concatenate(nodes), np.concatenate(weights)
