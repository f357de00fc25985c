"""The low-rank difference between a separable convolution and its symbol.

Along one axis, term t of the convolution is ``T = diag(g) + U S Uᵀ`` in the basis of modes.
The whole difference ``E = Σ_t (⊗T - ⊗diag(g))`` telescopes into one summand per axis, so
``E = Z M Zᵀ``. Here ``Zᵀ`` contracts one axis at a time with its ``U``, which gives one *thin*
array per axis, and ``M`` acts on thin arrays alone.
"""

from collections.abc import Callable, Sequence

import attrs
import numpy as np

from .._base.arrays import Array, along, resized, spread
from .._base.objects import lazy
from .condense import Tail

Thin = list[Array]


@attrs.frozen(eq=False)
class AxisFactors:
    """``T_t = diag(g[t]) + U S[t] Uᵀ`` along one axis, with orthonormal columns in ``U``."""

    g: Array  # (terms, modes)
    u: Array  # (modes, rank)
    s: Array  # (terms, rank, rank)
    tail: Tail | None = None

    def condensed(self) -> "AxisFactors":
        """Return the factors on the condensed modes."""
        if self.tail is None:
            return self
        return AxisFactors(self.tail.diagonal(self.g), self.tail.condense(self.u, 0), self.s)


@attrs.frozen(slots=False, eq=False)
class Correction:
    """The maps ``Z``, ``Zᵀ`` and ``M`` of ``E = Z M Zᵀ``."""

    axes: tuple[AxisFactors, ...]

    @lazy
    def thin_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each thin array."""
        shape = [len(f.u) for f in self.axes]
        return [resized(shape, axis, f.u.shape[1]) for axis, f in enumerate(self.axes)]

    def contract(self, block: Array, rows: slice) -> Thin:
        """Return what `rows` of a coefficient array contribute to ``Zᵀ`` of it."""
        first = along(self.axes[0].u[rows].T, block, 0)
        return [first, *(along(f.u.T, block, a) for a, f in enumerate(self.axes) if a)]

    def expand(self, thin: Thin, rows: slice) -> Array:
        """Return `rows` of ``Z thin``."""
        if len(thin) == 2:  # one product instead of two and a sum
            left = np.hstack([self.axes[0].u[rows], thin[1][rows]])
            return left @ np.vstack([thin[0], self.axes[1].u.T])
        block = along(self.axes[0].u[rows], thin[0], 0)
        for axis in range(1, len(thin)):
            block += along(self.axes[axis].u, thin[axis][rows], axis)
        return block

    def couple(self, thin: Thin) -> Thin:
        """Return ``M thin``, rearranged so that ``Z`` preserves its norm."""
        out = [self._couple_axis(x, axis) for axis, x in enumerate(thin)]
        # Z has a null space at the edges of the box. Keep each shared part on its lowest axis.
        for b in range(len(out) - 1, 0, -1):
            for a in range(b):
                shared = along(self.axes[a].u.T, out[b], a)
                out[b] -= along(self.axes[a].u, shared, a)
                out[a] += along(self.axes[b].u, shared, b)
        return out

    def _couple_axis(self, x: Array, axis: int) -> Array:
        """Apply ``S`` along `axis`, ``T`` along the axes before it and ``g`` along those after."""
        total = np.zeros_like(x)
        for term, s in enumerate(self.axes[axis].s):
            y = along(s, x, axis)
            for other, f in enumerate(self.axes):
                g = spread(f.g[term], other, x.ndim)
                if other < axis:
                    y = g * y + along(f.u, along(f.s[term], along(f.u.T, y, other), other), other)
                elif other > axis:
                    y *= g
            total += y
        return total

    def gather(self, parts: Sequence[Thin]) -> Thin:
        """Assemble the contributions of consecutive runs of rows."""
        first = parts[0][0]
        for part in parts[1:]:
            first += part[0]
        return [first, *(np.concatenate([p[a] for p in parts]) for a in range(1, len(self.axes)))]

    def flatten(self, thin: Thin) -> Array:
        """Return the thin arrays as one vector."""
        return np.concatenate([x.ravel() for x in thin])

    def split(self, vector: Array) -> Thin:
        """Return views of a vector as thin arrays."""
        ends = np.cumsum([np.prod(shape) for shape in self.thin_shapes])
        pieces = zip(np.split(vector, ends[:-1]), self.thin_shapes, strict=True)
        return [piece.reshape(shape) for piece, shape in pieces]

    @lazy
    def condensed(self) -> "Correction":
        """The same correction on the condensed modes."""
        return Correction(tuple(f.condensed() for f in self.axes))

    def condense(self, thin: Thin) -> Thin:
        """Condense the long axes of each thin array."""
        return [self._map(Tail.condense, x, axis) for axis, x in enumerate(thin)]

    def restore(self, thin: Thin) -> Thin:
        """Undo `condense`."""
        return [self._map(Tail.restore, x, axis) for axis, x in enumerate(thin)]

    def _map(self, method: Callable[[Tail, Array, int], Array], x: Array, short: int) -> Array:
        for axis, f in enumerate(self.axes):
            if f.tail and axis != short:
                x = method(f.tail, x, axis)
        return x
