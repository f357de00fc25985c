"""Which structures are a Helmholtz operator plus a smoothing one, for Galerkin's correction."""

from ...structure.algebra import Sum
from ...structure.base import Structure
from ...structure.convolution.plan import Convolution
from ...structure.integrals import Convolved
from ...structure.local import Scalar
from .convolutions import smoothing_of
from .smoothing import Combination


def smoothing_part(A: Structure) -> Combination | None:
    """Return A as a multiple of the identity plus smoothing operators, if it is such a sum."""
    match A:
        case Scalar():
            return Combination((), shift=A.c)
        case Convolved(convolution=Convolution() as G):
            return Combination(((1.0, smoothing_of(G)),))
        case Sum():
            parts = [c * part for c, term in A.live_terms if (part := smoothing_part(term))]
            if len(parts) == len(A.live_terms):
                return sum(parts, Combination(()))
    return None
