"""The solution without the nonlocal term."""

from typing import TYPE_CHECKING

import attrs
from numpy.typing import ArrayLike

from .automatic import AutomaticSolver
from .base import system_of
from .solution import Solution

if TYPE_CHECKING:
    from ..problem import Problem


@attrs.frozen(slots=False)
class PoissonSupersolution(AutomaticSolver):
    """Returns ``w`` with ``local(w) = f``, which by default is Poisson's equation ``-Δw = f``.

    If ``f ≥ 0`` then ``w ≥ 0``, by the maximum principle. If also ``λ K ≥ 0`` then
    ``-Δw + λ G(w) ≥ f``, which makes ``w`` a supersolution of the whole problem. On a box it takes
    one fast Poisson solve. The diagnostics refer to the equation for ``w``.

    Parameters
    ----------
    tol, max_iter, strict, callback, progress
        As for `AutomaticSolver`.
    """

    def solve(self, problem: "Problem", initial: ArrayLike | None = None) -> Solution:
        """Return ``w`` as a `Solution`."""
        # The same f and the same boundary data, with the term λ G left out.
        local_w_equals_f = system_of(problem, slivers=False).with_operator(problem.local_operator)
        return self._solve(problem, local_w_equals_f, initial)
