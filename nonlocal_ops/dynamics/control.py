"""Control of the global error, by two runs of different accuracy.

The errors of the steps add up, and an unstable flow amplifies them, so a bound on each step's error
says little about the result. The difference between a fine run and a coarse one does. Where it is
too large, the fine run becomes the coarse one, and a finer one starts from ``t = 0``.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .bdf import TIGHTER, BackwardStepper
from .diagonalisation import Diagonalisation, diagonalise
from .exponential import ExponentialStepper, Unsuitable
from .flow import Flow
from .growth import Growth, TailGrowth
from .implicit import least_damping
from .reaction import NotFinite
from .stepper import OF_PEAK, Stuck

Run = ExponentialStepper | BackwardStepper

MAX_STEPS = 1_000_000  # between two output times
# The fine run's error is taken to be their difference over half the ratio that three runs show.
RATIOS = 2.0, 8.0  # the limits of that divisor
LEAST_RATIO = 0.05  # the divisor where the two runs take equally many steps
# The tolerance of each step in the first coarse run, as a share of tol, suffices for a short run.
EXPONENTIAL_SHARE, BACKWARD_SHARE = 3.0, 1.5
LOOSEST, TIGHTEST = 1e-3, 3e-15  # tolerances of a run's steps
COSTLIEST = 8  # a finer run should take twice the steps; at this many times, noise is ruling it
SATURATED = 0.05  # a larger difference no longer falls in proportion to the tolerance
UNRESOLVED = 2000  # steps; with fewer, a gap that stays may come from a fast oscillation in time
REGROWTH = 5.0  # e-folds; a state below the floor may come to matter if it can grow by more

WATCHED = 250  # steps, whose pace shows whether a run crawls
CRAWL = 30_000  # steps still to go, while the state hardly changes


class Control:
    """Gives the state at each output time in turn, and records where it misses `tol`."""

    def __init__(self, flow: Flow, tol: float, report: Callable[[float], None]) -> None:
        self.flow, self.tol, self.report = flow, tol, report
        self.missed: list[tuple[float, float]] = []  # times, with their errors
        self.notes: dict[str, str] = {}
        self._delivered: tuple[float, Array, Array] | None = None  # a time, its state and scale
        self._has_crawled = False
        self._start(diagonalise(flow.fields, 1e-4 * tol / flow.end))

    def _start(self, modes: Diagonalisation | None) -> None:
        """Begin two runs: by the exponential method, if A is diagonal in some `modes`."""
        flow, share = self.flow, EXPONENTIAL_SHARE if modes else BACKWARD_SHARE
        damping = modes.damping if modes else least_damping(flow.fields, flow.end)
        growths = Growth(flow.fields, flow.end, damping), TailGrowth(flow.fields, flow.end, damping)
        tol = float(np.clip(share * self.tol, TIGHTER * TIGHTEST, LOOSEST))
        first: Run = (
            ExponentialStepper(flow, *growths, tol, modes)
            if modes
            else BackwardStepper(flow, *growths, tol)
        )
        self.coarse: Run | None = first
        self.reached = 0.0, flow.initial  # the fine run's last time before an output, and its state
        self.fine = first.finer()
        self.can_refine, self.ratio, self._first_tol = True, first.gain, self.fine.tol
        self._pace = 0.0, 0.0, flow.initial  # the last span of watched steps, its end and state

    @property
    def steps(self) -> int:
        """The number of steps in the fine run."""
        return self.fine.steps

    def state(self, t: float) -> tuple[Array, float]:
        """Return the state at the next output time and its estimated error, or raise `Stuck`."""
        try:
            return self._checked_state(t)
        except Unsuitable:
            self._start(None)
            return self._checked_state(t)

    def _checked_state(self, t: float) -> tuple[Array, float]:
        v = self._reach(self.fine, t, MAX_STEPS)
        scale = self.fine.scale(self.flow.fields.norms(v))
        self._lead(t)
        gap = self._distance(v, self.coarse.at(t), scale) if self.coarse else math.inf
        while self.can_refine and gap > self._divisor() * self.tol:
            finer = self._finer_run(t)
            if finer is None:
                self.can_refine = False
                break
            better = finer.at(t)
            its_scale = finer.scale(self.flow.fields.norms(better))
            new_gap = self._distance(better, v, its_scale)
            aliased = self.flow.depends_on_time and finer.steps < UNRESOLVED
            if gap < SATURATED and gap / 2 < new_gap < 10 * gap and not aliased:  # it is rounding
                self.can_refine, gap = False, max(gap, new_gap)
                break
            shown = min(gap, SATURATED) / (new_gap or math.inf)
            self.ratio = float(np.clip(shown / 2, *RATIOS))
            self.coarse, self.fine, v, scale, gap = self.fine, finer, better, its_scale, new_gap
        error = gap / self._divisor()
        if error > self.tol:
            self.missed.append((t, error))
        if error > 0.5:  # no digit is left, so further care is wasted
            self.coarse, self.fine.tol, self.fine.level = None, self._first_tol, 1
        self._note_limits(t)
        self._delivered = t, v, scale
        return v, error

    @contextlib.contextmanager
    def watching_the_equation(self, t: float, v: Array) -> Iterator[None]:
        """Note if a callback changes the equation, since both runs have already passed `t`."""

        def terms() -> Array:
            source, reaction = self.flow.at(t)
            with contextlib.suppress(NotFinite):
                return source + reaction(v) if reaction else source
            return source

        before, norms = terms(), self.flow.fields.norms
        yield
        if t < self.flow.end and (norms(terms() - before) > self.tol * norms(before)).any():
            self.notes.setdefault(
                "callback",
                f"The callback changed the equation at t = {self._clock(t)}, which the steps had "
                "passed. Give a fixed step, or end the run there and resume it with start=.",
            )

    def _divisor(self) -> float:
        """Return a safe ratio of the two runs' difference to the fine run's error."""
        # A stiff reaction holds both runs to the same steps, and then they share their errors.
        finer = self.fine.steps / self.coarse.steps if self.coarse else 1.0
        return min(self.ratio if self.can_refine else 1.0, max(finer**3 - 1, LEAST_RATIO))

    def _reach(self, stepper: Run, t: float, budget: int) -> Array:
        last = stepper.steps + budget
        while stepper.t < t:
            if stepper.steps >= last:
                raise Stuck(f"{budget:,} steps did not reach the next time, as {self._cause()}")
            if stepper is self.fine:
                self._lead(math.nextafter(stepper.t, math.inf))
            stepper.advance()
            self.report(stepper.t)
            if stepper is self.fine and stepper.t < t:
                self.reached = stepper.t, stepper.last.v
            if stepper is self.fine and not stepper.steps % WATCHED:
                self._watch_the_pace()
        return stepper.at(t)

    def _lead(self, t: float) -> None:
        """Bring the coarse run to time `t`. It goes first, since the fine run may follow it."""
        try:
            while self.coarse and self.coarse.t < t:
                self.coarse.advance()
                if self.coarse.steps > COSTLIEST * self.fine.steps + 5000:
                    self.coarse = None
        except Stuck:
            self.coarse = None

    def _watch_the_pace(self) -> None:
        """Warn, once, if the last steps show that the run will take very many."""
        fine, (before, then, old) = self.fine, self._pace
        span, size = fine.t - then, self.flow.fields.norms(old).max()
        self._pace = span, fine.t, fine.last.v
        steady = 0.05 * before < span < 2 * before and fine.last.norms.max() < 2 * size
        if self._has_crawled or not steady or span > 0.2 * WATCHED * self.flow.max_step:
            return
        left = WATCHED * (self.flow.end - fine.t) / span
        still = self._distance(fine.last.v, old, fine.peak + 1e-300) < 0.05
        if still and left > CRAWL and isinstance(fine, ExponentialStepper):
            raise Unsuitable  # stiffness behind a kink, as of a penalty, shows in the stages only
        if left > (CRAWL if still else MAX_STEPS):
            self._has_crawled = True
            checks.warn(
                f"Evolution is slow: at t = {self._clock(fine.t)} its steps are "
                f"{span / WATCHED:.1e} long, so about {left:.0e} more are needed, as "
                f"{self._cause()}. If you interrupt it, the exception's attribute solution holds "
                "the states so far."
            )

    def _cause(self) -> str:
        """Return the likely reason for short steps, with a remedy."""
        h, (growth, _) = self.fine.h, self.fine.growth.at(self.fine.t)
        if h * growth > 0.03:
            return (
                f"perturbations can grow at the rate {growth:.2g}, which the steps must follow; "
                "shorten the run"
            )
        return (
            "the reaction or the data change that fast, or are not smooth; round off any jump or "
            "infinite slope, such as that of √u at 0, or loosen tol, or give a fixed step"
        )

    def _clock(self, t: float) -> str:
        return f"{self.flow.source.start + t:.6g}"

    def _distance(self, v: Array, w: Array, scale: Array) -> float:
        return float((self.flow.fields.norms(v - w) / scale).max())

    def _finer_run(self, t: float) -> Run | None:
        """Return a run at the next level that has reached `t`, if one can be had."""
        finer, budget = self.fine.finer(), COSTLIEST * self.fine.steps + 500
        if finer.tol < TIGHTEST:
            return None
        try:
            if self._delivered:
                before, v, scale = self._delivered
                error = self._distance(self._reach(finer, before, budget), v, scale)
                if error > 10 * self.tol:  # as when a callback has changed the equation since
                    self.missed.append((before, error))
                    return None
            self._reach(finer, t, budget - finer.steps)
        except Stuck:
            return None
        return finer

    def _note_limits(self, t: float) -> None:
        """Note the errors that both runs share, and that their difference cannot show."""
        fine, exponent = self.fine, self.fine.growth.exponent
        if fine.sank < t and exponent(t) - exponent(fine.sank) > REGROWTH:
            self.notes.setdefault(
                "decay",
                f"By t = {self._clock(fine.sank)} u had decayed below {OF_PEAK:g} of its largest "
                "norm, where it is not followed, but it may have grown again since. Write the "
                "equation for log u, or end the run sooner.",
            )
        tails = fine.tails if isinstance(fine, BackwardStepper) else None
        if seed := tails and tails.lost_seed(self.flow.initial, t, self.tol):
            self.notes.setdefault(
                "seed",
                f"initial has a peak as small as {seed:.1e}, which may have been lost in the "
                f"rounding error and could have grown by t = {self._clock(t)}. Make it larger if "
                "it is meant, or zero if it is not.",
            )

    def shortfall(self) -> str:
        """Return, in words, where and why `tol` was not met; it is empty if `tol` was."""
        sentences = list(self.notes.values())
        if self.missed:
            worst = max(error for _, error in self.missed)
            size = f"about {worst:.0e}" if worst < 0.5 else "the size of u"
            sentences.append(
                f"The estimated error exceeds it first at t = {self._clock(self.missed[0][0])}, "
                f"and reaches {size}. Shorter steps do not cure that, as happens when the flow is "
                "chaotic or amplifies rounding errors. Loosen tol, or shorten the run."
            )
        return f"Evolution cannot meet tol={self.tol:g}. {' '.join(sentences)}" if sentences else ""
