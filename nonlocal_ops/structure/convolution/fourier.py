"""Convolution by fast transforms."""

import math

import attrs
import numpy as np
import scipy.fft

from ..._base.arrays import (
    Array,
    RowAction,
    Waves,
    add_by_rows,
    add_scaled,
    on_axis,
    resized,
    scale_ends,
)
from ..._base.objects import Cached, lazy
from ..._base.threads import parallel_map, slabs, workers
from ...quadrature.lattice import Lattice
from ...quadrature.padded_axis import PaddedAxis
from ...quadrature.stencil import Stencil
from ...space.modes import Basis
from ..symbol import Symbol
from .low_pass import LowPass

# On a line this long, this many frequencies are found more quickly one by one than by an FFT.
LONG_LINE, FEW_FREQUENCIES = 2**16, 256


def circle_length(axis: PaddedAxis, reach: int) -> int:
    """Return a fast, even FFT length on which the convolution does not wrap around."""
    least = axis.n + reach + axis.margin(reach)
    return 2 * int(scipy.fft.next_fast_len((least + 1) // 2, real=True))


def significant(spectra: Array | Waves) -> int:
    """Return the number of columns up to the last in which a row is above its rounding error."""
    size = np.abs(spectra)
    alive = (size > 1e-15 * size.max(axis=1, keepdims=True)).any(axis=0)
    return int(np.flatnonzero(alive).max(initial=0)) + 1


def _widened(u: Array, lattice: Lattice, reach: tuple[int, ...]) -> Array:
    """Return `u` padded along every axis, as a new array."""
    for index, axis in enumerate(lattice.axes):
        u = axis.widen(u, index, reach[index])
    return u


def on_circle(weights: Array, axis: int, length: int) -> Array:
    """Lay centred weights on a circle, with offset 0 first."""
    reach = weights.shape[axis] // 2
    out = np.zeros(resized(weights.shape, axis, length), dtype=weights.dtype)
    out[on_axis(axis, slice(reach + 1))] = weights[on_axis(axis, slice(reach, None))]
    out[on_axis(axis, slice(length - reach, None))] += weights[on_axis(axis, slice(reach))]
    return out


@attrs.frozen(slots=False, eq=False)
class ByFFT(Cached):
    """Pad, multiply by the stencil's spectrum, and crop. It serves every stencil and padding."""

    stencil: Stencil
    lattice: Lattice

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return self.lattice.shape

    @property
    def _margins(self) -> list[int]:
        return list(map(PaddedAxis.margin, self.lattice.axes, self.stencil.reach))

    @lazy
    def lengths(self) -> list[int]:
        """The FFT length of each axis."""
        return list(map(circle_length, self.lattice.axes, self.stencil.reach))

    @property
    def cost(self) -> float:
        """The time per node, roughly, in nanoseconds."""
        size = math.prod(self.lengths)
        padding = 2 + (0 if self.lattice.vanishes else 3 * self.lattice.ndim)
        last = math.log2(self.lengths[-1])
        stages = last + self._passed / (self.lengths[-1] // 2 + 1) * (math.log2(size) - last)
        return (0.65 * stages + padding) * size / math.prod(self.shape)

    @lazy
    def _passed(self) -> int:
        """The number of frequencies on the last axis that the kernel does not annihilate."""
        if self.stencil.dense is not None or len(self.stencil.factors[0]) > 3:
            return self.lengths[-1] // 2 + 1
        if len(self.shape) == 1:
            return significant(self.spectrum[None])
        return significant(scipy.fft.rfft(self.stencil.factors[-1], self.lengths[-1]))

    @lazy
    def spectrum(self) -> Array:
        """The stencil's transform, on half of the last axis; of every axis if it is even."""
        return self._transformed.values()

    def significant_spectrum(self) -> Array:
        """Return the spectrum, without the frequencies at which separable terms all vanish."""
        if self._transformed.dense is not None:
            return self.spectrum
        sizes = [np.abs(f) for f in self._transformed.factors]
        alive = [(size > 1e-14 * size.max(axis=1, keepdims=True)).any(axis=0) for size in sizes]
        return self._transformed.mapped(lambda w, _, own: w[:, alive[own]]).values()

    @lazy
    def _transformed(self) -> Stencil:
        last, even = len(self.shape) - 1, self.stencil.is_even

        def transform(weights: Array, axis: int, grid_axis: int) -> Array:
            length, threads = self.lengths[grid_axis], workers(weights.size)
            if even:
                return np.asarray(scipy.fft.dct(weights, 1, length // 2 + 1, axis, workers=threads))
            whole = scipy.fft.fft(on_circle(weights, axis, length), axis=axis, workers=threads)
            keep = length // 2 + 1 if grid_axis == last else length
            return np.ascontiguousarray(whole[on_axis(axis, slice(keep))])

        def halve(weights: Array, axis: int, _: int) -> Array:
            return np.asarray(weights[on_axis(axis, slice(weights.shape[axis] // 2, None))])

        return (self.stencil.mapped(halve) if even else self.stencil).mapped(transform)

    def _gain(self, columns: slice) -> Array:
        """Return the spectrum on some columns of the last axis, and on the whole of the others."""
        gain = self.spectrum[..., columns]
        for axis in range(gain.ndim - 1 if self.stencil.is_even else 0):
            gain = np.concatenate([gain, gain[on_axis(axis, slice(-2, 0, -1))]], axis)
        return gain

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        x = u if self.lattice.vanishes else _widened(u, self.lattice, self.stencil.reach)
        crop = [slice(m, m + n) for m, n in zip(self._margins, self.shape, strict=True)]
        if u.ndim == 1 and u.size > LONG_LINE and self._passed <= FEW_FREQUENCIES:
            line = _widened(u, self.lattice, self.stencil.reach) if x is u else x
            waves = self._low_pass.forward(line) * (factor * self.spectrum[: self._passed])
            out += self._low_pass.inverse(waves, crop[0])
        else:
            self._multiply(out, x, factor, crop, conjugate=False)

    @lazy
    def _low_pass(self) -> LowPass:
        return LowPass(self.lengths[0], self._passed)

    def add_transposed_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · Gᵀ u``."""
        x = np.pad(u, [(m, m) for m in self._margins])
        wide = np.zeros(x.shape)
        self._multiply(wide, x, 1.0, [slice(n) for n in x.shape], conjugate=True)
        for axis, reach in enumerate(self.stencil.reach):
            wide = self.lattice.axes[axis].gather(wide, axis, reach)
        add_scaled(out, wide, factor)

    def _multiply(
        self, out: Array, x: Array, factor: float, crop: list[slice], *, conjugate: bool
    ) -> None:
        """Transform only lines that hold data, and only one cached slab of the full box at once."""
        *leading, length = self.lengths
        self.spectrum  # noqa: B018 - built here, and not by each thread
        halve_ends = self.lattice.vanishes and not conjugate  # zero padding, without a copy
        half = np.empty((*x.shape[:-1], self._passed), dtype=complex)
        keep = tuple(crop[:-1])

        def forward(rows: slice) -> None:
            lines = scale_ends(x[rows].copy(), 0.5, [x.ndim - 1]) if halve_ends else x[rows]
            half[rows] = scipy.fft.rfft(lines, length)[..., : self._passed]

        def filter_columns(columns: slice) -> None:
            block = half[..., columns]
            if halve_ends:
                scale_ends(block, 0.5, range(len(leading)))
            for axis, n in enumerate(leading):
                block = scipy.fft.fft(block, n, axis=axis)
            block *= self._gain(columns).conj() if conjugate else self._gain(columns)
            for axis in reversed(range(len(leading))):
                block = scipy.fft.ifft(block, axis=axis, overwrite_x=True)[
                    on_axis(axis, crop[axis])
                ]
            half[(*keep, columns)] = block

        def backward(rows: slice) -> None:
            out[rows] += factor * scipy.fft.irfft(half[keep][rows], length)[..., crop[-1]]

        def lines_of(y: Array) -> list[slice]:
            return slabs(len(y), y.size, 8) if leading else [slice(None)]

        parallel_map(forward, lines_of(x))
        parallel_map(filter_columns, slabs(self._passed, 2 * self._passed * math.prod(leading), 8))
        parallel_map(backward, lines_of(out))


@attrs.frozen(slots=False, eq=False)
class ByModes:
    """Multiply by the symbol, in the basis that diagonalises an even stencil with its padding."""

    basis: Basis
    symbol: Symbol

    @lazy
    def _passed(self) -> Symbol:
        """The symbol, on the modes of the last axis that the kernel does not annihilate."""
        *leading, last = self.symbol.factors
        if self.symbol.dense is not None:
            return self.symbol
        return Symbol((*leading, last[:, : significant(last)]))

    @property
    def cost(self) -> float:
        """The time per node, roughly, in nanoseconds."""
        return self.cost_in(self.basis, self._passed.shape[-1] / self.basis.shape[-1])

    @staticmethod
    def cost_in(basis: Basis, passed: float) -> float:
        """Return that time, if this share of the last axis's modes takes part in the rest."""
        total = 3.0
        for axis, modes in enumerate(reversed(basis.axes)):
            awkward = scipy.fft.next_fast_len(modes.n - 1) != modes.n - 1
            stages = math.log2(modes.n) * (0.8 if modes.wraps else 1.2) * (3 if awkward else 1)
            total += stages * (passed if axis else 1.0)
        return total

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        if u.ndim == 1:
            self.by_rows(u, factor)(out, slice(None))
        else:
            add_by_rows(out, self.by_rows(u, factor))

    def by_rows(self, u: Array, factor: float) -> RowAction:
        """Do all but the inverse transform along the last axis, and return that step."""
        *leading, last = self.basis.axes
        symbol, end = self._passed, len(leading)
        low = np.empty((*u.shape[:-1], symbol.shape[-1]))
        runs = slabs(len(u), u.size) if leading else [slice(None)]

        def forward(rows: slice) -> None:
            low[rows] = last.analyse(u[rows])[..., : low.shape[-1]]

        def multiply(rows: slice) -> None:
            coefficients[rows] *= symbol.rows(rows)

        def backward(slab: Array, rows: slice) -> None:
            slab += last.synthesise(factor * low[rows])

        parallel_map(forward, runs)
        coefficients = low[self.basis.span[:end]]
        for axis, modes in enumerate(leading):
            if modes.wraps:
                low[on_axis(axis, 0)] = 0.5 * (low[on_axis(axis, 0)] + low[on_axis(axis, -1)])
        for axis, modes in enumerate(leading):
            modes.forward(coefficients, axis)
        parallel_map(multiply, symbol.slabs())
        for axis, modes in enumerate(leading):
            modes.inverse(coefficients, axis)
        for axis, modes in enumerate(leading):
            if modes.wraps:
                low[on_axis(axis, -1)] = low[on_axis(axis, 0)]
            elif modes.span.start:
                scale_ends(low, 0.0, [axis])
        return backward
