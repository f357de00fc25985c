"""Arnoldi's process in the grid's inner product."""

import numpy as np

from .._base.arrays import Array, copied, scale_ends
from .._base.threads import parallel_map, slabs
from ..boundary.domain import Domain

BLOCK = 8  # vectors allocated at a time


class Arnoldi:
    """An orthonormal basis ``V`` of a Krylov space of B, with ``B V_k = V_(k+1) H``."""

    def __init__(self, domain: Domain, start: Array) -> None:
        self.domain = domain
        self.hessenberg = np.zeros((1, 0))
        self._blocks: list[Array] = []
        self._count = 0
        self._runs = slabs(start.size, start.size)
        self._append(start, domain.grid.norm(start))

    def extend(self, image: Array) -> bool:
        """Take ``B`` of the `newest` vector, and overwrite it; tell whether the space has grown."""
        norm = self.domain.grid.norm
        column, whole = np.zeros(self._count + 1), norm(image)
        column[-2] = self.domain.grid.inner(image, self.newest)  # usually most of it
        image -= column[-2] * self.newest
        size = norm(image)
        for _ in range(2):  # Gram-Schmidt, and again if that cancelled most of the vector
            overlaps = self._overlaps(image)
            image -= self.combine(overlaps)
            column[:-1] += overlaps
            before, size = size, norm(image)
            if size > 0.1 * before:
                break
        column[-1] = size
        self.hessenberg = np.column_stack([np.pad(self.hessenberg, [(0, 1), (0, 0)]), column])
        if grown := bool(size > 1e-14 * whole):
            self._append(image, size)
        return grown

    def combine(self, weights: Array) -> Array:
        """Return ``V weights``."""
        out = np.zeros(self.domain.grid.size)

        def add(run: slice) -> None:
            for start, block in zip(range(0, len(weights), BLOCK), self._blocks, strict=False):
                part = weights[start : start + BLOCK]
                out[run] += part @ block[: len(part), run]

        parallel_map(add, self._runs)
        return self.domain.enforce(out.reshape(self.domain.grid.shape))

    def _overlaps(self, u: Array) -> Array:
        weighted = (u if self.domain.is_dirichlet else scale_ends(copied(u), 0.5)).reshape(-1)
        filled = [b[: self._count - BLOCK * i] for i, b in enumerate(self._blocks)]
        parts = parallel_map(
            lambda run: np.concatenate([b[:, run] @ weighted[run] for b in filled]), self._runs
        )
        return np.asarray(np.sum(parts, axis=0) * self.domain.grid.cell_volume)

    def _append(self, u: Array, size: float) -> None:
        if self._count % BLOCK == 0:
            self._blocks.append(np.empty((BLOCK, u.size)))
        self.newest = self._blocks[-1][self._count % BLOCK].reshape(u.shape)
        np.multiply(u, 1 / size, out=self.newest)
        self._count += 1
