"""The part of the rate that does not depend on the state: sources, data and the forcing.

A step evaluates it at its end only. So that nothing in between goes unseen, it is also sampled at
the output times, on a fine lattice of times, and at a few times inside each step. Each sample is
kept as a signature: its inner products with a few random functions, scaled so that the largest
of them estimates the norm of the state's response to it.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import GOLDEN, Array, noise
from .._base.threads import serial_blas
from ..inverse.plan import Plan
from ..space.boundary_data import BoundaryData, Reader
from .fields import Fields, State
from .history import lagrange

PROBES = 3  # random functions per field; one alone could be nearly orthogonal to a pulse
SAMPLES_OF_NUMBERS = 10_000  # on the lattice, where the forcing is a number and so costs nothing
SAMPLES_OF_ARRAYS = 200, 1_000  # the fewest and the most, otherwise
VALUES_SAMPLED = 2**27  # sets the count between these two
SMOOTH = 0.3  # a resolved source strays inside a step by less than this share of its surprise


class Source:
    """The function ``t ↦ f + forcing(t)``, with the boundary and exterior data at time t in f.

    Its time is counted from `start`.
    """

    def __init__(
        self, fields: Fields, forcing: Callable[[float], State] | None, start: float
    ) -> None:
        self.fields, self.forcing, self.start = fields, forcing, start
        self.timed = fields.depend_on_time
        self.varies = self.timed or forcing is not None
        self._steady = None if self.timed else fields.load()
        self.peak = np.zeros(len(fields.operators))  # the largest response in a coarse survey
        self.busiest = 0.0  # the time of that response

    def fields_at(self, t: float) -> Fields:
        """Return the fields with their data at time `t`."""
        return self.fields.at(self.start + t) if self.timed else self.fields

    def value(self, fields: Fields, t: float) -> Array:
        """Return the source at time `t`, given ``fields_at(t)``. Do not change the array."""
        load = fields.load() if self._steady is None else self._steady
        return load if self.forcing is None else load + self._drive(self.forcing(self.start + t), t)

    def _drive(self, given: State, t: float) -> Array:
        return self.fields.sample(given, f"forcing({self.start + t:g})")

    def prepare(self, outputs: Array) -> None:
        """Set up the signatures and the lattice, for a run with these output times."""
        fields, grid, end, self.outputs = self.fields, self.fields.grid, float(outputs[-1]), outputs
        # A signature is the response to a source that is held for 1 / _rate.
        self._rate = 1 / min(self.outputs[0], end / 50)
        self._damping = np.array([max(A.facts.lower, 0.0) for A in fields.operators])
        self._probes = np.empty((len(fields.operators), PROBES, grid.size))
        for A, probes in zip(fields.operators, self._probes, strict=True):
            M = Plan(A.shifted(self._rate)).definite_approximation
            for seed in range(PROBES):
                probes[seed] = M(A.domain.enforce(noise(grid.shape, seed))).ravel()
        self._probes *= math.sqrt(grid.cell_volume / PROBES)
        self._ones = self._sign(fields.enforce(np.ones(fields.shape)))

        given = self.forcing(self.start) if self.forcing and not self.timed else None
        cheap = given is not None and self._numbers(given) is not None
        count = int(np.clip(VALUES_SAMPLED // math.prod(fields.shape), *SAMPLES_OF_ARRAYS))
        cells = np.arange(SAMPLES_OF_NUMBERS if cheap else count)
        self._lattice = np.union1d((cells + cells * GOLDEN % 1) * (end / len(cells)), self.outputs)
        self._signatures = np.zeros((len(self._lattice), *self._ones.shape))
        self._surveyed = 0  # the lattice is sampled as the run reaches it
        self._inside = np.arange(1, 9 if cheap else 3) * GOLDEN % 1
        self._readers = [self._readers_of(i) for i in range(len(fields.operators))]
        with contextlib.suppress(Exception):  # the run will meet it again, with states to keep
            for t in np.linspace(0, end, 51):
                if ((response := _largest(self.signature(t)[None])) > self.peak).any():
                    self.peak, self.busiest = np.maximum(self.peak, response), float(t)

    def _readers_of(self, field: int) -> list[Reader]:
        """Return the functions of the time that add up to the signature of a field's data."""
        fields, probes = self.fields, self._probes[field]
        if not self.timed:
            return []
        if len(fields.systems) < len(fields.data):  # a block, whose rows receive all fields' data
            return [lambda t: probes @ fields.at(t).load()[field].ravel()]
        system = fields.systems[field]
        if callable(system.data.exterior) and system.data.depends_on_time:
            return [lambda t: probes @ system.at(t).load.ravel()]

        def reader(read: Reader, alone: BoundaryData) -> Reader:
            # A side's own values are far cheaper than the load, so scale them by their response.
            term = system.operator.domain.project(system.operator.boundary_term(alone))
            count = read(self.start).size
            weights = noise((PROBES, count)) if count > 1 else np.ones((PROBES, 1))
            weights *= np.abs(probes @ term.ravel()).max() / math.sqrt(count or 1)
            return lambda t: weights @ read(t).ravel()

        return [reader(*part) for part in system.data.timed_parts(self.start)]

    def _sign(self, values: Array) -> Array:
        with serial_blas:
            return np.asarray(self._probes @ values.reshape(len(values), -1, 1))[..., 0]

    def _numbers(self, given: State) -> Array | None:
        """Return the forcing's value as a column, if it is a finite number for each field."""
        each = self.fields.coupled and isinstance(given, list | tuple)
        entries = self.fields.domain.entries(given, "forcing(t)") if each else [given]
        plain = all(isinstance(x, float | int) and math.isfinite(x) for x in entries)
        return np.array(entries)[:, None] if plain else None

    def signature(self, t: float) -> Array:
        """Return the signature of what varies in the source, with one row for each field."""
        now, total = self.start + float(t), np.zeros(self._ones.shape)
        if self.forcing:
            numbers = self._numbers(given := self.forcing(now))
            total += self._sign(self._drive(given, t)) if numbers is None else numbers * self._ones
        for i, readers in enumerate(self._readers):
            for read in readers:
                total[i] += read(now)
        return total

    def _survey(self, count: int) -> None:
        """Sample the first `count` times of the lattice."""
        for i in range(self._surveyed, count):
            self._signatures[i], self._surveyed = self.signature(self._lattice[i]), i + 1

    def inspect(self, times: Array, signatures: Array, shift: float) -> tuple[Array, Array]:
        """Look for what a step has missed.

        Parameters
        ----------
        times, signatures : ndarray
            Those of the step's end, and of the states that its predictor uses, newest first.
        shift : float
            The weight of the new state in the step's derivative, about ``1 / h``.

        Returns
        -------
        tuple of ndarray
            For each field: the error from what the source did between the states, and the largest
            response to it from the step's start up to the next output time.
        """
        stop, start = times[:2]
        horizon = self.outputs[np.searchsorted(self.outputs, start, "right")]
        first, last, ahead = np.searchsorted(self._lattice, [start, stop, horizon], "right")
        self._survey(int(last))
        with contextlib.suppress(Exception):  # as in `prepare`
            self._survey(int(ahead))

        inside = start + (stop - start) * self._inside
        seen = np.concatenate([self._signatures[first:last], [self.signature(t) for t in inside]])
        weights = lagrange(times, np.append(self._lattice[first:last], inside))
        missed = _largest(seen - np.tensordot(weights, signatures, 1))
        foreseen = np.tensordot(lagrange(times[1:], times[:1]), signatures[1:], 1)
        missed[missed <= SMOOTH * _largest(signatures[:1] - foreseen)] = 0.0
        coming = _largest(np.concatenate([signatures[:1], seen, self._signatures[last:ahead]]))
        return missed * (self._rate + self._damping) / (shift + self._damping), coming


def _largest(signatures: Array) -> Array:
    """Return, for each field, the largest response that any of the signatures stands for."""
    return np.asarray(np.abs(signatures).max(axis=0).max(axis=-1))
