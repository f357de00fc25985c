"""A smoothing operator times a smooth coefficient, such as ``λ(x) G``."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from ..._base.arrays import Array, Indices, along, noise
from ..._base.objects import lazy
from ...space.modes import Modes
from ...structure.coarsening import Coarsening
from .smoothing import Floor, Projection, Smoothing, along_every_axis, tensor_operations
from .subspace import Subspace, subspace

BANDWIDTHS = (8, 16, 32, 64, 128)  # a coefficient that needs more half waves than these is rough
DIGITS = 8  # to which a space must hold the coefficient
SKETCHES = 2  # random combinations of a coefficient's lines, which stand for all of them


@attrs.frozen(slots=False, eq=False)
class Weighted(Smoothing):
    """The `coefficient` multiplies the result of the `inner` operator, or else its argument."""

    coefficient: Array
    inner: Smoothing
    afterwards: bool

    @lazy
    def _size(self) -> float:
        return max(float(self.coefficient.max()), -float(self.coefficient.min())) or 1.0

    @lazy
    def _own_bandwidths(self) -> dict[tuple[int, Modes], float]:
        return {}

    def _own_bandwidth(self, axis: int, modes: Modes) -> float:
        """Return the half waves of the first space that holds the coefficient along `axis`."""
        x = self.coefficient
        for other, n in enumerate(x.shape):
            if other != axis:
                x = along(noise((SKETCHES, n), seed=other) / math.sqrt(n), x, other)
        lines = np.moveaxis(x, axis, -1).reshape(-1, modes.n)
        allowed = 10.0**-DIGITS * self._size * math.sqrt(lines.size)
        enough = (m for m in BANDWIDTHS if subspace(modes, m, DIGITS + 1).misses(lines) <= allowed)
        return next(enough, math.inf)

    def bandwidth(self, axis: int, modes: Modes, floor: Floor) -> float:
        """Return the sum of the two bandwidths, since the spectra of a product convolve."""
        if (axis, modes) not in self._own_bandwidths:
            self._own_bandwidths[axis, modes] = self._own_bandwidth(axis, modes)
        inner = self.inner.bandwidth(axis, modes, lambda m: floor(m) / self._size)
        return inner + self._own_bandwidths[axis, modes]

    def projected(self, spaces: tuple[Subspace, ...]) -> Projection:
        """Multiply at a few nodes and interpolate. That is exact for a product in the space."""
        inner, afterwards = self.inner.projected(spaces), self.afterwards
        nodes, to, back = zip(*(space.interpolation for space in spaces), strict=True)
        values = self.coefficient[np.ix_(*nodes)]
        if not afterwards:  # the adjoint is a product of the first kind
            to, back = tuple(m.T for m in back), tuple(m.T for m in to)

        def weigh(x: Array) -> Array:
            return along_every_axis(back, values * along_every_axis(to, x))

        def apply(x: Array) -> Array:
            return weigh(inner.apply(x)) if afterwards else inner.apply(weigh(x))

        # Each basis function meets about the mean of the coefficient, weighted by its square.
        squares = [s.lines[:, k] ** 2 * _shares(k) for s, k in zip(spaces, nodes, strict=True)]
        means = [square / square.sum(axis=1, keepdims=True) for square in squares]
        return Projection(apply, lambda: inner.diagonal() * along_every_axis(means, values))

    def cost(self, sizes: Sequence[int]) -> float:
        """Return the inner operator's, and that of the way to the nodes and back."""
        return self.inner.cost(sizes) + 2 * tensor_operations(sizes)

    def coarsened(self, coarsening: Coarsening) -> Smoothing | None:
        """Take local means of the coefficient."""
        inner = self.inner.coarsened(coarsening)
        return inner and Weighted(coarsening.restrict(self.coefficient), inner, self.afterwards)


def _shares(nodes: Indices) -> Array:
    """Return the length of the axis that each of these nodes stands for."""
    return np.gradient(nodes) if len(nodes) > 1 else np.ones(1)
