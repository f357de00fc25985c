"""The Woodbury correction for a smooth kernel: one small solve, and one Poisson solve.

Let ``A = L + R``, where L is a Helmholtz operator and R is smoothing. Then ``u = L⁻¹ (f - R u)``,
and ``R u`` lies in a small space with the orthonormal basis V. The Galerkin equations
``Vᵀ A V y = Vᵀ f`` give y, the part of u that R sees, and so ``u = L⁻¹ (f + V π)`` with
``π = Vᵀ L V y - Vᵀ f``. The residual of this u is that of the small system, up to the truncation.
"""

import functools
import math
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from ..._base.arrays import Array, along
from ..._base.threads import parallel_map, runs, slabs, workers
from ...space.modes import Modes
from ...structure.coarsening import COARSE_NODES, Coarsening
from ..monitor import Monitor
from ..poisson import Helmholtz
from ..spectral import CANCELLATION
from .small_system import SmallSystem
from .smoothing import Projection, Smoothing
from .subspace import Subspace, likely_size, subspace

# By dimension, the operations per node in one small iteration past which another method wins.
OPERATIONS_PER_NODE = {1: 130, 2: 130, 3: 420}
ALWAYS_AFFORDABLE = 2e7  # operations that take no longer than the interpreter does
LINE_VALUES = (
    2**16
)  # the basis functions of an axis may hold this many values, or two fields' worth
FINEST = 1e-11  # a truncation below this is lost in the rounding of the spectra


@attrs.frozen(eq=False)
class GalerkinCorrection:
    """The spaces for ``L + R``, which leave out a share of about `truncation` of ``R L⁻¹``."""

    local: Helmholtz
    projection: Projection  # Vᵀ R V
    spaces: tuple[Subspace, ...]
    truncation: float
    coarsening: Coarsening | None
    mean_zero: bool

    @classmethod
    def of(
        cls, local: Helmholtz, smoothing: Smoothing, truncation: float, *, mean_zero: bool
    ) -> Self | None:
        """Return the correction, or `None` if the spaces would be too large to pay."""
        axes, coarsening, truncation = list(local.basis.axes), None, max(truncation, FINEST)
        nodes = math.prod(modes.n for modes in axes)
        if axes[0].n > 4 * COARSE_NODES and nodes < 32 * axes[0].n:
            coarsening, axes[0] = Coarsening(axes[0].n), Modes(axes[0].kind, COARSE_NODES)
            if (coarse := smoothing.coarsened(coarsening)) is None:
                return None
            smoothing = coarse

        def bandwidth(axis: int) -> float:
            def floor(half_waves: Array) -> Array:
                sine = np.sin(half_waves * (np.pi / 2 / (local.basis.axes[axis].n - 1)))
                return np.asarray(
                    truncation * np.abs(local.shift + 4 * local.slopes[axis] * sine**2)
                )

            return min(smoothing.bandwidth(axis, axes[axis], floor), axes[axis].n)

        bandwidths, digits = list(map(bandwidth, range(len(axes)))), round(-math.log10(truncation))
        sizes = [likely_size(*pair, digits) for pair in zip(axes, bandwidths, strict=True)]
        spare = LINE_VALUES * (16 if coarsening else 1)  # a long line's other methods are slow
        allowed = max(OPERATIONS_PER_NODE[len(axes)] * nodes, ALWAYS_AFFORDABLE)
        longest = max(size * modes.n for size, modes in zip(sizes, axes, strict=True))
        if smoothing.cost(sizes) > allowed or longest > max(2 * nodes, spare):
            return None
        spaces = tuple(subspace(*pair, digits) for pair in zip(axes, bandwidths, strict=True))
        return cls(local, smoothing.projected(spaces), spaces, truncation, coarsening, mean_zero)

    @property
    def _stretch(self) -> float:
        """The spacing along the first axis of the spaces, in steps of the grid."""
        return self.coarsening.ratio if self.coarsening else 1.0

    def local_diagonal(self) -> Array:
        """Return ``Vᵀ L V``."""
        pairs = zip(self.local.slopes, self.spaces, strict=True)
        first, *others = (slope * space.mu for slope, space in pairs)
        first = first / self._stretch**2 + self.local.shift
        return np.asarray(functools.reduce(np.add.outer, others, first))

    def diagonal(self, local: Array) -> Array:
        """Return the diagonal of ``Vᵀ A V``, kept from zero where its parts cancel."""
        diagonal = local + self.projection.diagonal()
        if not diagonal.min() > CANCELLATION * np.abs(local.flat[diagonal.argmin()]):
            least = CANCELLATION * np.abs(local) + 1e-15 * np.abs(diagonal).max()
            diagonal = np.copysign(np.maximum(np.abs(diagonal), least), diagonal)
        if self.mean_zero:
            diagonal.flat[0] = np.inf
        return np.asarray(diagonal)

    def _small_system(self) -> SmallSystem:
        inverse = 1 / self.diagonal(local := self.local_diagonal())
        return SmallSystem(local, self.projection.apply, lambda z: inverse * z, self.truncation)

    def is_invertible(self) -> bool:
        """Tell whether the small system is so far from singular that A cannot be singular."""
        return not self.coarsening and self._small_system().is_invertible(self.mean_zero)

    def observe(self, slab: Array) -> Array:
        """Project a transformed slab of ``f / local.scale`` along all axes but the first."""
        x = slab[(slice(None), *self.local.basis.span[1:])]
        for axis in range(x.ndim - 1, 0, -1):
            x = self.spaces[axis].from_modes(x, axis)
        return x

    def small_source(self, observed: Sequence[Array]) -> Array:
        """Return ``Vᵀ f``."""
        lines = np.concatenate(observed) if len(observed) > 1 else observed[0]
        lines = self.coarsening.restrict(lines) if self.coarsening else lines
        return along(self.spaces[0].weighted, lines, 0) * self.local.scale

    def at_nodes(self, y: Array, pi: Array) -> tuple[Array, float]:
        """Return π, at the nodes of the first axis, and the mean of the solution's first line."""
        first = self.spaces[0]
        pi = along(first.lines.T, pi / self.local.scale, 0)
        mean = float(y.flat[0] * first.lines[0, 0])
        return self.coarsening.prolong(pi) if self.coarsening else pi, mean

    def iterate(
        self, observed: Sequence[Array], target: float, monitor: Monitor
    ) -> tuple[Array, float]:
        """Solve the small system, and return the result `at_nodes`."""
        with monitor.in_units_of(root := math.sqrt(self._stretch)):
            found = self._small_system().solve(self.small_source(observed), target / root, monitor)
        return self.at_nodes(*found)

    def add_source(self, slab: Array, pi: Array) -> None:
        """Add ``V π`` to a transformed slab, given the same rows of π."""
        for axis in range(1, pi.ndim):
            pi = self.spaces[axis].to_modes(pi, axis)
        slab[(slice(None), *self.local.basis.span[1:])] += pi

    def solve(self, b: Array, target: float, monitor: Monitor) -> Array:
        """Return u, in memory. The `target` is for the residual's norm on a grid of spacing 1."""
        x = np.empty(b.shape)
        self.finish(x, *self.iterate(self.begin(b, x), target, monitor))
        return x

    def begin(self, b: Array, x: Array) -> Sequence[Array]:
        """Transform the source `b` into `x`, and return what is observed of each slab."""

        def observe(rows: slice) -> Array:
            self.local.forward(np.multiply(b[rows], 1 / self.local.scale, out=x[rows]))
            return self.observe(x[rows])

        return parallel_map(observe, _slabs(x))

    def finish(self, x: Array, pi: Array, mean: float) -> None:
        """Turn that `x` into ``L⁻¹ (f + V π)``, in place."""
        lines = x.reshape(len(x), -1)
        parallel_map(lambda rows: self.add_source(x[rows], pi[rows]), _slabs(x))
        blocks = runs(lines.shape[1], min(workers(x.size), lines.shape[1] // 64))
        parallel_map(
            lambda columns: self.local.solve_lines(lines[:, columns], columns, mean), blocks
        )
        parallel_map(lambda rows: self.local.inverse(x[rows]), _slabs(x))


def _slabs(x: Array) -> list[slice]:
    return slabs(len(x), x.size if x.ndim > 1 else 0)
