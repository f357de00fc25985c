"""The choice of a preconditioner: by Laplace transform, by the local terms, or by the symbol."""

from .._base.arrays import Map
from ..structure.restricted import Restricted
from .causal import causal_preconditioner
from .local_solver import LocalPart, modes_may_misfit
from .spectral import SpectralPreconditioner


def preconditioner(A: Restricted, *, definite: bool, shift: float = 0.0) -> Map:
    """Return ``M ≈ (A - shift)⁻¹``, or with `definite` a positive definite stand-in for it."""
    if not (definite or shift) and (causal := causal_preconditioner(A)):
        return causal
    local = LocalPart.of(A) if modes_may_misfit(A) else None
    sparse = local and local.preconditioner(definite=definite, shift=shift)
    return sparse or SpectralPreconditioner.of(
        A.domain, *A.best_modes, A.facts.order > 0, definite=definite, shift=shift
    )
