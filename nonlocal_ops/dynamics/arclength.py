"""The curve of solutions of ``F(v, p) = f + R(v) - A v = 0``, and Newton's method across it.

A place on the curve is one vector ``y``: the packed unknowns, and then p.
"""

import contextlib
import copy
import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy.linalg

from .._base import checks
from .._base.arrays import EPS, Array, Map
from .._base.threads import serial_blas
from ..inverse.gmres import gmres
from ..inverse.monitor import Breakdown, Monitor
from .fields import Fields, members
from .jacobian import Jacobian, Spectrum, unit_rows
from .newton import GMRES_ITERATIONS, Newton
from .reaction import Reaction, peaks
from .semilinear import SemilinearProblem
from .slopes import best_steps, in_field

NEWTON_ITERATIONS = 8


@attrs.frozen(eq=False)
class Point:
    """A solution, with the direction of the curve and the stability there."""

    y: Array
    u: Array
    tangent: Array
    spectrum: Spectrum
    held: Array  # rows that fix the neutral modes, such as a pattern's shift, in the next step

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
        self._p, self._last = math.nan, self.problem.problem  # a build often reuses its Problem
        self._equation = Newton(Reaction(self.problem.reaction, self.fields), None, tol)
        self.largest = np.zeros(len(self.fields.operators))  # each field's greatest norm so far
        self.masses = np.zeros((0, self.fields.domain.size))  # rows that give the conserved sums
        self.count = 0  # of the points found, which seeds each search for modes

    def fresh(self) -> "Curve":
        """Return a copy for a new walk, which finds its own units."""
        other = copy.copy(self)
        other.largest, other._p = 0 * self.largest, math.nan
        return other

    def _built(self, p: float) -> SemilinearProblem:
        problem, example = self.build(p), "SemilinearProblem(Problem(grid, 0.0), reaction)"
        checks.instance(problem, f"what build({p:g}) returns", SemilinearProblem, example)
        return problem

    def equation(self, p: float) -> Newton:
        """Return the equation at `p`, which must have the unknowns of the first."""
        if p == self._p:
            return self._equation
        problem = self._built(p := float(p))
        if members(problem.problem) == members(self._last):
            equation = self._equation.with_reaction(problem.reaction)
        else:
            equation = Newton(
                Reaction(problem.reaction, self._fields_of(problem, p)), None, self.tol
            )
        self._p, self._last, self._equation = p, problem.problem, equation
        return equation

    def _fields_of(self, problem: SemilinearProblem, p: float) -> Fields:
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
        return fields

    def rescale(self, y: Array, floor: Array | float = 0.0) -> None:
        """Set the units for the stretch that starts at `y`."""
        fields, v = self.fields, self.fields.domain.unpack(y[:-1])
        self.largest = np.maximum(self.largest, fields.norms(v))
        known, one = np.maximum(self.largest, floor), fields.grid.norm(np.ones(v.shape[1:]))
        self._sizes = np.where(known > 0, known / one, 1.0)
        self._units = known
        if (faint := known <= 1e-12 * one).any():  # it takes the size at which the reaction bends
            steps = best_steps(self.equation(y[-1]).reaction, v, self._sizes)[0]
            self._units = np.maximum(known, 1e3 * one * steps * faint)
        counts = [A.domain.size for A in fields.operators]
        for turn in range(len(counts)):  # each turn carries a unit one field further
            if turn:
                if (factors := self.jacobian(y).imbalance()).max() < 2:
                    break
                self._units = self._units * factors
            self.units = np.append(np.repeat(self._units, counts), (self.high - self.low) / 10)

    def length(self, change: Array) -> float:
        """Return the length of a change in y."""
        return float(np.linalg.norm(change / self.units))

    def nudge(self, p: float) -> float:
        """Return a small change in `p` that stays in the interval, outside which build may fail."""
        width = self.high - self.low
        size = 1e-6 * max(min(abs(p), math.sqrt(abs(p) * width)), 1e-4 * width)
        return (p + size if p + size <= self.high else p - size) - p

    def jacobian(self, y: Array) -> Jacobian:
        """Return the linearisation at `y`."""
        reaction, v = self.equation(y[-1]).reaction, self.fields.domain.unpack(y[:-1])
        steps, error, jitter = best_steps(reaction, v, np.maximum(peaks(v), self._sizes))
        share, units = 0.01 * self.tol + error, self.units[:-1]
        return Jacobian(reaction, v, steps, share, jitter, units, self._scaled(self.masses))

    def _scaled(self, rows: Array) -> Array:
        """Turn rows that act on the unknowns into orthonormal ones for the present units."""
        return np.linalg.qr((rows * self.units[:-1]).T)[0].T if len(rows) else rows

    def find_masses(self, y: Array, heading: float) -> None:
        """Find the sums over fields that the equation conserves, at `y` and further on."""
        fields = self.fields
        sums = np.array(
            [fields.domain.pack(in_field(fields, j, 1.0)) for j in range(fields.shape[0])]
        )
        for p in y[-1] + heading * np.array([0, 0.005, 0.01]):
            if len(sums):
                K = self.jacobian(np.append(y[:-1], p))
                defect = fields.domain.pack(self.equation(p).state(K.v).defect) / K.units
                sums = K.conserved(self._scaled(sums), defect) / K.units
        self.masses = sums

    def point(
        self, y: Array, tangent: Array, K: Jacobian, near: Point | None, held: int = 0
    ) -> Point:
        """Return `y` with its stability, for which the search starts from the modes of `near`."""
        self.count += 1
        spectrum = K.spectrum(near.spectrum if near else None, self.count)
        u = K.reaction.fields.whole(K.v)
        return Point(y, u, tangent, spectrum, K.freedoms(spectrum, held) / K.units)

    def held(self, point: Point, direction: Array) -> Array:
        """Return the point's held rows in the present units, less one that `direction` follows."""
        rows = self._scaled(point.held)
        along = rows @ (direction / self.units)[:-1] / self.length(direction)
        return scipy.linalg.null_space([along]).T @ rows if np.linalg.norm(along) > 0.5 else rows

    @serial_blas
    def correct(self, y: Array, direction: Array, near: Point, reach: float = math.inf) -> Point:
        """Return the solution in the plane through `y` that is normal to `direction`.

        If that lies beyond an end of the interval, return the one at the end. Raise `Breakdown`
        or `NotFinite` unless Newton's method converges briskly, and within `reach`.
        """
        held, direction = (
            self.held(near, direction),
            direction / self.units / self.length(direction),
        )
        y = self._level(y, near, self._scaled(self.masses))
        if len(held):
            with contextlib.suppress(Breakdown):
                found = self._newton(self._level(y, near, held), direction, held, reach)
                point = self.point(*found, near, len(held))
                if len(point.held) >= len(held):  # or the eigenvalue was only passing zero
                    return point
        return self.point(*self._newton(y, direction, held[:0], reach), near)

    def _level(self, y: Array, near: Point, rows: Array) -> Array:
        """Return `y`, moved so that its products with these rows are those of `near`."""
        drift = rows @ ((y - near.y) / self.units)[:-1] @ rows
        return np.asarray(y - np.append(drift, 0.0) * self.units)

    def _newton(
        self, y: Array, guess: Array, held: Array, reach: float
    ) -> tuple[Array, Array, Jacobian]:
        """Return the solution, its tangent and its Jacobian; no step is along the rows `held`."""
        fields, units, y = self.fields, self.units, y.copy()
        normal, before, gain, moved, pull, first = guess, math.inf, 1e4, 0.0, 0.0, None
        for _ in range(NEWTON_ITERATIONS):
            if pinned := not self.low < y[-1] < self.high:
                y[-1], normal = np.clip(y[-1], self.low, self.high), np.append(0 * y[:-1], 1.0)
            v, dp = fields.domain.unpack(y[:-1]), self.nudge(y[-1])
            with checks.quiet():
                beside = self.equation(y[-1] + dp).state(v).defect
            equation, first = self.equation(y[-1]), first or self.jacobian(y)
            K = attrs.evolve(first, reaction=equation.reaction, v=v, like=first) if moved else first
            state, M = equation.state(v), first.smooth
            residual = M(fields.domain.pack(state.defect) / units[:-1])
            slope = fields.domain.pack(beside - state.defect) * (units[-1] / dp / units[:-1])
            pull = pull if moved else float(np.linalg.norm(M(slope)))
            system = _Bordered(K, M, slope, pull, held)

            # The smoothed residual, times the last step's `gain` on it, estimates the error.
            size, rounding = float(np.linalg.norm(residual)), equation.rounding(v)
            slow = first.rates * np.maximum(fields.norms(v), 1e-6 * self._units)
            terms = np.maximum(equation.terms(state), slow)
            stalls, floor = size > 0.7 * before, self.tol * (1 if len(held) else 1e-5)
            if (state.sizes <= np.maximum(self.tol * terms, rounding)).all() and (
                size * gain <= 0.01 * self.tol
                or size <= 4 * EPS * (1 + abs(y[-1]) / units[-1] * pull)
                or (stalls and (size < floor or (state.sizes <= rounding).all()))
            ):
                # The old tangent solves the system up to a residual, which a step removes.
                # Near a fold the sign of its last entry matters.
                share = 1e-3 if abs(guess[-1]) > 0.3 else 1e-5
                return y, units * (guess - system.solve(guess, system(guess), share, 1e-11)), K
            if stalls:
                break
            # The solves tighten as the residual falls, but not beyond what the last one needs.
            share = min(max(0.1 * size, 1e-5, 1e-3 * self.tol / (gain * size or 1.0)), 1e-2)
            step = system.solve(normal, residual, share, 0.0)
            step[-1] *= not pinned
            if (moved := moved + (length := float(np.linalg.norm(step)))) > reach:
                break
            y, before, gain = y + step * units, size, max(length / size, 1.0)
        raise Breakdown(
            "Newton's method finds no solution further on. The branch may end here, or have a "
            "corner or a jump; smooth any that the reaction or build has"
        )


@attrs.frozen(eq=False)
class _Bordered:
    """Newton's matrix ``(dv, dp) ↦ M (K dv - slope dp)``. Unlike K, it has full rank at a fold."""

    K: Jacobian
    M: Map
    slope: Array
    pull: float  # about the norm of M slope
    held: Array  # rows along which there is no step

    def __call__(self, z: Array) -> Array:
        return self.M(self.K.lifted(self.K(z[:-1]), z[:-1], self.held) - self.slope * z[-1])

    def solve(self, normal: Array, residual: Array, share: float, floor: float) -> Array:
        """Return the z with ``normal · z = 0`` whose image is `residual`, up to this `share`."""
        weight = 1 / max(self.pull, 1.0)  # keeps the last column modest
        weighted = attrs.evolve(self, slope=weight * self.slope)
        (row,) = unit_rows([np.append(normal[:-1], normal[-1] * weight)])
        size = float(np.linalg.norm(b := np.append(residual, 0.0)))
        monitor, target = Monitor(GMRES_ITERATIONS, history=[size]), max(share * size, floor)
        z = gmres(lambda z: np.append(weighted(z), row @ z), b, len(b), target, monitor)
        z[-1] *= weight
        return z
