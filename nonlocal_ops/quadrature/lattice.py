"""The lattice on which a convolution kernel is sampled."""

import math
from collections.abc import Callable, Hashable, Iterable

import attrs
import numpy as np

from .._base.arrays import Array
from .padded_axis import PaddedAxis
from .stencil import Stencil, mirrored

MAX_SAMPLES = 2**28
CHEAP_CUBE = 2**12  # cells; on a lattice this small, looking beyond the box costs nothing


@attrs.frozen(eq=False)
class Lattice:
    """The `spacing` of a grid, and its `axes` with their paddings.

    With `on_differences`, the weights will multiply ``u(x) - u(y)`` instead of ``u(y)``. With
    `for_the_mass`, only the sum of the weights beyond the box counts, and not where they lie.
    """

    spacing: tuple[float, ...]
    axes: tuple[PaddedAxis, ...]
    on_differences: bool = False
    for_the_mass: bool = False

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes of the box along each axis."""
        return tuple(axis.n for axis in self.axes)

    @property
    def steps(self) -> tuple[int, ...]:
        """The number of steps across the box along each axis."""
        return tuple(axis.steps for axis in self.axes)

    @property
    def length(self) -> float:
        """The longest side of the box."""
        return float(np.multiply(self.spacing, self.steps).max())

    @property
    def cell_volume(self) -> float:
        """The product of the spacings."""
        return math.prod(self.spacing)

    @property
    def vanishes(self) -> bool:
        """Whether the extension is zero everywhere outside the box."""
        return all(axis.vanishes for axis in self.axes)

    @property
    def key(self) -> Hashable | None:
        """A value that determines the lattice and its paddings, if they have one."""
        keys = tuple(axis.key for axis in self.axes)
        return None if None in keys else (self.spacing, keys, self.on_differences)

    def cube(self) -> "Lattice":
        """Return a cube around the box, whose padding moves the weights beyond it to its faces.

        The short sides of a thin box grow only as far as that is cheap.
        """
        side = max(self.length, CHEAP_CUBE ** (1 / self.ndim) * min(self.spacing))
        while True:
            counts = np.maximum(self.shape, np.rint(side / np.array(self.spacing)) + 1)
            if counts.prod() <= max(4 * math.prod(self.shape), 64 * CHEAP_CUBE):
                break
            side /= 2
        return self.of_shape(counts)

    def of_shape(self, counts: Iterable[float]) -> "Lattice":
        """Return a box with these `counts` of nodes, whose padding loses no weight."""
        axes = (PaddedAxis(int(n), lambda t, m: (np.clip(t, 0, m), 1.0), 1) for n in counts)
        return attrs.evolve(self, axes=tuple(axes), for_the_mass=True)

    def compact(self, stencil: Stencil) -> Stencil:
        """Return a stencil with the same effect, shortened to the box along every axis."""
        if all(r <= m for r, m in zip(stencil.reach, self.steps, strict=True)):
            return stencil
        return stencil.mapped(lambda w, axis, own: self.axes[own].shorten(w, axis))

    def longest_line(self, axis: int) -> int:
        """Return how far a separable factor is kept unshortened, which keeps its symbol smooth."""
        return max(self.steps[axis], min(16 * self.steps[axis], 2**16))

    def even_line(self, weight: Callable[[Array], Array], reach: float, axis: int) -> Array:
        """Sample an even factor of mass 1 on one axis, out to `reach` steps."""
        padded, longest = self.axes[axis], self.longest_line(axis)
        cut = reach > longest and (padded.vanishes or padded.clamps)
        if not cut:
            require_affordable(2 * reach + 1, MAX_SAMPLES // 4)
        half = weight(np.arange((longest if cut else int(reach)) + 1.0))
        line = mirrored(half, 0)
        if cut and padded.clamps:
            line[[0, -1]] += 0.5 * (1 - line.sum())
        return padded.shorten(line, 0) if len(half) > longest + 1 else line


def require_affordable(samples: float, limit: int = MAX_SAMPLES) -> None:
    """Refuse a kernel that would need more than `limit` samples."""
    if math.isinf(samples):
        raise ValueError(
            "kernel does not decay fast enough, or smoothly enough, for its integral over the "
            "whole space to be formed; integrate over the box alone, with ZeroPadding(), or give "
            "the kernel a finite `reach`. On a periodic grid, write a kernel that is itself "
            "periodic as a Kernel with evaluate(x, y), which is integrated over one period"
        )
    if samples > limit:
        raise ValueError(
            f"kernel reaches so far that it needs {samples:.3g} samples, past the limit of "
            f"{limit:,}; use ZeroPadding(), a coarser grid, or a kernel with a shorter `reach`"
        )
