"""A padding on one axis of a grid. Everything here is derived from the padding's `fold`."""

from collections.abc import Callable, Hashable

import attrs
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, Indices, along_sparse, around, resized, scale_ends
from .._base.objects import lazy
from ..space.modes import Modes

Fold = Callable[[Array, int], tuple[ArrayLike, ArrayLike]]


@attrs.frozen(slots=False, eq=False)
class PaddedAxis:
    """An axis of `n` nodes, continued by the rule ``E(u)(t) = factor · u(position)`` of `fold`.

    With a declared `period`, a few samples of `fold` tell the whole rule. The properties
    `vanishes`, `clamps`, `repeats` and `modes` say what they show.
    """

    n: int
    fold: Fold
    period: int | None
    _matrices: dict[tuple[int, bool], scipy.sparse.csr_array] = attrs.field(
        factory=dict, init=False
    )

    @classmethod
    def of_zeros(cls, n: int, fold: Fold) -> "PaddedAxis":
        """Return the axis for a `fold` that is known to vanish, which then needs no sampling."""
        axis = cls(n, fold, 1)
        vars(axis).update(vanishes=True, clamps=False)
        return axis

    @property
    def steps(self) -> int:
        """The length of the box, in grid steps."""
        return self.n - 1

    def _hair(self, width: int) -> float:
        """Return a distance that is just visible beside a node up to `width` steps outside."""
        return 8 * float(np.spacing(2.0 * (self.n + width)))

    def read(self, t: Array) -> tuple[Indices, Array]:
        """Return the nodes that the positions `t` read and their factors, with a row per term."""
        with checks.calling("fold(t, length) gets an array t, and returns (position, factor)"):
            position, factor = self.fold(t, self.steps)
        position = checks.real_array(position, "the position that fold returns")
        factor = checks.real_array(factor, "the factor that fold returns")
        _, position, factor = np.broadcast_arrays(t[None], position, factor)
        node = np.rint(position)
        stray = (node < 0) | (node > self.steps) | (np.abs(node - position) > 1e-4)
        if (stray & (factor != 0)).any():
            raise ValueError(
                f"extension's fold must map nodes to nodes of the box, 0 to {self.steps}, "
                "wherever its factor is not zero"
            )
        return np.where(factor != 0, node, 0).astype(np.intp), factor

    @lazy
    def _just_outside(self) -> tuple[Indices, Array]:
        hair = self._hair(1)
        return self.read(np.array([-1, -hair, self.steps + hair, self.steps + 1]))

    @lazy
    def vanishes(self) -> bool:
        """Whether the extension is zero outside the box."""
        return self.period == 1 and not self._just_outside[1].any()

    @lazy
    def clamps(self) -> bool:
        """Whether the extension continues each boundary value."""
        if self.period != 1:
            return False
        node, factor = self._just_outside
        return node.tolist() == [[0, 0, self.steps, self.steps]] and bool((factor == 1).all())

    @lazy
    def jumps(self) -> Array | None:
        """The matrix that maps the two end values to the extension's jumps there, if it has any."""
        node, factor = (x[:, 1:3] for x in self._just_outside)
        beyond = np.array([(factor * (node == end)).sum(axis=0) for end in (0, self.steps)]).T
        return None if np.allclose(beyond, np.eye(2)) else beyond - np.eye(2)

    @property
    def repeats(self) -> bool:
        """Whether the extension repeats itself after twice the length of the box."""
        return self.period in (self.steps, 2 * self.steps)

    @lazy
    def modes(self) -> Modes | None:
        """The modes that the extension continues smoothly; they diagonalise an even convolution."""
        if not self.repeats:
            return None
        t, hair = np.arange(self.n, dtype=float), self._hair(self.n)
        node, factor = self.read(self.steps + np.clip(t, hair, self.steps - hair))
        sign = factor.flat[0]
        if len(node) > 1 or abs(sign) != 1 or (factor != sign).any():
            return None
        if np.array_equal(node[0], t[::-1]):
            return Modes.between(int(sign), int(sign), self.n)
        return Modes.between(0, 0, self.n) if sign == 1 and np.array_equal(node[0], t) else None

    @property
    def is_bounded(self) -> bool:
        """Whether `shorten` can cut any kernel down to the length of the box."""
        return self.vanishes or self.clamps or self.repeats

    @property
    def key(self) -> Hashable | None:
        """A value that determines the whole rule, where its properties do."""
        known = self.vanishes or self.clamps or self.modes
        return (self.n, self.vanishes, self.clamps, self.modes) if known else None

    def shorten(self, weights: Array, axis: int) -> Array:
        """Return centred weights that have the same effect, but reach one box length at most.

        Longer offsets read nothing if the extension vanishes, a boundary value if it clamps, and
        the same values as a shorter offset if it repeats.
        """
        steps, reach = self.steps, weights.shape[axis] // 2
        if reach <= steps or not self.is_bounded:
            return weights
        w = around(weights, axis)
        out = w[:, reach - steps : reach + steps + 1].copy()
        if self.clamps:
            out[:, 0] += w[:, : reach - steps].sum(axis=1)
            out[:, -1] += w[:, reach + steps + 1 :].sum(axis=1)
        elif self.repeats:
            lead = (steps - reach) % (2 * steps)
            w = np.pad(w, [(0, 0), (lead, -(lead + w.shape[1]) % (2 * steps)), (0, 0)])
            out[:, :-1] = w.reshape(len(w), -1, 2 * steps, w.shape[2]).sum(axis=1)
            out[:, 0] = out[:, -1] = 0.5 * out[:, 0]
        return out.reshape(resized(weights.shape, axis, 2 * steps + 1))

    def shortening(self, reach: int) -> scipy.sparse.csr_array:
        """Return the matrix of `shorten`, for weights of this `reach`."""
        m, j = self.steps, np.arange(-reach, reach + 1)
        if reach <= m or not self.is_bounded:
            return scipy.sparse.eye_array(len(j), format="csr")
        if self.repeats:  # the offsets m and -m are one, and share its weight
            rows = np.append((j + m) % (2 * m) - m, m - (m - j) % (2 * m))
        else:
            rows = np.tile(np.clip(j, -m, m), 2)
        halves = np.tile(np.where(self.vanishes & (np.abs(j) > m), 0.0, 0.5), 2)
        return scipy.sparse.csr_array((halves, (rows + m, np.tile(j + reach, 2))))

    def matrix(self, width: int, *, average: bool = True) -> scipy.sparse.csr_array:
        """Return the sparse map to ``n + 2 width`` nodes; with `average`, jumps take the mean."""
        if (width, average) not in self._matrices:
            t, hair = np.arange(-width, self.n + width), self._hair(width)
            shifts = (-hair, hair) if average else (0.0,)
            parts = [self._entries(t, shift) for shift in shifts]
            row, column, value = (np.concatenate(p) for p in zip(*parts, strict=True))
            entries = (value / len(shifts), (row, column))
            self._matrices[width, average] = scipy.sparse.csr_array(entries, (len(t), self.n))
        return self._matrices[width, average]

    def _entries(self, t: Indices, shift: float) -> tuple[Indices, Indices, Array]:
        within = (t + shift >= 0) & (t + shift <= self.steps)
        inside, outside = np.flatnonzero(within), np.flatnonzero(~within)
        node, factor = self.read(t[outside].astype(float) + shift)
        used = factor != 0
        return (
            np.concatenate([inside, np.broadcast_to(outside, used.shape)[used]]),
            np.concatenate([t[inside], node[used]]),
            np.concatenate([np.ones(len(inside)), factor[used]]),
        )

    def margin(self, reach: int) -> int:
        """Return how many nodes `widen` adds on each side. Zeros are left implicit."""
        return 0 if self.vanishes else reach

    def widen(self, x: Array, axis: int, reach: int) -> Array:
        """Return `x` padded along `axis` for a stencil of this `reach`, as a new array."""
        if self.vanishes:  # at the jump to zero, the end nodes take the mean
            return scale_ends(x.copy(), 0.5, [axis])
        return along_sparse(self.matrix(reach), x, axis)

    def gather(self, x: Array, axis: int, reach: int) -> Array:
        """Apply the transpose of `widen`: every copy of a node hands its value back."""
        if self.vanishes:
            return self.widen(x, axis, reach)
        return along_sparse(self.matrix(reach).T, x, axis)

    def is_nonnegative(self, reach: int) -> bool:
        """Tell whether the rule keeps nonnegative functions nonnegative, out to `reach`."""
        if self.vanishes:
            return True
        depth = np.append(self._hair(reach), np.arange(1.0, (1 if self.key else reach) + 1))
        return bool(self.read(np.append(-depth, self.steps + depth))[1].min() >= 0)

    def absolute(self) -> "PaddedAxis":
        """Return the rule with ``|factor|``."""

        def fold(t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
            position, factor = self.fold(t, length)
            return position, np.abs(factor)

        return PaddedAxis(self.n, fold, self.period)
