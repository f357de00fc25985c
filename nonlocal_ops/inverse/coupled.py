"""Approximate inverses of a block, which include the coupling of its fields."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._base.arrays import Array, Map
from ..space.domain import Domain
from ..structure.algebra import Sum
from ..structure.base import Structure
from ..structure.block import Block
from ..structure.local import Scalar
from ..structure.mode_matrices import ModeMatrices
from ..structure.restricted import Restricted
from .elimination import FACTORISABLE
from .local_solver import modes_may_misfit
from .monitor import NotApplicable
from .spectral import away_from_zero

LIFT = 1e-13  # of each equation's size; it keeps the local terms alone from being singular
OUTLIERS = 12  # modes that the sparse factors may miss by a factor of ten


def block_preconditioner(
    A: Restricted, of_field: Callable[[Restricted], Map], *, definite: bool, shift: float
) -> Map:
    """Return ``M ≈ (A - shift)⁻¹``, given the preconditioner of a single field.

    With S the matrix of symbols, M is ``S⁻¹``. If the modes fit some field badly, M is
    ``S⁻¹ diag(S)`` after the fields' own preconditioners. With `definite` it must be symmetric, and
    may then leave the coupling out.
    """
    assert A.modal
    assert A.block
    S = A.modal
    if definite and (shift or not A.is_self_adjoint):
        identity = np.eye(len(A.fields)).reshape(*S.values.shape[:2], *[1] * A.grid.ndim)
        S = S.holding((S.values + S.values.swapaxes(0, 1).conj()) / 2 - shift * identity)
    if S.is_coupled and _modes_fit(A) and (not definite or S.least > 0):
        return lambda r: A.domain.enforce(S.inverse.multiply(r))
    own = [of_field(field) for field in A.fields]
    # Each field is corrected in its own modes, so that it meets its own conditions.
    corrections = {} if definite or not S.is_coupled else _corrections(A, A.block)

    def apply(r: Array) -> Array:
        z = np.array([M(field) for M, field in zip(own, r, strict=True)])
        corrected = {basis: C.multiply(z) for basis, C in corrections.items()}
        for j, field in enumerate(A.fields if corrections else ()):
            z[j] = corrected[field.domain.basis][j]
        return A.domain.enforce(z)

    return apply


def _corrections(A: Restricted, block: Block) -> dict[object, ModeMatrices]:
    """Return ``S⁻¹ diag(S)`` in each field's modes."""
    found: dict[object, ModeMatrices] = {}
    for basis, field in {field.basis: field for field in block.domain.fields}.items():
        S = ModeMatrices.of(block, field)
        diagonal = np.array([away_from_zero(own.symbol(basis), 0.0, False) for own in A.fields])
        found[basis] = S.holding(S.inverse.values * diagonal)
    return found


def _modes_fit(A: Restricted) -> bool:
    """Tell whether one set of modes serves all fields as well as their own preconditioners do."""
    basis = A.fields[0].domain.basis
    return bool(A.exact_modal) or (
        A.grid.region is None
        and all(field.best_modes[0] == basis and not modes_may_misfit(field) for field in A.fields)
    )


def suits_conjugate_gradients(A: Restricted) -> bool:
    """Tell whether the definite preconditioner loses nothing of a block's coupling."""
    return not (A.modal and A.modal.is_coupled) or (_modes_fit(A) and A.modal.least > 0)


def misfits_locally(A: Block) -> bool:
    """Tell whether the modes miss something in the local terms, and sparse factors would not."""
    if A.domain.size > FACTORISABLE.get(A.grid.ndim, np.inf):
        return False
    bases = {field.basis for field in A.domain.fields}
    local = [term for entry in A.entries.values() for _, term in entry.live_terms if term.bands]
    plain = len(bases) == 1 and A.grid.region is None
    if all(plain and term.symbol(*bases).exact for term in local):
        return False
    uniform = all(term.facts.order == 4 or term.symbol(term.domain.basis).exact for term in local)
    if not uniform or len(local) == sum(len(entry.live_terms) for entry in A.entries.values()):
        return True
    # The modes then misfit only at the boundary, while each mode that the nonlocal terms dominate
    # would cost the sparse factors an iteration.
    whole, seen = (
        np.linalg.slogdet(ModeMatrices.of(B, A.domain.fields[0]).matrices)[1]
        for B in (A, _local_part(A))
    )
    comparable = whole.shape == seen.shape  # on a ring, only one may be in waves
    return not comparable or np.sum(whole > seen + len(A.domain.fields) * np.log(10)) <= OUTLIERS


def _local_part(A: Block) -> Block:
    """Return the block with each nonlocal term replaced by its value on the roughest mode."""

    def local(term: Structure, field: Domain) -> Structure:
        if term.bands:
            return term
        return Scalar(term.domain, term.symbol(field.basis).rows(slice(-1, None)).flat[-1])

    entries = {
        (i, j): Sum(e.domain, [(c, local(term, A.domain.fields[j])) for c, term in e.live_terms])
        for (i, j), e in A.entries.items()
    }
    return Block(A.domain, entries)


def sparse_inverse(A: Block) -> Map:
    """Factorise the local part."""
    fields = A.domain.fields
    rows = [[scipy.sparse.csr_array((a.size, b.size)) for b in fields] for a in fields]
    for (i, j), entry in _local_part(A).entries.items():
        first, *others = (c * _on_nodes(term) for c, term in entry.live_terms)
        nodes = sum(others, first)
        unknowns = np.flatnonzero(fields[j].unknown[fields[j].box])
        rows[i][j] = nodes[np.flatnonzero(fields[i].unknown)] @ _spreading(fields[j])[:, unknowns]
    sizes = A.sizes.sum(axis=1).repeat([field.size for field in fields])
    matrix = scipy.sparse.bmat(rows) + scipy.sparse.diags(LIFT * sizes)
    try:
        factors = scipy.sparse.linalg.splu(matrix.tocsc())
    except RuntimeError:
        raise NotApplicable from None
    mask = np.array([field.unknown for field in fields])

    def solve(r: Array) -> Array:
        z = np.zeros(r.shape)
        z[mask] = factors.solve(r[mask])
        return np.array([field.from_box(x[field.box]) for field, x in zip(fields, z, strict=True)])

    return solve


def _on_nodes(term: Structure) -> scipy.sparse.csr_array:
    """Return a term's matrix over all nodes of the grid."""
    own, size = term.domain, term.grid.size
    identity = scipy.sparse.csr_array(scipy.sparse.identity(size))
    assert term.bands
    box = np.arange(size).reshape(own.grid.shape)[own.box].ravel()
    return _spreading(own) @ term.bands.entries().tocsr() @ identity[box]


def _spreading(domain: Domain) -> scipy.sparse.csr_array:
    """Return the matrix of `Domain.from_box`."""
    count = int(np.prod(domain.basis.shape))
    places = domain.from_box(np.arange(1.0, count + 1).reshape(domain.basis.shape)).ravel()
    nodes = np.flatnonzero(places)
    entries = np.ones(len(nodes)), (nodes, places[nodes].astype(int) - 1)
    return scipy.sparse.csr_array(entries, shape=(len(places), count))
