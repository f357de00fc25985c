"""The last few states of a multistep method, and the polynomials through them."""

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Indices
from .._base.threads import serial_blas


def lagrange(nodes: Array, t: ArrayLike) -> Array:
    """Return the weights that evaluate the polynomial through `nodes`, in a row for each `t`."""
    gaps, own = nodes[:, None] - nodes, np.eye(len(nodes), dtype=bool)
    gaps[own] = 1.0
    factors = (np.asarray(t)[..., None, None] - nodes) / gaps
    factors[..., own] = 1.0
    return np.asarray(factors.prod(axis=-1))


class History:
    """The newest `length` arrays of one shape, in a ring that is never copied."""

    def __init__(self, length: int, shape: tuple[int, ...]) -> None:
        self._ring, self._count = np.zeros((length, *shape)), 0

    def __len__(self) -> int:
        return min(self._count, len(self._ring))

    def add(self, values: ArrayLike) -> None:
        """Keep `values` as the newest entry, in place of the oldest."""
        self._ring[self._count % len(self._ring)] = values
        self._count += 1

    def clear(self) -> None:
        """Forget all entries."""
        self._count = 0

    def _slots(self, count: int) -> Indices:
        return (self._count - 1 - np.arange(count)) % len(self._ring)

    def latest(self, count: int | None = None) -> Array:
        """Return a copy of the newest `count` entries, or of all, newest first."""
        return np.asarray(np.take(self._ring, self._slots(count or len(self)), 0))

    def combine(self, *weights: Array) -> Array:
        """Return ``Σ_j w[j] · entry[j]``, newest first, for each w of `weights`, in one pass."""
        rows = np.zeros((len(weights), len(self._ring)))
        for row, w in zip(rows, weights, strict=True):
            row[self._slots(len(w))] = w
        with serial_blas:
            flat = rows @ self._ring.reshape(len(self._ring), -1)
        return flat.reshape(-1, *self._ring.shape[1:])
