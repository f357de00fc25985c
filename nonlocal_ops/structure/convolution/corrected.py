"""A convolution with a sparse correction beside the faces of the box."""

import math

import attrs
import numpy as np
import scipy.sparse

from ..._base.arrays import Array, add_scaled, scale_ends
from ..._base.objects import lazy
from .plan import Convolution


@attrs.frozen(slots=False, eq=False)
class CorrectedConvolution:
    """The map ``G u = w ∗ u + C u``, for a kernel that is singular, or cut off, at offset 0.

    The weights ``w`` suit a node that has the whole kernel around it. ``C`` mends the other rows.
    """

    convolution: Convolution
    corrections: scipy.sparse.sparray

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        self.convolution.add_to(out, u, factor)
        add_scaled(out, (self.corrections @ u.ravel()).reshape(u.shape), factor)

    def add_adjoint_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · W⁻¹ Gᵀ W u``."""
        self.convolution.add_adjoint_to(out, u, factor)
        add_scaled(out, _adjoint(self.corrections, u), factor)

    @property
    def on_a_line(self) -> Array | None:
        """On a short line, the matrix."""
        matrix = self.convolution.on_a_line
        return None if matrix is None else matrix + self.corrections.toarray()

    @lazy
    def _diagonal(self) -> Array | None:
        """The corrections, if they all lie on the diagonal."""
        diagonal = self.corrections.diagonal()
        alone = np.count_nonzero(diagonal) == np.count_nonzero(self.corrections.data)
        return diagonal if alone else None

    @property
    def is_symmetric(self) -> bool:
        """Whether G is self-adjoint."""
        return self.convolution.is_symmetric and self._diagonal is not None

    @lazy
    def is_nonnegative(self) -> bool:
        """Whether no entry is negative: no correction may outweigh the weight that it mends."""
        if not self.convolution.is_nonnegative:
            return False
        stencil, shape = self.convolution.compact, self.convolution.shape
        entries = self.corrections.tocoo()
        rows, columns = (np.unravel_index(k, shape) for k in (entries.row, entries.col))
        offsets = np.subtract(rows, columns) + np.array(stencil.reach)[:, None]
        weights = np.pad(stencil.values(), 1).take(
            np.ravel_multi_index(offsets + 1, [2 * r + 3 for r in stencil.reach], mode="clip")
        )
        shares = scale_ends(np.ones(shape), 0.5)[columns]
        return bool((shares * weights * (1 + 1e-12) + entries.data >= 0).all())

    @lazy
    def _own_sums(self) -> tuple[float, float]:
        absolute = abs(self.corrections)
        columns = _adjoint(absolute, np.ones(self.convolution.shape))
        return float(absolute.sum(axis=1).max()), float(columns.max())

    @property
    def schur_sums(self) -> tuple[float, float]:
        """Bounds on the largest row and column integrals of ``|K|``."""
        rows, columns = np.add(self.convolution.schur_sums, self._own_sums)
        return rows, columns

    def norm(self) -> float:
        """Return a bound on ``‖G‖``."""
        return self.convolution.norm() + math.sqrt(math.prod(self._own_sums))

    @property
    def bounds(self) -> tuple[float, float, float]:
        """A bound on the norm, and a lower and an upper bound on ``⟨G u, u⟩ / ‖u‖²``."""
        (norm, lower, upper), size = self.convolution.bounds, math.sqrt(math.prod(self._own_sums))
        if self._diagonal is None:
            return norm + size, lower - size, upper + size
        return norm + size, lower + self._diagonal.min(), upper + self._diagonal.max()


def _adjoint(matrix: scipy.sparse.sparray, u: Array) -> Array:
    return scale_ends((matrix.T @ scale_ends(u.copy(), 0.5).ravel()).reshape(u.shape), 2.0)
