"""The function ``(-1)^j`` on a ring, which a centred first difference does not see.

On an even number of cells a first-order equation may therefore leave it free, although the
continuous equation has no such freedom. A penalty then keeps it out of the solution.
"""

import numpy as np

from .._base.arrays import EPS, Array, spread
from ..structure.algebra import Sum, Terms
from ..structure.base import BlackBox, Structure
from ..structure.facts import Facts
from .drift import drifting_part, may_drift

UNSEEN = 1e-2  # the growth over one turn below which a sawtooth counts as free


def sawtooth_penalties(A: Sum) -> Terms:
    """Return a multiple of the projection onto each sawtooth that A leaves free.

    The multiple is about the true size of A at this wavelength, so the source's part in it, which
    is within the grid's error, stays as small.
    """
    domain, grid, penalties = A.domain, A.grid, []
    sides = domain.sides if domain.holds_constants and may_drift(A) else ()
    for axis in (a for a, (low, _) in enumerate(sides) if low.wraps and grid.shape[a] % 2):
        tooth = spread((-1.0) ** np.arange(grid.shape[axis]), axis, grid.ndim) * np.ones(grid.shape)
        image = A.multiply(tooth)
        size = _unseen_drift(A, axis, tooth * image)
        if not size and np.abs(image).max() <= 32 * EPS * A.facts.norm < np.inf:
            size = A.facts.norm  # the derivative is a factor of a product
        if size:
            penalties.append((size, _projection(A, tooth / grid.norm(tooth))))
    return penalties


def _unseen_drift(A: Sum, axis: int, c: Array) -> float:
    """Return the size of ``b u′`` for a sawtooth u, if A's drift b leaves it free, and else 0.

    A maps the sawtooth times a smooth v to the sawtooth times ``c v - b v′``. That vanishes for
    some periodic v if ``∫ c / b = 0``.
    """
    if not (local := drifting_part(A)):
        return 0.0
    b = np.asarray(sum(w * offset[axis] for offset, w in local.signed.weights.items()))  # / h
    if not (b.min() > 0 or b.max() < 0):
        return 0.0
    rate = c[A.domain.box] / b
    # The factors by which v grows from node to node multiply, and these logarithms add.
    free = np.abs(rate).max() < 1 and c.shape[axis] * abs(np.arctanh(rate).mean()) < UNSEEN
    return local.sign * np.pi * float(np.abs(b).max()) if free else 0.0


def _projection(A: Sum, v: Array) -> Structure:
    def add(out: Array, u: Array, factor: float) -> None:
        out += factor * A.grid.inner(u, v) * v

    facts = Facts(True, 1.0, 0.0, annihilates_constants=True, exact_symbol=False)
    # Its symbol is left at zero, since the preconditioners do not see the derivative there either.
    return BlackBox(
        A.domain, add, add, A.grid, own=A.domain, stated=lambda: facts, formula=lambda _: 0.0
    )
