"""The convolutions with zero padding in a block, as one convolution whose weights are matrices."""

import math

import attrs
import numpy as np
import scipy.fft

from .._base.arrays import Array, Waves, on_axis, scale_ends, spread
from .._base.objects import lazy
from .._base.threads import parallel_map, slabs, workers
from .convolution.fourier import on_circle
from .convolution.plan import SYMBOL_ERROR, Convolution

Numbers = Array | Waves


@attrs.frozen(slots=False, eq=False)
class BlockConvolution:
    """The map ``A u = M u + T W u``, where W holds the trapezoid weights, relative to a cell.

    M is the matrix of `constants`. T sums the `terms`: each is a row, a column, a factor and a
    convolution.
    """

    constants: Array
    terms: list[tuple[int, int, float, Convolution]]

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · A u``. Each field is transformed once, for all the entries."""
        *leading, length = self._lengths
        spectra, axes = self._spectra, range(1, u.ndim - 1)
        half = np.empty((*u.shape[:-1], spectra.shape[-1]), dtype=complex)

        def forward(rows: slice) -> None:
            lines = scale_ends(u[:, rows].copy(), 0.5, [u.ndim - 1])
            half[:, rows] = scipy.fft.rfft(lines, length)

        def mix(columns: slice) -> None:
            waves = scipy.fft.fftn(scale_ends(half[..., columns], 0.5, axes), leading, axes)
            mixed = spectra[:, 0, ..., columns] * waves[0]
            for j in range(1, len(u)):
                mixed += spectra[:, j, ..., columns] * waves[j]
            mixed = scipy.fft.ifftn(mixed, axes=axes, overwrite_x=True)
            half[..., columns] = mixed[tuple(map(slice, u.shape[:-1]))]

        def backward(rows: slice) -> None:
            out[:, rows] += scipy.fft.irfft(factor * half[:, rows], length)[..., : u.shape[-1]]
            for (i, j), c in np.ndenumerate(factor * self.constants):
                if c:
                    out[i, rows] += c * u[j, rows]

        parallel_map(forward, slabs(u.shape[1], u.size, 8))
        parallel_map(mix, slabs(half.shape[-1], 2 * half.size, 8))
        parallel_map(backward, slabs(u.shape[1], u.size, 8))

    def lower_bound(self) -> float:
        """Return an α with ``⟨A u, u⟩ ≥ α ‖u‖²``.

        With ``v = W u`` that form is ``vᵀ (M + T) v + vᵀ (W⁻¹ - 1) M v``. And T is a corner of the
        convolution on a wider box across which waves change their sign. Those waves leave out the
        constant, which a nonlocal diffusion would annihilate.
        """
        symbol = self._transformed(0.5)
        symbol += self.constants.reshape(*self.constants.shape, *[1] * len(self._lengths))
        size = np.abs(self.constants).sum() + sum(
            abs(c) * G.compact.size for *_, c, G in self.terms
        )
        least = min(least_value(symbol), least_value(self.constants[..., None]))
        return least - SYMBOL_ERROR * float(size)

    @lazy
    def _lengths(self) -> list[int]:
        return list(np.max([G.by_fft.lengths for *_, G in self.terms], axis=0))

    @lazy
    def _spectra(self) -> Waves:
        return self._transformed(0.0)

    def _transformed(self, shift: float) -> Waves:
        """Return T's symbol at the angles ``2 π (k + shift) / length``; the last axis has half."""
        shape = [*self._lengths[:-1], self._lengths[-1] // 2 + 1]

        def transform(weights: Array, axis: int, own: int) -> Array:
            length, reach = self._lengths[own], weights.shape[axis] // 2
            turns = np.exp(-2j * math.pi * shift / length * np.arange(-reach, reach + 1))
            circle = on_circle(weights * spread(turns, axis, weights.ndim), axis, length)
            whole = scipy.fft.fft(circle, axis=axis, overwrite_x=True, workers=workers(circle.size))
            return np.asarray(whole[on_axis(axis, slice(shape[own]))])

        symbol = np.zeros((*self.constants.shape, *shape), dtype=complex)
        for i, j, c, G in self.terms:
            symbol[i, j] += (c * G.compact).mapped(transform).values()
        return symbol


def least_value(S: Numbers) -> float:
    """Return the least ``Re x* S x / |x|²`` for the matrices in the first two axes.

    Gershgorin's discs rule out most of them.
    """
    numbers = range(len(S))
    ceiling = min(S[i, i].real.min() for i in numbers)
    open_ = np.zeros(S.shape[2:], bool)
    for i in numbers:
        radius = sum(np.abs(S[i, j] + S[j, i].conj()) for j in numbers if j != i) / 2
        open_ |= S[i, i].real - radius <= ceiling
    H = np.moveaxis(S[:, :, open_], -1, 0)
    return float(np.linalg.eigvalsh(H + H.conj().swapaxes(1, 2)).min() / 2)
