"""A second difference as a factor of a tensor product."""

from collections.abc import Sequence

import attrs
import numpy as np

from .._base.arrays import Array
from ..space.modes import Modes
from .differences import SecondDifference, add_second_differences
from .tensor import Factor, TensorTerm

# With the two α times the length of the box past this, cosines no longer suit Robin sides.
STRONGEST_EXCHANGE = 25.0


@attrs.frozen(eq=False)
class DifferenceFactor(Factor):
    """The matrix of a `SecondDifference`, with the outward derivative ``-α u`` at each end."""

    difference: SecondDifference
    alphas: tuple[float, ...] = (0.0, 0.0)

    def expand(self, x: Array, axis: int) -> Array:
        """Take the differences along `axis`."""
        out = np.zeros(x.shape)
        lines = np.moveaxis(out, axis, 0), np.moveaxis(x, axis, 0)
        add_second_differences([self.difference], *lines, 1.0)
        for end, alpha in zip((0, -1), self.alphas, strict=True):
            if alpha:
                self.difference.add_exchange(*lines, np.array(alpha), 0, end)
        return out

    @property
    def adjoint(self) -> Factor:
        """The adjoint difference."""
        adjoint = self.difference.adjoint
        return self if adjoint is self.difference else DifferenceFactor(adjoint, self.alphas)

    def symbol(self, modes: Modes) -> Array | None:
        """Return the eigenvalues of the centred stencil; a Robin side lifts the first."""
        mu, d = modes.eigenvalues, self.difference
        if exchange := sum(map(abs, self.alphas)) * d.h * (d.n - 1):
            if exchange > STRONGEST_EXCHANGE or min(self.alphas) < 0:
                return None
            mu[0] = max(mu[0], min(exchange, np.pi**2) / (d.n - 1) ** 2)
        return np.asarray(-(mu if d.order == 2 else mu + mu**2 / 12) / d.h**2)

    def flux_line(self, end: int) -> Array:
        """Return what a unit flux adds through the ghost nodes."""
        line = np.zeros(self.difference.n)
        self.difference.add_flux(line, np.ones(()), 0, end)
        return line


def sum_over_axes(factors: Sequence[Factor], weights: Sequence[float]) -> list[TensorTerm]:
    """Return ``Σ_a weights[a] F_a``, where each factor acts along its own axis."""
    return [
        TensorTerm(weight, tuple(factor if a == axis else None for a in range(len(weights))))
        for axis, (factor, weight) in enumerate(zip(factors, weights, strict=True))
    ]
