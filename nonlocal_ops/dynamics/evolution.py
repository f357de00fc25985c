"""Time-dependent problems."""

import math
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array
from .._base.objects import brief
from .._base.threads import serial_blas
from ..errors import ConvergenceError
from ..operators.algebra import restricted
from ..solvers.progress import progress_bar
from ..space.geometry import MAX_NODES_IN_MEMORY
from ..space.timed import warn_if_time_is_misplaced
from ..theory.drift import check_inflow
from .control import Control
from .fields import Fields, Problems, State, members, one_or_several
from .fixed import FixedSteps
from .flow import Flow
from .reaction import NotFinite, ReactionFunction, check_arguments
from .source import Source
from .stepper import Stuck
from .trajectory import Trajectory

MAX_FIXED_STEPS = 1e10
SMALL = 2**16  # values; up to here, switching BLAS threads at each norm would show in the time

_is_function = checks.field_check(checks.function, optional=True)
_BAR = "{percentage:3.0f}%|{bar}| t = {n:.4g} of {total:.4g} [{elapsed}<{remaining}]"


@attrs.frozen(eq=False, repr=False)
class Evolution:
    """The equation ``du/dt = f + forcing(t) - A u + reaction(u)``, with A and f from a `Problem`.

    Without a reaction it is the gradient flow of the energy. The steps treat A exactly or
    implicitly, so their length is not tied to the grid. A stiff reaction is treated implicitly too.

    Parameters
    ----------
    problem : Problem or sequence of Problem
        Its boundary data and its `exterior` may take the time after the coordinates. A sequence
        of m problems on one grid, or one with a `BlockOperator`, gives m coupled fields, and u then
        has shape ``(m, *grid.shape)``.
    reaction : callable, optional
        Any function of the array u, or of u and the time; it may apply a `NonlocalOperator`. For
        coupled fields it returns one entry for each.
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
    reaction: ReactionFunction | None = attrs.field(default=None, validator=_is_function)
    forcing: Callable[[float], State] | None = attrs.field(
        default=None, kw_only=True, validator=_is_function
    )

    def __attrs_post_init__(self) -> None:
        check_arguments(self.reaction)
        for problem in members(self.problem):
            local = restricted(problem.local_operator)
            for part in local.fields or [local]:
                check_inflow(part)
            remedy = "use forcing= instead"
            warn_if_time_is_misplaced(problem.source, problem.grid.ndim, "source", remedy)

    def run(
        self,
        initial: State,
        times: ArrayLike,
        tol: float = 1e-6,
        *,
        start: float = 0.0,
        step: float | None = None,
        keep: bool = True,
        max_step: float | None = None,
        callback: Callable[[float, Array], object] | None = None,
        progress: bool = False,
    ) -> Trajectory:
        """Start from `initial` at the time `start`, and return the states at `times`.

        A second, coarser run estimates the error of each state. If that exceeds `tol`, the run is
        repeated with shorter steps, so `reaction` and `forcing` must not keep a state of their own.

        Parameters
        ----------
        initial : float, array or callable
            For coupled fields, one of those for each. The boundary conditions are imposed on it.
        times : array_like
            Increasing, absolute, and no earlier than `start`.
        tol : float
            The error allowed at each of `times`, relative to the norm of each field at that time.
            A field that is at rest or passes through zero is measured by its size nearby in time.
            A decaying one is followed down to 1e-30 of its largest norm, or to 1e-8 of it while a
            coupled field stays large.
        start : float
            The time of `initial`.
        step : float, optional
            Take steps of this length, shortened to land on `times`. Then `tol` is not used, there
            is no second run, and the error estimates are NaN.
        keep : bool
            With `False`, only the last state is kept, and `callback` sees the others.
        max_step : float, optional
            A limit on the steps. A reaction is sampled in every 2% of the run, and the forcing at
            `times` and 200 to 10,000 other times, so only a briefer pulse needs this.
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
            On blow-up, or a reaction that is not finite. Like any other error that stops the run,
            and Ctrl-C, it has the trajectory so far as its `solution`.
        """
        start = checks.number(start, "start")
        fields, wanted = Fields.of(self.problem), _output_times(times, start)
        tol = checks.positive(tol, "tol")
        longest = math.inf if max_step is None else checks.positive(max_step, "max_step")
        step = None if step is None else min(checks.positive(step, "step"), longest)
        if step and not (count := (wanted[-1] - start) / step) <= MAX_FIXED_STEPS:
            raise ValueError(
                f"step={step:g} asks for {count:.1e} steps, past the limit of "
                f"{MAX_FIXED_STEPS:.0e}; give a longer one"
            )
        if callback is not None:
            checks.function(callback, "callback")
        if keep and len(wanted) * (size := math.prod(fields.shape)) > MAX_NODES_IN_MEMORY:
            raise ValueError(
                f"times asks for {len(wanted):,} states of {size:,} values, past the limit of "
                f"{MAX_NODES_IN_MEMORY:,} values; pass keep=False and a callback"
            )
        first, elapsed = fields.sample(initial, "initial"), wanted - start
        source = Source(fields, self.forcing, start)
        flow = Flow(fields, source, self.reaction, first, elapsed[elapsed > 0], longest)
        log, end = _Log(fields, len(wanted) if keep else 1), float(elapsed[-1])
        control: Control | FixedSteps | None = None
        pending: float | None = None  # the output that is being computed
        try:
            with ExitStack() as stack:
                report = _reporter(stack, end) if progress else lambda t: None
                if first.size <= SMALL and not callback:
                    stack.enter_context(serial_blas)
                for t, since in zip(wanted.tolist(), elapsed.tolist(), strict=True):
                    v, error, pending = first, math.nan if step else 0.0, since
                    if since:
                        with (
                            serial_blas if v.size <= SMALL else nullcontext(),
                            np.errstate(all="ignore"),
                        ):
                            control = control or _control(flow, tol, step, report)
                            v, error = control.state(since)
                    u, pending = log.add(t, v, error), None
                    if callback and isinstance(control, Control):
                        with control.watching_the_equation(since, v):
                            callback(t, u)
                    elif callback:
                        callback(t, u)
            if control and (shortfall := control.shortfall()):
                checks.warn(shortfall)  # which a filter may turn into an error
        except BaseException as failure:
            reached, v = control.reached if control and pending else (0.0, first)
            if pending and start + reached > log.latest:
                with suppress(Exception):  # the boundary data may be what failed
                    log.add(start + reached, v, math.nan if step else math.inf if reached else 0.0)
            trajectory = log.trajectory(control.steps if control else 0)
            if not isinstance(failure, Stuck | NotFinite):
                vars(failure)["solution"] = trajectory
                raise
            reason = str(failure) or "the reaction is NaN or infinite at the initial state"
            reason = ". ".join(filter(None, [reason, control.shortfall() if control else ""]))
            message = f"the evolution stopped at t = {start + reached:.9g}: {reason}"
            raise ConvergenceError(message, trajectory) from None
        return log.trajectory(control.steps if control else 0)

    def __repr__(self) -> str:
        return f"Evolution({self.problem!r}, {brief(self.reaction)})"


def _reporter(stack: ExitStack, end: float) -> Callable[[float], None]:
    """Show a progress bar until `stack` closes, and return the function that moves it."""
    bar = stack.enter_context(progress_bar(True, total=end, bar_format=_BAR))
    return lambda t: bar.update(min(t, end * (1 - 1e-12)) - bar.n)


def _control(
    flow: Flow, tol: float, step: float | None, report: Callable[[float], None]
) -> Control | FixedSteps:
    if flow.source.varies and not step:
        flow.source.prepare(flow.outputs)
    flow.check_operators()
    return FixedSteps(flow, step, report) if step else Control(flow, tol, report)


class _Log:
    """The states that are kept: all, or the latest where there is room for one only."""

    def __init__(self, fields: Fields, room: int) -> None:
        self.fields, self.latest = fields, -math.inf
        shape = fields.shape if fields.coupled else fields.shape[1:]
        self._states, self._entries = np.empty((room, *shape)), list[tuple[float, float]]()

    def add(self, t: float, v: Array, error: float) -> Array:
        """Keep the state with the unknowns `v`, and return it as the user sees it."""
        u, slot = self.fields.at(t).whole(v), min(len(self._entries), len(self._states) - 1)
        self._states[slot], self._entries[slot:], self.latest = u, [(t, error)], t
        return u

    def trajectory(self, steps: int) -> Trajectory:
        """Return what has been kept."""
        times, errors = np.reshape(self._entries, (-1, 2)).T.copy()
        return Trajectory(self.fields.grid, times, self._states[: len(times)], steps, errors)


def _output_times(times: ArrayLike, start: float) -> Array:
    wanted = np.atleast_1d(checks.real_array(times, "times"))
    if wanted.ndim != 1 or not len(wanted) or (np.diff(wanted) <= 0).any():
        raise ValueError("times must be a sequence of increasing numbers")
    if wanted[0] < start:
        raise ValueError(
            f"times must be no earlier than start={start:g}, the time of initial, but the first is "
            f"{wanted[0]:g}; they are absolute, and not counted from start"
        )
    return wanted
