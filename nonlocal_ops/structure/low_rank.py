"""A map of low rank."""

import attrs
import numpy as np

from .._base.arrays import Array, scale_ends
from .._base.objects import lazy
from ..space.grid import Grid
from ..space.modes import Basis
from .base import Structure
from .facts import Facts
from .symbol import Symbol


def trapezoid_weights(grid: Grid) -> Array:
    """Return the weights of the inner product on a box, as one row."""
    return scale_ends(np.full(grid.shape, grid.cell_volume), 0.5).ravel()


@attrs.frozen(slots=False, eq=False)
class LowRank(Structure):
    """The map ``u ↦ Σ_i l_i ⟨r_i, u⟩``, whose functions are the rows of `left` and `right`."""

    left: Array
    right: Array

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Take the inner products, and add that combination of the left functions."""
        out += (factor * (self.right @ (self._weights * u.ravel())) @ self.left).reshape(out.shape)

    def adjoint(self) -> Structure:
        """Swap the two sets of functions."""
        return LowRank(self.domain, self.right, self.left)

    @lazy
    def _weights(self) -> Array:
        return trapezoid_weights(self.grid)

    @lazy
    def facts(self) -> Facts:
        """The Hilbert-Schmidt norm, as a bound."""
        left, right = ((rows * self._weights) @ rows.T for rows in (self.left, self.right))
        return Facts(False, float(np.sqrt((left * right).sum())) * (1 + 1e-9), exact_symbol=False)

    def known_symbol(self, basis: Basis) -> Symbol:
        """Return zero, since a Krylov method removes so few directions by itself."""
        return Symbol.constant(0.0, basis.shape, exact=False)

    @lazy
    def line_matrix(self) -> Array | None:
        """The sum of the outer products."""
        return np.asarray(self.left.T @ (self.right * self._weights))
