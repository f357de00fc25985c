"""What the adaptive steppers share: the measure of an error, and the search for a good step."""

import functools
import math
from abc import ABC, abstractmethod
from collections import deque
from typing import ClassVar, Generic, Self, TypeVar

import attrs
import numpy as np

from .._base.arrays import Array
from .flow import Flow
from .growth import Growth, TailGrowth
from .reaction import NotFinite, Unsolved

NOISE = 4e-15  # what rounding adds to the estimate of a step's relative error
# A reaction is evaluated at least this often in a run, so in every 2% of it. One that takes the
# time is evaluated twice as often, since a smooth pulse hardly shows near its ends.
SAMPLES = 52

# An error is relative to the field's norm, but to no less than these shares of other sizes.
OF_RECENT = 0.1  # its norm in the last few steps, for a field that passes through zero
OF_RESPONSE = 1e-3  # its response to the forcing up to the next output, for a field at rest
OF_OTHERS = 1e-8  # a coupled field, whose rounding errors it receives
OF_PEAK = 1e-30  # its largest norm so far
SMALLEST = 1e-280  # and this, since smaller numbers lose digits

JUMP = 1e-13  # of t; a step this short may cross a jump in time, whatever its error
JUMP_STEPS = 12  # the most of those in a row
WAKING = 1e-8  # of t; for so long after rest, the rounding of t keeps a field from being accurate

WINDOW = 8  # steps between the states that show how fast the solution changes
STIFF = 100  # a reaction is stiff if it is this much faster than the solution


class Stuck(Exception):
    """No step, however short, succeeds; the message says why."""


@attrs.define(eq=False)
class Trial:
    """A state that a step proposes."""

    t: float
    v: Array
    norms: Array
    floor: Array  # see OF_RESPONSE
    error: float  # as a share of the allowed one


T = TypeVar("T", bound=Trial)


class Stepper(ABC, Generic[T]):
    """Advances a flow from ``t = 0``, keeping the relative error of each step below `tol`.

    A run of a higher `level` takes shorter steps, also where the error does not ask for them.
    """

    gain: float  # the difference from the next finer run, over the latter's error
    overstep: ClassVar[float]  # a step longer than this over the growth rate is taken back,
    cautious: ClassVar[float]  # and replaced by one of this length
    memory: ClassVar[int]  # the number of steps that count as recent

    last: T  # the state reached
    h: float  # the length of the next step
    order: int  # the estimated error of a step is proportional to h^(order + 1)

    def __init__(
        self, flow: Flow, growth: Growth, in_tails: TailGrowth, tol: float, level: int
    ) -> None:
        self.flow, self.fields, self.growth, self.in_tails = flow, flow.fields, growth, in_tails
        self.tol, self.level, self.steps, self.jumps = tol, level, 0, 0
        self.peak = self.fields.norms(flow.initial)
        self.recent = deque[Array](maxlen=self.memory)
        self._rested = np.full(len(self.peak), -math.inf)  # when each field last was zero
        self._woke = -math.inf  # the latest of those times
        self._remember_size(0.0, self.peak, 0 * self.peak)
        self.sank = math.inf  # the time at which the state fell below `lowest`
        self.stiff_windows = 0  # how many in a row have shown a stiff reaction
        self._marks = deque([(0.0, flow.initial)], 2)
        self._largest = 1e280 / max(1.0, *(A.scale for A in self.fields.operators))

    @property
    def t(self) -> float:
        """The time reached."""
        return self.last.t

    @abstractmethod
    def at(self, t: float) -> Array:
        """Return the state at a time within the last step."""

    @abstractmethod
    def finer(self) -> Self:
        """Return a new run from ``t = 0``, with about twice as many steps."""

    @abstractmethod
    def _next_time(self) -> float:
        """Return where a step of about `h` ends."""

    @abstractmethod
    def _attempt(self, t: float) -> T:
        """Return the state at time `t`, with an estimate of the step's error."""

    @abstractmethod
    def _observe(self, trial: T, h: float) -> None:
        """Show the estimates of growth the state that a step `h` has reached."""

    @abstractmethod
    def _retreat(self, failures: int, cause: Exception | None) -> None:
        """Prepare to try again, after `h` has been shortened."""

    @abstractmethod
    def _go_on(self, h: float) -> None:
        """Choose the next step, after one of length `h` has reached `last`."""

    def advance(self) -> None:
        """Take one step that meets the tolerance, or raise `Stuck`."""
        failures = 0
        while True:
            t = self._next_time()
            h, error = t - self.t, math.inf
            cause: Exception | None = None
            try:
                trial = self._attempt(t)
                error = trial.error if trial.error >= 0 else math.inf
            except (NotFinite, Unsolved) as failure:
                cause = failure
            reason = "the solution blows up, or changes too fast to follow"
            reason = "the reaction is NaN or infinite" if isinstance(cause, NotFinite) else reason
            at_jump = h <= JUMP * t and self.flow.depends_on_time and self.jumps < JUMP_STEPS
            if error <= 1 or (at_jump and error < math.inf):
                self._observe(trial, h)
                if h * (rate := self.growth.at(t - h / 2).growth) <= self.overstep:
                    break
                self.h = self.cautious / rate
            else:
                self.h = h * max(0.2, 0.8 * error ** (-1 / (self.order + 1)))
            failures += 1
            if self.h <= 1e-14 * self.t or failures > 100:
                raise Stuck(reason)
            self._retreat(failures, cause)
        if (size := trial.norms.max()) > min(self._largest, 1e280 * h):
            raise Stuck("the solution blows up")
        if h <= 1e-14 * t and t < self.flow.end:
            raise Stuck(reason)
        self.last, self.steps = trial, self.steps + 1
        self.jumps = self.jumps + 1 if error > 1 else 0
        self._remember_size(t, trial.norms, trial.floor)
        if size < OF_PEAK * self.peak.max():
            self.sank = min(self.sank, t)
        if self.flow.function and not self.steps % WINDOW:
            self.stiff_windows = self.stiff_windows + 1 if self._is_stiff() else 0
        self._go_on(h)

    def _is_stiff(self) -> bool:
        """Tell whether the reaction, and not the solution, has set the length of the last steps."""
        (first, old), (second, middle), t, v = self._marks[0], self._marks[-1], self.t, self.last.v
        self._marks.append((t, v))
        span, stiffness = t - second, self.growth.at(t).stiffness
        if first == second or span * stiffness < 0.05 * WINDOW:
            return False
        bend = self.fields.norms(v - middle - span / (second - first) * (middle - old))
        bend = (bend / self.scale(self.last.norms)).max()
        return bool(stiffness * span > STIFF * math.sqrt(bend))

    def scale(self, norms: Array) -> Array:
        """Return what the errors of fields with these `norms` are relative to, at present."""
        scale = np.maximum(norms, self._least)
        if len(norms) > 1:
            scale = np.maximum(scale, OF_OTHERS * np.minimum(self.peak, norms.max()))
        return np.asarray(scale)

    def _remember_size(self, t: float, norms: Array, floor: Array) -> None:
        """Note the norms of a new state, and find the least `scale` that they imply."""
        self.peak = np.maximum(self.peak, norms)
        self.recent.append(norms)
        if 0.0 in norms.tolist():
            self._rested[norms == 0] = self._woke = t
        lowest = OF_PEAK * np.maximum(self.peak, self.flow.source.peak) + SMALLEST
        self._least = np.maximum(lowest, OF_RECENT * functools.reduce(np.maximum, self.recent))
        if self.flow.source.varies:
            self._least = np.maximum(self._least, floor * ~np.all(self.recent, axis=0))

    def _allowed(self, t: float, norms: Array, floor: Array, errors: Array) -> Array:
        """Return the error that each field may have, in a step to time `t` and these `norms`."""
        scale = np.maximum(self.scale(norms), floor)
        if len(norms) > 1:
            scale = np.maximum(
                scale, OF_OTHERS * np.minimum(self.growth.inflow * self.flow.end, norms.max())
            )
        if self._woke >= (lately := self.t * (1 - WAKING)):
            # No first step from rest is accurate relative to itself. It may even stay at zero.
            ahead = self.flow.outputs[np.searchsorted(self.flow.outputs, t)] - self.t
            heading = OF_RESPONSE * np.maximum(norms, errors) * ahead / (t - self._rested)
            scale = np.maximum(scale, heading * (self._rested >= lately))
        return np.asarray((self.tol + NOISE) * scale)

    def _time_scale(self, rate: Array) -> float:
        """Return the time in which the initial state, whose derivative is `rate`, changes much."""
        size, speed = math.hypot(*self.peak), math.hypot(*self.fields.norms(rate))
        turnover = size / speed if size and speed else math.inf
        return float(
            min(turnover, self.flow.outputs[0], 0.5 / (self.growth.at(0).growth or 1e-300))
        )
