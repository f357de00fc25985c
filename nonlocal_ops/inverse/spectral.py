"""The spectral preconditioner, which inverts an operator's symbol by fast transforms."""

from typing import Any

import attrs
import numpy as np

from .._base.arrays import Array
from .._base.threads import WORTH_THREADS, parallel_map, slabs
from ..space.domain import Domain
from ..space.modes import Basis
from ..structure.symbol import Symbol
from .boundary_layer import BoundaryLayer

CANCELLATION = 1e-3  # a symbol is kept at least this share of its terms' size away from zero
# Single precision halves the time of a transform, and errs by 1e-7 √κ in the energy norm. Conjugate
# gradients absorb that up to this condition number; GMRES would not, as it needs a linear map.
SINGLE_PRECISION = 1e7


@attrs.frozen(eq=False)
class SpectralPreconditioner:
    """The map ``M r = F⁻¹ (F r / s)``, for the transform ``F`` and the symbol ``s``."""

    domain: Domain
    basis: Basis
    inverse: Any  # `least` over the symbol, in the precision of the transforms
    least: float
    layer: BoundaryLayer | None  # handles the nodes that the modes fit badly

    @classmethod
    def of(
        cls,
        domain: Domain,
        basis: Basis,
        symbol: Symbol,
        differential: bool,
        *,
        definite: bool,
        shift: float,
    ) -> "SpectralPreconditioner":
        """Invert ``symbol - shift``, or with `definite` its absolute value."""
        values = away_from_zero(symbol, shift, definite)
        layer = None
        if basis != domain.basis:
            layer = BoundaryLayer.outside(basis, domain, float(values.flat[-1]))
        elif differential and len(domain.cuts.node):
            layer = BoundaryLayer.along_region(domain, basis, values)
        sizes = values if definite else np.abs(values)
        least = float(sizes.min())
        iterates = definite and not symbol.exact and values.size >= WORTH_THREADS
        single = iterates and sizes.max() <= SINGLE_PRECISION * least
        inverse = np.divide(least, values, out=values).astype("f4" if single else "f8", copy=False)
        return cls(domain, basis, inverse, least, layer)

    def __call__(self, r: Array) -> Array:
        """Return ``M r`` as a new array."""
        unit = max(float(r.max()), -float(r.min())) or 1.0
        z = _scaled(r, 1 / unit, self.inverse.dtype)
        if self.layer:
            self.layer.eliminate(z)
        coefficients = self.basis.forward(z)

        def divide(rows: slice) -> None:
            coefficients[rows] *= self.inverse[rows]

        parallel_map(divide, slabs(len(coefficients), z.size // 4))
        z = _scaled(self.basis.inverse(z), unit / self.least, np.float64)
        if self.layer:
            self.layer.substitute(z, r)
        return self.domain.enforce(z)


def _scaled(x: Any, factor: float, dtype: Any) -> Any:
    """Return ``factor · x``, formed in double precision, as a new array of this type."""
    out = np.empty(x.shape, dtype)

    def fill(rows: slice) -> None:
        np.multiply(x[rows], factor, out=out[rows], dtype=float, casting="same_kind")

    parallel_map(fill, slabs(len(x), x.size // 4))
    return out


def away_from_zero(symbol: Symbol, shift: float, definite: bool) -> Array:
    """Return the symbol's values, lifted where its terms nearly cancel."""
    values = symbol.values()
    if shift:
        values -= shift
    if values.min() > 0:
        return values
    size = np.maximum(np.abs(values), CANCELLATION * symbol.magnitude().values())
    visible = size > 1e-15 * size.max()
    size[~visible] = size[visible].min() if visible.any() else 1.0
    return size if definite else np.where(values < 0, -size, size)
