"""Sine, cosine and Fourier modes, orthonormal in the trapezoid rule, with fast transforms."""

import math
from collections.abc import Callable, Sequence
from types import EllipsisType

import attrs
import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .._base.arrays import (
    Array,
    Waves,
    around,
    on_axis,
    outer,
    resized,
    same,
    scale_ends,
    spread,
    unbuffered,
)
from .._base.objects import lazy
from .._base.threads import WORTH_THREADS, parallel_map, slabs, workers

ROOT2 = math.sqrt(2.0)
End = tuple[EllipsisType | int | slice, ...]

_KIND_OF_PARITIES = {
    (-1, -1): "sine",
    (1, 1): "cosine",
    (0, 0): "fourier",
    (-1, 1): "quarter sine",
    (1, -1): "quarter cosine",
}


@attrs.frozen
class Modes:
    """The eigenvectors of the second difference on one axis of `n` nodes, by rising frequency.

    Transforms work in place: the coefficients take the place of the nodes in `span`.
    """

    kind: str
    n: int

    @classmethod
    def between(cls, low: int, high: int, n: int) -> "Modes":
        """Return the modes that are even (1) or odd (-1) about each end, or periodic (0)."""
        return cls(_KIND_OF_PARITIES[low, high], n)

    @property
    def span(self) -> slice:
        """The nodes with independent values."""
        start = int(self.kind in ("sine", "quarter sine"))
        return slice(start, self.n - (self.kind in ("sine", "quarter cosine", "fourier")))

    @property
    def count(self) -> int:
        """Number of modes."""
        return int(self.span.stop - self.span.start)

    @property
    def wraps(self) -> bool:
        """Whether the modes are periodic."""
        return self.kind == "fourier"

    @property
    def holds_constants(self) -> bool:
        """Whether the first mode is constant."""
        return self.kind in ("cosine", "fourier")

    def half_waves(self, index: ArrayLike) -> Array:
        """Return the number of half waves across the axis, for the modes numbered `index`."""
        k: Array = np.asarray(index, dtype=float)
        if self.kind == "fourier":
            return k + k % 2
        return k + {"sine": 1.0, "cosine": 0.0}.get(self.kind, 0.5)

    def angles_of(self, index: ArrayLike) -> Array:
        """Return the phase θ by which the modes numbered `index` advance from node to node."""
        return self.half_waves(index) * (np.pi / (self.n - 1))

    @property
    def angles(self) -> Array:
        """The phase advance of every mode."""
        return self.angles_of(np.arange(self.count))

    @property
    def eigenvalues(self) -> Array:
        """The eigenvalues ``4 sin²(θ / 2)`` of the second difference ``(-1, 2, -1)``."""
        return np.asarray(4 * np.sin(self.angles / 2) ** 2)

    def forward(self, x: Array, axis: int, *, quick: bool = False) -> None:
        """Replace the values at the nodes of `span` by their coefficients.

        A `quick` transform has larger rounding errors in the highest modes, which a solve damps.
        """
        if quick and self._has_a_quick_transform(x):
            _by_lines(_sines_by_midpoints, x, axis)
        elif self.kind == "sine":
            _in_place("dst", 1, x, axis)
        elif self.kind == "cosine":
            _in_place("dct", 1, x, axis)
            scale_ends(x, 1 / ROOT2, [axis])
        elif self.kind == "fourier":
            _by_lines(_real_fourier, x, axis)
        else:
            _in_place("dst" if self.kind == "quarter sine" else "dct", 3, x, axis)

    def inverse(self, x: Array, axis: int, *, quick: bool = False) -> None:
        """Undo `forward`."""
        if quick and self._has_a_quick_transform(x):
            _by_lines(_inverse_sines_by_midpoints, x, axis)
        elif self.kind == "sine":
            _in_place("dst", 1, x, axis)
        elif self.kind == "cosine":
            _in_place("dct", 1, scale_ends(x, ROOT2, [axis]), axis)
        elif self.kind == "fourier":
            _by_lines(_inverse_real_fourier, x, axis)
        else:
            _in_place("dst" if self.kind == "quarter sine" else "dct", 2, x, axis)

    def _has_a_quick_transform(self, x: Array) -> bool:
        return self.kind == "sine" and x.size >= WORTH_THREADS and 16 < self.n < x.size // 4

    def analyse(self, lines: Array) -> Array:
        """Return the coefficients along the last axis of `lines`, which holds all `n` nodes."""
        x = lines[..., self.span].copy()
        if self.kind == "fourier":
            x[..., 0] = 0.5 * (lines[..., 0] + lines[..., -1])
        self.forward(x, x.ndim - 1)
        return x

    def synthesise(self, coefficients: Array) -> Array:
        """Undo `analyse`. The coefficients of the last modes may be left out, and are then zero."""
        lines = np.zeros((*coefficients.shape[:-1], self.n))
        lines[..., self.span][..., : coefficients.shape[-1]] = coefficients
        self.inverse(lines[..., self.span], lines.ndim - 1)
        if self.kind == "fourier":
            lines[..., -1] = lines[..., 0]
        return lines

    def cosine_sums(self, weights: Array, axis: int) -> Array:
        """Return ``Σ_j w_j cos(θ j)`` for each mode, from weights centred along `axis`."""
        per_half_wave = 2 if self.kind.startswith("quarter") else 1
        steps = per_half_wave * (self.n - 1)
        sums = _even_fold(weights, axis, steps)
        sums = scipy.fft.dct(sums, 1, axis=axis, overwrite_x=True, workers=workers(sums.size))
        if self.kind in ("sine", "cosine"):
            return np.asarray(sums[on_axis(axis, self.span)])
        return np.take(
            sums, (self.half_waves(range(self.count)) * per_half_wave).astype(np.intp), axis=axis
        )


@attrs.frozen(slots=False)
class Basis:
    """The tensor product of one set of modes per axis."""

    axes: tuple[Modes, ...]

    @classmethod
    def of_kind(cls, kind: str, shape: Sequence[int]) -> "Basis":
        """Return the basis with the same kind of mode on every axis."""
        return cls(tuple(Modes(kind, n) for n in shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """Shape of the coefficient array."""
        return tuple(modes.count for modes in self.axes)

    @property
    def span(self) -> tuple[slice, ...]:
        """Where the coefficients lie in a grid-shaped array."""
        return tuple(modes.span for modes in self.axes)

    def mode(self, index: int | Sequence[int]) -> Array:
        """Return one mode as a grid function, given its number along every axis or each."""
        numbers = np.broadcast_to(index, len(self.axes))
        pairs = zip(self.axes, numbers, strict=True)
        return outer([m.synthesise(np.eye(1, m.count, k % m.count))[0] for m, k in pairs])

    def forward(self, u: Array, *, quick: bool = False) -> Array:
        """Transform a grid-shaped array in place, and return the view of its coefficients."""
        coefficients = u[self.span]
        for axis, modes in enumerate(self.axes):
            modes.forward(coefficients, axis, quick=quick)
        return coefficients

    def inverse(self, u: Array, *, quick: bool = False) -> Array:
        """Undo `forward` in place, and return `u`."""
        for axis, modes in enumerate(self.axes):
            modes.inverse(u[self.span], axis, quick=quick)
        for axis, modes in enumerate(self.axes):
            if modes.kind == "fourier":
                u[on_axis(axis, -1)] = u[on_axis(axis, 0)]
        return u

    # Where every axis wraps, complex exponentials are the quicker form of the same modes.

    @lazy
    def wraps(self) -> bool:
        """Whether every axis is periodic."""
        return all(modes.wraps for modes in self.axes)

    def joins(self, u: Array) -> bool:
        """Tell whether `u` has the same values at both ends of each axis."""
        return all(same(u[first], u[last]) for first, last in self.seams)

    def to_waves(self, u: Array) -> Waves:
        """Return the real FFT of a periodic grid function, or of each one in a stack."""
        if (ndim := len(self.axes)) == 1:
            return np.asarray(scipy.fft.rfft(u[..., :-1], norm="ortho"))
        period, axes = u[self._period], range(-ndim, 0)
        return np.asarray(scipy.fft.rfftn(period, None, axes, "ortho", workers=workers(u.size)))

    def from_waves(self, waves: Waves, out: Array) -> Array:
        """Undo `to_waves`, into the array `out`."""
        period = out[self._period]
        if (ndim := len(self.axes)) == 1:
            period[...] = scipy.fft.irfft(waves, period.shape[-1], norm="ortho")
        else:
            shape, threads = period.shape[-ndim:], workers(out.size)
            period[...] = scipy.fft.irfftn(waves, shape, None, "ortho", workers=threads)
        for first, last in self.seams:
            out[last] = out[first]
        return out

    @lazy
    def _period(self) -> tuple[EllipsisType | slice, ...]:
        return (..., *(slice(-1),) * len(self.axes))

    @lazy
    def seams(self) -> list[tuple[End, End]]:
        """The subscripts of the two ends of each axis, in a grid function or a stack of them."""
        after = [(slice(None),) * count for count in range(len(self.axes))]
        return [((..., 0, *rest), (..., -1, *rest)) for rest in after]

    def on_waves(self, eigenvalues: Array) -> Array:
        """Rearrange one value for each mode, the same for a cosine and its sine, as `to_waves`."""
        *leading, last = self.shape
        frequencies = [np.minimum(np.arange(n), n - np.arange(n)) for n in leading]
        frequencies.append(np.arange(last // 2 + 1))
        return eigenvalues[np.ix_(*(np.maximum(2 * k - 1, 0) for k in frequencies))]


def _in_place(name: str, kind: int, x: Array, axis: int) -> None:
    # Unorthogonalised, these transforms halve the end nodes just as the trapezoid rule does.
    options = {"norm": "ortho", "orthogonalize": False, "workers": workers(x.size)}
    result = getattr(scipy.fft, name)(x, kind, axis=axis, overwrite_x=True, **options)
    if not np.may_share_memory(result, x):
        x[...] = result


def _by_lines(transform: Callable[[Array, int], None], x: Array, axis: int) -> None:
    """Run an in-place transform along `axis`, a cached slab at a time."""
    if x.ndim == 1:
        transform(x, axis)
        return
    across = int(axis == 0)
    parts = [on_axis(across, run) for run in slabs(x.shape[across], x.size)]
    parallel_map(lambda part: transform(x[part], axis), parts)


@unbuffered()
def _sines_by_midpoints(x: Array, axis: int) -> None:
    """Transform the sums of neighbouring values, which takes an FFT of half the length.

    They are ``2 cos(θ / 2)`` times each sine at the midpoints, where it is a sine of type II.
    """
    sums, ends = np.empty(resized(x.shape, axis, x.shape[axis] + 1)), on_axis(axis, [0, -1])
    low, high = on_axis(axis, slice(-1)), on_axis(axis, slice(1, None))
    np.add(x[low], x[high], out=sums[on_axis(axis, slice(1, -1))])
    sums[ends] = x[ends]
    waves = scipy.fft.dst(sums, 2, axis=axis, overwrite_x=True, workers=1)
    np.multiply(waves[low], spread(_midpoint_factors(x.shape[axis]), axis, x.ndim), out=x)


@unbuffered()
def _inverse_sines_by_midpoints(x: Array, axis: int) -> None:
    waves = np.empty(resized(x.shape, axis, x.shape[axis] + 1))
    low, high = on_axis(axis, slice(-1)), on_axis(axis, slice(1, None))
    np.multiply(x, spread(_midpoint_factors(x.shape[axis]), axis, x.ndim), out=waves[low])
    waves[on_axis(axis, -1)] = 0.0
    halves = scipy.fft.dst(waves, 3, axis=axis, overwrite_x=True, workers=1)
    np.add(halves[low], halves[high], out=x)


def _midpoint_factors(count: int) -> Array:
    cosines = np.sin(np.arange(count, 0, -1) * (np.pi / 2 / (count + 1)))  # accurate when small
    return np.asarray(1 / (math.sqrt(8 * (count + 1)) * cosines))


def _real_fourier(x: Array, axis: int) -> None:
    """Store the constant mode, then a cosine and a sine for each frequency."""
    n = x.shape[axis]
    spectrum = np.moveaxis(scipy.fft.rfft(x, axis=axis), axis, 0)
    x = np.moveaxis(x, axis, 0)
    np.multiply(spectrum.real[1:], math.sqrt(2 / n), out=x[1::2])
    np.multiply(spectrum.imag[1 : (n + 1) // 2], math.sqrt(2 / n), out=x[2::2])
    x[0] = spectrum.real[0] / math.sqrt(n)
    if n % 2 == 0:
        x[-1] /= ROOT2


def _inverse_real_fourier(x: Array, axis: int) -> None:
    n = x.shape[axis]
    spectrum = np.empty(resized(x.shape, axis, n // 2 + 1), dtype=complex)
    lines, target = np.moveaxis(x, axis, 0), np.moveaxis(spectrum, axis, 0)
    target[0], target[-1] = ROOT2 * lines[0], 0.0
    target.real[1:], target.imag[1 : (n + 1) // 2] = lines[1::2], lines[2::2]
    if n % 2 == 0:
        target[-1] *= ROOT2
    np.multiply(scipy.fft.irfft(spectrum, n, axis=axis, overwrite_x=True), math.sqrt(n / 2), out=x)


def _even_fold(weights: Array, axis: int, steps: int) -> Array:
    """Return the even part of centred weights, wrapped to period 2 `steps`, at 0 … `steps`."""
    reach = weights.shape[axis] // 2
    w = around(weights, axis)
    half = 0.5 * (w[:, reach:] + w[:, reach::-1])
    out = np.zeros((w.shape[0], steps + 1, w.shape[2]))
    for start in range(0, reach + 1, steps):
        run = half[:, start + 1 : start + steps + 1]
        target = out if start % (2 * steps) == 0 else out[:, ::-1]
        target[:, 1 : run.shape[1] + 1] += run
    scale_ends(out, 2.0, [1])  # the offsets j and -j meet at the ends
    out[:, 0] += half[:, 0]
    return out.reshape(resized(weights.shape, axis, steps + 1))
