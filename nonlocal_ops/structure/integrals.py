"""The forms of integral operators: a convolution, and the matrix of any other kernel."""

from collections.abc import Callable

import attrs
import scipy.sparse

from .._base.arrays import Array, scale_ends
from .._base.objects import lazy
from ..quadrature.compression import KernelMatrix
from ..quadrature.offsets import OffsetMatrix
from ..quadrature.stencil import Stencil
from ..quadrature.triangular import TriangularMatrix
from ..space.domain import Domain
from ..space.modes import Basis
from .base import ByRows, Structure
from .convolution.corrected import CorrectedConvolution
from .convolution.plan import Convolution
from .convolution.waves import ByWaves
from .facts import Facts
from .symbol import Symbol
from .tensor import TensorTerm

Weights = Convolution | CorrectedConvolution | OffsetMatrix | KernelMatrix | TriangularMatrix


def facts_of(weights: Weights) -> Facts:
    """Return what the weights of an integral prove."""
    sign = weights.is_nonnegative
    return Facts(
        weights.is_symmetric,
        *weights.bounds,
        off_diagonal=1 if sign else None,
        nonnegative=sign,
        exact_symbol=isinstance(weights, Convolution) and bool(weights.own_basis),
    )


def typical_weights(weights: Weights) -> Stencil | None:
    """Return the weights of a convolution that resembles an integral, if one is known."""
    if isinstance(weights, OffsetMatrix):
        return weights.mean
    return weights.stencil if isinstance(weights, Convolution) else None


def corrections_of(weights: Weights) -> scipy.sparse.csr_array | None:
    """Return what the weights of a singular kernel have in addition beside the faces."""
    return weights.corrections if isinstance(weights, CorrectedConvolution | OffsetMatrix) else None


def form_of(domain: Domain, weights: Weights, seam_check: Callable[[Array], None]) -> "Matrix":
    """Return the form that tells most of an integral with these weights."""
    if isinstance(weights, Convolution):
        return Convolved(domain, weights, seam_check=seam_check)
    return Matrix(domain, weights, seam_check=seam_check)


@attrs.frozen(slots=False, eq=False)
class Matrix(Structure):
    """The sum of u against a kernel's quadrature `weights`, or the adjoint of that sum."""

    weights: Weights
    transposed: bool = False
    seam_check: Callable[[Array], None] | None = attrs.field(default=None, kw_only=True)

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Multiply by the weights."""
        (self.weights.add_adjoint_to if self.transposed else self.weights.add_to)(out, u, factor)

    def adjoint(self) -> Structure:
        """Transpose the weights."""
        return (
            self
            if self.weights.is_symmetric
            else attrs.evolve(self, transposed=not self.transposed)
        )

    @lazy
    def line_matrix(self) -> Array | None:
        """The weights' own matrix, or that of its adjoint."""
        matrix = None if isinstance(self.weights, TriangularMatrix) else self.weights.on_a_line
        if matrix is None or not self.transposed:
            return matrix
        return scale_ends(scale_ends(matrix.T.copy(), 0.5, [1]), 2.0, [0])

    def warn_of_a_seam(self, u: Array) -> None:
        """Ask the operator, which knows the kernel."""
        if self.seam_check:
            self.seam_check(u)

    @lazy
    def facts(self) -> Facts:
        """Those of the weights. They hold for the adjoint too, since ``⟨G* u, u⟩ = ⟨G u, u⟩``."""
        return facts_of(self.weights)

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the symbol of the mean weights, if they are stored by offset."""
        if not isinstance(weights := self.weights, OffsetMatrix):
            return None
        return attrs.evolve(Convolution(weights.mean, weights.lattice).symbol(basis), exact=False)


@attrs.frozen(slots=False, eq=False)
class Convolved(Matrix):
    """A matrix whose weights depend on the offset alone, and read a padded u."""

    weights: Convolution
    transposed: bool = False

    def image(self, u: Array) -> Array:
        """Skip the projections on a periodic box, where a reaction may convolve very often."""
        if not self._by_waves:
            return super().image(u)
        self.warn_of_a_seam(u)
        return self._by_waves.image(u)

    @lazy
    def _by_waves(self) -> ByWaves | None:
        free = self.domain == Domain.of(self.grid) and self.grid.region is None
        method = self.weights.method if free and not self.weights.is_short else None
        return method if isinstance(method, ByWaves) else None

    def known_symbol(self, basis: Basis) -> Symbol:
        """Return the cosine transform of the weights."""
        return self.weights.symbol(basis)

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The separable terms of the weights."""
        return self.convolution.tensor_terms if self.convolution else None

    @lazy
    def by_rows(self) -> ByRows | None:
        """That of the method which applies the convolution."""
        return self.convolution.by_rows if self.convolution else None

    @property
    def convolution(self) -> Convolution | None:
        """The map as one padded convolution. An adjoint need not be one."""
        return self.weights.flipped if self.transposed else self.weights
