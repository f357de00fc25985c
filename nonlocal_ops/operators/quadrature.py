"""Gregory's end corrections, which raise the trapezoid rule in G to fourth order."""

import attrs

from .._base import checks
from .._base.arrays import Array, outer
from ..quadrature.gregory import gregory_line
from ..quadrature.radial import BLOW_UP
from ..quadrature.triangular import TriangularMatrix
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..structure.convolution.corrected import CorrectedConvolution
from .algebra import Product
from .base import Operator
from .diagonal import Multiplication
from .integral import singularity
from .nonlocal_operator import NonlocalOperator


class EndCorrected(Product):
    """The product ``G @ Γ``, which integrates each copy of the box by Gregory's rule."""

    def boundary_term(self, data: BoundaryData) -> Array:
        """Weigh the Dirichlet data with Γ, and integrate over the exterior by the same rule."""
        term = super().boundary_term(attrs.evolve(data, exterior=None))
        if data.exterior is not None:
            G = self.left.operator
            assert isinstance(G, NonlocalOperator)
            term += G._outside(data.exterior, order=4)
        return term


def end_corrected(G: NonlocalOperator, domain: Domain) -> Operator:
    """Return G with a quadrature of fourth order."""
    zero_on_boundary = domain.is_dirichlet and not domain.has_data
    if not all(a.vanishes or a.repeats or (a.clamps and zero_on_boundary) for a in G._lattice.axes):
        raise ValueError(
            f"order=4 corrects the quadrature on each copy of the box, and {G.extension!r} is not "
            "made of copies; use zero, reflect, periodic or odd padding, or order=2"
        )
    for term in G.kernel._terms():
        if not term.kernel._is_smooth:
            checks.warn(
                f"{term.kernel!r} has a kink or a jump, which holds order=4 to second order"
            )
    corrected = (isinstance(x, CorrectedConvolution | TriangularMatrix) for _, x in G._integrals)
    if any(corrected) or singularity(G.kernel, G.grid) > max(BLOW_UP, G.grid.ndim - 1.9):
        if all(term.kernel._is_smooth for term in G.kernel._terms()):
            checks.warn(f"{G.kernel!r} is singular, which holds order=4 to second order")
        return G  # it has end corrections of its own
    lines = [gregory_line(n) for n in G.grid.shape]
    return EndCorrected.of(G, Multiplication(G.grid, outer(lines)))
