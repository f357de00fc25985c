"""The choice of a preconditioner: by Laplace transform, by the local terms, or by the symbol."""

import functools

import numpy as np

from .._base.arrays import Array, Map
from ..structure.fractional import Fractional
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
    M = sparse or SpectralPreconditioner.of(
        A.domain, *A.best_modes, A.facts.order > 0, definite=definite, shift=shift
    )
    return M if A.grid.region is None else _with_stiff_rim(A, M, definite, shift)


def _with_stiff_rim(A: Restricted, M: Map, definite: bool, shift: float) -> Map:
    """Blend M with a division by the diagonal, where a fractional Laplacian has added to that.

    The addition is large at a node that lies very near the boundary, and M does not see it.
    """
    parts = [abs(c) * d for c, t in A.live_terms if isinstance(t, Fractional) for d in t.parts]
    if not (parts and (plain := float(A.diagonal.values().mean()) - shift)):
        return M
    added = np.broadcast_to(sum(parts), A.grid.shape)
    nodes = np.nonzero(added > 0.01 * abs(plain))
    share = 1 / (1 + added[nodes] / abs(plain))
    jacobi = (1 - share) * share / (abs(plain) if definite else plain)

    def blended(r: Array) -> Array:
        scaled = r.copy()
        scaled[nodes] *= share
        z = M(scaled)
        z[nodes] = share * z[nodes] + jacobi * r[nodes]
        return z

    return blended
