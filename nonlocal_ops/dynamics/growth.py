"""How fast a small perturbation of the state can grow, and how fast the reaction damps one.

Error control cannot see a perturbation that is smaller than the tolerance, and a long step gets its
growth wrong. So the step is also limited by the rate at which ``R′ - A`` can amplify anything.

The eigenvalues of A are too spread for a few products to find that rate. We use instead
``G = (s + d) (A + s)⁻¹ R′ - d``, where s is about ``1 / h`` and d is the least damping by A. A mode
that grows at a rate up to s has at least that eigenvalue under G, and any other has one above s.
"""

import bisect
import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._base.arrays import EPS, Array, Map, Mask, add_scaled, dot
from .._base.linear import eig, eigvals
from .._base.objects import lazy
from .._base.threads import serial_blas
from .fields import Fields
from .reaction import Linearisation, NotFinite, Unsolved, peaks

ARNOLDI_STEPS = 7  # enough to find an extreme eigenvalue that lives on one node in a million
NUDGE = 1e-6  # the share of its size by which the state is moved, to differentiate the reaction
TAIL = 1e-6  # a value below this share of the largest lies in a tail

# One product with G tells whether that has changed. It is made at least this often:
CHECKS = 27  # times in a run
STEPS_UNCHECKED = 20
CHANGED = 0.2, 0.02  # a change counts if it is this share both of G and of s
FAR_SHORTER = 16  # a later run measures the stiffness again, if its steps are so much shorter


class Solves(NamedTuple):
    """What a stepper lends to the estimate."""

    shift: float  # s
    linear: Map  # (A + s)⁻¹
    whole: Map | None = None  # (A - R′ + s)⁻¹, from a step that is implicit in the reaction


class Rates(NamedTuple):
    """The rates at which perturbations grow, and at which the reaction damps the fastest one."""

    growth: float
    stiffness: float


@serial_blas
def hessenberg(apply: Map, start: Array, steps: int = ARNOLDI_STEPS) -> tuple[Array, float]:
    """Return the matrix of a map on a small Krylov space, and what leaks out of that space."""
    basis, H = [start / math.sqrt(dot(start, start))], np.zeros((steps + 1, steps))
    for k in range(steps):  # Arnoldi's process
        w = apply(basis[k])
        for _ in range(2):  # after much cancellation, one pass would leave a false growth in H
            for j, v in enumerate(basis):
                H[j, k] += (part := dot(v, w))
                add_scaled(w, v, -part)
            H[k + 1, k] = math.sqrt(dot(w, w))
            if H[k + 1, k] > 0.1 * np.abs(H[:, k]).max():
                break
        if not H[k + 1, k] > 1e-5 * np.abs(H).max():  # the rest is the error of the differences
            break
        basis.append(w / H[k + 1, k])
    if not np.isfinite(H).all():
        raise NotFinite
    return H[: k + 1, : k + 1], float(H[k + 1, k])


class Growth:
    """Estimates of the rates along a run, which later runs reuse."""

    def __init__(self, fields: Fields, duration: float, damping: Array) -> None:
        self.fields, self.duration, self.damping = fields, duration, damping
        self._linear = self._latest = Rates(max(-float(damping.min()), 0.0), 0.0)
        self.fastest = self._linear.growth  # bounds the rates of R′ too, stable ones included
        self.inflow = 0 * damping  # the terms in each field's reaction, whose rounding it receives
        self._times, self._rates, self._integrals = [0.0], [self._linear], [0.0]
        self._lengths = [0.0]  # of the steps with which those rates were found
        self._reached, self._age, self._harmless = -math.inf, 0, 0.0
        self._image: Array | None = None  # of the probe, at the last estimate

    @lazy
    def _probe(self) -> Array:
        return self.fields.enforce(np.random.default_rng(0).random(self.fields.shape))

    def at(self, t: float) -> Rates:
        """Return the rates at time `t`."""
        return self._rates[bisect.bisect_right(self._times, t) - 1]

    def exponent(self, t: float) -> float:
        """Return the logarithm of the most that a perturbation has grown by time `t`."""
        i = bisect.bisect_right(self._times, t) - 1
        return self._integrals[i] + self._rates[i].growth * (t - self._times[i])

    def observe(
        self,
        t: float,
        h: float,
        state: Linearisation,
        solves: Callable[[], Solves],
        harmless: float = 0.0,
    ) -> None:
        """Check the estimate if that is due, after a step `h` to this `state`.

        Rates that are clearly below `harmless` are not estimated.
        """
        if t <= self._reached:
            # G shows no stiffness far above s, so a run with long steps may have missed it.
            if FAR_SHORTER * h < self._lengths[i := bisect.bisect_right(self._times, t) - 1]:
                self._measure(state, solves, 0.0)
                self._rates[i] = Rates(self._rates[i].growth, self._latest.stiffness)
                self._lengths[i] = h
            return
        self._reached, self._age = t, self._age + 1
        due = min(self._times[-1] + self.duration / CHECKS, self.duration)
        outdated = h > 4 * self._lengths[-1] and h * max(self._latest) > CHANGED[1]
        if 0 < t < due and self._age < STEPS_UNCHECKED and not outdated:
            return
        self._measure(state, solves, harmless)
        during_step = max(self._rates[-1], self._latest)
        for start, rates in ((max(t - h, self._times[-1]), during_step), (t, self._latest)):
            self._integrals.append(self.exponent(start))
            self._times.append(start)
            self._rates.append(rates)
            self._lengths.append(h)
        self._age = 0

    def _measure(self, state: Linearisation, solves: Callable[[], Solves], harmless: float) -> None:
        self._harmless = harmless
        with contextlib.suppress(NotFinite, Unsolved), np.errstate(all="ignore"):
            self._check(state, solves)

    def _check(self, state: Linearisation, solves: Callable[[], Solves]) -> None:
        if len(self.damping) > 1:
            moved = state.reaction(state.v * (1 + NUDGE * self._probe))
            self.inflow = self.fields.norms(moved - state.value) / NUDGE
        self._renew(state, solves(), state.derivative)

    def _renew(
        self, state: Linearisation, solves: Solves, derivative: Callable[[float], Map]
    ) -> None:
        # Each field is measured by its size, so that its unit does not matter.
        sizes, d = self.fields.per_field(state.sizes), self.fields.per_field(self.damping)
        J, gain = derivative(NUDGE), (solves.shift + d) / sizes

        def G(w: Array) -> Array:
            try:
                change = J(sizes * w)
            except NotFinite:  # move u upwards only, for a reaction such as u**1.5
                change = J(sizes * np.maximum(w, 0)) - J(sizes * np.maximum(-w, 0))
            return gain * solves.linear(change) - d * w

        slopes = J(sizes * self._probe)
        image = gain * solves.linear(slopes)
        if (bound := 2 * peaks(image).max()) < self._harmless:
            self._latest = Rates(min(self._latest.growth, bound + self._linear.growth), 0.0)
            self._image = None
            return
        if self._image is not None and not solves.whole:
            least = max(CHANGED[0] * peaks(self._image).max(), CHANGED[1] * solves.shift)
            if peaks(image - self._image).max() <= least:
                return
        self._image, wider, steepest = image, derivative(100 * NUDGE), peaks(slopes / sizes).max()

        def flattens(direction: Array) -> bool:
            with contextlib.suppress(NotFinite):
                return bool(3 * peaks(wider(direction) / sizes).max() < steepest)
            return True

        if flattens(sizes * self._probe) and flattens(-sizes * self._probe):
            self._latest = self._linear  # a jump or a cusp has no rate, but a kink has on one side
            return
        H, leak = hessenberg(G, self._probe)
        values, vectors = eig(H)
        radius = float(np.abs(values + self.damping.min()).max()) - self.damping.min()
        self.fastest = max(self.fastest, radius)
        if whole := solves.whole:
            # The slow rates are lost among the stiff ones, so find them from the whole inverse.
            start = whole(sizes * self._probe) / sizes
            z = eigvals(hessenberg(lambda w: whole(sizes * w) / sizes, start, 4)[0])
            slow = solves.shift - 1 / z[np.abs(z) * solves.shift > 0.3]
            sure = (leak * np.abs(vectors[-1]) < 0.3 * values.real) & (values.real > 1e-4 * radius)
            growing = np.append(slow[slow.real > 0.02 * solves.shift], values[sure])
            rate = np.abs(growing).max(initial=0.0)
        else:
            # Diffusion can make a stable reaction unstable, but not past its numerical abscissa.
            rate = min(np.linalg.eigvalsh(H + H.T)[-1] / 2, radius)
            # A growing oscillation must be resolved as well.
            rate = max(rate, np.abs(values.imag).max()) if rate > 0 else 0.0
        self._latest = Rates(float(rate), max(-float(values.real.min() + self.damping.max()), 0.0))


class TailGrowth(Growth):
    """The same for the tails of the state alone, where a transform's rounding error stands out."""

    def _check(self, state: Linearisation, solves: Callable[[], Solves]) -> None:
        tails = np.array(list(map(_tail, state.v, self.fields.domain.unknown)))

        def derivative(share: float) -> Map:
            J = state.derivative(share)
            return lambda w: tails * J(tails * w)

        if not tails.any():
            self._latest, self._image = Rates(0.0, 0.0), None
            return
        self._renew(state, solves(), derivative)
        if self._latest.growth and (rate := self._rate_of_mass(state, tails)) < self._latest.growth:
            self._latest, self._image = Rates(max(rate, self._linear.growth), 0.0), None

    def _rate_of_mass(self, state: Linearisation, tails: Mask) -> float:
        """Return the rate at which mass grows in the tails, if a limiter hides it; else infinity.

        A flux with a limiter is not linear even in tiny values, and Arnoldi's process takes its
        speed for growth. Yet it only moves mass, which shows if all mass grows at the same rate.
        """
        J, fields = state.derivative(NUDGE), self.fields

        def masses(w: Array) -> Array:
            return np.asarray([fields.grid.integrate(field) for field in w] / state.sizes)

        shapes = tails * self._probe, tails * self._probe**4
        a, b = (w / fields.per_field(masses(w) + 1e-300) for w in shapes)
        of_a, of_b = J(a), J(b)
        speed = masses(np.abs(of_a)).max()
        is_linear = masses(np.abs(J(a + b) - of_a - of_b)).max() < 1e-3 * speed
        if is_linear or np.abs(masses(of_a - of_b)).max() > 1e-6 * speed:
            return math.inf
        return float((masses(of_a) + self._linear.growth).max())

    def spoils(self, t: float, tol: float) -> bool:
        """Tell whether rounding errors in the tails have outgrown `tol`, and will matter."""
        grown, rate = self.exponent(t), self.at(t).growth
        by_the_end = grown + rate * (self.duration - t)
        allowed = math.log(0.1 * tol / EPS)
        return grown > max(allowed + math.log(TAIL), 1.0) and by_the_end > allowed


def _tail(field: Array, unknown: Mask) -> Mask:
    """Mark the tiny values that have tiny neighbours, unlike those where the sign changes."""
    size = np.abs(field)
    tiny = size < TAIL * size.max()
    if (tiny & unknown).any():
        tiny = scipy.ndimage.minimum_filter(tiny, 3)
    return np.asarray(tiny & unknown)
