"""The function ``(-1)^j`` on a ring, which a centred first difference does not see.

On an even number of cells a first-order equation may therefore leave it free, although the
continuous equation has no such freedom. A penalty then keeps it out of the solution.
"""

import numpy as np

from .._base.arrays import Array, spread
from ..structure.algebra import Sum, Terms
from ..structure.base import BlackBox, Structure
from ..structure.facts import Facts
from .drift import drifting_part

UNSEEN = 1e-2  # the growth over one turn below which a sawtooth counts as free


def sawtooth_penalties(A: Sum) -> Terms:
    """Return a multiple of the projection onto each sawtooth that A leaves free.

    With a drift b, A maps the sawtooth times a smooth v to the sawtooth times ``c v - b v′``. That
    vanishes for some periodic v if ``∫ c / b = 0``. The multiple is the true size of ``b u′`` at
    this wavelength, so the source's part in it, which is within the grid's error, stays as small.
    """
    domain, grid, penalties = A.domain, A.grid, []
    sides = domain.sides if domain.holds_constants else ()
    rings = [a for a, (low, _) in enumerate(sides) if low.wraps and grid.shape[a] % 2]
    if not (rings and (local := drifting_part(A))):
        return []
    for axis in rings:
        n = grid.shape[axis]
        b = np.asarray(sum(w * offset[axis] for offset, w in local.signed.weights.items()))  # / h
        if not (b.min() > 0 or b.max() < 0):
            continue
        tooth = spread((-1.0) ** np.arange(n), axis, grid.ndim) * np.ones(grid.shape)
        rate = (tooth * A.multiply(tooth))[domain.box] / b
        # The factors by which v grows from node to node multiply, and these logarithms add.
        if np.abs(rate).max() < 1 and n * abs(np.arctanh(rate).mean()) < UNSEEN:
            size = local.sign * np.pi * float(np.abs(b).max())
            penalties.append((size, _projection(A, tooth / grid.norm(tooth))))
    return penalties


def _projection(A: Sum, v: Array) -> Structure:
    def add(out: Array, u: Array, factor: float) -> None:
        out += factor * A.grid.inner(u, v) * v

    facts = Facts(True, 1.0, 0.0, annihilates_constants=True, exact_symbol=False)
    # Its symbol is left at zero, since the preconditioners do not see the derivative there either.
    return BlackBox(
        A.domain, add, add, A.grid, own=A.domain, stated=lambda: facts, formula=lambda _: 0.0
    )
