"""Which structures are a Helmholtz operator plus a smoothing one, for Galerkin's correction."""

from ...space.modes import Basis
from ...structure.algebra import Sum
from ...structure.base import Structure
from ...structure.convolution.plan import Convolution
from ...structure.integrals import Convolved
from ...structure.local import Scalar
from ...structure.product import Product
from ...structure.symbol import Symbol
from ..poisson import Helmholtz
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


def split(A: Sum, basis: Basis) -> tuple[Helmholtz | None, Combination] | None:
    """Return A as a Helmholtz operator, or `None` for zero, plus a smoothing one, if it is so."""
    smoothing, symbols = Combination(()), []
    for c, term in A.live_terms:
        if term.facts.order and not term.facts.exact_symbol:
            return None
        if (part := smoothing_part(term)) is not None:
            smoothing += c * part
        else:
            symbols.append((c, term))
    if not (symbols or smoothing.shift):
        return None, smoothing
    shift = Symbol.constant(smoothing.shift, basis.shape, exact=True)
    local = Helmholtz.of(sum((c * term.symbol(basis) for c, term in symbols), shift), basis)
    return (local, smoothing) if local and (local.shift or all(local.slopes)) else None
