"""The low-rank difference between a sum of tensor products and its symbol.

Along one axis, the factor of term t is ``T = diag(g) + U S Uᵀ`` in the basis of modes, because it
differs from its symbol only near the ends. The whole difference ``E = Σ_t (⊗T - ⊗diag(g))`` has one
summand for each nonempty set of axes, so ``E = Z M Zᵀ``. Here ``Zᵀ`` contracts one axis at a time
with its ``U``. That gives one *face array* per axis, which is a few layers deep along that axis,
and ``M`` acts on face arrays alone.
"""

import itertools
from collections.abc import Iterable

import attrs
import numpy as np

from ..._base.arrays import Array, along, resized, spread
from ..._base.objects import lazy
from ..._base.threads import parallel_map, slabs
from ...structure.tensor import AxisFactors

Faces = list[Array]


@attrs.frozen(slots=False, eq=False)
class FaceMaps:
    """The maps ``Z``, ``Zᵀ`` and ``M`` of ``E = Z M Zᵀ``."""

    axes: tuple[AxisFactors, ...]

    @lazy
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each face array."""
        shape = [len(f.u) for f in self.axes]
        return [resized(shape, axis, f.u.shape[1]) for axis, f in enumerate(self.axes)]

    def contract(self, block: Array, rows: slice) -> Faces:
        """Return what `rows` of a coefficient array contribute to ``Zᵀ`` of it."""
        first = along(self.axes[0].u[rows].T, block, 0)
        return [first, *(along(f.u.T, block, a) for a, f in enumerate(self.axes) if a)]

    def expand(self, faces: Faces, rows: slice) -> Array:
        """Return `rows` of ``Z faces``, given only those rows of all face arrays but the first."""
        if len(faces) == 2:  # one product instead of two and a sum
            left = np.hstack([self.axes[0].u[rows], faces[1]])
            return np.asarray(left @ np.vstack([faces[0], self.axes[1].u.T]))
        block = along(self.axes[0].u[rows], faces[0], 0)
        for axis in range(1, len(faces)):
            block += along(self.axes[axis].u, faces[axis], axis)
        return block

    def couple(self, faces: Faces, factor: float) -> Faces:
        """Return ``factor · M faces``, rearranged so that ``Z`` preserves its norm."""
        cores: dict[tuple[int, ...], Array] = {(axis,): x for axis, x in enumerate(faces)}
        subsets = [s for k in (1, 2, 3) for s in itertools.combinations(range(len(faces)), k)]
        for s in subsets[len(faces) :]:
            cores[s] = along(self.axes[s[-1]].u.T, cores[s[:-1]], s[-1])
        images = dict(
            zip(
                subsets,
                parallel_map(lambda s: self._summand(cores[s], s, factor), subsets),
                strict=True,
            )
        )
        if len(faces) == 3:
            images[0, 1] += along(self.axes[2].u, images[0, 1, 2], 2)
        # Z has a null space at the edges of the box. Keep each shared part on its lowest axis.
        out = [images[(axis,)] for axis in range(len(faces))]
        for b in range(len(out) - 1, 0, -1):
            for a in range(b):
                shared = along(self.axes[a].u.T, out[b], a)
                out[b] -= along(self.axes[a].u, shared, a)
                out[a] += along(self.axes[b].u, shared + images[a, b], b)
        return out

    def _summand(self, core: Array, subset: tuple[int, ...], factor: float) -> Array:
        """Apply ``S`` along the axes in `subset`, and ``g`` along the others."""
        total = np.zeros_like(core)
        if core.ndim == 2 and len(subset) == 1:  # one long product serves all the terms
            own, other = self.axes[subset[0]], self.axes[1 - subset[0]]
            wide = factor * np.hstack(list(own.s))
            x, y = (np.moveaxis(z, subset[0], 0) for z in (core, total))
            for run in slabs(x.shape[1], 2 * len(own.s) * x.size):
                stack = other.g[:, None, run] * np.ascontiguousarray(x[:, run])
                y[:, run] = wide @ stack.reshape(wide.shape[1], -1)
            return total
        for term, s in enumerate(self.axes[subset[0]].s):
            y = along(factor * s, core, subset[0])
            for axis, f in enumerate(self.axes):
                if axis not in subset:
                    y *= spread(f.g[term], axis, y.ndim)
                elif axis != subset[0]:
                    y = along(f.s[term], y, axis)
            total += y
        return total

    def gather(self, parts: Iterable[Faces]) -> Faces:
        """Assemble the contributions of consecutive runs of rows, as they arrive."""
        first, others = None, []
        for part in parts:
            first = part[0].copy() if first is None else np.add(first, part[0], out=first)
            others.append(part[1:])
        assert first is not None
        return [first, *map(np.concatenate, zip(*others, strict=True))]

    def flatten(self, faces: Faces) -> Array:
        """Return the face arrays as one vector."""
        return np.concatenate([x.ravel() for x in faces])

    def split(self, vector: Array) -> Faces:
        """Return views of a vector as face arrays."""
        ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        pieces = zip(np.split(vector, ends[:-1]), self.shapes, strict=True)
        return [piece.reshape(shape) for piece, shape in pieces]
