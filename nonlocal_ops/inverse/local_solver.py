"""A preconditioner made from the local terms' sparse matrix, and when it beats the spectral one.

The spectral preconditioner sees constant coefficients on a box, and no drift. This one sees every
local term as it is, but only a multiple of the identity in place of the nonlocal ones.
"""

import functools
import operator as op
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arrays import EPS, Array, Indices, Map, Mask, spread
from .._base.objects import lazy
from ..space.domain import Domain
from ..structure.algebra import Sum
from ..structure.bands import Bands
from .elimination import Solve, factorise
from .monitor import NotApplicable
from .multigrid import multigrid

# The spectral preconditioner is kept unless its condition number is worse by this factor, which
# pays for the dearer steps and the set-up of a banded solve, multigrid, or sparse factors.
BANDED_PRICE, MULTIGRID_PRICE, FACTORS_PRICE = 1.2, 3.0, 30.0
FREQUENCIES = 12  # modes per axis at which the condition numbers are compared
RESOLVED = 1.001  # the cell Péclet number up to which centred differences do not oscillate
NO_DIFFUSION = 1e9  # a cell Péclet number that only rounding keeps finite
NODES_PER_MISFIT = 6  # around a 3-D region, the spectral condition number grows with the side


def modes_may_misfit(A: Sum) -> bool:
    """Tell whether the spectral preconditioner misses some part of the derivatives in `A`."""
    grid, basis = A.grid, A.domain.basis
    solid = grid.region is not None and grid.ndim == 3  # in 2-D it follows a region's boundary
    return any(t.facts.order and (solid or not t.symbol(basis).exact) for _, t in A.live_terms)


@attrs.frozen(slots=False, eq=False)
class LocalPart:
    """The sum of the terms of `A` that have a sparse matrix, read as ``-∇·(a ∇u) + b·∇u + c u``."""

    A: Sum
    signed: Bands

    @classmethod
    def of(cls, A: Sum) -> "LocalPart | None":
        """Return the local part of an operator, if it has derivatives."""
        if not any(term.facts.order and term.bands for _, term in A.live_terms):
            return None
        parts = (term.bands.rows_times(c) for c, term in A.live_terms if term.bands)
        return cls(A, functools.reduce(op.add, parts))

    @property
    def domain(self) -> Domain:
        """The operator's domain."""
        return self.A.domain

    @lazy
    def sign(self) -> float:
        """The sign that makes the diagonal positive, as that of ``-Δ`` is."""
        return -1.0 if self._inner(self.signed.diagonal).mean() < 0 else 1.0

    @lazy
    def matrix(self) -> Bands:
        """The matrix times `sign`."""
        return self.signed.rows_times(self.sign)

    @lazy
    def _away_from_cuts(self) -> Mask:
        plain = self.domain.unknown.copy()
        plain.flat[self.domain.cuts.node] = False
        return plain[self.domain.box] if plain.any() else self.domain.unknown[self.domain.box]

    def _inner(self, x: Array) -> Array:
        """Return the values of `x` at the unknowns, less those whose rows a boundary changes."""
        if self.domain.grid.region is not None:
            return np.broadcast_to(x, self.signed.shape)[self._away_from_cuts] if x.size > 1 else x
        margins = [min(2, (n - 1) // 2) for n in x.shape]
        return x[tuple(slice(k, n - k) for k, n in zip(margins, x.shape, strict=True))]

    def _moment(self, axis: int, power: int) -> Array:
        """Return ``Σ_o w_o (o h)^power``: the image of ``(x - x₀)^power`` at x₀."""
        h, weights = self.domain.grid.spacing[axis], self.matrix.weights.items()
        parts = [w * (o[axis] * h) ** power for o, w in weights if o[axis]]
        return self._inner(sum(parts[1:], parts[0])) if parts else np.zeros(1)

    @lazy
    def diffusion(self) -> list[Array]:
        """The coefficient ``a`` along each axis."""
        return [-self._moment(axis, 2) / 2 for axis in range(self.domain.grid.ndim)]

    @lazy
    def drift(self) -> list[Array]:
        """The coefficient ``b`` along each axis; a varying ``a`` adds ``-∇a`` to it."""
        if self.is_symmetric:
            return [np.zeros(1)] * self.domain.grid.ndim
        return [self._moment(axis, 1) for axis in range(self.domain.grid.ndim)]

    @lazy
    def is_symmetric(self) -> bool:
        """Whether the matrix is self-adjoint. That of a fourth-order term is of second order."""
        terms = [term for _, term in self.A.live_terms if term.bands]
        return all(term.facts.self_adjoint for term in terms if term.facts.order != 4)

    def peclet(self, axis: int, extra_diffusion: float = 0.0) -> float:
        """Return the largest cell Péclet number ``|b| h / 2a`` along an axis."""
        pull = np.abs(self.drift[axis]) * self.domain.grid.spacing[axis] / 2
        if not pull.any():
            return 0.0
        a = np.maximum(self.diffusion[axis] + extra_diffusion, EPS * pull.max())
        return float((pull / a).max())

    def nonlocal_symbol(self, modes: Sequence[Indices | list[int]]) -> Array:
        """Return the symbol of the other terms, times `sign`, at some modes along each axis."""
        axes = [axis for axis, b in enumerate(self.drift) if b.any()]
        total, diffuses = np.zeros(()), not axes or any(self.peclet(a) < NO_DIFFUSION for a in axes)
        for c, term in self.A.live_terms:
            # A symbol is that of the even part. Beside a transport, that misjudges a memory term.
            if term.bands is None and (diffuses or term.facts.self_adjoint):
                total = total + c * term.symbol(self.domain.basis).values()[np.ix_(*modes)]
        return self.sign * total

    @lazy
    def _suits_multigrid(self) -> bool:
        diffusive = all(a.min() > 0 for a in self.diffusion) and max(self.matrix.reach) == 1
        return diffusive and all(self.peclet(a) < 2 * RESOLVED for a in range(len(self.drift)))

    def _compare(self) -> tuple[float, float, float]:
        """Estimate the spectral and the sparse preconditioner's condition numbers, mode by mode.

        Also return the multiple of the identity that stands in best for the nonlocal terms.
        """
        grid, basis = self.domain.grid, self.domain.basis
        picks = [np.unique(np.geomspace(1, n, FREQUENCIES).astype(int) - 1) for n in basis.shape]
        weakest: Any = max(float(self._inner(self.matrix.row_sums()).mean()), 0.0)
        strongest, skew = weakest, 0.0
        for axis, (modes, h) in enumerate(zip(basis.axes, grid.spacing, strict=True)):
            theta = np.maximum(modes.angles_of(picks[axis]), np.pi / (2 * modes.n))
            k = spread(2 * np.sin(theta / 2) / h, axis, grid.ndim)
            a, b = self.diffusion[axis], np.abs(self.drift[axis]).max()
            alpha = sum(np.abs(x).max() for side, _, x in self.domain.exchanges if side == axis)
            weakest = weakest + max(a.min(), 0.0) * k**2
            strongest = strongest + np.abs(a).max() * k * (k + alpha)
            skew = skew + b * k
        rest = self.nonlocal_symbol(picks)
        floor = EPS * np.max(strongest + skew)
        spectral = np.max((strongest + skew + abs(rest)) / (weakest + abs(rest) + floor))
        if grid.region is not None and grid.ndim == 3:
            seen = np.max(weakest - np.min(weakest)) / np.max(weakest + abs(rest) + floor)
            spectral *= max(1.0, seen * max(grid.shape) / NODES_PER_MISFIT)
        local = weakest + skew + floor
        shifts = max(rest.max(), 0.0) * np.append(0.0, 0.5 ** np.arange(20))
        ratios = np.ravel(local + abs(rest)) / (local.ravel() + shifts[:, None])
        conditions = ratios.max(axis=1) / ratios.min(axis=1)
        return float(spectral), float(conditions.min()), float(shifts[conditions.argmin()])

    def preconditioner(self, *, definite: bool, shift: float) -> Map | None:
        """Return ``M ≈ (A - shift)⁻¹``, or `None` if the spectral preconditioner is the better."""
        if not any(w.any() for w in self.signed.weights.values()):  # they cancel, as in D + D*
            return None
        domain, (spectral, sparse, stand_in) = self.domain, self._compare()
        by_multigrid = domain.grid.ndim > 1 and self._suits_multigrid
        price = MULTIGRID_PRICE if by_multigrid else FACTORS_PRICE
        if spectral <= sparse * (BANDED_PRICE if domain.grid.ndim == 1 else price):
            return None
        B = self._weighted(stand_in - self.sign * shift, definite)
        try:
            solve: Solve = (
                multigrid(B, self.is_symmetric)
                if by_multigrid
                else factorise(B.plus_diagonal(np.where(self._outside, 1.0, 0.0)))
            )
        except NotApplicable:
            return None
        shares = domain.cell_shares * (1.0 if definite else self.sign)
        return lambda r: domain.enforce(domain.from_box(solve(shares * r[domain.box])))

    @property
    def _outside(self) -> Mask | bool:
        return False if self.domain.grid.region is None else ~self.domain.unknown[self.domain.box]

    def _weighted(self, shift: float, definite: bool) -> Bands:
        """Return ``W (B + shift)``, which is a symmetric matrix if B is self-adjoint."""
        domain, B = self.domain, self.matrix
        B = B.plus_diagonal(shift) if shift else B
        if definite and self.is_symmetric and (sums := B.row_sums()).min() < 0:
            B = B.plus_diagonal(np.maximum(-sums, 0.0))
        if domain.holds_constants:  # B may be singular; this is far below its next eigenvalue
            lift = max(1e-4 / max(B.shape) ** 2, 16 * EPS)
            B = B.plus_diagonal(
                lift * B.row_sums(absolute=True).min() + 4 * EPS * np.abs(B.diagonal)
            )
        if domain.grid.region is not None:
            inside = domain.unknown[domain.box].astype(float)
            return B.rows_times(inside).columns_times(inside)
        return B.rows_times(domain.cell_shares)
