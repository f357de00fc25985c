"""Richardson extrapolation to zero spacing, with an estimate of what error is left."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from .._base.arrays import Array

# The powers of h in the error, for smooth data, for corners, for kernels with a kink or one-sided
# differences, and for order=4. A repeated power p stands for h^p log h. The first power is left
# out on purpose: a jump just beside a node converges cleanly at first order to a wrong limit.
EXPANSIONS = ((2, 4, 6, 8, 10, 12), (2, 4, 4, 6, 6), (2, 3, 4, 5, 6, 7), (4, 5, 6, 7, 8))
GAIN = 2.0  # a power is confirmed if removing it makes the changes this many times smaller
SAFETY = 10.0  # the error is put at this many times the last changes
COMPARED = 5  # extrapolations that must agree where the data are rough
SLOWEST = 0.5  # with a lower observed order, the changes say too little about the error
FASTEST = 4  # a change is not trusted to have fallen faster than this power of h
STEADY = 0.15  # the share by which rates of change may vary, and still follow one law


@attrs.frozen(eq=False)
class Level:
    """A solution at the wanted nodes, from a grid with `spacing`, and the solver's error in it.

    If the solution should be continuous, `steps` holds its largest difference from each wanted
    node to a neighbour on that grid, and `largest_step` the largest between any two neighbours.
    """

    spacing: float
    u: Array
    noise: float
    steps: Array
    largest_step: float


@attrs.frozen(eq=False)
class Limit:
    """An approximate limit, and the parts of its error that come from the grid and the solver."""

    u: Array
    truncation: float
    noise: float
    order: float  # observed
    unresolved: float = 0.0  # from a layer or a singularity that is much finer than the grids

    @property
    def error(self) -> float:
        """The whole error."""
        return max(self.truncation, self.unresolved) + self.noise

    @property
    def size(self) -> float:
        """The largest absolute value."""
        return float(np.abs(self.u).max())


class _Column(NamedTuple):
    """The last five extrapolations from which the same powers are removed."""

    removed: int
    offset: Array  # of the last one from the finest level
    noise: float
    change: float  # from the one before
    earlier: float  # the change before that, or 0 if there is none
    spread: float  # of all five, or infinity if they do not settle
    order: float
    growth: float  # the last rate of change, if the rates grow steadily and are not noise


class Tableau:
    """The extrapolations of some levels, which come from ever finer grids.

    `bias` is an error that all the levels share, so that no difference between them shows it.
    """

    def __init__(self, levels: Sequence[Level], bias: float = 0.0) -> None:
        self._earlier, self._last, self._bias = levels[-3:][0], levels[-1], bias
        self._h = np.array([level.spacing for level in levels]) / self._last.spacing
        self._noise = np.array([level.noise for level in levels])
        self._offsets = np.array([(level.u - self._last.u).ravel() for level in levels])
        self._columns: dict[tuple[int, ...], _Column] = {}

    def limit(self, *, smooth: bool) -> Limit:
        """Return the best limit that the levels support.

        Smooth data have an error that falls steadily, so the last changes measure it. With rough
        data it jumps about, and two levels can agree by accident; then five must agree.
        """
        best = Limit(self._last.u, math.inf, self._last.noise, 0.0)
        if len(self._h) <= 3:
            return best
        for powers in EXPANSIONS:
            for column, change in self._confirmed(powers):
                truncation = SAFETY * column.spread
                if smooth and column.removed > 1:
                    truncation = SAFETY / 2 * change
                if truncation + column.noise < best.error:
                    u = self._last.u + column.offset.reshape(self._last.u.shape)
                    best = Limit(u, truncation, float(column.noise), column.order)
        # A small coefficient ε changes u by √ε, of which grids that are too coarse show only ε.
        drift = max(self._creep(), *(column.growth for column in self._columns.values()))
        unresolved = self._jump() + SAFETY * math.sqrt(drift) * math.sqrt(best.size)
        return attrs.evolve(best, unresolved=unresolved)

    def _confirmed(self, powers: tuple[int, ...]) -> Iterator[tuple[_Column, float]]:
        """Remove one power after another, for as long as each is seen to be in the error.

        Each column comes with its last change, or with the change that its neighbours predict if
        that is larger: a difference that passes through zero is small by accident.
        """
        changes = [math.inf]
        for count in range(min(len(powers), len(self._h) - 2) + 1):
            if (removed := powers[:count]) not in self._columns:
                self._columns[removed] = self._column(removed)
            column = self._columns[removed]
            if GAIN * column.change > changes[-1]:
                return
            power = min(powers[min(count, len(powers) - 1)], FASTEST)
            expected = column.earlier / self._h[-2] ** power
            if count > 1 and not column.earlier and changes[-2]:
                expected = changes[-1] * (changes[-1] / changes[-2])
            changes.append(column.change)
            yield column, max(column.change, expected)

    def _jump(self) -> float:
        """Return the largest step beside a wanted node that does not shrink with the spacing."""
        steps, expected = self._last.steps, self._earlier.steps / self._h[-3] ** SLOWEST
        return float(steps[steps > expected + 2 * self._last.noise].max(initial=0.0))

    def _creep(self) -> float:
        """Return the largest rate at which a value moves like ``log h``, while u keeps a jump.

        That happens where good conductors touch at a point, as in a checkerboard.
        """
        if self._last.largest_step <= self._earlier.largest_step / self._h[-3] ** SLOWEST:
            return 0.0
        rates = self._rates(self._offsets[-COMPARED:])
        steady = np.ptp(rates, axis=0) < STEADY * np.abs(rates[-1])
        return float(np.abs(rates[-1, steady]).max(initial=0.0))

    def _rates(self, values: Array) -> Array:
        """Return the differences of the last levels' values, per unit of ``log h``."""
        steps = np.diff(np.log(self._h[-len(values) :]))
        return np.asarray((np.diff(values, axis=0).T / steps).T)

    def _growth(self, values: Array, noise: float) -> float:
        """Return the last rate of change of these values, if it grows like ``1 / h`` or faster.

        That is how a layer shows itself while it is much thinner than a cell.
        """
        if len(values) < 4 or abs(values[-1] - values[-2]) <= noise:
            return 0.0
        rates, h = self._rates(values), self._h[-len(values) :]
        if not (np.sign(rates) == np.sign(rates[-1])).all():
            return 0.0
        powers = -2 * np.diff(np.log(np.abs(rates))) / np.log(h[2:] / h[:-2])
        return float(abs(rates[-1])) if 0.5 < powers.min() <= powers.max() < 2.5 else 0.0

    def _weights(self, powers: tuple[int, ...], end: int) -> Array:
        """Return the combination of the levels up to `end` in which these powers cancel."""
        used = slice(end - len(powers), end + 1)
        weights = np.zeros(len(self._h))
        weights[used] = _cancelling(tuple(self._h[used] / self._h[end]), powers)
        return weights

    def _column(self, powers: tuple[int, ...]) -> _Column:
        ends = range(len(powers), len(self._h))[::-1][:COMPARED]
        weights = np.array([self._weights(powers, end) for end in ends])
        entries, noise = weights @ self._offsets, np.abs(weights) @ self._noise
        distances = [float(np.abs(entry - entries[0]).max()) for entry in entries]
        spread, order = math.inf, math.inf
        if len(entries) == COMPARED:  # h about halves from the fifth to the third, and to the first
            near, far = max(distances[:3]), float(np.abs(entries[3:] - entries[2]).max())
            order = math.log2(max(far, 1e-300) / near) if near else math.inf
            if order >= SLOWEST or near <= noise.sum():
                spread = max(near, max(distances) / 4)
        earlier = float(np.abs(entries[2] - entries[1]).max()) if len(entries) > 2 else 0.0
        worst = np.abs(entries[1] - entries[0]).argmax()
        growth = self._growth(entries[:4, worst][::-1], noise[:2].sum())
        return _Column(
            len(powers),
            entries[0],
            noise[0] + self._bias,
            distances[1],
            earlier,
            spread,
            order,
            growth,
        )


@functools.lru_cache(1024)
def _cancelling(spacings: tuple[float, ...], powers: tuple[int, ...]) -> Array:
    """Return the weights, of sum 1, that annihilate these powers of the spacings."""
    h = np.array(spacings)
    rows = [h**p * np.log(h) ** powers[:i].count(p) for i, p in enumerate(powers)]
    return np.asarray(np.linalg.solve([np.ones(len(h)), *rows], np.eye(len(h))[0]))
