"""Which structures are a Helmholtz operator plus a smoothing one, for Galerkin's correction."""

from ...structure.algebra import Sum
from ...structure.base import Structure
from ...structure.convolution.plan import Convolution
from ...structure.integrals import Convolved
from ...structure.local import Scalar
from ...structure.product import Product
from .convolutions import smoothing_of
from .smoothing import Combination
from .weighted import Weighted


def smoothing_part(A: Structure) -> Combination | None:
    """Return A as a multiple of the identity plus smoothing operators, if it is such a sum."""
    match A.equivalent:
        case Scalar(c=c):
            return Combination((), shift=c)
        case Convolved(convolution=Convolution() as G):
            return Combination(((1.0, smoothing_of(G)),))
        case Convolved(weights=G) if all(a.vanishes or a.repeats for a in G.lattice.axes):
            return Combination(((1.0, smoothing_of(G, transposed=True)),))
        case Sum(live_terms=terms):
            parts = [c * part for c, term in terms if (part := smoothing_part(term))]
            if len(parts) == len(terms):
                return sum(parts, Combination(()))
        case Product(left=left, right=right):
            scaling, other = (left, right) if left.is_scaling else (right, left)
            if scaling.is_scaling and (inner := smoothing_part(other)) and not inner.shift:
                weighted = Weighted(scaling.coefficient(), inner, afterwards=scaling is left)
                return Combination(((1.0, weighted),))
    return None
