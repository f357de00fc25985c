"""Krogstad's exponential Runge-Kutta method of order 4, for a linear part that is diagonal.

In the modes, the equation is ``c′ = -λ c + N(c, t)``, where N holds the reaction and the source. A
step evaluates N at its start, twice at its middle and at its end. It replaces N by the parabola
through those values, and integrates the resulting linear equation exactly. So a step costs four
reactions, each with two transforms, and its length does not depend on λ.
"""

import bisect
import functools
import math
from typing import NamedTuple, Self

import attrs
import numpy as np

from .._base.arrays import EPS, GOLDEN, Array, noise
from ..structure.convolution.waves import transformed
from .diagonalisation import Diagonalisation
from .flow import Flow
from .growth import Growth, Solves, TailGrowth
from .phi import Coefficients, doubled, phi_functions, times
from .reaction import Linearisation, NotFinite
from .stepper import OF_RESPONSE, SAMPLES, Stepper, Trial

# Limits on the coarsest run's step, times the growth rate:
LONGEST = 3.0
RESOLVED = 0.8  # for a state that seems at rest; half of it errs by 0.02% in an e-fold
AT_REST = 1e-4  # the share of the allowed error below which it seems so
STEEPEST = 1.5  # the limit, times the rate at which the state decays
WORTHWHILE = 1.25  # a step is not lengthened by less, so that its weights can be reused
QUADRATURE = 0.15  # the error of the parabola, as a share of what a wider one misses
PATIENCE = 10  # steps in which the reaction is not finite
BREAK_EVEN = 200  # steps; with fewer to go, an implicit method would not be cheaper


class Unsuitable(Exception):
    """The flow needs what the backward differences offer: accurate tails, or implicit reactions."""


class Weights(NamedTuple):
    """The combinations of φ-functions that a step of one length multiplies by."""

    half_decay: Coefficients
    half_euler: Coefficients
    half_slope: Coefficients
    decay: Coefficients
    euler: Coefficients
    slope: Coefficients
    middle: Coefficients
    end: Coefficients


class Point(NamedTuple):
    """A state, by its values and its coefficients. `N` leaves out a source that is steady."""

    v: Array
    c: Coefficients
    N: Coefficients
    state: Linearisation | None


class Step(NamedTuple):
    """A step of length `h` from `start`. N changes by half of `middle`, and then by `end`."""

    h: float
    start: Coefficients
    N: Coefficients
    middle: Coefficients
    end: Coefficients
    result: Coefficients


class ExponentialMethod:
    """The formulas of one step. They keep their weights while the step's length stays."""

    def __init__(self, flow: Flow, modes: Diagonalisation) -> None:
        self.flow, self.modes, source = flow, modes, flow.source
        self._h, self._varies = math.nan, source.varies
        self._weights: Weights | None = None
        self._at = functools.lru_cache(1)(flow.at)  # each time is asked for twice
        load = None if source.varies else self._at(0.0).source
        self._load = modes.forward(load) if load is not None and load.any() else None

    def point(self, t: float, c: Coefficients) -> Point:
        """Return the state with the coefficients `c`, and the terms there."""
        v = self.modes.inverse(c)
        if self.modes.grows:
            # Rounding adds to c a part that no real state has. The reaction cannot hold it back.
            c = self.modes.forward(v)
        return self.start(t, v, c)

    def start(self, t: float, v: Array, c: Coefficients) -> Point:
        """Return the state with the values `v` and the coefficients `c`, and the terms there."""
        source, reaction = self._at(t if self.flow.depends_on_time else 0.0)
        if reaction is None:
            return Point(v, c, self.modes.forward(source) if self._varies else 0 * c, None)
        waves = self.modes.waves(c)
        token = transformed.set(None if waves is None else (v, waves))
        try:
            value = reaction(v)
        finally:
            transformed.reset(token)
        N = self.modes.forward(value + source if self._varies else value)
        return Point(v, c, N, Linearisation(reaction, v, value))

    def driving(self, point: Point) -> Coefficients:
        """Return N, with the source also where that is steady."""
        return point.N if self._load is None else point.N + self._load

    def _change(self, c: Coefficients, t: float, N: Coefficients) -> Coefficients:
        v = self.modes.inverse(c) if self.flow.function else self.flow.initial
        change = self.start(t, v, c).N
        change -= N
        return change

    def weights(self, h: float, t: float = 0.0) -> Weights:
        """Return the weights of a step of length `h`, which is known to the rounding of `t`."""
        if self._weights is None or abs(h - self._h) > 4 * EPS * t:
            half = phi_functions(-h / 2 * self.modes.symbol)
            whole = doubled(half)
            factors = Weights(
                half_decay=half[0],
                half_euler=h / 2 * half[1],
                half_slope=h * half[2],
                decay=whole[0],
                euler=h * whole[1],
                slope=2 * h * whole[2],
                middle=2 * h * (whole[2] - 2 * whole[3]),
                end=h * (4 * whole[3] - whole[2]),
            )
            self._h, self._weights = h, Weights(*(w.astype(self.modes.dtype) for w in factors))
        return self._weights

    def step(self, start: Point, t: float, end: float) -> Step:
        """Step from the state at time `t` to the time `end`."""
        h, w, c, N = end - t, self.weights(end - t, end), start.c, self.driving(start)
        stage = times(w.half_decay, c)
        stage += times(w.half_euler, N)
        middle = self._change(stage, t + h / 2, start.N)
        stage += times(w.half_slope, middle)
        second = self._change(stage, t + h / 2, start.N)
        result = times(w.decay, c)
        result += times(w.euler, N)  # so far, Euler's method
        stage = times(w.slope, second)
        stage += result
        last = self._change(stage, end, start.N)
        middle += second
        result += times(w.middle, middle)
        result += times(w.end, last)
        return Step(h, c, N, middle, last, result)

    def within(self, step: Step, elapsed: float) -> Coefficients:
        """Return the state inside a step, by integrating the same parabola for less time."""
        theta, phi = elapsed / step.h, phi_functions(-elapsed * self.modes.symbol)
        slope, bend = 2 * step.middle - step.end, 4 * (step.end - step.middle)
        driven = (
            times(phi[1], step.N) + times(phi[2], theta * slope) + times(phi[3], theta**2 * bend)
        )
        return np.asarray(times(phi[0], step.start) + elapsed * driven)

    def solves(self, h: float) -> Solves:
        """Return what an estimate of growth needs, for steps of length `h`."""
        shift = 2 / h + max(-float(self.modes.damping.min()), 0.0)
        return Solves(shift, self.modes.solver(shift))


@attrs.define(eq=False)
class _Trial(Trial):
    point: Point
    step: Step | None


class ExponentialStepper(Stepper[_Trial]):
    """Adaptive steps of that method. It raises `Unsuitable` where another method must take over.

    A finer run halves each step of the coarser run, whose times are in `guide`.
    """

    overstep, cautious, memory, order = 1.5 * LONGEST, RESOLVED, 2, 3

    def __init__(
        self,
        flow: Flow,
        growth: Growth,
        in_tails: TailGrowth,
        tol: float,
        modes: Diagonalisation,
        level: int = 0,
        guide: list[float] | None = None,
    ) -> None:
        super().__init__(flow, growth, in_tails, tol, level)
        self.modes, self.method = modes, ExponentialMethod(flow, modes)
        self.gain = 3.0 if flow.source.varies else 7.0  # data in time can lower the order to two
        self.guide, self.mesh, self._not_finite = guide or [], [0.0], 0
        exact, v = not (flow.function or flow.source.varies), flow.initial
        sampled = exact and modes.symbol.ndim == 2  # a block's fields may pass through zero
        # A step samples its middle too, and the coarsest run only guides the others.
        halves = math.inf if sampled else 2 if level else 4
        self.longest = min(flow.max_step, halves * flow.end / SAMPLES / (1 + flow.reacts_to_time))
        if modes.grows and not level % 2:  # let the runs differ in their rounding
            v = self.fields.enforce(v * (1 + EPS * noise(v.shape)))
        first = self.method.start(0.0, v, modes.forward(v))
        self.last, self.h = _Trial(0.0, v, self.peak, 0 * self.peak, 0.0, first, None), math.inf
        if not (exact or guide):
            rate = modes.inverse(self.method.driving(first) - times(modes.symbol, first.c))
            h = min(self._time_scale(rate), self.longest)
            self._observe(self.last, h)
            self.h = h * tol**0.25
        self.h = math.inf if guide else min(self.h, self._limit())
        self._scale = self.scale(self.peak)

    def finer(self) -> Self:
        """Return a new run that halves each of this run's steps."""
        # Halving divides the estimate by up to 16. Some slack keeps the two runs in step.
        tol, level = self.tol / 8, self.level + 1
        return type(self)(self.flow, self.growth, self.in_tails, tol, self.modes, level, self.mesh)

    def at(self, t: float) -> Array:
        """Return the state at a time within the last step."""
        if t == self.t or (step := self.last.step) is None:
            return self.last.v
        return self.modes.inverse(self.method.within(step, t - self.mesh[-2]))

    def _next_time(self) -> float:
        t, stop, h = self.t, self.flow.end, self.h
        if (i := bisect.bisect_right(self.guide, t)) < len(self.guide):
            stop, h = self.guide[i], min(h, (self.guide[i] - self.guide[i - 1]) / 2)
            h = (stop - t) / max(math.ceil((stop - t) / h - 0.01), 1)
        return stop if t + 1.01 * h >= stop else t + h

    def _attempt(self, t: float) -> _Trial:
        last, source = self.last, self.flow.source
        step = self.method.step(last.point, last.t, t)
        new = self.method.point(t, step.result)
        norms, floor = self.modes.norms(new.c), last.floor
        errors = self._errors(step, t, new.N - last.point.N)
        if source.varies:
            nodes = np.array([t, last.t, last.t + step.h / 2])
            signatures = np.array([source.signature(s) for s in nodes])
            missed, response = source.inspect(nodes, signatures, 1 / step.h)
            errors, floor = errors + missed, OF_RESPONSE * response
        allowed = self._allowed(t, norms, floor, errors)
        error = (errors / allowed).max() if norms.max() < math.inf else math.inf
        return _Trial(t, new.v, norms, floor, float(error), new, step)

    def _errors(self, step: Step, t: float, change: Coefficients) -> Array:
        """Estimate each field's error from two misses, given the true `change` of N in the step."""
        w = self.method.weights(step.h, t)
        # The last stage has only estimated the state at the end.
        errors = self.modes.norms(times(w.end, change - step.end))
        # A parabola through the last three states should give the value at the middle.
        if (before := self.last.step) is None:
            miss = step.middle - change
        else:
            r = before.h / step.h
            miss = step.middle - (1 - 0.5 / (1 + r)) * change
            miss -= 0.5 / (r * (1 + r)) * (step.N - before.N)
        return np.hypot(errors, QUADRATURE / 2 * self.modes.norms(times(w.euler, miss)))

    def _observe(self, trial: _Trial, h: float) -> None:
        if not (state := trial.point.state):
            return
        # Exact rates matter only to a state at rest or below the floor, and to a long run.
        hurried = trial.error > AT_REST and self.sank > trial.t and not self._is_long(h)
        solves = functools.partial(self.method.solves, h)
        self.growth.observe(trial.t, h, state, solves, hurried * self.overstep / h)
        self.in_tails.observe(trial.t, h, state, solves)

    def _is_long(self, h: float) -> bool:
        return self.flow.end - self.t > BREAK_EVEN * h

    def _retreat(self, failures: int, cause: Exception | None) -> None:
        self._not_finite += isinstance(cause, NotFinite)
        if self._not_finite > PATIENCE:  # rounding may have made a tiny value negative
            raise Unsuitable

    def _limit(self) -> float:
        rate = self.growth.at(self.t).growth
        most = LONGEST if self.last.error > AT_REST else RESOLVED
        # Equal steps could keep pace with a cycle in time, and then both runs would miss it.
        uneven = 1 - 0.3 * (self.steps * GOLDEN % 1) * self.flow.reacts_to_time
        return min(uneven * self.longest, most / (rate or 1e-300))

    def _go_on(self, h: float) -> None:
        t = self.t
        self.mesh.append(t)
        stiff = self.stiff_windows > 1 and self._is_long(h * 2**self.level)
        if stiff or self.in_tails.spoils(t, self.tol):
            raise Unsuitable
        factor = min(0.9 * max(self.last.error, 1e-12) ** -0.25, 4.0)
        if guided := bool(self.guide) and t <= self.guide[-1]:
            arrived = self.guide[bisect.bisect_left(self.guide, t)] == t
            factor = 8.0 if arrived and self.last.error < 0.7 else max(factor, 1.0)
        elif 0.95 < factor < WORTHWHILE:
            factor = 1.0
        # Errors are relative to the size in the last two steps, which must not be far too large.
        before, self._scale = self._scale, self.scale(self.last.norms)
        if (fall := (before / self._scale).max()) > 1.1:
            factor = min(factor, STEEPEST / math.log(fall))
        self.h = min(h * (1.0 if self.jumps else factor), math.inf if guided else self._limit())
