"""The linear solve of an implicit step, which stays accurate in the tails of the state.

A fast transform spreads its rounding error over the whole box. Ahead of a front, where u = 0 is
unstable, that error would grow into a population that is not there. Setting all small values to
zero would slow the front instead, and erase a small seed. So the solve is repeated for the residual
in the tails alone, which gains up to 14 digits each time, and only what lies deeper is cut off.
In 1-D, elimination is accurate in the tails at once.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import Array
from ..inverse.elimination import Solve, factorise
from ..inverse.general import solve_roughly
from ..inverse.local_solver import LocalPart
from ..inverse.monitor import Monitor, NotApplicable
from ..inverse.woodbury.corrections import fast_solve
from ..solvers.automatic import FASTEST_FIRST
from ..structure.bands import Bands
from ..structure.probes import random_function
from ..structure.restricted import Restricted

ROUNDING = 1e-14  # bounds the error of a fast solve at any node, as a share of the largest value
TAIL = 1e-6  # a value below this share of the largest lies in a tail
MARGIN = 1e9  # a value is recomputed if it is within this factor of the error
SHARES = 1e-11, 1e-2  # the least and the most of its residual that an iterative solve leaves


class Unsolved(Exception):
    """The linear solve failed, so the step must be shorter."""


def _line_matrix(A: Restricted) -> Bands | None:
    """Return the matrix of a local operator in 1-D, if that is known exactly."""
    local = LocalPart.of(A) if A.grid.ndim == 1 and A.grid.region is None else None
    if local is None or not all(term.bands for _, term in A.live_terms):
        return None
    u = random_function(A.domain)
    image = A.domain.from_box(local.signed.entries() @ u[A.domain.box])
    return local.signed if A.norm(image - A.multiply(u)) <= A.rounding(u) else None


class ImplicitSolver:
    """Solves ``(A + shift) v = b`` for one field, and keeps its work while the shift stays."""

    def __init__(self, A: Restricted) -> None:
        self.A = A
        self.line = _line_matrix(A)
        self._shift, self._M = math.nan, A
        self._factors: Solve | None = None

    def __call__(
        self,
        shift: float,
        b: Array,
        guess: Array,
        allowed: float,
        cutoff: Callable[[float], float] | None,
    ) -> Array:
        """Return v, to within `allowed` in norm, or raise `Unsolved`.

        If `cutoff` is given and v has tails, they are accurate down to ``cutoff(max |v|)``, and
        zero below that.
        """
        if shift != self._shift:
            self._shift, self._factors = shift, None
            self._M = self.A.shifted(shift)
        M, exact = self._M, self.A.diagonal.exact
        if self.line and (not exact or (cutoff and _has_tails(M, np.abs(guess)))):
            v, error = guess + self._eliminate(self.line, M.defect(b, guess)), 0.0
        elif exact:
            v, error = _solve(M, shift, b, 0.0)
        else:
            x, error = _solve(M, shift, M.defect(b, guess), allowed)
            v = guess + x
        if cutoff is None or not _has_tails(M, size := np.abs(v)):
            return v
        cut = cutoff(float(size.max()))
        while error > cut and _least(M, size) < MARGIN * error:
            residual, before = M.defect(b, v) * (size < MARGIN * error), error
            x, error = _solve(M, shift, residual, 0.1 * cut * math.sqrt(M.grid.cell_volume))
            v += x
            size = np.abs(v)
            if error > 1e-3 * before:
                break
        v[size < max(cut, error)] = 0.0
        return v

    def _eliminate(self, line: Bands, b: Array) -> Array:
        """Solve by elimination, which spreads no rounding error."""
        try:
            self._factors = self._factors or factorise(line.plus_diagonal(self._shift))
        except NotApplicable:
            raise Unsolved from None
        return self.A.domain.from_box(self._factors(b[self.A.domain.box]))


def _has_tails(M: Restricted, size: Array) -> bool:
    return _least(M, size) < TAIL * float(size.max()) < math.inf


def _least(M: Restricted, size: Array) -> float:
    return float(size.min(where=M.domain.unknown, initial=math.inf))


def _solve(M: Restricted, shift: float, b: Array, allowed: float) -> tuple[Array, float]:
    """Return ``M⁻¹ b``, and a bound on its error at any node."""
    if M.diagonal.exact:
        try:
            x, error = fast_solve(M, b, 0.0, Monitor(1)), 0.0
        except NotApplicable:
            raise Unsolved from None
    else:
        share = float(np.clip(allowed * shift / (M.norm(b) or 1.0), *SHARES))
        outcome = solve_roughly(M, b, share, FASTEST_FIRST, 300)
        if outcome.failure:
            raise Unsolved
        x, error = outcome.u, outcome.residual / (shift * math.sqrt(M.grid.cell_volume))
    return x, max(error, ROUNDING * max(x.max(), -x.min()))
