"""How fast a small perturbation of the state can grow.

Error control cannot see a perturbation that is smaller than the tolerance, and a long implicit
step damps it even where the flow would amplify it. So the step is also limited by this rate.
"""

import bisect
import contextlib
import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, Map, add_scaled, dot
from .._base.objects import lazy
from .._base.threads import serial_blas
from ..inverse.plan import Plan
from ..structure.probes import random_function
from ..structure.restricted import Restricted
from .fields import Fields
from .reaction import NotFinite, Reaction, peaks

ARNOLDI_STEPS = 7  # enough to find an extreme eigenvalue that lives on one node in a million
NUDGE = 1e-6  # the share of its size by which the state is moved, to differentiate the reaction

# One product with R′ tells whether that has changed. It is made at least this often:
CHECKS = 12  # times in a run
STEPS_UNCHECKED = 20
CHANGED = 0.2, 0.02  # a change counts if it is this share both of R′ and of 1 / h


@serial_blas
def hessenberg(apply: Map, start: Array) -> Array:
    """Return the matrix of a linear map on a small Krylov space, by Arnoldi's process."""
    basis, H = [start / math.sqrt(dot(start, start))], np.zeros((ARNOLDI_STEPS + 1, ARNOLDI_STEPS))
    for k in range(ARNOLDI_STEPS):
        w = apply(basis[k])
        for j, v in enumerate(basis):
            H[j, k] = dot(v, w)
            add_scaled(w, v, -H[j, k])
        H[k + 1, k] = math.sqrt(dot(w, w))
        if not H[k + 1, k] > 1e-5 * np.abs(H).max():  # the rest is the error of the differences
            break
        basis.append(w / H[k + 1, k])
    return H[: k + 1, : k + 1]


def least_damping(A: Restricted, duration: float) -> float:
    """Return the rate at which ``-A`` damps its slowest mode, which is negative if that grows."""
    lower = A.facts.lower
    if A.diagonal.exact:
        return A.diagonal.extent()[0]
    if lower * duration >= -1:
        return lower
    # A negative bound may be far too low, so find the largest eigenvalue of (A + shift)⁻¹.
    shift = -1.5 * lower if math.isfinite(lower) else 2 * abs(A.diagonal.extent()[0]) + 1 / duration
    plan = Plan(A.shifted(shift))
    H = hessenberg(lambda w: plan.solve(w, 1e-4).u, random_function(A.domain))
    return float(min(((1 / z).real - shift for z in np.linalg.eigvals(H) if z), default=0.0))


class Growth:
    """Estimates of the growth rate of ``R′(u) - A`` along a run, which later runs reuse."""

    def __init__(self, fields: Fields, duration: float) -> None:
        self.fields, self.duration = fields, duration
        self.damping = min(least_damping(A, duration) for A in fields.operators)
        self.fastest = max(-self.damping, 0.0)  # bounds the rates of R′ too, stable ones included
        self._times, self._rates, self._integrals = [0.0], [self.fastest], [0.0]
        self._reached, self._age = -math.inf, 0
        self._latest = self.fastest  # the rate that the last estimate gave
        self._image: Array | None = None  # of the probe, at that estimate

    @lazy
    def _probe(self) -> Array:
        return self.fields.enforce(np.random.default_rng(0).random(self.fields.shape))

    def rate(self, t: float) -> float:
        """Return the rate at time `t`, or zero where nothing can grow."""
        return self._rates[bisect.bisect_right(self._times, t) - 1]

    def exponent(self, t: float) -> float:
        """Return the logarithm of the most that a perturbation has grown by time `t`."""
        i = bisect.bisect_right(self._times, t) - 1
        return self._integrals[i] + self._rates[i] * (t - self._times[i])

    def observe(self, t: float, h: float, reaction: Reaction, v: Array, value: Array) -> None:
        """Check the estimate if that is due, after a step `h` to `v`, whose reaction is `value`."""
        if t <= self._reached:
            return
        self._reached, self._age = t, self._age + 1
        due = min(self._times[-1] + self.duration / CHECKS, self.duration)
        if 0 < t < due and self._age < STEPS_UNCHECKED:
            return
        sizes = self.fields.per_field(reaction.sizes(v))  # so that the fields' units do not matter

        def derivative(share: float) -> Map:
            J = reaction.differences(v, value, share)
            return lambda w: J(sizes * w) / sizes

        with contextlib.suppress(NotFinite), np.errstate(all="ignore"):
            image = derivative(NUDGE)(self._probe)
            if self._has_changed(image, h):
                self._latest, self._image = self._estimate(derivative, image), image
        during_step = max(self._rates[-1], self._latest)
        for start, rate in ((max(t - h, self._times[-1]), during_step), (t, self._latest)):
            self._integrals.append(self.exponent(start))
            self._times.append(start)
            self._rates.append(rate)
        self._age = 0

    def _has_changed(self, image: Array, h: float) -> bool:
        if self._image is None:
            return True
        least = max(CHANGED[0] * peaks(self._image).max(), CHANGED[1] / h)
        return bool(peaks(image - self._image).max() > least)

    def _estimate(self, derivative: Callable[[float], Map], image: Array) -> float:
        # At a jump or a cusp the slope falls as the difference widens, and there is no rate.
        if 3 * peaks(derivative(100 * NUDGE)(self._probe)).max() < peaks(image).max():
            return max(-self.damping, 0.0)
        J = derivative(NUDGE)
        try:
            H = hessenberg(J, self._probe)
        except NotFinite:  # move u upwards only, for a reaction such as u**1.5
            H = hessenberg(lambda w: J(np.maximum(w, 0)) - J(np.maximum(-w, 0)), self._probe)
        if not np.isfinite(H).all():
            raise NotFinite
        eigenvalues = np.linalg.eigvals(H)
        radius = float(np.abs(eigenvalues).max())
        self.fastest = max(self.fastest, radius - self.damping)
        # Diffusion can make a stable reaction unstable, but not past its numerical abscissa.
        rate = min(float(np.linalg.eigvalsh(H + H.T)[-1]) / 2, radius) - self.damping
        # A growing oscillation must be resolved as well.
        return max(rate, float(np.abs(eigenvalues.imag).max())) if rate > 0 else 0.0
