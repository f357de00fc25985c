"""Time-dependent problems."""

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array
from .._base.objects import brief
from ..errors import ConvergenceError
from ..solvers.progress import progress_bar
from ..space.geometry import MAX_NODES_IN_MEMORY
from ..space.grid import Grid
from ..space.timed import warn_if_time_is_misplaced
from ..theory.drift import check_inflow
from .control import Control
from .fields import Fields, Problems, members, one_or_several
from .flow import Flow
from .reaction import NotFinite
from .source import Source
from .stepper import Stuck
from .trajectory import Trajectory

_is_function = checks.field_check(checks.function, optional=True)
_BAR = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"


@attrs.frozen(eq=False, repr=False)
class Evolution:
    """The equation ``du/dt = f + forcing(t) - A u + reaction(u)``, with A and f from a `Problem`.

    Without a reaction it is the gradient flow of the energy. Steps are adaptive, of orders up to
    5, and implicit in A, so their length is not tied to the grid. The reaction is explicit.

    Parameters
    ----------
    problem : Problem or sequence of Problem
        Its boundary data and its `exterior` may take the time after the coordinates. A sequence
        of m problems on one grid gives m coupled fields, and u then has shape ``(m, *grid.shape)``.
    reaction : callable, optional
        Any function of the array u; it may apply a `NonlocalOperator`. For coupled fields it
        returns one entry for each.
    forcing : callable, optional
        Maps the time to a number, a grid-shaped array, or a function of the coordinates; for
        coupled fields, to one of those for each.

    Examples
    --------
    >>> from nonlocal_ops import Grid, Problem
    >>> heat = Evolution(Problem(Grid(257), 0.0))
    >>> trajectory = heat.run(lambda x: np.sin(np.pi * x), [0.0, 0.1])
    >>> print(f"{trajectory.u[1].max():.4f}, {np.exp(-0.1 * np.pi**2):.4f}")
    0.3727, 0.3727
    """

    problem: Problems = attrs.field(converter=one_or_several)
    reaction: Callable[[Array], Any] | None = attrs.field(default=None, validator=_is_function)
    forcing: Callable[[float], Any] | None = attrs.field(
        default=None, kw_only=True, validator=_is_function
    )

    def __attrs_post_init__(self) -> None:
        for problem in members(self.problem):
            check_inflow(problem.local_operator.structure)
            remedy = "use forcing= instead"
            warn_if_time_is_misplaced(problem.source, problem.grid.ndim, "source", remedy)

    def run(
        self,
        initial: Any,
        times: ArrayLike,
        tol: float = 1e-6,
        *,
        keep: bool = True,
        max_step: float | None = None,
        callback: Callable[[float, Array], Any] | None = None,
        progress: bool = False,
    ) -> Trajectory:
        """Start from `initial` at ``t = 0``, and return the states at `times`.

        A second, coarser run estimates the error of each state. If that exceeds `tol`, the run is
        repeated with shorter steps, so `reaction` and `forcing` must not keep a state of their own.

        Parameters
        ----------
        initial : float, array or callable
            For coupled fields, one of those for each. The boundary conditions are imposed on it.
        times : array_like
            Increasing, and not negative.
        tol : float
            The error allowed at each of `times`, relative to the norm of each field at that time.
            A field that is at rest or passes through zero is measured by its size nearby in time.
            A decaying one is followed down to 1e-30 of its largest norm, or to 1e-8 of it while a
            coupled field stays large.
        keep : bool
            With `False`, only the last state is kept, and `callback` sees the others.
        max_step : float, optional
            A limit on the steps. The forcing is sampled at `times` and at 200 to 10,000 other
            times, so only a pulse that is briefer than their spacing needs this.
        callback : callable, optional
            Called as ``callback(t, u)`` once at each of `times`, in order.
        progress : bool
            Show a progress bar.

        Warns
        -----
        UserWarning
            If `tol` cannot be met, as in a chaotic flow. The message says from when.

        Raises
        ------
        ConvergenceError
            On blow-up, or a reaction that is not finite. Its `solution` is the trajectory so far,
            ending with the last state reached.
        """
        fields, wanted = Fields.of(self.problem), _output_times(times)
        tol = checks.positive(tol, "tol")
        longest = math.inf if max_step is None else checks.positive(max_step, "max_step")
        if callback is not None:
            checks.function(callback, "callback")
        if keep and len(wanted) * (size := math.prod(fields.shape)) > MAX_NODES_IN_MEMORY:
            raise ValueError(
                f"times asks for {len(wanted):,} states of {size:,} values, past the limit of "
                f"{MAX_NODES_IN_MEMORY:,} values; pass keep=False and a callback"
            )
        start, later, end = fields.sample(initial, "initial"), wanted[wanted > 0], float(wanted[-1])
        log = _Log(np.empty((len(wanted) if keep else 1, *fields.shown(start).shape)))
        control = None
        try:
            with progress_bar(bool(progress), total=end, bar_format=_BAR) as bar:

                def report(t: float) -> None:
                    bar.update(min(t, end * (1 - 1e-12)) - bar.n)

                for t in map(float, wanted):
                    if t > 0 and control is None:
                        source = Source(fields, self.forcing, later)
                        flow = Flow(fields, source, self.reaction, start, later, longest)
                        control = Control(flow, tol, report)
                    v, error = control.state(t) if control else (start, 0.0)
                    log.add(t, u := fields.at(t).whole(v), error)
                    if callback:
                        callback(t, u)
        except (Stuck, NotFinite) as failure:
            reached = control.fine.t if control else 0.0
            if not log.times or reached > log.times[-1]:
                v = control.fine.at(reached) if control else start
                log.add(reached, fields.at(reached).whole(v), math.inf)
            reason = str(failure) or "the reaction is NaN or infinite at the initial state"
            parts = [reason, control.shortfall() if control else ""]
            message = (
                f"the evolution stopped at t = {reached:.9g}: {'. '.join(filter(None, parts))}"
            )
            raise ConvergenceError(message, log.trajectory(fields.grid, control)) from None
        if control and (shortfall := control.shortfall()):
            checks.warn(shortfall)
        return log.trajectory(fields.grid, control)

    def __repr__(self) -> str:
        return f"Evolution({self.problem!r}, {brief(self.reaction)})"


@attrs.define
class _Log:
    """The states that are kept: all, or the latest where there is room for one only."""

    states: Array
    times: list[float] = attrs.field(factory=list)
    errors: list[float] = attrs.field(factory=list)

    def add(self, t: float, u: Array, error: float) -> None:
        del self.times[len(self.states) - 1 :], self.errors[len(self.states) - 1 :]
        self.states[len(self.times)] = u
        self.times.append(t)
        self.errors.append(error)

    def trajectory(self, grid: Grid, control: Control | None) -> Trajectory:
        u, steps = self.states[: len(self.times)], control.fine.steps if control else 0
        return Trajectory(grid, np.array(self.times), u, steps, np.array(self.errors))


def _output_times(times: ArrayLike) -> Array:
    wanted = np.atleast_1d(checks.real_array(times, "times"))
    if wanted.ndim != 1 or not len(wanted) or wanted[0] < 0 or (np.diff(wanted) <= 0).any():
        raise ValueError("times must be a sequence of increasing numbers, none of them negative")
    return wanted
