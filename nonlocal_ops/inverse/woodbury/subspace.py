"""A small space on one axis, for smooth functions and what a Poisson solve makes of them.

A smooth function need not meet the boundary conditions, so its coefficients decay slowly. But past
its bandwidth they are combinations of ``b / (μ + s)``, where μ holds the eigenvalues of the second
difference, b the modes' values next to an end, and s a shift. Dividing by ``μ + s'`` gives more of
the same, by partial fractions. So the space has the low modes, and a few such *boundary layers*.
"""

import functools
import math

import attrs
import numpy as np
import scipy.linalg

from ..._base.arrays import Array, Indices, along, on_axis, read_only, resized, scale_ends
from ..._base.objects import lazy
from ...space.modes import Modes

SHIFTS_PER_DECADE = 4  # enough samples of the shift for the SVD to see all that lie between
LAYER_WEIGHT = 0.01  # an error in L⁻¹ V is met only by the rough part of the source, and is damped


@attrs.frozen(slots=False, eq=False)
class Subspace:
    """An orthonormal basis in which the second difference is diagonal, with the entries `mu`."""

    modes: Modes
    low: int  # the number of modes that are kept as they are
    layers: Array  # a column for each combination of the other modes
    mu: Array

    @property
    def size(self) -> int:
        """The dimension."""
        return len(self.mu)

    @lazy
    def lines(self) -> Array:
        """The basis functions at the nodes, one in each row."""
        return read_only(self.modes.synthesise(self.to_modes(np.eye(self.size), 1)))

    @lazy
    def weighted(self) -> Array:
        """The same times the trapezoid weights: the matrix that finds a function's coefficients."""
        return read_only(scale_ends(self.lines.copy(), 0.5, [1]))

    @lazy
    def interpolation(self) -> tuple[Indices, Array, Array]:
        """As many nodes as the dimension, and the maps from coefficients to their values and back.

        Partial pivoting picks nodes at which the interpolation is well conditioned.
        """
        rows = scipy.linalg.lu(self.lines[:, self.modes.span].T, p_indices=True)[0]
        nodes = np.flatnonzero(rows < self.size) + self.modes.span.start
        values = np.ascontiguousarray(self.lines[:, nodes].T)
        return nodes, values, scipy.linalg.inv(values)

    def from_modes(self, x: Array, axis: int) -> Array:
        """Project coefficients of all modes onto the space."""
        return self._mapped(self.layers.T, x, axis)

    def to_modes(self, x: Array, axis: int) -> Array:
        """Return coefficients in the space as coefficients of all modes."""
        return self._mapped(self.layers, x, axis)

    def _mapped(self, matrix: Array, x: Array, axis: int) -> Array:
        if not matrix.size:
            return x
        head, tail = on_axis(axis, slice(self.low)), on_axis(axis, slice(self.low, None))
        out = np.empty(resized(x.shape, axis, self.low + len(matrix)))
        out[head] = x[head]
        along(matrix, x[tail], axis, out[tail])
        return out

    def misses(self, lines: Array) -> float:
        """Return the norm of the part of the `lines` that lies outside the space."""
        x = self.modes.analyse(lines)
        return float(np.linalg.norm(x - self.to_modes(self.from_modes(x, 1), 1)))


def likely_size(modes: Modes, half_waves: float, digits: int) -> int:
    """Return about the dimension of `subspace`, without building it."""
    layers = digits * (1 + 0.4 * math.log(max(modes.n / (half_waves + 1), 1)))
    return min(math.ceil(half_waves + layers), modes.count)


def subspace(modes: Modes, half_waves: float, digits: int) -> Subspace:
    """Return the space for functions whose spectrum falls by `digits` digits at `half_waves`."""
    step = 2 ** max(1, int(half_waves / 12).bit_length())  # few sizes, so that the cache hits
    low = max(step * math.ceil(half_waves / step), 4) + modes.holds_constants
    return _subspace(modes, *((low, digits) if low + digits < modes.count else (modes.count, 0)))


@functools.lru_cache(maxsize=12)  # like an FFT's plan, it depends on no kernel and no data
def _subspace(modes: Modes, low: int, digits: int) -> Subspace:
    mu = modes.eigenvalues
    if low == modes.count:
        return Subspace(modes, low, np.zeros((0, 0)), mu)
    ends = np.zeros((2, modes.n))
    ends[0, modes.span.start] = ends[1, modes.span.stop - 1] = 1.0
    ends[1, 1] -= modes.wraps  # on a circle these two nodes are alike, so take the odd part
    high, cut = mu[low:, None], mu[low]
    # A wave below the cut has a negative shift, and counts as much as a Gaussian's spectrum there.
    waves = np.linspace(0, 0.95, digits + 4)
    decades = math.log10(mu[-1] / cut) + 2
    shifts = cut * np.logspace(-0.5, decades, math.ceil(SHIFTS_PER_DECADE * decades))
    profiles = np.hstack([1 / (high - cut * waves), 1 / (high * (high + shifts))])
    weights = np.append(10.0 ** (-digits * waves), LAYER_WEIGHT * np.sqrt(cut / (cut + shifts)))
    samples = np.hstack([b[low:, None] * profiles for b in modes.analyse(ends)])
    samples *= np.tile(weights, 2) / np.linalg.norm(samples, axis=0)
    vectors, sizes, _ = np.linalg.svd(samples, full_matrices=False)
    vectors = vectors[:, sizes > 0.2 * 10.0**-digits * sizes[0]]
    ritz_values, rotation = np.linalg.eigh(vectors.T @ (high * vectors))
    return Subspace(modes, low, vectors @ rotation, np.append(mu[:low], ritz_values))
