"""The defect ``b - A u`` on a box with Dirichlet sides, one cached slab at a time."""

import math
import threading

import attrs
import numpy as np

from .._base.arrays import Array, RowAction, dot, scale_ends
from .._base.threads import parallel_map, slabs


@attrs.frozen(eq=False)
class SlabDefect:
    """The sum of `b` and what the `actions` add to it, with zero on the boundary."""

    b: Array
    actions: list[RowAction]

    def norm_up_to(self, limit: float) -> float:
        """Return the Euclidean norm, or infinity as soon as one slab alone is above `limit`."""
        missed = threading.Event()

        def norm(rows: slice) -> float:
            if not missed.is_set():
                slab = self._fill(np.empty(self.b[rows].shape), rows)
                if (size := math.sqrt(dot(slab, slab))) <= limit:
                    return size
                missed.set()
            return math.inf

        return math.hypot(*parallel_map(norm, slabs(len(self.b), self.b.size)))

    def whole(self) -> Array:
        """Return the defect as a new array."""
        out = np.empty(self.b.shape)
        parallel_map(lambda rows: self._fill(out[rows], rows), slabs(len(out), out.size))
        return out

    def _fill(self, slab: Array, rows: slice) -> Array:
        slab[...] = self.b[rows]
        for action in self.actions:
            action(slab, rows)
        slab[
            [row - rows.start for row in (0, len(self.b) - 1) if rows.start <= row < rows.stop]
        ] = 0
        return scale_ends(slab, 0.0, range(1, slab.ndim))
