"""Method A: invert the operator's symbol by fast transforms."""

import attrs
import numpy as np

from .._base.arrays import Array, Indices, copied
from .._base.threads import parallel_map, slabs
from ..spectral.basis import Basis
from ..spectral.symbol import Symbol
from .restricted import Restricted


@attrs.frozen(eq=False)
class SymbolPreconditioner:
    """``M r = F⁻¹ (F r / s)``, with a diagonal part for the nodes that the modes fit badly."""

    A: Restricted
    basis: Basis
    inverse: Array
    rim: Indices  # flat indices of those nodes
    damping: Array  # how much of the transform's answer they take
    jacobi: Array  # and the diagonal part that makes up for it

    @classmethod
    def of(cls, A: Restricted, *, definite: bool, shift: float = 0.0) -> "SymbolPreconditioner":
        """Build ``M ≈ (A - shift)⁻¹``, or with `definite` a positive definite stand-in for it."""
        basis, symbol = choose_basis(A)
        values = _away_from_zero(symbol, shift, definite)
        rim, damping, jacobi = _rim(A, basis, float(values.mean()))
        return cls(A, basis, np.reciprocal(values, out=values), rim, damping, jacobi)

    def __call__(self, r: Array) -> Array:
        """Return ``M r`` as a new array."""
        z = copied(r)
        flat = z.reshape(-1)
        flat[self.rim] *= self.damping
        coefficients = self.basis.forward(z)

        def divide(rows: slice) -> None:
            coefficients[rows] *= self.inverse[rows]

        parallel_map(divide, slabs(len(coefficients), z.size // 4))
        self.basis.inverse(z)
        flat[self.rim] = self.damping * flat[self.rim] + self.jacobi * r.flat[self.rim]
        return self.A.domain.enforce(z)


def choose_basis(A: Restricted) -> tuple[Basis, Symbol]:
    """Return the basis of the conditions; without any, sines if A treats the edge as absorbing."""
    if A.domain.sides is not None or A.symbol.exact or A.domain.mean_zero:
        return A.basis, A.symbol
    ones = A.domain.enforce(np.ones(A.grid.shape))
    expected = float(A.symbol.rows(slice(1)).flat[0])
    if A.grid.norm(A(ones) - expected * ones) <= abs(expected) * A.grid.norm(ones):
        return A.basis, A.symbol
    sines = Basis.of_kind("sine", A.grid.shape)
    return sines, A.operator.symbol(sines)


def _away_from_zero(symbol: Symbol, shift: float, definite: bool) -> Array:
    """Return the symbol's values, lifted where its terms nearly cancel."""
    values = symbol.values()
    if shift:
        values -= shift
    if values.min() > 0:
        return values
    size = np.maximum(np.abs(values), 1e-3 * symbol.magnitude().values())
    visible = size > 1e-15 * size.max()
    size[~visible] = size[visible].min() if visible.any() else 1.0
    return size if definite else np.where(values < 0, -size, size)


def _rim(A: Restricted, basis: Basis, diagonal: float) -> tuple[Indices, Array, Array]:
    """Return the nodes next to a region's boundary, or else those that the basis leaves out."""
    diagonal = diagonal or 1.0
    if basis != A.basis:
        outside = A.domain.unknown.copy()
        outside[basis.span] = False
        rim = np.flatnonzero(outside)
        return rim, np.zeros(len(rim)), np.full(len(rim), 1 / diagonal)
    if A.grid.region is None or A.domain.sides is None:
        return np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0)
    # A node a fraction θ from the boundary is tied to it with a stiffness of order 1 / θ.
    rim = np.unique(A.domain.cuts.node)
    tie = np.abs(A(A.domain.enforce(np.ones(A.grid.shape))).flat[rim])
    damping = 1 / (1 + tie / abs(diagonal))
    return rim, damping, (1 - damping) * damping / diagonal
