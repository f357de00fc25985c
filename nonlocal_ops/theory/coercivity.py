"""Proofs of ``⟨A u, u⟩ ≥ α ‖u‖²``, from the cheapest to the dearest."""

import functools
import math
import operator as op
from collections.abc import Iterator

import numpy as np

from .._base.arrays import EPS, outer, scale_ends
from ..space.modes import Basis
from ..structure.algebra import Sum
from ..structure.base import Structure
from ..structure.block import Block
from ..structure.convolution.plan import SYMBOL_ERROR
from ..structure.facts import Facts
from ..structure.integrals import Convolved
from ..structure.restricted import Restricted
from ..structure.symbol import Symbol
from ..structure.tensor import Factor


def coercivity(A: Restricted, *, best: bool = False, fields: bool = True) -> float | None:
    """Return the first proved α above rounding, or with `best` the largest; else `None`.

    Without `fields`, the proof that needs a whole grid function in memory is left out.
    """
    rounding = 32 * EPS * A.scale  # a proof does not suffer from the error of an inverse in A
    found = (alpha * (1 - 1e-12) for alpha in _lower_bounds(A, fields) if alpha > rounding)
    return max(found, default=None) if best else next(found, None)


def _lower_bounds(A: Restricted, fields: bool) -> Iterator[float]:
    yield A.facts.lower  # Weyl: the sum of the terms' own bounds
    if A.block:
        yield from _of_a_block(A, A.block)
        return
    if A.diagonal.exact:
        yield A.diagonal.extent()[0] - symbol_error(A)
        return
    if A.domain.is_dirichlet:
        yield from _by_comparison(A)
    if A.domain.holds_constants and not A.domain.mean_zero:
        yield _by_splitting_off_constants(A)
    z_matrix = A.facts.off_diagonal == -1 and A.is_self_adjoint
    if z_matrix and fields and not A.domain.mean_zero:
        yield _by_positive_function(A)


def _of_a_block(A: Restricted, block: Block) -> Iterator[float]:
    """Use the small matrices of the modes, or else let the diagonal outweigh the coupling."""
    if A.exact_modal:
        yield A.exact_modal.least - sum(map(symbol_error, block.entries.values())) - A.resolution
    elif all(alphas := [coercivity(field, best=True) or 0.0 for field in A.fields]):
        yield block.bounds([Facts(False, lower=alpha) for alpha in alphas])[0]


def symbol_error(A: Sum) -> float:
    """Bound the error in the symbols of the integral operators."""
    integrals = [(c, term) for c, term in A.live_terms if not term.facts.order]
    return SYMBOL_ERROR * sum(abs(c) * term.facts.norm for c, term in integrals)


def _comparison(term: Structure, cosines: Basis) -> Symbol | None:
    """Return ``s`` with ``⟨A u, u⟩ = Σ s_k p_k(u)`` for all `u` that vanish on the boundary.

    Here ``p ≥ 0`` is the power spectrum of the padded `u`. A stencil that reads only neighbours has
    its symbol for ``s``. A region's boundary only stiffens it, which leaves a one-sided bound.
    """
    if not term.facts.order:
        G = form.weights if isinstance(form := term.equivalent, Convolved) else None
        return G.compact_symbol(cosines) if G and G.is_symmetric and G.compact.is_even else None
    symbol = term.symbol(cosines)
    claimed = term.facts.exact_symbol and term.symbol(term.domain.basis).exact
    return symbol if claimed and symbol.second_differences(cosines) is not None else None


def _by_comparison(A: Restricted) -> Iterator[float]:
    """Let a share t of ``-Δ`` outweigh the kernel's negative part frequency by frequency.

    The rest of ``-Δ`` then gives ``(1 - t) / C_P²``, by Poincaré's inequality.
    """
    cosines = Basis.of_kind("cosine", A.grid.shape)
    stiff, integral, poincare, rest = [], None, 0.0, 0.0
    for c, term in A.live_terms:
        lower = (c * term.facts).lower
        wanted = lower > 0 if term.facts.order else lower < 0 and integral is None
        symbol = _comparison(term, cosines) if wanted else None
        if symbol is None:
            rest += lower
        elif term.facts.order:
            stiff.append(c * symbol)
            poincare += lower
        else:
            integral = c * symbol
    if stiff and integral is not None and math.isfinite(rest):
        for t in (0.5, 1.0, 0.1):
            least = (t * functools.reduce(op.add, stiff) + integral).extent()[0]
            yield (1 - t) * poincare + least + rest - symbol_error(A)


def _by_splitting_off_constants(A: Restricted) -> float:
    """Bound ``L + R``, where L vanishes on constants only, and ``0 ≤ R ≤ M`` does not.

    With μ the gap of L and γ the mean of ``R 1``, a 2 × 2 determinant gives ``μ γ / (μ + M)``.
    """
    terms = [(c, term, c * term.facts) for c, term in A.live_terms]
    rest = Sum(A.domain, [(c, t) for c, t, s in terms if not s.annihilates_constants])
    gap = sum(s._on_mean_zero().lower for _, _, s in terms if s.annihilates_constants)
    semidefinite = all(s.lower >= 0 for _, _, s in terms if s.annihilates_constants)
    if not (
        rest.terms and gap > 0 and semidefinite and all(t.is_self_adjoint for _, t, _ in terms)
    ):
        return -math.inf
    known = rest.facts
    if not math.isfinite(known.norm):
        return -math.inf
    mean = _mean_on_constants(rest, A)
    lifted = gap * (mean - known.lower) / (gap + known.upper - known.lower)
    return known.lower + lifted - symbol_error(A)


def _mean_on_constants(R: Sum, A: Restricted) -> float:
    """Return the mean of ``R 1``, axis by axis if R is a sum of tensor products."""
    if A.grid.region is not None or (terms := R.tensor_terms) is None:
        return A.domain.mean(R.multiply(np.ones(A.grid.shape)))

    def line_mean(factor: Factor | None, n: int) -> float:
        line = factor.multiply(np.ones(n), 0) if factor else np.ones(n)
        return float(scale_ends(line, 0.5).sum() / (n - 1))

    return sum(w * math.prod(map(line_mean, factors, A.grid.shape)) for w, factors in terms)


def _by_positive_function(A: Restricted) -> float:
    """Return ``min (A φ) / φ``, a bound for any φ > 0 if no off-diagonal entry is positive."""
    bump = outer([np.cos(np.linspace(-0.7, 0.7, n)) for n in A.grid.shape])
    bump, unknown = A.domain.enforce(bump), A.domain.unknown
    return float((A.multiply(bump)[unknown] / bump[unknown]).min()) - 16 * A.resolution
