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

from ..._base.arrays import Array, along, noise
from ..._base.threads import parallel_map, runs, slabs, workers
from ...space.modes import Modes
from ...structure.coarsening import COARSE_NODES, Coarsening
from ..gmres import gmres
from ..monitor import Breakdown, Monitor
from ..poisson import Helmholtz
from ..spectral import CANCELLATION
from .smoothing import Projection, Smoothing
from .subspace import Subspace, likely_size, subspace

# By dimension, the operations per node in one small iteration past which another method wins.
OPERATIONS_PER_NODE = {1: 130, 2: 130, 3: 420}
ALWAYS_AFFORDABLE = 2e7  # operations that take no longer than the interpreter does
LINE_VALUES = (
    2**16
)  # the basis functions of an axis may hold this many values, or two fields' worth
FINEST = 1e-11  # a truncation below this is lost in the rounding of the spectra
TRIAL_ITERATIONS = 60  # a trial solve that needs more is left to the whole grid
TRIAL_RESIDUAL = 1e-3  # noise has a smaller part along a given function once in a thousand times
LEFT_OVER = 0.003  # of the truncation: the least that a source is seen to leave for the next round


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

    def _local_diagonal(self) -> Array:
        """Return ``Vᵀ L V``."""
        pairs = zip(self.local.slopes, self.spaces, strict=True)
        first, *others = (slope * space.mu for slope, space in pairs)
        first = first / self._stretch**2 + self.local.shift
        return np.asarray(functools.reduce(np.add.outer, others, first))

    def _preconditioner(self, local: Array) -> Array:
        """Return the reciprocal of the diagonal of ``Vᵀ A V``, finite where its parts cancel."""
        diagonal = local + self.projection.diagonal()
        if not diagonal.min() > CANCELLATION * np.abs(local.flat[diagonal.argmin()]):
            least = CANCELLATION * np.abs(local) + 1e-15 * np.abs(diagonal).max()
            diagonal = np.copysign(np.maximum(np.abs(diagonal), least), diagonal)
        inverse: Array = 1 / diagonal
        if self.mean_zero:
            inverse.flat[0] = 0.0
        return inverse

    def _solve_small(self, b: Array, target: float, monitor: Monitor) -> tuple[Array, Array]:
        """Solve ``Vᵀ A V y = b``, and return y and π."""
        local = self._local_diagonal()
        preconditioner = self._preconditioner(local)

        def apply(z: Array) -> Array:
            y = z * preconditioner
            image = self.projection.apply(y)
            y *= local
            image += y
            return image

        y = gmres(apply, b, b.size, target, monitor) * preconditioner
        return y, local * y - b

    def is_invertible(self) -> bool:
        """Tell whether the small system is so far from singular that A cannot be singular.

        If it were, ``I + R L⁻¹`` would shrink some function to the size of the truncation. Noise
        has a part of about 1 along any function, which the inverse would then magnify.
        """
        b = noise([space.size for space in self.spaces], seed=7)
        b.flat[0] *= not self.mean_zero
        monitor = Monitor(TRIAL_ITERATIONS, history=[1.0])
        try:
            growth = float(np.linalg.norm(self._solve_small(b, TRIAL_RESIDUAL, monitor)[1]))
        except Breakdown:
            return False
        solved = monitor.residual <= TRIAL_RESIDUAL and not self.coarsening
        return solved and growth * self.truncation < TRIAL_RESIDUAL / 10

    def observe(self, slab: Array) -> Array:
        """Project a transformed slab of ``f / local.scale`` along all axes but the first."""
        x = slab[(slice(None), *self.local.basis.span[1:])]
        for axis in range(x.ndim - 1, 0, -1):
            x = self.spaces[axis].from_modes(x, axis)
        return x

    def iterate(
        self, observed: Sequence[Array], target: float, monitor: Monitor
    ) -> tuple[Array, float]:
        """Return π, at the nodes of the first axis, and the mean of the solution's first line."""
        first, lines = (
            self.spaces[0],
            np.concatenate(observed) if len(observed) > 1 else observed[0],
        )
        b = along(first.weighted, self.coarsening.restrict(lines) if self.coarsening else lines, 0)
        b *= self.local.scale
        root, before = math.sqrt(self._stretch), monitor.iterations
        # What the truncation leaves is for the next round, so this solve need not go far below it.
        goal = max(target / root, LEFT_OVER * self.truncation * float(np.linalg.norm(b)))
        with monitor.in_units_of(root):
            y, pi = self._solve_small(b, goal, monitor)
        if monitor.iterations == before:
            monitor.record(0.0)  # the Poisson solve is a step too
        pi = along(first.lines.T, pi / self.local.scale, 0)
        mean = float(y.flat[0] * first.lines[0, 0])
        return self.coarsening.prolong(pi) if self.coarsening else pi, mean

    def add_source(self, slab: Array, pi: Array) -> None:
        """Add ``V π`` to a transformed slab, given the same rows of π."""
        for axis in range(1, pi.ndim):
            pi = self.spaces[axis].to_modes(pi, axis)
        slab[(slice(None), *self.local.basis.span[1:])] += pi

    def solve(self, b: Array, target: float, monitor: Monitor) -> Array:
        """Return u, in memory. The `target` is for the residual's norm on a grid of spacing 1."""
        x, parts = np.empty(b.shape), slabs(len(b), b.size if b.ndim > 1 else 0)
        lines = x.reshape(len(x), -1)

        def observe(rows: slice) -> Array:
            self.local.forward(np.multiply(b[rows], 1 / self.local.scale, out=x[rows]))
            return self.observe(x[rows])

        pi, mean = self.iterate(parallel_map(observe, parts), target, monitor)
        parallel_map(lambda rows: self.add_source(x[rows], pi[rows]), parts)
        blocks = runs(lines.shape[1], min(workers(x.size), lines.shape[1] // 64))
        parallel_map(
            lambda columns: self.local.solve_lines(lines[:, columns], columns, mean), blocks
        )
        parallel_map(lambda rows: self.local.inverse(x[rows]), parts)
        return x
