"""The weights of a kernel ``a(x, y) k(x - y)``, stored for each node and each offset."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._base.arrays import Array, Mask, add_scaled, along_sparse, noise, scale_ends
from .._base.objects import lazy
from .._base.threads import parallel_map, runs, slabs, workers
from ..space.grid import Grid
from .lattice import Lattice
from .stencil import Stencil

MAX_WEIGHTS = 2**28  # with their indices, 3.2 GB


@attrs.frozen(slots=False, eq=False)
class OffsetMatrix:
    """The map ``G u = matrix @ E(u)``, where u is padded as far as the `mean` weights reach.

    Each row of the matrix has the same offsets. It includes the sparse `corrections` that a
    singular kernel has beside the faces.
    """

    matrix: scipy.sparse.csr_array
    mean: Stencil
    lattice: Lattice
    corrections: scipy.sparse.csr_array | None = None

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        for axis, padding in enumerate(self._paddings):
            u = along_sparse(padding, u, axis)
        add_scaled(out, self.sums(u), factor)

    def sums(self, extended: Array) -> Array:
        """Return the sums over a function that is given as far beyond the box as they reach."""
        flat = extended.ravel()
        parts = parallel_map(lambda rows: rows @ flat, self._runs_of_rows)
        return np.concatenate(parts).reshape(self.lattice.shape)

    @lazy
    def _runs_of_rows(self) -> list[scipy.sparse.csr_array]:
        """A view of the matrix for each thread. A slice of it would be a copy."""
        whole, found = self.matrix, []
        for rows in runs(whole.shape[0], workers(whole.nnz // 16)):
            starts = whole.indptr[rows.start : rows.stop + 1]
            part = scipy.sparse.csr_array((len(starts) - 1, whole.shape[1]))
            part.data, part.indices = (
                x[starts[0] : starts[-1]] for x in (whole.data, whole.indices)
            )
            part.indptr = starts - starts[0]
            found.append(part)
        return found

    def add_adjoint_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · W⁻¹ Gᵀ W u``, where W holds the trapezoid weights."""
        image = self.matrix.T @ scale_ends(u.copy(), 0.5).ravel()
        image = image.reshape([padding.shape[0] for padding in self._paddings])
        for axis, padding in enumerate(self._paddings):
            image = along_sparse(padding.T, image, axis)
        add_scaled(out, scale_ends(image, 2.0), factor)

    @property
    def on_a_line(self) -> Array:
        """The dense matrix, on a grid with one axis."""
        return np.asarray((self.matrix @ self._paddings[0]).toarray())

    @lazy
    def _paddings(self) -> list[scipy.sparse.csr_array]:
        return [axis.matrix(r) for axis, r in zip(self.lattice.axes, self.mean.reach, strict=True)]

    def _image(self, u: Array, *, adjoint: bool = False) -> Array:
        out = np.zeros(u.shape)
        (self.add_adjoint_to if adjoint else self.add_to)(out, u, 1.0)
        return out

    @lazy
    def is_symmetric(self) -> bool:
        """Whether G and its adjoint agree at every node on noise, which any one entry upsets."""
        u = 2 + np.tanh(noise(self.lattice.shape))
        own, adjoint = self._image(u), self._image(u, adjoint=True)
        return bool((np.abs(own - adjoint) <= 1e-13 * self._absolute._image(u)).all())

    @lazy
    def is_nonnegative(self) -> bool:
        """Whether neither the weights nor the padding has a negative entry."""
        return all(matrix.data.min(initial=0) >= 0 for matrix in (self.matrix, *self._paddings))

    @property
    def _absolute(self) -> "OffsetMatrix":
        if self.is_nonnegative:
            return self
        lattice = attrs.evolve(self.lattice, axes=tuple(a.absolute() for a in self.lattice.axes))
        return OffsetMatrix(abs(self.matrix), self.mean, lattice)

    @lazy
    def schur_sums(self) -> tuple[float, float]:
        """The largest row and column integrals of ``|K|``; their geometric mean bounds ``‖G‖``."""
        absolute, ones = self._absolute, np.ones(self.lattice.shape)
        rows, columns = (absolute._image(ones, adjoint=side).max() for side in (False, True))
        return float(rows), float(columns)

    def norm(self) -> float:
        """Return Schur's bound on ``‖G‖``."""
        return math.sqrt(math.prod(self.schur_sums))

    @property
    def bounds(self) -> tuple[float, float, float]:
        """A bound on the norm, and a lower and an upper bound on ``⟨G u, u⟩ / ‖u‖²``."""
        norm = self.norm() * (1 + 1e-12)
        return norm, -norm, norm

    def total(self) -> Array:
        """Return the sum of the weights at each node."""
        return self.sums(np.ones(self.matrix.shape[1]))


def offset_matrix(
    amplitude: Callable[[Array, Array], Array],
    stencil: Stencil,
    corrections: scipy.sparse.csr_array | None,
    grid: Grid,
    lattice: Lattice,
    *,
    outside: bool,
) -> OffsetMatrix:
    """Return the weights of a convolution, and its `corrections`, times ``amplitude(x, y)``.

    The amplitude is evaluated beyond a face with zero padding only with `outside`.
    """
    weights, reach = stencil.flipped().values(), np.array(stencil.reach)  # by y - x
    used = weights != 0
    used[tuple(reach)] |= not used.any()
    if corrections is not None:
        entries = corrections.tocoo()
        rows, columns = (np.unravel_index(k, grid.shape) for k in (entries.row, entries.col))
        used[mended := tuple(np.subtract(columns, rows) + reach[:, None])] = True
    require_few_weights(count := int(used.sum()), grid.size)
    table = np.tile(weights[used], (*grid.shape, 1))
    if corrections is not None:  # zero padding will halve the values on a face
        pairs = zip(lattice.axes, columns, strict=True)
        shares = math.prod(np.where(a.vanishes & (k % a.steps == 0), 0.5, 1.0) for a, k in pairs)
        places = np.cumsum(used).reshape(used.shape)[mended] - 1
        np.add.at(table, (*rows, places), entries.data / shares)
        x, y = (_points(grid.axes, index) for index in (rows, columns))
        values = entries.data * amplitude(x, y)
        corrections = scipy.sparse.csr_array((values, (entries.row, entries.col)), entries.shape)

    first, *others, _ = np.indices((*grid.shape, 1), sparse=True)
    lines = []
    for x, h, r, padded in zip(grid.axes, grid.spacing, reach, lattice.axes, strict=True):
        steps = h * np.arange(1.0, r + 1) * (outside or not padded.vanishes)
        lines.append(np.concatenate([x[0] - steps[::-1], x, x[-1] + steps]))
    for part in slabs(len(table), table.size):
        nodes = [first[part], *others]
        reads = [i + j for i, j in zip(nodes, np.nonzero(used), strict=True)]
        table[part] *= amplitude(_points(grid.axes, nodes), _points(lines, reads))
    mean = np.zeros(used.shape)
    mean[used] = table.reshape(grid.size, count).mean(axis=0)
    matrix = _banded(table, used, [len(line) for line in lines])
    return OffsetMatrix(matrix, Stencil.of_values(mean).flipped(), lattice, corrections)


def require_few_weights(count: int, nodes: int) -> None:
    """Refuse a table with too many weights: `count` at each of the `nodes`."""
    if count * nodes > MAX_WEIGHTS:
        raise ValueError(
            f"the product of kernels needs {count:,} weights at each of {nodes:,} nodes, past "
            f"the limit of {MAX_WEIGHTS:,} in all; use a coarser grid, or a convolution kernel "
            "with a shorter reach"
        )


def _banded(table: Array, used: Mask, padded: Sequence[int]) -> scipy.sparse.csr_array:
    """Return the matrix whose rows hold the `table`, at the `used` offsets in a `padded` array."""
    kind = np.int32 if math.prod(padded) < 2**31 else np.int64
    corners, offsets = (
        np.ravel_multi_index(np.nonzero(mask), tuple(padded)).astype(kind)
        for mask in (np.ones(table.shape[:-1], dtype=bool), used)
    )
    starts = np.arange(0, table.size + 1, len(offsets), dtype=kind)
    entries = table.ravel(), np.add.outer(corners, offsets).ravel(), starts
    return scipy.sparse.csr_array(entries, (len(corners), math.prod(padded)))


def _points(axes: Sequence[Array], index: Sequence[NDArray[np.intp]]) -> Array:
    """Return the nodes at a broadcast `index`; each coordinate is contiguous in memory."""
    coordinates = [x[k] for x, k in zip(axes, index, strict=True)]
    return np.moveaxis(np.array(np.broadcast_arrays(*coordinates)), 0, -1)
