"""Implicit-explicit backward differences, of variable step and of orders 1 to 5.

A step of order k differentiates the polynomial through the new state and the last k, treats all of
A implicitly, and extrapolates the reaction. So it costs one linear solve per field and one
reaction, under any boundary condition, and its length is not tied to the grid. While the reaction
is stiff, it is treated implicitly too.

Where the state decays like ``exp(-μ t)``, the polynomials are fitted to ``exp(μ t) v`` instead.
That keeps the relative error from adding up over many decades.
"""

import math
from typing import Self

import attrs
import numpy as np

from .._base.arrays import Array
from .flow import Flow
from .growth import Growth, Solves, TailGrowth
from .history import History, lagrange
from .implicit import ImplicitSolver
from .reaction import Linearisation, Reaction, Unsolved
from .stepper import NOISE, OF_PEAK, OF_RESPONSE, SAMPLES, Stepper, Trial
from .stiff import StiffSolver
from .tails import Tails

MAX_ORDER = 5
KEPT = MAX_ORDER + 2
SOLVE_SHARE = 0.02  # of a step's tolerance, for its linear solve
STARTING = 15  # steps; until then the order may rise one step sooner
WORTHWHILE = 1.15  # a step is not lengthened by less, so that its operators can be reused
TIGHTER = 30  # the ratio of two runs' tolerances, which makes their errors differ 5 to 17 times
DECAYED = 1e-3  # of its peak; a state below this is fitted by an exponential

# Limits on the step, times the growth rate, at level 1. Each level shortens them by SHORTER.
LONGEST = 0.35  # every order is stable, and follows a hidden perturbation to within 1% or so
RESOLVED = 0.1  # for a change that can be seen, however small: its rate is right to 1e-4
SHORTER = 0.7

BREAK_EVEN = 60  # explicit steps; with fewer to go, implicit ones would not be cheaper
ON_TRIAL = 25  # implicit steps, after which they must have paid for themselves


@attrs.define(eq=False)
class _Trial(Trial):
    state: Linearisation | None
    signature: Array | None  # of the source
    allowed: Array  # the error that each field may have
    shift: float


class BackwardStepper(Stepper[_Trial]):
    """Adaptive steps of that method. A run of a higher `level` also follows the tails deeper."""

    gain, overstep, memory = 2.0, 1.0, KEPT
    cautious = RESOLVED**2  # short, since the order may have to rise first

    def __init__(
        self, flow: Flow, growth: Growth, in_tails: TailGrowth, tol: float, level: int = 0
    ) -> None:
        super().__init__(flow, growth, in_tails, tol, level)
        fields, v, zeros = self.fields, flow.initial, 0 * self.peak
        self.solver, self.tails = ImplicitSolver(fields), Tails(level, growth, v)
        self.times, self.states = History(KEPT, ()), History(KEPT, fields.shape)
        self.reactions = History(KEPT if flow.function else 0, fields.shape)
        self.signatures: list[Array] = []
        self.order = self.last_order = 1
        self.held = 0  # steps since the last change of order or length
        self.decay = self.last_decay = 0.0  # μ
        between = flow.end / SAMPLES / (1 + flow.reacts_to_time) if flow.function else math.inf
        self.longest = min(flow.max_step, between)
        self.stiff: StiffSolver | None = None  # while the reaction is implicit
        self._switched, self._patience = 0, 2  # the step of the last switch; windows to the next

        source, reaction = flow.at(0.0)
        state = reaction.at(v) if reaction else None
        self._rate = source - fields.multiply(v) + (state.value if state else 0)
        signature = flow.source.signature(0.0) if flow.source.varies else None
        h = min(self._time_scale(self._rate), self.longest)
        self.last = _Trial(0.0, v, self.peak, zeros, 0.0, state, signature, zeros, 1 / h)
        self._observe(self.last, h)
        self.h = 0.5 * math.sqrt(tol) * min(h, 1 / (growth.at(0.0).growth or 1 / h))
        self._begin()

    def _begin(self) -> None:
        """Invent a state one step before the start, to give the first predictor its slope."""
        for history in (self.times, self.states, self.reactions, self.signatures):
            history.clear()
        self._remember(attrs.evolve(self.last, t=-self.h, v=self.last.v - self.h * self._rate))
        self._remember(self.last)

    def finer(self) -> Self:
        """Return a new run with a tighter tolerance."""
        return type(self)(self.flow, self.growth, self.in_tails, self.tol / TIGHTER, self.level + 1)

    def at(self, t: float) -> Array:
        """Return the state at a time within the last step."""
        weights = _weights(self.times.latest(self.last_order + 1), t, self.last_decay)
        return self._admitted(self.states.combine(weights)[0])

    def _admitted(self, v: Array) -> Array:
        """Impose in place the conditions, and the sign of a field that must stay positive."""
        for field, positive in zip(v, self.flow.stays_positive, strict=True):
            if positive and (tiny := field <= 0).any() and -field.min() <= self.tol * field.max():
                field[tiny] = np.maximum(-field[tiny], 1e-250 * field.max())
        # Rounding parts the two ends of a periodic axis, and extrapolation would amplify that.
        return self.fields.enforce(v)

    def _next_time(self) -> float:
        t, end = self.t, self.flow.end
        return end if t + 1.04 * self.h >= end else _rounded(t + self.h, self.h)

    def _attempt(self, t: float) -> _Trial:
        k, fields, source = self.order, self.fields, self.flow.source
        past = self.times.latest(k + 1)
        gaps, extrapolate = t - past[:k], _weights(past[:k], t, self.decay)
        shift = float((1 / gaps).sum())  # the new state's weight in the derivative
        predicted, rhs = self.states.combine(_weights(past, t, self.decay), extrapolate / gaps)
        load, reaction = self.flow.at(t)
        rhs += load
        signature, errors, floor = None, 0 * self.peak, self.last.floor
        if source.varies:
            signature = source.signature(t)
            known = np.array([signature, *self.signatures[: k + 1]])
            errors, response = source.inspect(np.append(t, past), known, shift)
            floor = OF_RESPONSE * response
        guess, state = self._admitted(predicted), None
        accuracy = SOLVE_SHARE * self._allowed(t, fields.norms(guess), floor, errors)
        if reaction and self.stiff:
            state = self.stiff(shift - self.decay, fields.enforce(rhs), reaction, guess, accuracy)
            v = state.v
        elif reaction:
            expected = self.reactions.combine(extrapolate)[0]
            v = self._solve(t, shift, rhs + expected, guess, accuracy, reaction)
            state = reaction.at(v)
            self.tails.clean(v, state.value)
            errors += fields.norms(expected - state.value) / shift
        else:
            v = self.solver(shift - self.decay, fields.enforce(rhs), guess, accuracy)
        norms = fields.norms(v)
        if not np.isfinite(norms).all():
            raise Unsolved
        errors += fields.norms(guess - v) / (shift * (t - past[k]))
        allowed = self._allowed(t, norms, floor, errors)
        error = float((errors / allowed).max())
        return _Trial(t, v, norms, floor, error, state, signature, allowed, shift - self.decay)

    def _solve(
        self, t: float, shift: float, rhs: Array, guess: Array, accuracy: Array, reaction: Reaction
    ) -> Array:
        """Solve ``(A + shift - μ) v = rhs``, with accurate tails."""

        def rate(v: Array) -> Array:
            return reaction(v) - self.fields.multiply(v)

        def cutoff(field: int, peak: float) -> float:
            self.tails.measure_noise(self.steps, rate, self.last.v, shift)
            return self.tails.cutoff(field, peak, t, shift, self.flow.stays_positive[field])

        rhs = self.fields.enforce(rhs)
        return self._admitted(self.solver(shift - self.decay, rhs, guess, accuracy, cutoff))

    def _observe(self, trial: _Trial, h: float) -> None:
        if not (state := trial.state):
            return
        linear = Solves(shift := trial.shift, lambda b: self.solver.roughly(shift, b))

        def solves() -> Solves:
            whole = self.stiff.inverse(state, shift, state.sizes, 1e-4) if self.stiff else None
            return linear._replace(whole=whole)

        self.growth.observe(trial.t, h, state, solves)
        if self.stiff or self.stiff_windows:
            self.in_tails.observe(trial.t, h, state, lambda: linear)

    def _retreat(self, failures: int, cause: Exception | None) -> None:
        self.order, self.held = max(1, self.order - (failures > 1)), 0
        if self.stiff and cause and failures > 4:
            self._switch(None)
        if not self.steps:
            self._begin()

    def _go_on(self, h: float) -> None:
        self._remember(self.last)
        self.held, self.last_order, self.last_decay = self.held + 1, self.order, self.decay
        if self.jumps:
            self.order, self.held = 1, 0
        else:
            self._adapt(self.last)
        if self.stiff or self.stiff_windows >= self._patience:
            self._weigh_the_methods(h)

    def _weigh_the_methods(self, h: float) -> None:
        """Treat the reaction implicitly while that is cheaper, and no tail needs its accuracy."""
        t, taken = self.t, self.steps - self._switched
        left = self.flow.end - t
        safe = self.in_tails.at(t).growth * left < 3
        if not self.stiff:
            if safe and left > BREAK_EVEN * h:
                self._switch(StiffSolver(self.fields))
        elif not taken % ON_TRIAL or not safe:
            explicit_steps = 2 * h * self.growth.at(t).stiffness  # in the place of this one
            if not safe or explicit_steps < 0.5 * self.stiff.work / taken:
                self._switch(None)

    def _switch(self, stiff: StiffSolver | None) -> None:
        self.stiff, self._switched, self.stiff_windows = stiff, self.steps, 0
        if not stiff:
            self._patience *= 2
            self.h = min(self.h, 0.5 / (self.growth.at(self.t).stiffness or 1e-300))

    def _adapt(self, trial: _Trial) -> None:
        """Shorten the step if need be; lengthen it, or change order, after k + 1 equal steps."""
        k = self.order
        if self.held < k + (self.steps > STARTING):
            self.h *= 0.9 if trial.error > 0.7 else 1.0
            return
        self.decay = self._steady_decay()
        orders = [j for j in (k - 1, k, k + 1) if 1 <= j <= MAX_ORDER and j + 2 <= len(self.times)]
        errors = {j: trial.error if j == k else self._error_at(j, trial.allowed) for j in orders}
        steps = {j: self.h * 0.8 * max(e, 1e-12) ** (-1 / (j + 1)) for j, e in errors.items()}
        limit = self._limit(max(steps.values()))
        # Of the orders that reach the limit, the highest follows a hidden perturbation best.
        self.order = max(orders, key=lambda j: (min(steps[j], limit), j))
        h = min(steps[self.order], limit, self.h * (10.0 if self.order < 3 else 3.0))
        self.h, self.held = self.h if 1 <= h / self.h < WORTHWHILE else h, 0

    def _limit(self, wanted: float) -> float:
        """Return the longest step that `max_step` and the flow's growth rate allow."""
        shorter, rate = SHORTER ** (self.level - 1), self.growth.at(self.t).growth
        if rate * wanted > shorter * RESOLVED:
            rate = max(rate, min(rate, self._turning_rate()) * LONGEST / RESOLVED)
        rate = max(rate, self.decay)  # a slower mode grows relative to the fitted exponential
        return shorter * min(self.longest, LONGEST / (rate or 1e-300))

    def _turning_rate(self) -> float:
        """Return ``‖v″‖ / ‖v′‖``, or zero if the state changes by its rounding error only."""
        new, middle, old = self.times.latest(3)
        ratio = (new - middle) / (middle - old)
        pair = self.states.combine(np.array([1.0, -1.0]), np.array([1.0, -1 - ratio, ratio]))
        change, bend = (self.fields.norms(part) for part in pair)
        moving = change > NOISE * self.last.norms
        return float((bend[moving] / change[moving]).max(initial=0.0) / (new - middle))

    def _steady_decay(self) -> float:
        """Return μ if the state has decayed far, and goes on like ``exp(-μ t)``; otherwise zero."""
        sizes, peak = np.max(self.recent, axis=1)[:-4:-1], self.peak.max()
        if len(sizes) < 3 or not (OF_PEAK * peak < sizes[0] < DECAYED * peak and sizes.all()):
            return 0.0
        last, before = -np.diff(np.log(sizes)) / np.diff(self.times.latest(3))
        return float(last) if abs(last - before) < 0.02 * last else 0.0

    def _error_at(self, k: int, allowed: Array) -> float:
        """Return the error that the last step would have had at order k."""
        past = self.times.latest(k + 2)[1:]

        def miss(values: History, nodes: Array) -> Array:
            weights = np.append(-1.0, _weights(nodes, self.t, self.last_decay))
            return self.fields.norms(values.combine(weights)[0])

        errors = miss(self.states, past) / (self.t - past[-1])
        if self.flow.function and not self.stiff:
            errors += miss(self.reactions, past[:k])
        return float((errors / allowed).max() / (1 / (self.t - past[:k])).sum())

    def _remember(self, trial: _Trial) -> None:
        self.times.add(trial.t)
        self.states.add(trial.v)
        if trial.state:
            self.reactions.add(trial.state.value)
        if trial.signature is not None:
            self.signatures = [trial.signature, *self.signatures[: KEPT - 1]]


def _rounded(t: float, h: float) -> float:
    """Round `t` by a small share of the step, so that equal steps give exactly equal shifts."""
    unit = math.ldexp(1.0, math.frexp(h)[1] - 10)
    return round(t / unit) * unit


def _weights(nodes: Array, t: float, decay: float) -> Array:
    """Return the weights that evaluate ``exp(-decay · t)`` times a polynomial, from `nodes`."""
    return np.asarray(lagrange(nodes, t) * np.exp(decay * (nodes - t)))
