"""The integral ``∫ k(x - y) g(y) dy`` over the y that lie far from a box, for x in the box.

Smooth windows cut the far field into shells, each twice as wide as the last. Seen from a shell, the
result is a smooth function of x. So each shell has a coarse lattice of its own, which is refined
until its sum settles, and splines carry the sums to the grid.
"""

import functools
import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import scipy.fft

from .._base import checks
from .._base.arrays import Array, Indices, along, outer
from .._base.objects import lazy
from ..space.grid import Grid
from .sampling import Density, open_mesh
from .windows import fading, geometric_rest

COARSEST = {1: 256, 2: 24, 3: 12}  # steps from a shell's centre to its rim, by dimension
FINEST = {1: 2**15, 2: 384, 3: 48}
TARGETS = {1: 257, 2: 129, 3: 65}  # the most points per axis on which the shells are added up
FEWEST_SHELLS, MOST_SHELLS = 12, 48
KEPT = 2**14  # nodes up to which a shell's set-up is kept
DEGREE = 5  # of the splines


@attrs.frozen(slots=False, eq=False)
class FarField:
    """What the window `near` leaves out; that window ends at the distance `margin` from the box."""

    grid: Grid
    kernel: Density
    margin: float

    @lazy
    def _box(self) -> tuple[Array, Array]:
        low, high = np.array(self.grid.bounds).T
        return (low + high) / 2, (high - low) / 2

    @lazy
    def _targets(self) -> list[Array]:
        counts = [n if n > DEGREE else DEGREE * (n - 1) + 1 for n in self.grid.shape]  # all nodes
        pairs = zip(self._box[1], np.minimum(counts, TARGETS[self.grid.ndim]), strict=True)
        return [np.linspace(-half, half, n) for half, n in pairs]

    def near(self, axes: Sequence[Array]) -> Array:
        """Return the window of the near field, on the tensor grid with these `axes`."""
        return self._window([x - c for x, c in zip(axes, self._box[0], strict=True)], 0)

    def _window(self, axes: Sequence[Array], level: int) -> Array:
        """Return a window about the box's centre. Its edge is the outer 2/3 of its margin."""
        margin, pairs = self.margin * 2**level, zip(axes, self._box[1], strict=True)
        return outer([fading(1.5 * (np.abs(x) - half) / margin - 0.5) for x, half in pairs])

    def integral(self, g: Density, scale: float, tolerance: float) -> Array:
        """Return the integral at the nodes, to `tolerance` times its own size or `scale`."""
        total = last = best = np.zeros([len(x) for x in self._targets])
        doubt, settled = 0.0, 0
        for level in range(MOST_SHELLS):
            piece, size, error = self._settled_shell(g, level, scale, tolerance)
            scale, doubt, total = scale + size, doubt + error, total + piece
            rest = geometric_rest(last, piece)
            if np.abs(piece).max() <= 1e-12 * size or not np.isfinite(rest).all():
                rest = 0.0  # the terms cancel, or do not fall yet
            change = np.abs(total + rest - best).max()
            last, best = piece, total + rest
            settled = settled + 1 if change <= tolerance * scale else 0
            if level >= FEWEST_SHELLS and settled >= 2:
                break
        else:
            if not np.isfinite(
                geometric_rest(self._settled_shell(g, level - 1, scale, 1)[1], size)
            ):
                raise ValueError(
                    "the integral of the kernel times exterior diverges: exterior must grow more "
                    "slowly than the kernel decays"
                )
            doubt += change
        if doubt > max(1e3 * tolerance, 1e-6) * scale:
            checks.warn(
                f"exterior, or the kernel, varies too quickly far from the box, so that part of "
                f"the integral is uncertain by {doubt / scale:.0e} of its size"
            )
        for axis, (x, centre) in enumerate(zip(self.grid.axes, self._box[0], strict=True)):
            best = splined(self._targets[axis], best, x - centre, axis)
        return best

    def _settled_shell(
        self, g: Density, level: int, scale: float, tolerance: float
    ) -> tuple[Array, float, float]:
        """Return a shell's integral, that of its absolute value, and an estimate of its error."""
        steps, error = COARSEST[self.grid.ndim], 0.0
        piece, size = self._shell(g, level, steps)
        while True:
            # An odd count, so that both lattices do not mistake one oscillation for a constant.
            steps = 2 * steps - 1
            coarser, (piece, size) = piece, self._shell(g, level, steps)
            before, error = error, float(np.abs(piece - coarser).max())
            if error <= tolerance * (scale + size) or 2 * steps > FINEST[self.grid.ndim]:
                # That is the coarser lattice's error. The finer one gains as much again.
                return piece, size, error * (error / before if error < before else 1.0)

    def _shell(self, g: Density, level: int, steps: int) -> tuple[Array, float]:
        """Return a shell's sum at the targets, and that of its absolute values at the centre."""
        shell = self._kept.get((level, steps)) or _Shell(self, level, steps)
        if (2 * steps) ** self.grid.ndim <= KEPT:  # data that change in time come back to it
            self._kept[level, steps] = shell
        return shell.sums(g)

    @lazy
    def _kept(self) -> dict[tuple[int, int], "_Shell"]:
        return {}


class _Shell:
    """A lattice with `steps` from the box's centre to the rim of one shell, and its weights."""

    def __init__(self, field: FarField, level: int, steps: int) -> None:
        centre, half = field._box
        spacing = (half + field.margin * 2 ** (level + 1)) / steps
        seen = np.maximum(np.ceil(half / spacing - 1e-9).astype(int), 3)  # nodes that span the box

        def lines(counts: int | Indices) -> list[Array]:
            pairs = np.broadcast(spacing, counts)
            return [h * np.arange(-m, m + 1.0) for h, m in pairs]

        window = field._window(lines(steps), level + 1) - field._window(lines(steps), level)
        self.used = window != 0
        self.window = window[self.used]
        pairs = zip(open_mesh(lines(steps)), centre, strict=True)
        self.points = [np.broadcast_to(x + c, window.shape)[self.used] for x, c in pairs]
        with np.errstate(all="ignore"):
            weights = field.kernel(open_mesh(lines(steps + seen))) * math.prod(spacing)
        weights[tuple(steps + seen)] = 0.0  # the kernel may be singular; no source is that near
        self.lengths = [scipy.fft.next_fast_len(n, real=True) for n in weights.shape]
        self.spectrum = scipy.fft.rfftn(weights, self.lengths)
        self.valid = tuple(slice(2 * steps, n) for n in weights.shape)
        self.sizes = np.abs(np.flip(weights[tuple(slice(m, -m) for m in seen)]))[self.used]
        self.splines = list(map(_interpolation, lines(seen), field._targets))

    def sums(self, g: Density) -> tuple[Array, float]:
        sources = np.zeros(self.used.shape)
        sources[self.used] = values = g(self.points) * self.window
        spectrum = self.spectrum * scipy.fft.rfftn(sources, self.lengths)
        sums = scipy.fft.irfftn(spectrum, self.lengths)[self.valid]
        for axis, spline in enumerate(self.splines):
            sums = spline(sums, axis)
        return sums, float(self.sizes @ np.abs(values))


def _interpolation(nodes: Array, points: Array) -> Callable[[Array, int], Array]:
    """Return `splined` for fixed nodes and points, through its matrix if that is small."""
    if len(nodes) > 2**10:
        return lambda values, axis: splined(nodes, values, points, axis)
    return functools.partial(along, splined(nodes, np.eye(len(nodes)), points, 0))


def splined(nodes: Array, values: Array, points: Array, axis: int) -> Array:
    """Interpolate `values`, given at `nodes` along `axis`, to `points`."""
    from scipy.interpolate import make_interp_spline  # slow to import, and rarely needed

    return np.ascontiguousarray(make_interp_spline(nodes, values, DEGREE, axis=axis)(points))
