"""The weights of a kernel with a heavy tail, folded into the box by its padding.

A smooth window splits the kernel into a core, which is sampled on the grid's lattice, and a tail.
The tail is cut into shells, each twice as wide as the last and sampled twice as coarsely. The
samples of a smooth shell determine it everywhere, by the sampling theorem, and so also its images.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.special

from .._base.arrays import Array, along, on_axis, outer, scale_ends
from .far_field import splined
from .lattice import Lattice, require_affordable
from .padded_axis import PaddedAxis
from .sampling import Density, Sampler, distance, open_mesh
from .stencil import Stencil
from .windows import fading, geometric_rest

RESOLUTION = {1: 64, 2: 40, 3: 12}  # samples across a shell's inner edge, by dimension
ROUGHNESS = 1e-6  # two lattices must give a shell the same mass, to this share of the kernel's
SETTLED = 1e-11  # the sum over the shells ends when it changes by less than this share
FEWEST_SHELLS, MOST_SHELLS = 12, 80
FARTHEST_CORE = 20  # shells that still grow this far out, a million boxes away, diverge
CHEAP = 2**22  # samples; up to here, or to 64 for each node, the whole kernel is sampled


def sampled(
    density: Density, reach: Sequence[float], lattice: Lattice, *, even: bool, fades: bool
) -> Stencil:
    """Return the weights out to `reach`. The tail of a kernel that `fades` may go by shells."""
    whole = Sampler(density, reach, lattice, even)
    budget = max(CHEAP, 64 * math.prod(lattice.shape))
    if fades and whole.count > budget and all(axis.is_bounded for axis in lattice.axes):
        radius = max(lattice.length, 2 * RESOLUTION[lattice.ndim] * max(lattice.spacing))
        while True:  # a wider core takes in more of what is not smooth
            core = Sampler(_windowed(density, radius), [radius] * lattice.ndim, lattice, even)
            if core.count > budget and radius > 2 * lattice.length:
                break
            if (tail := _tail(density, radius, lattice, even)) is not None:
                total = lattice.compact(core.stencil()) + Stencil.of_values(tail)
                return attrs.evolve(total, known_even=even)
            radius *= 4
    return whole.stencil()


def _windowed(density: Density, radius: float) -> Density:
    return lambda z: density(z) * fading(2 * distance(z) / radius - 1)


def _tail(density: Density, radius: float, lattice: Lattice, even: bool) -> Array | None:
    """Return the folded weights beyond the core, or `None` if they are not smooth."""
    d, count = lattice.ndim, 4 * RESOLUTION[lattice.ndim]
    targets = [
        np.linspace(-h * m, h * m, 2 * min(m, count // 2) + 1)
        for h, m in zip(lattice.spacing, lattice.steps, strict=True)
    ]
    # The shells are copies of one another, scaled by powers of 2.
    nodes = np.arange(0.0 if even else -count, count + 1)
    lattices = [nodes, nodes + 0.5]
    copies = [np.where(even & (x > 0), 2.0, 1.0) for x in lattices]
    spans = [distance(open_mesh([x] * d)) * 4 / count for x in lattices]
    windows = [
        (fading(r / 2 - 1) - fading(r - 1)) * outer([c] * d)
        for r, c in zip(spans, copies, strict=True)
    ]
    coarse = [x * radius / count for x in lattices]
    size = np.abs(_windowed(density, radius)(open_mesh([coarse[1]] * d)) * outer([copies[1]] * d))
    size = size.sum() * (radius / count) ** d
    total = last = best = np.zeros([len(x) + 2 for x in targets])
    own = math.inf
    for level in range(MOST_SHELLS):
        step = radius * 2 ** (level + 1) / count
        try:
            shell, staggered = (
                density(open_mesh([step * x] * d)) * window * step**d
                for x, window in zip(lattices, windows, strict=True)
            )
        except ValueError:  # it overflows
            return None
        before, own = own, np.abs(shell).sum()
        size += own
        if not abs(shell.sum() - staggered.sum()) <= ROUGHNESS * size:
            return None
        for axis, (x, padded) in enumerate(zip(targets, lattice.axes, strict=True)):
            matrix = _folding(x, step * nodes, padded)
            if even:  # the samples at -z are those at z
                matrix = (matrix + _folding(x, -step * nodes, padded)) / 2
            if lattice.for_the_mass:
                matrix[-1] = 0.0
            shell = along(matrix, shell, axis)
        if np.abs(shell).max() <= 1e-13 * own and own < 0.99 * 2**d * before:
            shell = np.zeros(shell.shape)  # the images of a decaying odd kernel cancel in pairs
        total = total + shell
        estimate = total + geometric_rest(last, shell)
        if not np.isfinite(estimate).all():
            if level >= FARTHEST_CORE:
                require_affordable(math.inf)
        elif level >= FEWEST_SHELLS and np.abs(estimate - best).max() <= SETTLED * size:
            for axis, (x, padded) in enumerate(zip(targets, lattice.axes, strict=True)):
                estimate = _on_grid(estimate, x, padded, axis)
            return np.asarray(estimate)
        last, best = shell, estimate
    return None


def _folding(targets: Array, sources: Array, axis: PaddedAxis) -> Array:
    """Return what unit masses at evenly spaced `sources` give at the offsets `targets`.

    The rows hold the density times the box's length. Two more hold the whole mass, and the excess
    of the mass beyond the last target over that before the first.
    """
    step, length = abs(sources[1] - sources[0]), targets[-1]
    mass, excess = np.full(len(sources), 0.0 if axis.vanishes else 1.0), np.zeros(len(sources))
    if axis.repeats:
        frequencies = np.pi / length * np.arange(1.0, math.ceil(length / step))
        here, there = (np.exp(1j * np.outer(x, frequencies)) for x in (targets, -sources))
        rows = 0.5 + (here @ there.T).real
    else:
        rows = np.sinc((targets[:, None] - sources) / step) * length / step
    if axis.clamps:
        high, low = (
            scipy.special.sici(np.pi * (length + z) / step)[0] for z in (sources, -sources)
        )
        excess = (high - low) / np.pi
    return np.vstack([rows, mass, excess])


def _on_grid(values: Array, targets: Array, padded: PaddedAxis, axis: int) -> Array:
    """Turn the rows of `_folding` into weights at all offsets within the box, along one axis."""
    weights, mass, excess = (values[on_axis(axis, k)] for k in (slice(-2), [-2], [-1]))
    if len(targets) < 2 * padded.steps + 1:
        offsets = np.linspace(targets[0], targets[-1], 2 * padded.steps + 1)
        weights = splined(targets, weights, offsets, axis)
    weights = weights / padded.steps
    if padded.repeats:
        weights += (mass - scale_ends(weights.copy(), 0.5, [axis]).sum(axis, keepdims=True)) / (
            2 * padded.steps
        )
        scale_ends(weights, 0.5, [axis])  # the two ends are one offset
    elif padded.clamps:
        rest = mass - weights[on_axis(axis, slice(1, -1))].sum(axis, keepdims=True)
        weights[on_axis(axis, [0])], weights[on_axis(axis, [-1])] = (
            (rest - excess) / 2,
            (rest + excess) / 2,
        )
    return np.asarray(weights)
