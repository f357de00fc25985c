"""Steady nonlinear problems."""

import contextlib
from collections.abc import Callable

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.objects import brief
from ..errors import IllPosedError
from ..inverse.monitor import Monitor
from ..solvers.base import Stopping, checked
from ..solvers.solution import Solution
from .fields import Fields, Problems, State, one_or_several
from .mismatch import mismatch
from .newton import Newton
from .reaction import Reaction, ReactionFunction, takes_the_time

FEW = 20  # a max_iter up to this is a limit on the work, which rules out a second run


@attrs.frozen(eq=False, repr=False)
class SemilinearProblem:
    """The equation ``A u = f + reaction(u)``, with A and f from a linear `Problem`.

    Parameters
    ----------
    problem : Problem or sequence of Problem
        A sequence of m problems on one grid, or one with a `BlockOperator`, gives m coupled
        fields, and u then has shape ``(m, *grid.shape)``.
    reaction : callable
        Any function of the array u; it may apply a `NonlocalOperator`. For coupled fields it
        returns one entry for each.
    jacobian : callable, optional
        Maps u to the derivative of `reaction` there: an `Operator`, a function of the direction,
        or an array for a reaction that acts node by node. For coupled fields it returns a function
        of the direction, or m rows of m such entries. By default differences stand in for it.

    Examples
    --------
    >>> from nonlocal_ops import Grid, Problem
    >>> bratu = SemilinearProblem(Problem(Grid(257), 0.0), np.exp)
    >>> print(f"{bratu.solve().u.max():.4f}")
    0.1405
    """

    problem: Problems = attrs.field(converter=one_or_several)
    reaction: ReactionFunction = attrs.field(validator=checks.field_check(checks.function))
    jacobian: Callable[[Array], object] | None = attrs.field(
        default=None, validator=checks.field_check(checks.function, optional=True)
    )

    def __attrs_post_init__(self) -> None:
        if takes_the_time(self.reaction):
            raise ValueError(
                "reaction takes the time after u, and a steady problem has no time; run it with "
                "Evolution(problem, reaction), or give a function of u alone"
            )

    def solve(
        self,
        initial: State | None = None,
        *,
        tol: float = 1e-8,
        max_iter: int = 50,
        strict: bool = True,
        callback: Callable[[int, float], object] | None = None,
        progress: bool = False,
    ) -> Solution:
        """Return the solution that Newton's method reaches from `initial`, which defaults to 0.

        Each step is solved by GMRES, preconditioned by fast transforms, and shortened until it
        lowers the residual ``‖f + reaction(u) - A u‖``. The iteration has converged when that is
        below `tol` times the larger of ``‖f‖`` and ``‖reaction(u)‖``, in every field.

        Both may vanish at a solution, so the reported `residual` is relative to
        ``‖reaction′(u) u‖ / 100`` if that is larger. Where only this one meets `tol`, or rounding
        keeps the residual above `tol`, the next step must also be below ``tol ‖u‖`` or within its
        own rounding error. If the default guess fails, the solution of the linear problem is tried.
        The keywords are those of `AutomaticSolver`.

        Raises
        ------
        ConvergenceError
            If the iteration stalls or the reaction is not finite. It carries the last iterate.
        """
        stopping = Stopping(tol=tol, max_iter=max_iter, callback=callback, progress=progress)
        fields = Fields.of(self.problem)
        _warn_of_a_first_kind(self.problem)
        newton = Newton(Reaction(self.reaction, fields), self.jacobian, tol)
        v = fields.sample(0.0 if initial is None else initial, "initial")
        if message := mismatch(newton.reaction, v):
            checks.warn(message)
        with stopping._monitor(1.0) as monitor:
            v, failure = newton.run(v, monitor)
        if failure and initial is None and (monitor.remaining or max_iter > FEW):
            # Zero jumps at boundary data, and says nothing of the scale of u.
            with contextlib.suppress(Exception):  # the first failure is the one to report
                other, fails = newton.run(newton.linear_guess(), again := Monitor(max_iter))
                if not fails:
                    v, failure, monitor = other, None, again
        solution = Solution(
            u=fields.whole(v),
            grid=fields.grid,
            converged=failure is None,
            iterations=monitor.iterations,
            residual=monitor.history[-1],
            history=np.array(monitor.history),
            solver="Newton's method",
            method="Newton's method, with preconditioned GMRES",
            description=repr(self),
        )
        return checked(solution, failure, strict)

    def __repr__(self) -> str:
        return f"SemilinearProblem({self.problem!r}, {brief(self.reaction)})"


def _warn_of_a_first_kind(problems: Problems) -> None:
    """Warn of a Volterra integral without a local term, whose discrete form is singular."""
    for problem in problems if isinstance(problems, tuple) else (problems,):
        try:
            first_kind = problem._equivalent is not None
        except IllPosedError:
            first_kind = True
        if first_kind:
            checks.warn(
                "problem is a Volterra equation of the first kind. Unless the reaction has a term "
                "in u(x) itself, its discrete solution is not unique and may oscillate; put that "
                "term in local, or differentiate the equation"
            )
