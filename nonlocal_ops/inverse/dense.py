"""Gaussian elimination on the dense matrix."""

import numpy as np
import scipy.linalg

from .._base.arrays import EPS, Array, Map, noise
from ..errors import IllPosedError
from ..structure.restricted import Restricted
from .fairness import has_even_rows

FACTORISABLE = 3_000  # unknowns up to which a dense factorisation takes about a second


def factorise(A: Restricted) -> Map:
    """Return ``A⁻¹``, by an LU factorisation that is made now, or raise `IllPosedError`."""
    matrix = A.dense()
    proved = A.has_a_matrix and A.facts.lower > 1e3 * A.resolution
    size = 0.0 if proved else np.linalg.norm(matrix, 1)
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=True)  # judged below
    if not proved:
        reciprocal, _ = scipy.linalg.lapack.dgecon(lu, size)
        smallest = reciprocal * size
        if smallest > (floor := max(32 * EPS * size, A.resolution)):
            # LAPACK's trial vectors are symmetric, and can miss a null function that is odd.
            x = scipy.linalg.lu_solve((lu, pivots), noise([len(lu)]), trans=1)
            y = scipy.linalg.lu_solve((lu, pivots), x / scipy.linalg.norm(x))
            smallest, floor = 1 / scipy.linalg.norm(y), A.resolution
        if not smallest > floor:
            raise singular(A, smallest)

    def substitute(b: Array) -> Array:
        return A.domain.unpack(scipy.linalg.lapack.dgetrs(lu, pivots, A.domain.pack(b))[0])

    return substitute


def singular(A: Restricted, smallest: float) -> IllPosedError:
    """Return the error for an operator that shrinks some function by the factor `smallest`."""
    return IllPosedError(
        f"the operator is singular to working precision: ‖A v‖ ≤ {smallest:.2g} ‖v‖ for some v, "
        f"while ‖A‖ is about {A.scale:.2g}. The problem has no solution or many; change lam, the "
        "kernel or the boundary conditions (an operator of your own declares them with boundary=)"
        + (
            ""
            if has_even_rows(A, np.ones(A.domain.shape))
            else ". A huge Robin coefficient or penalty can also cause this"
        )
    )
