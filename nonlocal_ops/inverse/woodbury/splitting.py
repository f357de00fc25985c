"""Which structures are a Helmholtz operator plus a smoothing one, as Galerkin's correction needs."""

from ...structure.base import Structure
from ...structure.local import Scalar
from .smoothing import Combination


def smoothing_part(A: Structure) -> Combination | None:
    """Return A as a multiple of the identity plus smoothing operators, if it is such a sum."""
    match A:
        case Scalar():
            return Combination((), shift=A.c)
    return None
