"""Method B: the whole iteration in the basis of modes, on thin arrays.

With ``A = D + λ Z M Zᵀ`` the solution is ``x = D⁻¹ (b + Z π)``, and the thin arrays π solve
``(I + λ M W) π = -λ M Zᵀ D⁻¹ b``, where ``W = Zᵀ D⁻¹ Z``. Conjugate gradients in the inner
product of W is the same iteration as on A with the preconditioner D, without full arrays.
"""

import math

import attrs
import numpy as np

from .._base.arrays import Array, copied
from .._base.objects import lazy
from .._base.threads import parallel_map, serial_blas
from ..spectral.correction import Correction, Thin
from ..spectral.symbol import Symbol
from .krylov import conjugate_gradients
from .monitor import Breakdown, Monitor, NotApplicable
from .restricted import Restricted


@attrs.frozen(slots=False, eq=False)
class Capacitance:
    """The three stages of the method. The first and last work on any run of `rows` by itself."""

    symbol: Symbol
    correction: Correction
    cell_volume: float

    @classmethod
    def of(cls, A: Restricted) -> "Capacitance":
        """Return the stages for A, or raise `NotApplicable`."""
        find = A.symbol.correction
        if find is None or not A.structure.self_adjoint or (correction := find()) is None:
            raise NotApplicable
        symbol = A.symbol
        axes = [
            f
            if f.tail and symbol.dense is None and f.tail.diagonalises(factors)
            else attrs.evolve(f, tail=None)
            for f, factors in zip(correction.axes, symbol.factors, strict=True)
        ]
        plain = attrs.evolve(symbol, correction=None)
        return cls(plain, Correction(tuple(axes)), A.grid.cell_volume)

    @property
    def slabs(self) -> list[slice]:
        """Runs of rows that fit in the cache, yet outweigh their share of the first thin array."""
        return self.symbol.slabs(least=max(16, self.correction.axes[0].u.shape[1]))

    def start(self, b: Array, rows: slice) -> Thin:
        """Return what the coefficients `b` in `rows` contribute to ``Zᵀ D⁻¹ b``."""
        d = self.symbol.rows(rows)
        if not d.min() > 0:
            raise NotApplicable
        return self.correction.contract(np.divide(b, d, out=d), rows)

    def finish(self, b: Array, rows: slice, thin: Thin) -> None:
        """Overwrite the coefficients `b` in `rows` by those of the solution."""
        total = self.correction.expand(thin, rows)
        total += b
        np.divide(total, self.symbol.rows(rows), out=b)

    @lazy
    def condensed(self) -> "Capacitance":
        """The same problem on the condensed modes."""
        pairs = zip(self.correction.axes, self.symbol.factors, strict=True)
        factors = tuple(axis.tail.diagonal(f) if axis.tail else f for axis, f in pairs)
        symbol = attrs.evolve(self.symbol, factors=factors)
        return Capacitance(symbol, self.correction.condensed, self.cell_volume)

    def iterate(self, thin: Thin, target: float, monitor: Monitor) -> Thin:
        """Return π, given ``Zᵀ D⁻¹ b``."""
        c = self.correction

        def coupled(vector: Array) -> Array:
            return self.symbol.weight * c.flatten(c.couple(c.split(vector)))

        def with_image(vector: Array) -> Array:
            """Return a direction as the pair (π, W π)."""
            parts = c.split(vector)
            image = parallel_map(lambda rows: self._weigh(parts, rows), self.slabs)
            return np.stack([vector, c.flatten(c.gather(image))])

        def norm(vector: Array) -> float:
            return math.sqrt(vector @ vector * self.cell_volume)

        residual = -coupled(c.flatten(thin))
        monitor.record(size := norm(residual))
        if size <= target:
            return c.split(np.zeros_like(residual))
        try:
            pair = conjugate_gradients(
                lambda p: p[0] + coupled(p[1]),
                with_image,
                lambda r, p: float(r @ p[1]),
                norm,
                residual,
                target,
                monitor,
            )
        except Breakdown as error:
            raise Breakdown(str(error)) from None  # its thin iterate is of no use outside
        return c.split(pair[0])

    def _weigh(self, thin: Thin, rows: slice) -> Thin:
        block = self.correction.expand(thin, rows)
        block /= self.symbol.rows(rows)
        return self.correction.contract(block, rows)


def solve_in_basis(A: Restricted, b: Array, target: float, monitor: Monitor) -> Array:
    """Transform once, solve for the coefficients, and transform back once."""
    with serial_blas():
        stages = None if A.symbol.exact else Capacitance.of(A)
        x = copied(b)
        modes = A.basis.forward(x)
        if stages is None:
            parallel_map(lambda rows: _divide(modes[rows], A.symbol.rows(rows)), A.symbol.slabs())
            monitor.record(0.0)
        else:
            c = stages.correction
            thin = c.gather(
                parallel_map(lambda rows: stages.start(modes[rows], rows), stages.slabs)
            )
            thin = c.restore(stages.condensed.iterate(c.condense(thin), target, monitor))
            parallel_map(lambda rows: stages.finish(modes[rows], rows, thin), stages.slabs)
        return A.domain.enforce(A.basis.inverse(x))


def _divide(b: Array, d: Array) -> None:
    if not d.all():
        raise NotApplicable
    b /= d
