"""The constants that a block leaves free, and the conditions that this puts on its sources.

Let the columns of Φ be the combinations of constant fields that A annihilates, and those of Ψ the
ones that A* annihilates. Adding ``c Ψ Φᵀ mean(u)`` makes A regular. For a source with
``Ψᵀ mean(f) = 0``, the solution then has ``A u = f`` and ``Φᵀ mean(u) = 0``.
"""

import itertools

import numpy as np
import scipy.linalg

from .._base import checks
from .._base.arrays import EPS, Array
from ..structure.algebra import Sum
from ..structure.block import Block, Border, Mean
from ..structure.restricted import Restricted
from .compatibility import require_balance

SLIGHT = 0.01  # a share of an energy, or of a displacement, that is within the grid's error


def bordered(A: Restricted) -> Restricted:
    """Add that term, if A is a block and A* annihilates as many combinations as A does."""
    if not A.block or (A.facts.lower > 0 and A.facts.lower > A.resolution):
        return A
    if not (right := _annihilated(A.block)).size:
        return A
    left = right if A.is_self_adjoint else _annihilated(A.block.adjoint(), A.block)
    if left.shape != right.shape:
        return A
    strength = (A.block.sizes.sum(axis=1)[left.any(axis=1)].min() or 1.0) / 2
    fields = A.block.domain.fields
    entries = {
        (i, j): Sum(fields[j], [(float(c), Mean(fields[j]))])
        for (i, j), c in np.ndenumerate(strength * left @ right.T)
        if c
    }
    return A.plus(1.0, Border(A.block.domain, entries, right, left))


def require_balanced_fields(border: Border, order: int, source: Array, inflow: Array) -> None:
    """Require ``Ψᵀ mean(source + inflow) = 0``, up to the grid's error."""
    for psi in (border.left / np.abs(border.left).max(axis=0)).T:
        field = border.domain.fields[int(np.abs(psi).argmax())]
        named = (("" if c == 1 else f"{c:.3g} · ", i) for i, c in enumerate(psi.round(9)) if c)
        condition = "∫ f + ∮ flux = 0 in " + " + ".join(f"{c}equation {i}" for c, i in named)
        rounding = 1e-12 * field.mean(np.tensordot(np.abs(psi), np.abs(source), 1))
        f, flux = (np.tensordot(psi, values, 1) for values in (source, inflow))
        require_balance(field, order, f, flux, condition, rounding)


def warn_of_a_rotation(A: Restricted, u: Array) -> None:
    """Warn if the first fields of `u` are the displacement of a free body, and turn it.

    The grid's error gives a rotation ``(-y, x)`` a little energy, so that A is not singular. It is
    compared with that of the shear ``(y, x)``, which has the same size.
    """
    if not A.border or len(u) < A.grid.ndim:
        return
    field, ones = A.border.domain.fields[0], np.ones(A.grid.shape)
    centred = [x - field.mean(x * ones) for x in A.grid.coordinates]
    for i, j in itertools.combinations(range(A.grid.ndim), 2):
        turn, shear = np.zeros((2, *u.shape))
        turn[i], turn[j], shear[i], shear[j] = -centred[j], centred[i], centred[j], centred[i]
        turn, shear = A.domain.enforce(turn), A.domain.enforce(shear)
        if abs(A.domain.inner(u, turn)) <= SLIGHT * A.norm(u) * A.norm(turn):
            continue
        turning, shearing = (abs(A.domain.inner(A.multiply(v), v)) for v in (turn, shear))
        if turning < SLIGHT * shearing:
            checks.warn(
                "the operator hardly resists a rigid rotation, so the grid's error decides how far "
                "u turns the body, and under a net torque there is no solution. Hold the body with "
                "regional=False, or add a spring c * Identity(grid) to each diagonal entry"
            )
            return


def _annihilated(A: Block, original: Block | None = None) -> Array:
    """Return orthonormal columns that span the combinations of constants which A annihilates.

    A term whose facts say so is believed, in the `original` if A is its adjoint: at fourth order
    that holds up to the grid's error only.
    """
    fields = A.domain.fields
    free = [j for j, field in enumerate(fields) if field.holds_constants]
    if not free:
        return np.zeros((len(fields), 0))
    images, sizes = np.zeros((len(fields), *A.domain.shape)), np.zeros(A.sizes.shape)
    for (i, j), entry in (item for item in A.entries.items() if item[0][1] in free):
        stated = original.entries[j, i] if original else entry
        for (c, term), (_, known) in zip(entry.terms, stated.terms, strict=True):
            if not (known.facts.annihilates_constants and known.domain.holds_constants):
                term.add_to(images[j, i], fields[j].enforce(np.ones(A.grid.shape)), c)
                alone = Block(A.domain, {(i, j): Sum(entry.domain, [(c, term)])})
                sizes[i, j] += alone.sizes[i, j]
    # Each equation, and then each field, is measured against the terms that may cancel in it.
    rows = np.where(sizes.any(axis=1), sizes.max(axis=1), 1.0)
    columns = np.where(sizes.any(axis=0), (sizes / rows[:, None]).max(axis=0), 1.0)[free]
    scaled = images[free] / rows.reshape(-1, *[1] * A.grid.ndim)
    matrix = np.array([A.domain.pack(A.domain.enforce(image)) for image in scaled]).T / columns
    _, values, vectors = np.linalg.svd(np.linalg.qr(matrix, "r"))
    null = vectors[values <= 64 * EPS * A.grid.norm(np.ones(A.grid.shape))] / columns
    basis = np.zeros((len(fields), len(null)))
    if len(null):  # pivoting keeps the fields apart where they are independent
        space = np.linalg.qr(null.T)[0]
        basis[free] = scipy.linalg.qr(space @ space.T, pivoting=True)[0][:, : len(null)]
    basis[np.abs(basis) < 1e-14] = 0.0
    return np.asarray(basis * np.sign(basis[np.abs(basis).argmax(axis=0), range(len(null))]))
