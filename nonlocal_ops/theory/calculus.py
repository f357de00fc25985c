"""What the functional calculus needs of an operator: its eigensystem, and its inverse's facts."""

import math

import numpy as np
import scipy.linalg

from .._base.arrays import Array
from ..errors import NotSelfAdjointError
from ..space.modes import Basis
from ..structure.algebra import Sum
from ..structure.base import Structure
from ..structure.convolution.plan import SYMBOL_ERROR
from ..structure.facts import Facts
from ..structure.functions import Power, Spectral
from ..structure.product import Product
from ..structure.restricted import Restricted
from .coercivity import coercivity, symbol_error

DIAGONALISABLE = 5_000  # unknowns; the dense eigenvectors then take 200 MB and about 20 s
IDLE = 1e-3  # a proved α below this share of the least value of the symbol says next to nothing


def eigensystem(A: Restricted) -> tuple[Array, Array | None]:
    """Return all eigenvalues, and the packed eigenvectors as columns unless they are the modes.

    The eigenvalue of least size comes first, and those within rounding of zero are zero.
    """
    if not A.is_self_adjoint:
        raise NotSelfAdjointError(
            "a function, or a real power, needs a self-adjoint operator, and this one is not; "
            "use integer powers and inverse(), or apply the function to A.adjoint() @ A"
        )
    if A.diagonal.exact:
        values, vectors = A.diagonal.values(), None
    elif A.domain.size > DIAGONALISABLE:
        raise ValueError(
            f"the modes do not diagonalise this operator, and its {A.domain.size:,} unknowns are "
            f"past the limit of {DIAGONALISABLE:,} for a dense eigensystem; use a coarser grid, or "
            "a box with constant coefficients and a padding that continues u as its conditions do"
        )
    else:
        values, vectors = scipy.linalg.eigh(A.dense(), overwrite_a=True, driver="evd")
        order = np.argsort(np.abs(values))
        values, vectors = values[order], vectors[:, order]
    zero = (values <= A.resolution) & (values >= -A.resolution - symbol_error(A))
    if vectors is None and values[zero].any():
        zero &= np.abs(values) <= SYMBOL_ERROR * _uncancelled(A, A.domain.basis)
    values[zero] = 0.0
    return values, vectors


def _uncancelled(A: Structure, basis: Basis) -> Array | float:
    """Return, for each mode, the size of the numbers whose rounding enters its eigenvalue.

    The least eigenvalues of ``Δ²`` are below the rounding of the greatest, and yet known exactly.
    """
    if isinstance(A, Sum):
        return sum(abs(c) * _uncancelled(term, basis) for c, term in A.live_terms)
    if isinstance(A, Product):
        return _uncancelled(A.left, basis) * _uncancelled(A.right, basis)
    if isinstance(A, Power):
        return _uncancelled(A.base, basis) ** A.count
    sizes = np.abs(A.symbol(basis).values())
    return sizes if A.facts.order or isinstance(A, Spectral) else float(sizes.max())


def growth(A: Restricted) -> float:
    """Estimate the p for which A multiplies a short wave of wavenumber k by about ``k^p``."""
    gains, squares, axes = [], [], A.domain.basis.axes
    for halvings in (1, 0):
        k = [min(max(n // 4, 3), n - 1) >> halvings for n in A.domain.basis.shape]
        gains.append(abs(A.diagonal.rows(slice(k[0], k[0] + 1))[0, *k[1:]]))
        parts = zip(axes, k, A.grid.spacing, strict=True)
        squares.append(sum(modes.eigenvalues[i] / h**2 for modes, i, h in parts))
    if not (min(gains) > 0 and squares[1] > squares[0] > 0):
        return 0.0
    return 2 * math.log(gains[1] / gains[0]) / math.log(squares[1] / squares[0])


def maps_constants_to_zero(A: Restricted) -> bool:
    """Tell whether ``A 1 = 0``, up to the rounding of the terms that are not known to do so."""
    if not A.domain.holds_constants:
        return False
    rest = Restricted(A.domain, [(c, t) for c, t in A.terms if not t.facts.annihilates_constants])
    ones = A.domain.enforce(np.ones(A.grid.shape))
    return not rest.terms or A.norm(rest.multiply(ones)) <= rest.resolution * A.norm(ones)


def facts_of_inverse(A: Restricted) -> Facts:
    """Return what is proved of ``A⁻¹``. Its norm is infinite without a useful proof of coercivity.

    From ``⟨A v, v⟩ ≥ α ‖v‖²`` follow ``‖A⁻¹‖ ≤ 1 / α`` and ``⟨A⁻¹ u, u⟩ ≥ α ‖u‖² / ‖A‖²``.
    """
    sign = -1.0 if A.facts.upper <= 0 else 1.0
    B, conserves = A.times(sign) if sign < 0 else A, A.domain.mean_zero
    free = conserves or A.border is not None
    if (alpha := coercivity(B, best=True)) is None or (A.border and not A.is_self_adjoint):
        return Facts(A.is_self_adjoint, annihilates_constants=conserves, exact_symbol=False)
    least = 1 / B.facts.upper if A.is_self_adjoint else alpha / B.facts.norm**2
    # A bound far above the norm would pass for the size of rounding errors, so none is better.
    is_idle = alpha < IDLE * B.best_modes[1].extent()[0]
    return sign * Facts(
        A.is_self_adjoint,
        math.inf if is_idle else 1 / alpha,
        0.0 if free else min(least, 1 / alpha),
        nonnegative=B.facts.off_diagonal in (0, -1) and not free,  # the maximum principle
        off_diagonal=0 if B.facts.off_diagonal == 0 and not free else None,
        annihilates_constants=conserves,
        gap=least if conserves else 0.0,
        exact_symbol=False,
    )
