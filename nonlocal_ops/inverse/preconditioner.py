"""The choice of a preconditioner: by Laplace transform, by the local terms, or by the symbol."""

import functools

from .._base.arrays import Map
from ..structure.restricted import Restricted
from .causal import causal_preconditioner
from .coupled import block_preconditioner
from .local_solver import LocalPart, modes_may_misfit
from .spectral import SpectralPreconditioner


def preconditioner(A: Restricted, *, definite: bool, shift: float = 0.0) -> Map:
    """Return ``M ≈ (A - shift)⁻¹``, or with `definite` a positive definite stand-in for it."""
    if A.block:
        of_field = functools.partial(preconditioner, definite=definite, shift=shift)
        return block_preconditioner(A, of_field, definite=definite, shift=shift)
    basis, symbol = A.best_modes if shift else (None, None)
    if basis and symbol and symbol.rows(slice(-1, None)).flat[-1] <= 0:
        # The roughest modes are wanted, and multigrid and boundary layers serve the smooth ones.
        return SpectralPreconditioner.of(A.domain, basis, symbol, False, definite=True, shift=shift)
    if not (definite or shift) and (causal := causal_preconditioner(A)):
        return causal
    local = LocalPart.of(A) if modes_may_misfit(A) else None
    sparse = local and local.preconditioner(definite=definite, shift=shift)
    return sparse or SpectralPreconditioner.of(
        A.domain, *A.best_modes, A.facts.order > 0, definite=definite, shift=shift
    )
