"""The walk along a curve: the length of its steps, and the folds and bifurcations within them."""

import itertools
import math
from collections.abc import Iterator

import attrs
import numpy as np
import scipy.optimize
from scipy.interpolate import CubicHermiteSpline

from .._base.arrays import Array
from ..inverse.monitor import Breakdown
from .arclength import Curve, Point
from .jacobian import STABLE, Uncounted
from .reaction import NotFinite

FIRST, LONGEST, SHORTEST = 0.05, 0.5, 1e-11  # steps, in the curve's units
TURN = 0.2  # the angle by which the tangent should turn in a step; twice that is refused
SURPRISE = 0.5  # the share of itself by which an eigenvalue may miss its extrapolation
VERTICAL = 1e-7  # a branch on which p changes by less than this share, as u grows by e, has no end
NEUTRAL = (
    ". If the pattern can shift, the grid may be starting to pin it; centre it on a node, or "
    "refine the grid"
)

Stop = tuple[Point, str]
"""A point, and its kind: empty, "fold", "simple", "multiple" or "Hopf"."""


class Tracer:
    """Yields the points of a branch in order, and then sets `reason`."""

    def __init__(self, curve: Curve, max_step: float) -> None:
        self.curve, self.max_step, self.reason = curve, max_step, ""
        self._extent = 0.0  # the largest |p| so far

    def from_solution(self, v: Array, heading: float) -> Iterator[Stop]:
        """Follow the branch through the state `v`, at the curve's start."""
        curve, fields = self.curve, self.curve.fields
        y = np.append(fields.domain.pack(v), curve.start)
        curve.rescale(y)
        curve.find_masses(y, heading)
        ahead = np.append(0 * y[:-1], heading)
        first = curve.correct(y, ahead, curve.point(y, ahead, curve.jacobian(y), None))
        if (np.abs(curve.held(first, ahead) @ (first.tangent / curve.units)[:-1]) > 1e-5).any():
            raise Breakdown(f"start={first.p:g} is a fold or a resonance; start a little beside it")
        if not curve.largest.all():  # a field at zero has no size but the one it is about to take
            speeds = fields.norms(fields.domain.unpack(first.tangent[:-1] / first.tangent[-1]))
            curve.rescale(y, 0.1 * curve.units[-1] * speeds * (curve.largest == 0))
            first = curve.correct(y, first.tangent, first)
        yield first, ""
        yield from self._follow(first, FIRST)

    def from_bifurcation(self, origin: Point, side: int) -> Iterator[Stop]:
        """Follow the other branch through a simple bifurcation."""
        curve, fields, y = self.curve, self.curve.fields, origin.y
        curve.rescale(y)
        equation, K = curve.equation(origin.p), curve.jacobian(y)
        spectrum = K.spectrum(None, 0)
        (mode,) = K.null_vectors(spectrum.modes, 1, curve.held(origin, origin.tangent))
        mode *= side * np.sign(mode[np.argmax(np.abs(mode) > 0.99 * np.abs(mode).max())])
        old = origin.tangent / curve.units / curve.length(origin.tangent)
        if abs(old[:-1] @ mode) > 0.9999 and abs(old[-1]) < 1e-6:  # this is a pitchfork's side
            way, size = np.append(0 * mode, side * curve.units[-1]), 1e-2
        else:
            way = np.append(mode, 0.0)
            way = (way - (way @ old) * old) * curve.units
            defect, image = equation.state(K.v).defect, K(mode)

            def bend(size: float) -> float:
                """Return how far from linear the equation is, at this amplitude of the mode."""
                try:
                    state = equation.state(fields.domain.unpack(y[:-1] + size * mode * K.units))
                except NotFinite:
                    return math.inf
                rest = fields.domain.pack(state.defect - defect) / K.units / size + image
                return float(np.linalg.norm(K.smooth(rest)))

            # The eigenvalue may leave zero only as the bend squared, and must clear the blur.
            enough = max(1e-4, 3 * math.sqrt(spectrum.blur / K.rates.max()))
            size = next((s for s in 1e-3 * 3.0 ** np.arange(60) if bend(s) > enough), 1e-3)
        step = size * way / curve.length(way)
        curve.largest = np.maximum(
            curve.largest, 10 * fields.norms(fields.domain.unpack(step[:-1]))
        )
        curve.rescale(y)
        yield origin, ""
        for shorter in 0.25 ** np.arange(8):
            try:
                first = curve.correct(y + shorter * step, way, origin)
            except (Breakdown, NotFinite):
                continue
            alone = 0 <= first.spectrum.growing - origin.spectrum.growing <= 1
            if alone and curve.low < first.p < curve.high:
                yield first, ""
                yield from self._follow(first, min(curve.length(first.y - y), 0.1), origin)
                return
        raise Breakdown("no branch leaves this side of it within the interval; try the other side")

    def _follow(self, a: Point, step: float, origin: Point | None = None) -> Iterator[Stop]:
        curve, before, upright, ideal = self.curve, None, 0, 0.0
        while True:
            self._extent = max(self._extent, abs(a.p))
            tangent = a.tangent / curve.length(a.tangent)
            room = (curve.high if tangent[-1] > 0 else curve.low) - a.p
            if abs(step * tangent[-1]) > self.max_step:
                step = self.max_step / abs(tangent[-1])
            guess = a.y + step * tangent
            if before and step < 3 * (back := curve.length(a.y - before.y)):  # follow the bend
                guess = self._path(before, a)(1 + step / back)
            if abs(step * tangent[-1]) >= abs(room) * (1 - 1e-6) > 0:
                step = room / tangent[-1]
                guess = np.append(a.y[:-1] + step * tangent[:-1], a.p + 2 * room)
            try:
                # At a corner, which a reaction such as |u| can cause, no step is short enough.
                tiny = step * abs(tangent[-1]) < abs(curve.nudge(a.p))
                tiny = tiny and step * np.linalg.norm((tangent / curve.units)[:-1]) < 1e-6
                b = curve.correct(guess, tangent, a, step * (10 if tiny else 0.5))
                strain = 0.0 if tiny else self._strain(before, a, b)
                if strain > 2:
                    raise Breakdown("the branch turns too sharply")
                special = self._within(a, b, tiny)
            except (Breakdown, NotFinite) as error:
                if isinstance(error, Uncounted):
                    raise
                if (step := step / 2) > SHORTEST:
                    continue
                if abs(room) < 1e-9 * (curve.high - curve.low):
                    self.reason = f"its solutions become singular as p tends to {a.p + room:g}"
                    return
                why = str(error) or "the reaction is NaN or infinite further on"
                raise Breakdown(why + NEUTRAL * bool(len(a.held))) from None
            for point, kind in special:
                yield point, kind
                if origin and kind != "fold" and curve.length(point.y - origin.y) < 1e-3:
                    self.reason = "it closed, at the bifurcation where it began"
                    return
            yield b, ""
            if not curve.low < b.p < curve.high:
                self.reason = f"it reached the end of the interval, at p={b.p:g}"
                return
            largest = curve.largest
            curve.rescale(b.y)
            # Just after a fold the branch is upright too, but it leans more with each step.
            leans = self._lean(b) > max(self._lean(a), 1e-4)
            upright = (upright + 1) * (self._lean(b) < 1 and not leans)
            upright *= bool((curve.largest > largest).any())
            if upright == 3:
                self.reason = f"u grows without bound as p tends to about {b.p:.6g}"
                return
            # Where the ideal step has been shrinking, as it does before a fold, it will go on.
            last, ideal = ideal, step / max(strain, 0.1)
            trend = min(max(ideal / last, 0.5), 1.0) if last else 1.0
            before, a, step = a, b, min(ideal * trend, 2 * step, LONGEST)

    def _path(self, a: Point, b: Point) -> CubicHermiteSpline:
        """Return the cubic that runs through two points, at 0 and 1, along their tangents."""
        length = self.curve.length
        slopes = [x.tangent * (length(b.y - a.y) / length(x.tangent)) for x in (a, b)]
        return CubicHermiteSpline([0, 1], [a.y, b.y], slopes)

    def _lean(self, point: Point) -> float:
        """Return the rate at which p changes along the branch, in units of `VERTICAL`."""
        curve = self.curve
        size = self._extent if curve.low <= 0 <= curve.high else abs(point.p)
        scale = VERTICAL * min(size, curve.high - curve.low)
        return abs(point.tangent[-1]) / curve.length(point.tangent) / scale if scale else math.inf

    def _strain(self, before: Point | None, a: Point, b: Point) -> float:
        """Return the step's length over the one that it should have had.

        Two eigenvalues that cross zero in opposite directions, or one that crosses and returns,
        leave the count of growing modes as it was. They show as a miss of the extrapolation.
        """
        length = self.curve.length
        ways = [t / length(t) for t in (a.tangent, b.y - a.y, b.tangent)]
        strain = sum(length(s - t) for s, t in itertools.pairwise(ways)) / TURN
        if before is None or a.tangent[-1] * b.tangent[-1] < 0:
            return strain
        # The highest value of a search is too rough for this.
        neutral = min(len(x.held) for x in (before, a, b))
        values = [x.spectrum.without(neutral).real[:-1] for x in (before, a, b)]
        count = min(*map(len, values), b.spectrum.growing + b.spectrum.neutral + 2 * STABLE)
        old, last, new = (x[:count] for x in values)
        miss = new - last - (last - old) * length(b.y - a.y) / length(a.y - before.y)
        allowed = (
            SURPRISE * np.abs(np.where(last * new > 0, new, new - last)) + 10 * b.spectrum.blur
        )
        return max(strain, 2 * math.sqrt(np.max(np.abs(miss) / allowed, initial=0.0)))

    def _within(self, a: Point, b: Point, tiny: bool) -> list[Stop]:
        """Return the special points between two others, or raise `Breakdown` for a shorter step."""
        curve, length = self.curve, self.curve.length(b.y - a.y)
        if max(self._lean(a), self._lean(b)) < 1e-2:
            return []
        neutral = min(max(x.spectrum.neutral, len(x.held)) for x in (a, b))
        first, last = (x.spectrum.without(neutral).real for x in (a, b))
        crossing = range(*sorted((int((first < 0).sum()), int((last < 0).sum()))))
        turns = a.tangent[-1] * b.tangent[-1] < 0
        if not (crossing or turns):
            return []
        if crossing.stop > min(len(first), len(last)) or (turns and len(crossing) > 1 and not tiny):
            raise Breakdown("too many modes change their stability at once")
        path, wider = self._path(a, b), max(a.spectrum, b.spectrum, key=lambda x: len(x.values))
        nearby = attrs.evolve(a, spectrum=wider, held=min(a.held, b.held, key=len))
        if not crossing:
            # At the foot of a pitchfork p turns, and an eigenvalue only touches zero. Newton's
            # method is singular there, so the point is interpolated, in a step that is short.
            if length > 5e-3:
                raise Breakdown("the branch turns too sharply")
            y = path(s := scipy.optimize.brentq(lambda s: path(s, 1)[-1], 0, 1))
            y[-1] = np.clip(y[-1], curve.low, curve.high)
            foot = curve.point(y, path(s, 1), curve.jacobian(y), a)
            return [(foot, "multiple" if len(curve.held(foot, foot.tangent)) else "simple")]

        known, found = {0.0: a, 1.0: b}, dict[float, Stop]()
        small = 1e-5 if turns else 0.1 * curve.tol  # at a fold, p is stationary

        def rate(s: float, j: int) -> float:
            if s not in known:
                # Beside a bifurcation only a very good guess stays on this branch.
                y, near = path(s), sorted(known.keys() - {0, 1}, key=lambda t: abs(t - s))[:3]
                for t in near:
                    weight = math.prod((s - r) / (t - r) for r in [0, 0, 1, 1, *near] if r != t)
                    y += weight * (known[t].y - path(t))
                known[s] = curve.correct(y, b.y - a.y, nearby, length * (10 if tiny else 0.05))
                if not curve.low < known[s].p < curve.high:
                    raise Breakdown("the branch turns at the end of the interval")
            values = known[s].spectrum.without(neutral).real
            value = float(values[min(j, len(values) - 1)])
            found = abs(value) <= small * abs(first[j] - last[j]) + 0.02 * b.spectrum.blur
            return 0.0 if found and 0 < s < 1 else value

        pending = list(crossing)
        while pending:
            s = scipy.optimize.brentq(rate, 0, 1, (pending[0],), 1e-10, disp=False)
            point = known[s]
            values, blur = point.spectrum.without(neutral), point.spectrum.blur
            zero = 100 * small * np.abs(first[pending] - last[pending]).max() + blur
            group = [j for j in pending if j < len(values) and abs(values[j].real) <= zero]
            if pending[0] not in group and not tiny:
                raise Breakdown("the step has jumped to another branch")
            group = group or pending[:1]
            pending = [j for j in pending if j not in group]
            kind = "multiple" if len(group) > 1 else "simple"
            kind = "Hopf" if np.abs(values[group].imag).max() > 100 * zero else kind
            critical = attrs.evolve(point.spectrum, blur=max(zero, 2 * abs(values[group[0]].real)))
            point = attrs.evolve(point, tangent=path(s, 1), spectrum=critical, held=nearby.held)
            found[s] = point, "fold" if turns else kind
        return [found[s] for s in sorted(found)]
