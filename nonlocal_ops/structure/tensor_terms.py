"""Which structures are sums of tensor products. The face correction and Dask need that."""

from .base import Structure
from .local import Pointwise, Scalar, SecondDifferences
from .tensor import TensorTerm


def tensor_terms(A: Structure) -> list[TensorTerm] | None:
    """Return A as a short sum of tensor products, if it is one."""
    match A:
        case Scalar():
            return [TensorTerm(A.c, (None,) * A.grid.ndim)]
        case Pointwise() | SecondDifferences():
            return A.tensor_terms
    return None
