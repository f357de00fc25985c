"""Which structures are sums of tensor products. The face correction and Dask need that."""

from .algebra import Sum
from .base import Structure
from .convolution.plan import Convolution
from .integrals import Convolved
from .local import Pointwise, Scalar, SecondDifferences
from .tensor import TensorTerm


def tensor_terms(A: Structure) -> list[TensorTerm] | None:
    """Return A as a short sum of tensor products, if it is one."""
    match A:
        case Scalar():
            return [TensorTerm(A.c, (None,) * A.grid.ndim)]
        case Pointwise() | SecondDifferences():
            return A.tensor_terms
        case Convolved(convolution=Convolution() as G):
            return G.tensor_terms
        case Sum():
            parts = [(c, tensor_terms(term)) for c, term in A.live_terms]
            if all(terms for _, terms in parts):
                return [
                    TensorTerm(c * w, factors) for c, terms in parts for w, factors in terms or ()
                ]
    return None
