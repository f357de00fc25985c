"""Turn a function of the offset into a stencil, finding its reach and its separability."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from .._base.arrays import Array, on_axis, outer, spread
from .._base.threads import slabs
from .lattice import MAX_SAMPLES, Lattice, require_affordable
from .stencil import Stencil, mirrored
from .windows import fading

NEGLIGIBLE = 1e-16  # share of the kernel's mass that a dropped tail may hold
PROBE_POINTS = 2**21  # a search this fine costs about as much as a solve on a million nodes
FARTHEST = 2.0**20  # a kernel still alive this many box lengths away does not decay

Density = Callable[[Sequence[Array]], Array]
"""Maps broadcastable offsets, one array per axis, to the kernel's values."""


def distance(offsets: Sequence[Array]) -> Array:
    """Return the length of offsets given as one broadcastable array per axis."""
    return np.asarray(np.sqrt(functools.reduce(np.add, [x**2 for x in offsets])))


def windowed(density: Density, radius: float) -> Density:
    """Return the density times a smooth window, which is 1 at the origin and 0 from `radius` on."""
    return density if math.isinf(radius) else lambda z: density(z) * fading(distance(z) / radius)


def radial_reach(profile: Callable[[Array], Array], lattice: Lattice) -> float:
    """Return the radius beyond which a profile is negligible, or infinity."""
    step = min(lattice.spacing) / 2
    diagonal = math.hypot(*np.multiply(lattice.spacing, lattice.steps))
    count = min(math.ceil(diagonal / step), 2 * sum(lattice.steps))
    if lattice.ndim == 1:
        count = lattice.steps[0]  # the lattice has no other distances
    # Keep that resolution for several box lengths, where it is cheap, to find a distant ring.
    boxes = max(1, min(16, 2**16 // count))
    near = np.linspace(0, boxes * diagonal, boxes * count + 1)
    r = np.concatenate([near, diagonal * np.geomspace(1.001 * boxes, FARTHEST, 2000)])
    with np.errstate(all="ignore"):
        values = np.abs(np.nan_to_num(profile(r)))
        shell = values * (np.maximum(r, step) / diagonal) ** lattice.ndim
    if not np.isfinite(shell).all():
        return math.inf
    scale = shell[: len(near)].max() or shell.max()
    alive = np.flatnonzero(shell > 10 * NEGLIGIBLE * scale)
    last = alive[-1] if len(alive) else 0
    return math.inf if last == len(r) - 1 else float(r[last + 1])


def general_reach(density: Density, lattice: Lattice) -> list[float]:
    """Return per axis a distance, at least the box's length, past which `density` is negligible."""
    lengths = np.multiply(lattice.spacing, lattice.steps)
    if lattice.vanishes:
        return list(lengths)
    # Multiples of a thin box are soon too coarse across it, so multiples of a cube are tried too.
    boxes = [lengths, np.full(lattice.ndim, lengths.max())][: 1 + (np.ptp(lengths) > lengths.min())]
    scales = 2.0 ** np.arange(-math.ceil(math.log2(max(lattice.steps))), math.log2(FARTHEST) + 1)
    reach = lengths.copy()
    for box in boxes:
        levels = [_probe(density, lattice, box, scale) for scale in scales]
        near = max(mass.max() for (_, mass), s in zip(levels, scales, strict=True) if s <= 1)
        floor = NEGLIGIBLE * (near or max(mass.max() for _, mass in levels))
        if not levels[-1][1].max() <= floor:
            return [math.inf] * lattice.ndim
        for (lines, mass), axis in itertools.product(levels, range(lattice.ndim)):
            alive = (mass > floor).any(axis=tuple(a for a in range(lattice.ndim) if a != axis))
            x = lines[axis]
            reach[axis] = max(reach[axis], np.abs(x[alive]).max(initial=-math.inf) + x[1] - x[0])
    return list(reach)


def _probe(
    density: Density, lattice: Lattice, box: Array, scale: float
) -> tuple[list[Array], Array]:
    """Sample within `scale` times the lengths `box`, finely near the box, and weigh by volume."""
    fine = round((PROBE_POINTS if 1 < scale <= 4 else 2**12) ** (1 / lattice.ndim) / 2)
    steps = np.ceil(scale * box / lattice.spacing - 1e-9)
    units = [np.linspace(-1, 1, 2 * int(np.clip(m, 1, fine)) + 1) for m in steps]
    lines = [scale * length * x for length, x in zip(box, units, strict=True)]
    with np.errstate(all="ignore"):
        values = np.abs(np.nan_to_num(density(open_mesh(lines))))
        return lines, values * (scale * distance(open_mesh(units))) ** lattice.ndim


@attrs.frozen
class Sampler:
    """Samples `density` out to `reach`; where it is `even`, on one orthant only."""

    density: Density
    reach: Sequence[float]
    lattice: Lattice
    even: bool

    @property
    def _wanted(self) -> Array:
        return np.divide(self.reach, self.lattice.spacing) * (1 + 1e-12)

    @property
    def _needed(self) -> Array:
        """The reach in steps, but no further than the box where the padding is zero."""
        vanishes = [axis.vanishes for axis in self.lattice.axes]
        return np.where(vanishes, np.minimum(self._wanted, self.lattice.steps), self._wanted)

    @property
    def count(self) -> float:
        """The number of samples."""
        return float(math.prod((1 if self.even else 2) * r + 1 for r in self._needed.tolist()))

    def stencil(self) -> Stencil:
        """Return the kernel's samples times the cell volume."""
        lattice = self.lattice
        if not lattice.vanishes:
            stored = lattice.ndim == 1 or not all(axis.is_bounded for axis in lattice.axes)
            require_affordable(self.count, MAX_SAMPLES // (4 if stored else 1))
        # Lines go on past the box if they end soon after: their symbol is then smooth.
        longest = [lattice.longest_line(axis) for axis in range(lattice.ndim)]
        lines = np.where(self._wanted <= longest, self._wanted, self._needed).astype(int)
        needed = list(self._needed.astype(int))
        stencil = self._separable(needed, list(lines)) or self._dense(needed)
        return attrs.evolve(stencil, known_even=self.even)

    def _offsets(self, reach: Sequence[int]) -> list[Array]:
        pairs = zip(reach, self.lattice.spacing, strict=True)
        return [h * np.arange(0.0 if self.even else -r, r + 1) for r, h in pairs]

    def _whole(self, values: Array, axis: int) -> Array:
        return mirrored(values, axis) if self.even else values

    def _separable(self, needed: Sequence[int], reach: Sequence[int]) -> Stencil | None:
        """Return the product of the lines through the origin, if every needed sample equals it."""
        ndim, zero = self.lattice.ndim, np.zeros(1)
        if ndim == 1:
            return None
        centre = self.density(open_mesh([zero] * ndim)).item()
        lines = [
            self.density(open_mesh([x if a == axis else zero for a in range(ndim)])).ravel()
            for axis, x in enumerate(self._offsets(reach))
        ]
        if not all(np.abs(line).max() < 1e30 * abs(centre) for line in lines):
            return None
        lines = [lines[0], *(line / centre for line in lines[1:])]
        tolerance = 1e-14 * math.prod(np.abs(line).max() for line in lines)
        offsets = self._offsets(needed)
        starts = [0 if self.even else r - n for r, n in zip(reach, needed, strict=True)]
        parts = [line[s : s + len(x)] for line, s, x in zip(lines, starts, offsets, strict=True)]
        for rows in slabs(len(offsets[0]), math.prod(map(len, offsets))):
            error = outer([parts[0][rows], *parts[1:]])
            error -= self.density(open_mesh([offsets[0][rows], *offsets[1:]]))
            if max(error.max(), -error.min()) > tolerance:
                return None
        factors = tuple(_trimmed(self._whole(line, 0))[None] for line in lines)
        return self.lattice.cell_volume * Stencil(factors)

    def _dense(self, reach: Sequence[int]) -> Stencil:
        offsets = self._offsets(reach)
        blocks = []
        for rows in slabs(len(offsets[0]), math.prod(map(len, offsets))):
            block = self.density(open_mesh([offsets[0][rows], *offsets[1:]]))
            block = block * self.lattice.cell_volume
            for axis in range(1, block.ndim):
                block = self.lattice.axes[axis].shorten(self._whole(block, axis), axis)
            blocks.append(block)
        values = self.lattice.axes[0].shorten(self._whole(np.concatenate(blocks), 0), 0)
        return Stencil.of_values(_trimmed(values))


def open_mesh(lines: Sequence[Array]) -> list[Array]:
    """Return one line per axis, shaped to broadcast against the others."""
    return [spread(x, axis, len(lines)) for axis, x in enumerate(lines)]


def _trimmed(weights: Array) -> Array:
    """Drop the outer offsets whose weights add up to a rounding error."""
    negligible = 0.1 * NEGLIGIBLE * np.abs(weights).sum()
    for axis in range(weights.ndim):
        if np.abs(weights[on_axis(axis, [0, -1])]).sum() <= negligible:
            mass = np.abs(weights).sum(axis=tuple(a for a in range(weights.ndim) if a != axis))
            outside = np.cumsum((mass + mass[::-1])[: len(mass) // 2])
            drop = int(np.searchsorted(outside, negligible, side="right"))
            weights = weights[on_axis(axis, slice(drop, len(mass) - drop))].copy()
    return weights
