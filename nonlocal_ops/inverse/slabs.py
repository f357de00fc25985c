"""Grid functions as Dask arrays in slabs along the first axis: transforms, products and norms."""

import functools
import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import attrs
import cloudpickle
import dask
import dask.array as da
import numpy as np
import scipy.linalg
import scipy.sparse
from dask.delayed import Delayed
from scipy.sparse import csr_array

from .._base.arrays import Array, Indices, along, along_sparse, on_axis, resized, scale_ends
from .._base.threads import limit_workers, runs, serial_blas
from ..space.conditions import Ends, Sides
from ..space.domain import enforce_ends
from ..space.grid import Grid
from ..space.modes import Basis
from ..structure.convolution.blocks import column_spans
from ..structure.tensor import Factor, TensorTerm

if TYPE_CHECKING:
    from distributed import Future

T = TypeVar("T")

SLAB_VALUES = 2**23  # 64 MB
FEW_SLABS = 64  # up to this many, plain tasks transpose more quickly than a shuffle through disk
LARGEST_LITERAL = 2**19  # bytes; a larger object goes to the workers directly, not inside the graph


def _on_one_core(function: Callable[..., T], *arguments: object) -> T:
    with limit_workers(1), serial_blas:  # Dask already runs one task per core
        return function(*arguments)


def task(function: Callable[..., object], *arguments: object) -> Delayed:
    """Return the delayed call. Dask sees only `arguments`, so bind anything else beforehand."""
    name = getattr(function, "func", function).__name__.strip("_")
    call = dask.delayed(functools.partial(_on_one_core, function), pure=False)
    return call(*arguments, dask_key_name=f"{name}-{uuid.uuid4().hex}")


@attrs.frozen(eq=False)
class _Sealed:
    """Keeps Dask from looking inside a list or a tuple."""

    value: object

    def open(self) -> object:
        return self.value


def fold(join: Callable[..., object], parts: Sequence[Delayed], *arguments: object) -> Delayed:
    """Join delayed parts in order, a few at a time, by ``join(*arguments, some_parts)``."""
    while len(parts) > 1:
        parts = [task(join, *arguments, parts[i : i + 4]) for i in range(0, len(parts), 4)]
    return parts[0]


def pieces(x: da.Array) -> list[Delayed]:
    """Return the delayed slabs of an array."""
    return list(x.to_delayed(optimize_graph=False).ravel())


def assemble(parts: Sequence[Delayed], cuts: Sequence[slice], rest: Sequence[int]) -> da.Array:
    """Return the array whose slabs `cuts` are the delayed `parts`."""
    pairs = zip(parts, cuts, strict=True)
    return da.concatenate([da.from_delayed(p, (s.stop - s.start, *rest), float) for p, s in pairs])


def _recut(x: da.Array, cuts: Sequence[slice]) -> da.Array:
    return _rechunked(x, (_lengths(cuts), *x.shape[1:]))


def _rechunked(x: da.Array, chunks: tuple[int | tuple[int, ...], ...]) -> da.Array:
    return x.rechunk(chunks, method="tasks" if x.npartitions <= FEW_SLABS else None)


def _lengths(cuts: Sequence[slice]) -> tuple[int, ...]:
    return tuple(s.stop - s.start for s in cuts)


@attrs.frozen(eq=False)
class Layout:
    """Nodes lie in slabs of axis 0. So do coefficients, with axes 0 and 1 swapped."""

    grid: Grid
    sides: Sides
    basis: Basis
    _sent: list["Future"] = attrs.field(factory=list, init=False)

    def shared(self, value: object) -> Delayed:
        """Return a delayed `value` that many tasks can take, and that is sent only once."""
        client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
        if not hasattr(client, "scatter") or len(cloudpickle.dumps(value)) <= LARGEST_LITERAL:
            return task(_Sealed(value).open)
        # Every worker gets a copy, so that the loss of one loses nothing.
        (future,) = client.scatter([_Sealed(value)], broadcast=True, hash=False)
        self._sent.append(future)  # its release could overtake a graph that is being submitted
        return task(_Sealed.open, Delayed(future.key, {future.key: future}))

    def _cuts(self, length: int) -> list[slice]:
        # Equal slabs and a shorter last one are the only chunks that Zarr stores as they are.
        step = math.ceil(length / max(4, self.grid.size / SLAB_VALUES))
        return [slice(start, min(start + step, length)) for start in range(0, length, step)]

    @property
    def node_cuts(self) -> list[slice]:
        """The slabs of a grid function."""
        return self._cuts(self.grid.shape[0])

    @property
    def mode_cuts(self) -> list[slice]:
        """The slabs of its coefficients."""
        return self._cuts(self.basis.shape[1])

    def in_slabs(self, x: da.Array) -> da.Array:
        """Return an array of any chunks in this layout."""
        return _recut(x.astype(float), self.node_cuts)

    def forward(self, u: da.Array) -> da.Array:
        """Return the coefficients of the projection of `u`; it takes one transpose."""
        count, axes = self.basis.shape, range(1, self.grid.ndim)
        inner = functools.partial(_forward, self.basis, self.sides, {a: a for a in axes})
        half = assemble([task(inner, p) for p in pieces(u)], self.node_cuts, count[1:])
        half = _recut(half.swapaxes(0, 1), self.mode_cuts)
        outer = functools.partial(_forward, self.basis, self.sides, {1: 0})
        return assemble(
            [task(outer, p) for p in pieces(half)], self.mode_cuts, (count[0], *count[2:])
        )

    def inverse(self, parts: Sequence[Delayed]) -> da.Array:
        """Return the grid function with the delayed slabs of coefficients `parts`."""
        count, shape, axes = self.basis.shape, self.grid.shape, range(1, self.grid.ndim)
        outer = functools.partial(_inverse, self.basis, {1: 0})
        half = assemble([task(outer, p) for p in parts], self.mode_cuts, (shape[0], *count[2:]))
        half = _recut(half.swapaxes(0, 1), self.node_cuts)
        inner = functools.partial(_inverse, self.basis, {a: a for a in axes})
        return assemble([task(inner, p) for p in pieces(half)], self.node_cuts, shape[1:])

    def along_lines(
        self, x: da.Array, solve: Callable[..., Array], *arguments: Delayed
    ) -> da.Array:
        """Apply ``solve(columns, *arguments, lines)`` to whole lines along the first axis."""
        shape, width = self.grid.shape, math.prod(self.grid.shape[2:])
        cuts, blocks = self._cuts(shape[1]), []
        for cut, block in zip(
            cuts, pieces(_rechunked(x, (-1, _lengths(cuts), *shape[2:]))), strict=True
        ):
            columns = slice(width * cut.start, width * cut.stop)
            solved = task(functools.partial(solve, columns), *arguments, block)
            blocks.append(da.from_delayed(solved, resized(shape, 1, cut.stop - cut.start), float))
        return _recut(da.concatenate(blocks, axis=1), self.node_cuts)

    def map(self, function: Callable[..., Array], *arguments: da.Array | Delayed) -> da.Array:
        """Return the grid function with the slabs ``function(rows, *arguments)``.

        An argument that is a Dask array is passed slab by slab.
        """
        cuts = self.node_cuts
        lists = [pieces(x) if isinstance(x, da.Array) else [x] * len(cuts) for x in arguments]
        parts = [
            task(functools.partial(function, cut), *x) for cut, *x in zip(cuts, *lists, strict=True)
        ]
        return assemble(parts, cuts, self.grid.shape[1:])

    def defect(self, f: da.Array, u: da.Array, terms: Sequence[TensorTerm]) -> da.Array:
        """Return ``f - A u``, before projection. Only halos and low-rank cores leave their slab."""
        slabs, result, sent = pieces(u), pieces(f), self.shared(terms)
        for index, (_, (first, *others)) in enumerate(terms):
            lines = slabs
            if any(factor and factor.reduce is not None for factor in others):
                lines = [task(functools.partial(_reduce, index), sent, p) for p in slabs]
            lines = lines if first is None else self._mix(first, lines)
            subtract = functools.partial(_subtract, index)
            result = [task(subtract, sent, *pair) for pair in zip(result, lines, strict=True)]
        return assemble(result, self.node_cuts, self.grid.shape[1:])

    def _mix(self, factor: Factor, slabs: Sequence[Delayed]) -> list[Delayed]:
        """Multiply along the first axis, across slabs."""
        reduce, n = factor.reduce, self.grid.shape[0]
        if reduce is None:
            columns = (np.eye(n, cut.stop - cut.start, -cut.start) for cut in runs(n, n // 256))
            matrix = scipy.sparse.hstack([_sparse(factor.expand(x, 0)) for x in columns])
            return self._rows_times(matrix.tocsr(), self.node_cuts, slabs)
        (core,) = self._rows_times(csr_array(reduce), [slice(None)], slabs)
        expand = self.shared(factor.expand(np.eye(len(reduce)), 0))
        return [
            task(functools.partial(_times, rows, slice(None)), expand, core)
            for rows in self.node_cuts
        ]

    def _rows_times(
        self, matrix: csr_array, row_cuts: Sequence[slice], slabs: Sequence[Delayed]
    ) -> list[Delayed]:
        """Return some runs of rows of the product of a sparse matrix with the slabs."""
        sent, results = self.shared(matrix), []
        for rows in row_cuts:
            used, products = np.unique(matrix[rows].indices), []
            for cut, slab in zip(self.node_cuts, slabs, strict=True):
                within = used[(used >= cut.start) & (used < cut.stop)] - cut.start
                for span in (
                    column_spans(within) if len(within) or not (cut.start or len(used)) else ()
                ):
                    columns = np.arange(span.start, span.stop) + cut.start
                    products.append((columns, task(functools.partial(_rows, span), slab)))
            sums = []
            for start in range(0, len(products), 3):
                columns, blocks = zip(*products[start : start + 3], strict=True)
                sums.append(
                    task(functools.partial(_times, rows, np.concatenate(columns)), sent, *blocks)
                )
            results.append(fold(_total, sums))
        return results

    def norm(self, u: da.Array) -> Delayed:
        """Return the delayed norm of the projection of `u`."""
        n = self.grid.shape[0]
        parts = [
            task(functools.partial(_slab_norm, self.sides, cut.start == 0, cut.stop == n), p)
            for cut, p in zip(self.node_cuts, pieces(u), strict=True)
        ]
        return task(functools.partial(_whole_norm, self.sides[0], self.grid.cell_volume), parts)


def _forward(basis: Basis, sides: Sides, axes: dict[int, int], block: Array) -> Array:
    """Transform the block's axes; `axes` maps each to the grid's axis that it holds."""
    block = np.array(block, order="C")
    for axis, own in axes.items():
        enforce_ends(block, axis, sides[own])
        block = block[on_axis(axis, basis.axes[own].span)]
        basis.axes[own].forward(block, axis)
    return block


def _inverse(basis: Basis, axes: dict[int, int], block: Array) -> Array:
    modes = [basis.axes[axes[a]] if a in axes else None for a in range(block.ndim)]
    out = np.zeros([m.n if m else n for m, n in zip(modes, block.shape, strict=True)])
    view = out[tuple(m.span if m else slice(None) for m in modes)]
    view[...] = block
    for axis, own in axes.items():
        basis.axes[own].inverse(view, axis)
    for axis, own in axes.items():
        if basis.axes[own].wraps:
            out[on_axis(axis, -1)] = out[on_axis(axis, 0)]
    return out


def _reduce(index: int, terms: Sequence[TensorTerm], block: Array) -> Array:
    for axis, factor in reversed(list(enumerate(terms[index].factors[1:], 1))):
        if factor and factor.reduce is not None:
            block = along(factor.reduce, block, axis)
    return block


def _subtract(index: int, terms: Sequence[TensorTerm], f: Array, block: Array) -> Array:
    for axis, factor in enumerate(terms[index].factors[1:], 1):
        if factor:
            block = factor.expand(block, axis)
    return f - terms[index].weight * block


def _sparse(matrix: Array) -> csr_array:
    """Return a sparse matrix, without the rounding errors that an FFT leaves in place of zeros."""
    size = np.abs(matrix)
    return csr_array(matrix * (size > 1e-15 * size.max()))


def _rows(span: slice, block: Array) -> Array:
    return block if span == slice(0, len(block)) else block[span].copy()


def _times(
    rows: slice, columns: Indices | slice, matrix: Array | csr_array, *blocks: Array
) -> Array:
    part, x = matrix[rows][:, columns], np.concatenate(blocks)
    if not isinstance(part, np.ndarray):
        # A dense product is this much quicker per entry.
        if part.nnz < 0.03 * math.prod(part.shape):
            return along_sparse(part, x, 0)
        part = part.toarray()
    return along(part, x, 0)


def _total(parts: Sequence[Array]) -> Array:
    return functools.reduce(np.add, parts)


def _slab_norm(sides: Sides, first: bool, last: bool, block: Array) -> tuple[float, list[Array]]:
    """Return the norm of a slab without the grid's two end planes, and those that it holds."""
    block = np.array(block, order="C")
    for axis in range(1, block.ndim):
        enforce_ends(block, axis, sides[axis])
    scale_ends(block, math.sqrt(0.5), range(1, block.ndim))
    ends = [block[i].copy() for i, held in ((0, first), (-1, last)) if held]
    return _euclid(block[int(first) : len(block) - last]), ends


def _whole_norm(sides: Ends, volume: float, parts: Sequence[tuple[float, list[Array]]]) -> float:
    ends = np.array(list(itertools.chain.from_iterable(planes for _, planes in parts)))
    enforce_ends(ends, 0, sides)
    return math.sqrt(volume) * math.hypot(math.sqrt(0.5) * _euclid(ends), *(n for n, _ in parts))


def _euclid(x: Array) -> float:
    return float(scipy.linalg.norm(x.ravel(), check_finite=False)) if x.size else 0.0
