"""The curve of solutions of ``F(v, p) = f + R(v) - A v = 0``, and Newton's method across it.

A place on the curve is one vector ``y``: the packed unknowns, and then p.
"""

import math
from collections.abc import Callable

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import EPS, Array, Map
from .._base.threads import serial_blas
from ..inverse.gmres import gmres
from ..inverse.monitor import Breakdown, Monitor
from .fields import Fields
from .jacobian import Jacobian, Spectrum
from .newton import GMRES_ITERATIONS, Newton
from .reaction import Reaction, peaks
from .semilinear import SemilinearProblem
from .slopes import best_steps

NEWTON_ITERATIONS = 8


@attrs.frozen(eq=False)
class Point:
    """A solution, with the direction of the curve and the stability there."""

    y: Array
    u: Array
    tangent: Array
    spectrum: Spectrum

    @property
    def p(self) -> float:
        """The parameter."""
        return float(self.y[-1])


class Curve:
    """Finds points of the curve. Lengths are in `units`, so those of the model do not matter."""

    def __init__(
        self, build: Callable[[float], SemilinearProblem], start: float, stop: float, tol: float
    ) -> None:
        self.build, self.start, self.tol = build, start, tol
        self.low, self.high = sorted((start, stop))
        self.problem = self._built(start)
        self.fields = Fields.of(self.problem.problem)
        self.largest = np.zeros(len(self.fields.operators))  # each field's greatest norm so far
        self.count = 0  # of the points found, which seeds each search for modes

    def _built(self, p: float) -> SemilinearProblem:
        problem, example = self.build(p), "SemilinearProblem(Problem(grid, 0.0), reaction)"
        checks.instance(problem, f"what build({p:g}) returns", SemilinearProblem, example)
        return problem

    def equation(self, p: float) -> Newton:
        """Return the equation at `p`, which must have the unknowns of the first."""
        problem = self._built(float(p))
        fields, first = Fields.of(problem.problem), self.fields
        if fields.grid != first.grid:
            raise ValueError(
                f"build must keep one grid, but it gave {first.grid} at p={self.start:g} and "
                f"{fields.grid} at p={p!r}; build the grid once, outside it. To vary the size of "
                "the domain, scale the operators instead"
            )
        if not np.array_equal(fields.domain.unknown, first.domain.unknown):
            raise ValueError(
                "build must keep the number of fields, and the sides that are fixed or periodic, "
                f"but these differ between p={self.start:g} and p={p!r}"
            )
        return Newton(Reaction(problem.reaction, fields), None, self.tol)

    def rescale(self, y: Array, floor: Array | float = 0.0) -> None:
        """Set the units for the stretch that starts at `y`."""
        fields, v = self.fields, self.fields.domain.unpack(y[:-1])
        self.largest = np.maximum(self.largest, fields.norms(v))
        known, one = np.maximum(self.largest, floor), fields.grid.norm(np.ones(v.shape[1:]))
        self._sizes = np.where(known > 0, known / one, 1.0)
        # A field that is zero, or nearly so, takes the size at which the reaction bends.
        steps, _ = best_steps(self.equation(y[-1]).reaction, v, self._sizes)
        self._units = np.maximum(known, np.where(known > 1e-12 * one, 0.0, 1e3 * one * steps))
        counts = [A.domain.size for A in fields.operators]
        self.units = np.append(np.repeat(self._units, counts), (self.high - self.low) / 10)

    def length(self, change: Array) -> float:
        """Return the length of a change in y."""
        return float(np.linalg.norm(change / self.units))

    def nudge(self, p: float) -> float:
        """Return a small change in `p` that stays in the interval, outside which build may fail."""
        width = self.high - self.low
        size = 1e-6 * max(min(abs(p), math.sqrt(abs(p) * width)), 1e-4 * width)
        return (p + size if p + size <= self.high else p - size) - p

    def jacobian(self, equation: Newton, y: Array, like: Jacobian | None = None) -> Jacobian:
        """Return the linearisation at `y`, with the steps of one that is `like` it."""
        v = self.fields.domain.unpack(y[:-1])
        if like:
            return attrs.evolve(like, reaction=equation.reaction, v=v)
        steps, error = best_steps(equation.reaction, v, np.maximum(peaks(v), self._sizes))
        return Jacobian(equation.reaction, v, steps, 0.01 * self.tol + error, self.units[:-1])

    @serial_blas
    def correct(
        self, y: Array, direction: Array, modes: Array | None = None, reach: float = math.inf
    ) -> Point:
        """Return the solution in the plane through `y` that is normal to `direction`.

        If that lies beyond an end of the interval, return the one at the end. Raise `Breakdown`
        or `NotFinite` unless Newton's method converges briskly, and within `reach`.
        """
        fields, units, y = self.fields, self.units, y.copy()
        guess = direction / units / self.length(direction)
        normal, before, gain, moved, first = guess, math.inf, 1e4, 0.0, None
        for _ in range(NEWTON_ITERATIONS):
            if pinned := not self.low < y[-1] < self.high:
                y[-1], normal = (
                    np.clip(y[-1], self.low, self.high),
                    np.eye(1, len(y), len(y) - 1)[0],
                )
            equation = self.equation(y[-1])
            K = self.jacobian(equation, y, first)
            first, state = first or K, equation.state(K.v)
            M = first.smooth
            residual = M(fields.domain.pack(state.defect) / units[:-1])
            with checks.quiet():
                change = self.equation(y[-1] + (dp := self.nudge(y[-1]))).state(K.v).defect
            slope = M(fields.domain.pack(change - state.defect) / units[:-1]) * (units[-1] / dp)

            # The smoothed residual, times the last step's `gain` on it, estimates the error.
            size, rounding = float(np.linalg.norm(residual)), equation.rounding(K.v)
            slow = first.rates * np.maximum(fields.norms(K.v), 1e-6 * self._units)
            terms = np.maximum(equation.terms(state), slow)
            stalls = size > 0.7 * before
            if (state.sizes <= np.maximum(self.tol * terms, rounding)).all() and (
                size * gain <= 0.01 * self.tol
                or size <= 4 * EPS * (1 + abs(y[-1]) / units[-1] * np.linalg.norm(slope))
                or (stalls and (size < 1e-5 * self.tol or (state.sizes <= rounding).all()))
            ):
                # The old tangent t solves the system up to a residual, which a step removes.
                miss = slope * guess[-1] - M(K(guess[:-1]))
                tangent = guess + _bordered(K, M, slope, guess, miss, 1e-5, 1e-11)
                self.count += 1
                spectrum = K.spectrum(modes, self.count)
                return Point(y, equation.fields.whole(K.v), tangent * units, spectrum)
            if stalls:
                break
            share = float(np.clip(0.1 * size, 1e-5, 1e-2))
            step = _bordered(K, M, slope, normal, residual, share, 0.0)
            step[-1] *= not pinned
            if (moved := moved + (length := float(np.linalg.norm(step)))) > reach:
                break
            y, before, gain = y + step * units, size, max(length / size, 1.0)
        raise Breakdown(
            "Newton's method finds no solution further on. The branch may end here, or have a "
            "corner or a jump; smooth any that the reaction or build has"
        )


def _bordered(
    K: Jacobian,
    M: Map,
    slope: Array,
    normal: Array,
    residual: Array,
    share: float,
    floor: float,
) -> Array:
    """Solve ``M K dv - slope dp = residual`` with ``normal · (dv, dp) = 0``, by GMRES.

    Unlike K, this system is regular at a fold.
    """
    weight = 1 / max(float(np.linalg.norm(slope)), 1.0)

    def apply(z: Array) -> Array:
        dp = z[-1] * weight
        return np.append(M(K(z[:-1])) - slope * dp, row @ z)

    row = np.append(normal[:-1], normal[-1] * weight)
    row /= np.linalg.norm(row)
    size = float(np.linalg.norm(b := np.append(residual, 0.0)))
    monitor = Monitor(GMRES_ITERATIONS, history=[size])
    z = gmres(apply, b, len(b), max(share * size, floor), monitor)
    z[-1] *= weight
    return z
