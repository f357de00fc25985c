"""Replace the high modes, which a wide kernel does not see, by a few combinations of them.

Where ``g`` vanishes, the iteration meets the high modes only through ``Uᵀ (μ + s)⁻¹ U`` for shifts
``s ≥ 0``. A small rational Krylov space reproduces those sums, with the square of its own error.
The condensed problem has the same form as the full one, on a fraction of the modes.
"""

import math

import attrs
import numpy as np

from .._base.arrays import Array, along

NEGLIGIBLE = 1e-11  # of the kernel's largest eigenvalue
WORTHWHILE = 0.8  # condense an axis only to this share of its modes, or less


@attrs.frozen(eq=False)
class Tail:
    """The modes from `start` on, their eigenvalues μ, and the `vectors` that replace them."""

    start: int
    mu: Array
    vectors: Array  # orthonormal columns that diagonalise μ

    def condense(self, x: Array, axis: int) -> Array:
        """Return the coefficients of `x` in the smaller basis."""
        head, tail = np.split(x, [self.start], axis)
        return np.concatenate([head, along(self.vectors.T, tail, axis)], axis)

    def restore(self, x: Array, axis: int) -> Array:
        """Return coefficients in the smaller basis as coefficients of all modes."""
        head, tail = np.split(x, [self.start], axis)
        return np.concatenate([head, along(self.vectors, tail, axis)], axis)

    def diagonal(self, factors: Array) -> Array:
        """Return the diagonals, in the smaller basis, of the diagonal matrices in `factors`."""
        return np.hstack([factors[:, : self.start], factors[:, self.start :] @ self.vectors**2])

    def diagonalises(self, factors: Array) -> bool:
        """Tell whether every row of `factors` is an affine function of μ on the tail."""
        f, mu = factors[:, self.start :], self.mu
        line = f[:, :1] + (f[:, -1:] - f[:, :1]) * ((mu - mu[0]) / (mu[-1] - mu[0]))
        slack = 4 * NEGLIGIBLE * np.abs(factors).max(axis=1, keepdims=True)
        return bool((np.abs(f - line) <= slack).all())


def find_tail(g: Array, u: Array, angles: Array) -> Tail | None:
    """Return the condensed tail of an axis with factors `g` and `u`, if it saves enough."""
    size = np.abs(g)
    seen = np.flatnonzero((size > NEGLIGIBLE * size.max(axis=1, keepdims=True)).any(axis=0))
    start = max(int(seen[-1]) + 1 if len(seen) else 0, 4)
    if start + 24 > WORTHWHILE * len(angles):
        return None
    mu = np.sin(angles[start:] / 2) ** 2
    shifts = np.geomspace(0.3 * mu[0], 2 * mu[-1], math.ceil(1 + math.log(mu[-1] / mu[0])))
    blocks = [np.zeros((len(mu), 0))]
    for parity in (0, 1):  # the ends of the axis show as (a + b (-1)^k) times a smooth function
        left, values, _ = np.linalg.svd(u[start + parity :: 2], full_matrices=False)
        left = left[:, values > 1e-10]
        if left.size:
            resolvents = left[:, :1] / (mu[parity::2, None] + shifts)
            space = np.linalg.qr(np.hstack([left, resolvents]))[0]
            block = np.zeros((len(mu), space.shape[1]))
            block[parity::2] = space @ np.linalg.eigh(space.T * mu[parity::2] @ space)[1]
            blocks.append(block)
    tail = Tail(start, mu, np.hstack(blocks))
    return tail if start + tail.vectors.shape[1] <= WORTHWHILE * len(angles) else None
