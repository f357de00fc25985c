"""Separable convolution as matrix products, one axis after another."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.fft
import scipy.special

from ..._base.arrays import Array, RowAction, along, scale_ends
from ..._base.objects import Cached, lazy
from ..._base.threads import parallel_map, slabs, workers
from ...quadrature.lattice import Lattice
from ...quadrature.padded_axis import PaddedAxis
from ...quadrature.stencil import Stencil
from ...space.modes import Modes
from ..coarsening import Coarsening
from ..tensor import Factor, TensorTerm
from .blocks import Blocks, Piece, column_spans
from .fourier import circle_length, on_circle

NANOSECONDS_PER_ENTRY = 0.045  # one multiply-add in a matrix product
FEWEST_LINES = 16  # on fewer lines than this, building an axis's matrix costs more than it saves
WORTH_FACTORISING = 2**23  # multiply-adds; a smaller product is quicker than finding its factors
LINES_PER_RANK = 100  # with more lines than this, an SVD that lowers the rank pays
WIDEST_BAND = 192  # past this many diagonals, an FFT is quicker


@attrs.frozen(slots=False, eq=False)
class AxisConvolution(Factor, Cached):
    """One padded 1-D convolution, as ``expand @ reduce``.

    A wide, smooth kernel reduces a line to its few low frequencies. Any other is a banded matrix.
    """

    weights: Array  # folded to the box
    smooth: Array  # the same before folding
    padding: PaddedAxis
    lines: int  # how many lines of the grid it serves

    @property
    def n(self) -> int:
        """The number of nodes."""
        return self.padding.n

    @property
    def reduce(self) -> Array | None:
        """The map to the low frequencies, if the kernel is wide and smooth."""
        return None if self._by_fft else self.matrices[0]

    def expand(self, x: Array, axis: int) -> Array:
        """Apply the rest of the convolution along `axis`."""
        if not self._by_fft:
            return self.matrices[1].multiply(x, axis)
        reach = len(self.weights) // 2
        length, margin = circle_length(self.padding, reach), self.padding.margin(reach)
        padded = np.moveaxis(self.padding.widen(x, axis, reach), axis, -1)
        waves = scipy.fft.rfft(padded, length, workers=workers(x.size))
        waves *= scipy.fft.rfft(on_circle(self.weights, 0, length))
        lines = scipy.fft.irfft(waves, length, workers=workers(x.size))[
            ..., margin : margin + self.n
        ]
        return np.ascontiguousarray(np.moveaxis(lines, -1, axis))

    def between(self, lines: Array) -> Array:
        """Return the inner products, by Parseval's identity if the padding has modes."""
        if self._modes is None:
            return super().between(lines)
        waves = self._modes.analyse(lines)[:, : len(self._spectrum)]
        return np.asarray((waves * self._spectrum) @ waves.T)

    @property
    def _by_fft(self) -> bool:
        wide = self.rank is None and self._bandwidth > WIDEST_BAND
        return self.lines < FEWEST_LINES or wide

    @lazy
    def _is_even(self) -> bool:
        return Stencil((self.weights[None],)).is_even

    @property
    def adjoint(self) -> Factor | None:
        """The factor itself, if the weights are even and the padding keeps that symmetry."""
        return self if self._is_even and (self.padding.vanishes or self.padding.modes) else None

    def symbol(self, modes: Modes) -> Array | None:
        """Return the cosine transform of even weights."""
        return modes.cosine_sums(self.smooth, 0) if self._is_even else None

    @lazy
    def gain(self) -> tuple[Array, Array]:
        """The size of the weights' transform, and the half waves across the box at each entry."""
        weights, steps = self.smooth, self.padding.steps
        if self.padding.repeats:
            weights, length = self.weights, 2 * steps
        else:
            if len(weights) // 2 >= steps and self.padding.is_bounded:
                # The box never sees where the weights were cropped, so fade them out before that.
                offset = np.abs(np.arange(len(weights)) - len(weights) // 2) / (len(weights) // 2)
                weights = weights * scipy.special.erfc((offset - 0.5) / 0.11) / 2
            length = 2 * scipy.fft.next_fast_len(max(steps, len(weights) // 2 + 1), real=True)
        gain = np.abs(scipy.fft.rfft(on_circle(weights, 0, length)))
        return gain, np.linspace(0.0, steps, len(gain))

    def coarsened(self, coarsening: Coarsening) -> Factor | None:
        """Return the convolution with the weights gathered on the coarse offsets."""
        if (padding := coarsening.padding(self.padding)) is None:
            return None
        weights = coarsening.weights(self.weights)
        return AxisConvolution(weights, weights, padding, 1)

    @property
    def _run(self) -> int:
        """Rows per block: enough for an efficient product, few enough to follow the diagonal."""
        return 16 if len(self.weights) <= 24 else 32 if len(self.weights) <= 128 else 64

    @property
    def _bandwidth(self) -> int:
        return self.n if self.n <= 64 else min(self.n, len(self.weights) + self._run)

    @lazy
    def _modes(self) -> Modes | None:
        return self.padding.modes if self._is_even else None

    @lazy
    def _period(self) -> int:
        reach = len(self.smooth) // 2
        least = max(self.n + reach + self.padding.margin(reach), len(self.smooth))
        return int(scipy.fft.next_fast_len(least, real=True))

    @lazy
    def _spectrum(self) -> Array:
        """The kernel's transform, up to the last frequency above rounding."""
        if self._modes:
            spectrum = self._modes.cosine_sums(self.smooth, 0)
        else:
            spectrum = scipy.fft.rfft(on_circle(self.smooth, 0, self._period))
        alive = np.flatnonzero(np.abs(spectrum) > 1e-15 * np.abs(self.smooth).sum())
        return spectrum[: alive[-1] + 1 if len(alive) else 1]

    @lazy
    def rank(self) -> int | None:
        """The number of frequencies kept, where that is cheaper than the banded matrix."""
        if self._bandwidth <= 64 or self.lines * self.n * self._bandwidth < WORTH_FACTORISING:
            return None
        rank = len(self._spectrum) * (1 if self._modes else 2)
        return rank if rank < 0.7 * self._bandwidth else None

    @lazy
    def matrices(self) -> tuple[Array | None, Blocks]:
        """The factors ``reduce`` (if any) and ``expand``."""
        if self.rank is None:
            return None, self._banded()
        reduce, expand = self.low_rank
        if self.lines > LINES_PER_RANK * self.rank:  # on the box, fewer combinations will do
            basis, triangle = np.linalg.qr(expand)
            left, sizes, right = np.linalg.svd(triangle @ reduce, full_matrices=False)
            kept = sizes > 5e-16 * sizes[0]
            reduce, expand = right[kept], basis @ (left * sizes)[:, kept]
        runs = slabs(self.n, 512 * self.n)
        return reduce, Blocks(self.n, [(rows, [(slice(None), expand[rows])]) for rows in runs])

    @lazy
    def low_rank(self) -> tuple[Array, Array]:
        """The thin matrices to the low frequencies, and back."""
        if self._modes:
            waves = self._modes.synthesise(np.eye(len(self._spectrum), self._modes.count))
            return scale_ends(waves.copy(), 0.5, [1]), waves.T * self._spectrum
        margin, period = self.padding.margin(len(self.smooth) // 2), self._period
        k = np.arange(len(self._spectrum))
        roots = np.exp(2j * np.pi / period * np.arange(period))
        waves = roots[np.outer(np.arange(-margin, self.n + margin), k) % period]
        gain = self._spectrum * np.where(k == 0, 1 / period, 2 / period)
        expand = (waves[margin : margin + self.n] * gain).view(float)
        reduce = self.padding.gather(waves.view(float), 0, len(self.smooth) // 2)
        return reduce.T, expand

    def _banded(self) -> Blocks:
        n, reach = self.n, len(self.weights) // 2
        run = n if self._bandwidth == n else self._run
        offset = np.arange(run)[:, None] - np.arange(run + 2 * reach) + 2 * reach
        in_band = (offset >= 0) & (offset <= 2 * reach)
        toeplitz = np.where(in_band, self.weights.take(offset, mode="clip"), 0.0)
        plain = [start for start in range(0, n, run) if start > reach and start + run + reach < n]
        runs = []
        for start in sorted(set(range(0, n, run)) - set(plain)):
            rows = min(run, n - start)
            pieces = self._at_edge(toeplitz[:rows, : rows + 2 * reach], start)
            runs.append((slice(start, start + rows), pieces))
        return Blocks(n, runs, slice(plain[0], plain[-1] + run) if plain else None, toeplitz)

    def _at_edge(self, toeplitz: Array, start: int) -> list[Piece]:
        """Fold the columns that fall outside the box back into it."""
        n, reach = self.n, len(self.weights) // 2
        if self.padding.vanishes:
            columns = slice(max(start - reach, 0), min(start + len(toeplitz) + reach, n))
            first = columns.start - start + reach
            entries = toeplitz[:, first : first + columns.stop - columns.start]
            return [(columns, entries * scale_ends(np.ones(n), 0.5)[columns])]
        matrix = self.padding.matrix(reach)
        starts = matrix.indptr[start : start + toeplitz.shape[1] + 1]
        column, value = (x[starts[0] : starts[-1]] for x in (matrix.indices, matrix.data))
        copies = np.repeat(toeplitz.T, np.diff(starts), axis=0) * value[:, None]
        pieces = []
        for span in column_spans(column):
            hits = np.arange(span.start, span.stop) == column[:, None]
            pieces.append((span, copies.T @ hits))
        return pieces


@attrs.frozen(eq=False)
class ByAxes:
    """The sum ``Σ_t weights[t] ⊗_a factors[a][t]``. Axes that are alike share their factors."""

    weights: Array
    factors: tuple[list[AxisConvolution], ...]

    @classmethod
    def of(cls, stencil: Stencil, lattice: Lattice) -> "ByAxes":
        """Scale each factor of a stencil to ``Σ |w| = 1``."""
        sizes = np.array([np.abs(f).sum(axis=1) for f in stencil.factors]) + np.finfo(float).tiny
        sizes *= [np.where(f[:, f.shape[1] // 2] < 0, -1, 1) for f in stencil.factors]
        weights = sizes.prod(axis=0)
        units = [f / size[:, None] for f, size in zip(stencil.factors, sizes, strict=True)]
        factors: list[list[AxisConvolution]] = []
        for axis, (unit, padding) in enumerate(zip(units, lattice.axes, strict=True)):
            alike = [a for a in range(axis) if lattice.axes[a] is padding]
            if twins := [a for a in alike if _same(units[a], unit, weights)]:
                factors.append(factors[twins[0]])
            else:
                pairs = zip(padding.shorten(unit, 1), unit, strict=True)
                lines = math.prod(lattice.steps) // padding.steps
                factors.append([AxisConvolution(*pair, padding, lines) for pair in pairs])
        return cls(weights, tuple(factors))

    @property
    def terms(self) -> list[TensorTerm]:
        """The same sum, term by term."""
        terms = zip(self.weights, *self.factors, strict=True)
        return [TensorTerm(weight, tuple(factors)) for weight, *factors in terms]

    @property
    def cost(self) -> float:
        """The time per node, roughly, in nanoseconds."""
        total = 0.0
        for term in zip(*self.factors, strict=True):
            share = 1.0
            for f in term:
                if f.rank is not None:
                    total += share * (2 * f.rank * NANOSECONDS_PER_ENTRY + 1)
                    share *= f.rank / f.n
            banded = (f._bandwidth * NANOSECONDS_PER_ENTRY + 1 for f in term if f.rank is None)
            total += share * math.fsum(banded)
        return total

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        for weight, *term in zip(self.weights, *self.factors, strict=True):
            # Shrink first and grow last, so that the banded matrices work on the least data.
            x = _shrunk(term, u)
            *early, last = sorted(range(u.ndim), key=lambda a: (term[a].rank is not None, -a))
            for axis in early:
                x = term[axis].matrices[1].multiply(x, axis)
            term[last].matrices[1].multiply(x, last, out, factor * weight)

    @property
    def is_uniform(self) -> bool:
        """Whether there is one term, whose axes can be expanded in any order at the same cost."""
        return len(self.weights) == 1 == len({axis[0].rank is None for axis in self.factors})

    def by_rows(self, u: Array, factor: float) -> RowAction:
        """Expand a uniform sum along the first axis, and leave the other axes to each slab."""
        term = [axis[0] for axis in self.factors]
        x = term[0].matrices[1].multiply(_shrunk(term, u), 0)

        def add(slab: Array, rows: slice) -> None:
            y = term[1].matrices[1].multiply(x[rows], 1) if u.ndim == 3 else x[rows]
            term[-1].matrices[1].multiply(y, u.ndim - 1, slab, factor * self.weights[0])

        return add

    @property
    def is_low_rank(self) -> bool:
        """Whether every factor is stored as two thin matrices."""
        return all(f.rank is not None for axis in self.factors for f in axis)

    def add_transposed_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · Gᵀ u``, for factors of low rank."""
        for weight, *term in zip(self.weights, *self.factors, strict=True):
            x = u
            for axis, f in enumerate(term):
                x = along(f.low_rank[1].T, x, axis)
            x *= factor * weight
            for axis, f in enumerate(term):
                x = along(f.low_rank[0].T, x, axis)
            out += x


def _shrunk(term: Sequence[AxisConvolution], u: Array) -> Array:
    """Reduce `u` along each axis whose factor has a low rank."""
    first, *others = (f.matrices[0] for f in term)
    steps = [(axis, reduce) for axis, reduce in enumerate(others, 1) if reduce is not None]

    def shrink(rows: slice) -> Array:  # a slab at a time, which stays in the cache
        x = u[rows]
        for axis, reduce in reversed(steps):
            x = along(reduce, x, axis)
        return x

    x = np.concatenate(parallel_map(shrink, slabs(len(u), u.size))) if steps else u
    return x if first is None else along(first, x, 0)


def _same(a: Array, b: Array, weights: Array) -> bool:
    size = np.abs(weights)
    return a.shape == b.shape and bool(size @ np.abs(a - b).sum(axis=1) <= 5e-14 * size.sum())
