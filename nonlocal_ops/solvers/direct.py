"""Dense Gaussian elimination."""

from typing import TYPE_CHECKING

import attrs
from numpy.typing import ArrayLike

from .._base.linear import require_dense
from ..inverse.dense import factorise
from ..inverse.fairness import refine_fairly
from ..inverse.monitor import Monitor
from ..inverse.refinement import Inverse
from .base import Solver, system_of
from .solution import Solution

if TYPE_CHECKING:
    from ..problem import Problem


@attrs.frozen(slots=False)
class DirectSolver(Solver):
    """An LU factorisation of the dense matrix, for any problem of up to 10,000 unknowns.

    It takes O(N³) time. A condition number near ``1 / ε`` raises `IllPosedError`.
    """

    def solve(self, problem: "Problem", initial: ArrayLike | None = None) -> Solution:
        """Return the solution of `problem`; `initial` is not needed."""
        system = system_of(problem)
        require_dense(
            system.A.domain.size, "DirectSolver", "let solve() choose an iterative solver"
        )
        system.require_compatible()
        monitor = Monitor(max_iter=8, unit=system.reference)
        target = 1e-10 * system.reference
        inverse = Inverse.direct("dense elimination", factorise(system.A))
        outcome = refine_fairly(system.A, system.rhs, target, lambda reduction: [inverse], monitor)
        return self._conclude(problem, system, outcome, monitor.history, strict=True)
