"""Whether the solution of a fractional equation behaves like ``distance^s`` at the boundary.

If it does not, the fractional Laplacian's plain weights converge faster than the corrected ones,
and in even powers of h, which suit extrapolation.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
import scipy.ndimage

from .._base import checks
from ..errors import NonlocalError
from ..operators.fractional import FractionalLaplacian, PlainFractionalLaplacian
from ..operators.regridding import Regridding
from ..solvers.automatic import AutomaticSolver
from ..space.domain import Domain, default_boundary
from .resolution import Argument

if TYPE_CHECKING:
    from ..problem import Problem

T = TypeVar("T")
CELLS = (8190, 126, 30)  # per axis in 1-D to 3-D, of the trial grid


class _Uncorrecting(Regridding):
    def rebuild(self, thing: T) -> T:
        """Build `thing` again, with plain weights for each fractional Laplacian in it."""
        new = super().rebuild(thing)
        if isinstance(new, FractionalLaplacian) and type(new) is FractionalLaplacian:
            return cast(T, PlainFractionalLaplacian(new.grid, new.s))
        return new


def with_best_weights(problem: "Problem", arguments: Sequence[Argument]) -> "Problem":
    """Return the problem, or its twin with plain weights if its solution lacks the profile.

    With a profile, the two solutions differ most beside the boundary, by ``O(h^s)``. Without one
    they differ most in the interior, by ``O(h^(1+s))``.
    """
    if not any(type(owner) is FractionalLaplacian for owner, _, _ in arguments):
        return problem
    grid = problem.grid
    cells = np.subtract(grid.shape, 1.0)
    cells *= CELLS[grid.ndim - 1] / cells.prod() ** (1 / grid.ndim)
    trial = _Uncorrecting(grid, tuple(int(n) + 3 for n in cells))
    with checks.quiet():
        try:
            solver = AutomaticSolver(tol=1e-10)
            plain = trial.rebuild(problem).solve(solver)
            corrected = Regridding(grid, trial.shape).rebuild(problem).solve(solver)
        except (NonlocalError, ValueError):  # the refinement itself will say why
            return problem
        unknown = Domain.of(plain.grid, default_boundary(grid)).enforce(np.ones(trial.shape)) > 0
        beside = unknown & ~scipy.ndimage.binary_erosion(unknown, border_value=1)
        gap = np.abs(corrected.u - plain.u)
        if 2 * gap[beside].max(initial=0.0) >= gap.max():
            return problem
        return _Uncorrecting(grid, grid.shape).rebuild(problem)
