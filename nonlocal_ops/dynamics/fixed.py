"""Steps of a length that the user chooses, without an estimate of their error."""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._base.arrays import Array
from .diagonalisation import Diagonalisation, diagonalise
from .exponential import ExponentialMethod, Point
from .flow import Flow
from .growth import Solves, TailGrowth
from .implicit import ImplicitSolver, least_damping
from .reaction import Linearisation, NotFinite, Unsolved
from .stepper import Stuck

# The method (4, 4, 3) of Ascher, Ruuth and Spiteri. Each stage has its time, its weights on the
# earlier stages' implicit terms, and those on the reactions. Its own implicit term has weight ½.
STAGES = (
    (1 / 2, (), (1 / 2,)),
    (2 / 3, (1 / 6,), (11 / 18, 1 / 18)),
    (1 / 2, (-1 / 2, 1 / 2), (5 / 6, -5 / 6, 1 / 2)),
    (1.0, (3 / 2, -3 / 2, 1 / 2), (1 / 4, 7 / 4, 3 / 4, -7 / 4)),
)
SOLVED = 1e-10  # the relative error of an iterative solve
VISIBLE = 1e-2  # an error that deserves a warning even without a tolerance
TOO_LONG = (
    "Either step is too long for the reaction, or the solution itself blows up; shorten step, or "
    "leave it out"
)


class Reached(NamedTuple):
    """A state, with what the next step needs to know of it."""

    t: float
    v: Array
    size: float
    state: Linearisation | None
    in_modes: Point | None = None


class ByModes:
    """Exponential steps, of order 4."""

    def __init__(self, flow: Flow, modes: Diagonalisation) -> None:
        self.modes, self.method, self.damping = modes, ExponentialMethod(flow, modes), modes.damping
        self.solves = self.method.solves

    def point(self, t: float, v: Array) -> Reached:
        """Return the state with the values `v`."""
        return self._reached(t, self.method.start(t, v, self.modes.forward(v)))

    def step(self, start: Reached, t: float) -> Reached:
        """Return the state at time `t`."""
        assert start.in_modes
        c = self.method.step(start.in_modes, start.t, t).result
        return self._reached(t, self.method.point(t, c))

    def _reached(self, t: float, point: Point) -> Reached:
        return Reached(t, point.v, math.hypot(*self.modes.norms(point.c)), point.state, point)


class BySolves:
    """Runge-Kutta steps of order 3 that are implicit in A, with one inverse for all four stages."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.fields, self._shift = flow, flow.fields, math.nan
        self.solver = ImplicitSolver(flow.fields)
        self.damping = least_damping(flow.fields, flow.end)

    def point(self, t: float, v: Array) -> Reached:
        """Return the state with the values `v`."""
        reaction = self.flow.at(t).reaction
        state = reaction.at(v) if reaction else None
        return Reached(t, v, math.hypot(*self.fields.norms(v)), state)

    def step(self, start: Reached, t: float) -> Reached:
        """Return the state at time `t`."""
        h, v, slopes = t - start.t, start.v, list[Array]()
        reactions = [start.state.value] if start.state else []
        shift = self._shift = self._shift if abs(self._shift * h - 2) < 1e-10 else 2 / h
        for share, implicit, explicit in STAGES:
            pairs = *zip(implicit, slopes, strict=True), *zip(explicit, reactions, strict=False)
            known = start.v + sum(h * weight * term for weight, term in pairs)
            source, reaction = self.flow.at(start.t + share * h)
            b = shift * known + source
            v = self.solver(shift, b, v, SOLVED * self.fields.norms(b) / shift)
            slopes.append(shift * (v - known))
            if reaction and share < 1:
                reactions.append(reaction(v))
        return self.point(t, v)

    def solves(self, h: float) -> Solves:
        """Return what an estimate of growth needs."""
        return Solves(shift := 2 / h, lambda b: self.solver.roughly(shift, b))


class FixedSteps:
    """Gives the state at each output time in turn, by equal steps of at most `step`."""

    def __init__(self, flow: Flow, step: float, report: Callable[[float], None]) -> None:
        self.flow, self.step, self.report, self.steps = flow, step, report, 0
        modes = diagonalise(flow.fields, 1e-12 / flow.end)
        self.method = ByModes(flow, modes) if modes else BySolves(flow)
        self.in_tails = TailGrowth(flow.fields, flow.end, self.method.damping)
        self.last = self.method.point(0.0, flow.initial)
        self._checked, self._doubts, self._spoilt, self._longest = self.last.size, 0, False, 0.0

    def state(self, t: float) -> tuple[Array, float]:
        """Return the state at the next output time and NaN for its error, or raise `Stuck`."""
        start = self.last.t
        count = math.ceil((t - start) / self.step * (1 - 1e-9))
        try:
            for left in reversed(range(count)):
                self._advance(t - (t - start) * left / count)
        except NotFinite:
            raise Stuck(
                f"the reaction is NaN or infinite, as when a run blows up. {TOO_LONG}"
            ) from None
        except Unsolved:
            raise Stuck("the linear system of a step could not be solved; shorten step") from None
        return self.last.v, math.nan

    def _advance(self, t: float) -> None:
        method, last = self.method, self.last
        new, h = method.step(last, t), t - last.t
        if not new.size < 1e280:
            raise Stuck(f"the run blows up. {TOO_LONG}")
        if new.size > 10 * self._checked:  # true growth is the same in two steps of half the length
            halved = method.step(method.step(last, t - h / 2), t)
            differs = math.hypot(*self.flow.fields.norms(new.v - halved.v)) > 0.5 * new.size
            self._checked, self._doubts = new.size, self._doubts + 1 if differs else 0
            if self._doubts > 1:
                raise Stuck(f"the run blows up. {TOO_LONG}")
        self.last, self.steps, self._longest = new, self.steps + 1, max(self._longest, h)
        if new.state and not self._spoilt:
            self.in_tails.observe(t, h, new.state, lambda: method.solves(h))
            self._spoilt = self.in_tails.spoils(t, VISIBLE)
        self.report(t)

    @property
    def reached(self) -> tuple[float, Array]:
        """The last time reached, and its state."""
        return self.last[:2]

    def shortfall(self) -> str:
        """Return, in words, what is known to have gone wrong; it is empty if nothing is."""
        rate = -self.method.damping.min()
        if isinstance(self.method, BySolves) and rate * self._longest > 1:
            return (
                f"the linear part amplifies a mode at the rate {rate:.2g}, which an implicit step "
                f"of {self._longest:.2g} gets wrong or even damps. Shorten step to below "
                f"{0.3 / rate:.1g}, or leave it out."
            )
        return self._spoilt * (
            "u is nearly zero where that state is unstable, as ahead of a front. With a fixed "
            "step, rounding errors may have grown there into a false population. Leave step out, "
            "so that the run keeps such small values accurate."
        )
