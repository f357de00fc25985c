"""Matrices as dense blocks, applied along one axis of an array."""

import functools
from collections.abc import Callable

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._base.arrays import Array, Indices, around, multiply_middle, resized
from ..._base.threads import WORTH_THREADS, parallel_map, slabs

Piece = tuple[slice, Array]
Task = Callable[[], None]
ALL = slice(None)


@attrs.frozen(eq=False)
class Blocks:
    """A matrix as runs of rows, each with its nonzero pieces: (columns, entries).

    The `plain` rows of a banded matrix are not among the runs. They repeat the block `toeplitz`,
    centred on the diagonal.
    """

    height: int
    runs: list[tuple[slice, list[Piece]]]
    plain: slice | None = None
    toeplitz: Array | None = None

    def multiply(self, x: Array, axis: int, out: Array | None = None, factor: float = 1.0) -> Array:
        """Multiply along `axis`; add `factor` times the product to `out`, if one is given."""
        result = np.empty(resized(x.shape, axis, self.height)) if out is None else out
        source, target = around(x, axis), around(result, axis)
        cut, lines = 0 if len(source) > 1 else 2, source.shape[0] * source.shape[2]

        def by_pieces(rows: slice, pieces: list[Piece], part: slice) -> None:
            before, after = (part, ALL) if cut == 0 else (ALL, part)
            tile = target[before, rows, after]
            for count, (columns, entries) in enumerate(pieces):
                if out is None and count == 0:
                    multiply_middle(entries, source[before, columns, after], tile)
                else:
                    product = np.empty(tile.shape)
                    multiply_middle(factor * entries, source[before, columns, after], product)
                    tile += product

        tasks: list[Task] = [
            functools.partial(by_pieces, rows, pieces, part)
            for rows, pieces in self.runs
            for part in slabs(source.shape[cut], lines * (rows.stop - rows.start))
        ]
        if self.plain and self.toeplitz is not None:
            block = self.toeplitz if out is None else factor * self.toeplitz
            tasks += _plain_tasks(block, self.plain, source, target, add=out is not None)
        if x.size < WORTH_THREADS:
            for task in tasks:
                task()
        else:
            parallel_map(lambda task: task(), tasks)
        return result


def _plain_tasks(
    block: Array, rows: slice, source: Array, target: Array, *, add: bool
) -> list[Task]:
    """Multiply by many copies of one block at once, a slab at a time."""
    run, width = block.shape
    count, first = (rows.stop - rows.start) // run, rows.start - (width - run) // 2
    windows = sliding_window_view(source[:, first:], width, axis=1)[:, ::run][:, :count]
    tiles = target[:, rows].reshape(len(target), count, run, -1)  # a view, since it splits one axis

    def compute(part: tuple[slice, slice]) -> None:
        product = np.empty(tiles[part].shape) if add else tiles[part]
        if source.shape[2] == 1:  # the lines are the rows of each window's matrix
            left, right = windows[part][:, :, 0].swapaxes(0, 1), product[..., 0].swapaxes(0, 1)
            np.matmul(left, block.T, out=right)
        else:
            np.matmul(block, windows[part].swapaxes(2, 3), out=product)
        if add:
            tiles[part] += product

    size = tiles.size * (4 if add else 1)  # small slabs keep the temporary products small
    if len(source) > 1:
        return [functools.partial(compute, (part, ALL)) for part in slabs(len(source), size)]
    return [functools.partial(compute, (ALL, part)) for part in slabs(count, size)]


def column_spans(columns: Indices) -> list[slice]:
    """Return at least one slice, and together they cover `columns` without long gaps."""
    used = np.unique(columns) if len(columns) else np.zeros(1, dtype=int)
    groups = np.split(used, np.flatnonzero(np.diff(used) > 16) + 1)
    return [slice(int(group[0]), int(group[-1]) + 1) for group in groups]
