"""A convolution as a smoothing operator: by its separable terms, or by its low frequencies."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._base.arrays import Array, Indices, Waves, sum_of_products
from ..._base.objects import lazy
from ...space.modes import Basis, Modes
from ...structure.coarsening import Coarsening
from ...structure.convolution.fourier import ByFFT
from ...structure.convolution.plan import FEW_TERMS, Convolution
from ...structure.tensor import Factor, TensorTerm
from .smoothing import (
    Floor,
    Projection,
    Smoothing,
    along_every_axis,
    last_above,
    tensor_operations,
)
from .subspace import Subspace

ROUNDING = 1e-15  # a gain below this share of the largest is the transform's rounding error
# Without separable terms, the other methods need a large FFT in each step, so more work pays here.
NO_RIVAL = 0.3


def smoothing_of(G: Convolution, *, transposed: bool = False) -> Smoothing:
    """Return the form in which the Woodbury correction takes a convolution, or its adjoint."""
    if G.rank <= FEW_TERMS and (G.rank <= 3 or G.method is not G.by_fft):
        return SeparableSmoothing(G.by_axes.terms, G.own_basis, transposed)
    return FourierSmoothing(G.by_fft, G.own_basis, transposed)


@attrs.frozen(slots=False, eq=False)
class SeparableSmoothing(Smoothing):
    """A short sum of tensor products of `AxisConvolution` factors."""

    terms: list[TensorTerm]
    own_basis: Basis | None
    transposed: bool

    def bandwidth(self, axis: int, modes: Modes, floor: Floor) -> float:
        """Return the largest bandwidth of the terms' factors on this axis."""

        def of_term(weight: float, factor: Any) -> float:
            gain, half_waves = factor.gain
            return last_above(abs(weight) * gain * (gain > ROUNDING), half_waves, floor)

        return max(of_term(weight, factors[axis]) for weight, factors in self.terms)

    def projected(self, spaces: tuple[Subspace, ...]) -> Projection:
        """Project each factor."""

        @functools.cache  # axes that are alike share their factors and their spaces
        def matrix(factor: Factor, space: Subspace) -> Array:
            return factor.between(space.lines).T if self.transposed else factor.between(space.lines)

        products = [list(map(matrix, factors, spaces)) for _, factors in self.terms]
        for (weight, _), matrices in zip(self.terms, products, strict=True):
            matrices[0] = weight * matrices[0]

        def apply(x: Array) -> Array:
            return functools.reduce(np.add, (along_every_axis(m, x) for m in products))

        diagonals = [np.array([m.diagonal() for m in axis]) for axis in zip(*products, strict=True)]
        return Projection(apply, lambda: sum_of_products(diagonals))

    def cost(self, sizes: Sequence[int]) -> float:
        """Return the operations of one tensor product for each term."""
        return len(self.terms) * tensor_operations(sizes)

    def coarsened(self, coarsening: Coarsening) -> Smoothing | None:
        """Coarsen the weights along the first axis."""
        terms = []
        for weight, (first, *others) in self.terms:
            if (coarse := first and first.coarsened(coarsening)) is None:
                return None
            terms.append(TensorTerm(weight, (coarse, *others)))
        return SeparableSmoothing(terms, None, self.transposed)

    def is_diagonal(self, basis: Basis) -> bool:
        """Tell whether `basis` continues as the padding does."""
        return basis == self.own_basis


@attrs.frozen(slots=False, eq=False)
class FourierSmoothing(Smoothing):
    """Any convolution, as its FFT form without the high frequencies."""

    fft: ByFFT
    own_basis: Basis | None
    transposed: bool

    def _half_waves(self, axis: int) -> Array:
        """Return the half waves across the box, for each frequency in the stored spectrum."""
        k, length = np.arange(self.fft.spectrum.shape[axis]), self.fft.lengths[axis]
        return np.asarray(np.minimum(k, length - k) * (2 * self.fft.lattice.steps[axis] / length))

    @lazy
    def _envelopes(self) -> list[Array]:
        gain = np.abs(self.fft.spectrum)
        axes = range(gain.ndim)
        envelopes = [gain.max(axis=tuple(a for a in axes if a != axis)) for axis in axes]
        return [e * (e > ROUNDING * e.max()) for e in envelopes]

    def bandwidth(self, axis: int, modes: Modes, floor: Floor) -> float:
        """Return the bandwidth of the largest gain over all the other axes' frequencies."""
        return last_above(self._envelopes[axis], self._half_waves(axis), floor)

    def _waves(self, axis: int, space: Subspace) -> tuple[Indices, NDArray[Any], NDArray[Any]]:
        """Return the frequencies that are kept, and the matrices to them and back."""
        padding, length = self.fft.lattice.axes[axis], self.fft.lengths[axis]
        reach, whole = self.fft.stencil.reach[axis], space.low == space.modes.count
        k = np.flatnonzero(self._half_waves(axis) <= (math.inf if whole else space.low))
        folded, negative = np.minimum(k, length - k), k > length // 2

        def transform(lines: Array) -> Waves:
            half = scipy.fft.rfft(lines, length)[:, folded]
            return np.ascontiguousarray(np.where(negative, half.conj(), half))

        to = transform(padding.widen(space.lines, 1, reach))
        back = to if padding.vanishes else transform(space.weighted)
        back = back * np.exp(-2j * np.pi / length * (k * padding.margin(reach) % length)) / length
        if self.fft.stencil.is_even or axis == len(self.fft.shape) - 1:
            back[:, (k > 0) & (2 * k < length)] *= 2  # each stands for its negative too
        if self.fft.stencil.is_even:  # a cosine and a sine have the same, real gain
            return np.repeat(k, 2), to.view(float).T, back.view(float)
        return k, to.T, back.conj()

    def projected(self, spaces: tuple[Subspace, ...]) -> Projection:
        """Go to the low frequencies, multiply by their gains, and come back."""
        lattice, reach = self.fft.lattice, self.fft.stencil.reach
        keys = [
            (lattice.axes[a], reach[a], s, self.fft.spectrum.shape[a]) for a, s in enumerate(spaces)
        ]
        waves = functools.cache(lambda axis: self._waves(axis, spaces[axis]))
        kept, to, back = zip(*(waves(keys.index(key)) for key in keys), strict=True)
        gain = self.fft.spectrum[np.ix_(*kept)]
        if self.transposed:
            to, back = tuple(m.T for m in back), tuple(m.T for m in to)

        def apply(x: Array) -> Array:
            return np.ascontiguousarray(along_every_axis(back, gain * along_every_axis(to, x)).real)

        squares = [b * t.T for b, t in zip(back, to, strict=True)]
        return Projection(apply, lambda: along_every_axis(squares, gain).real)

    def cost(self, sizes: Sequence[int]) -> float:
        """Return the operations on the way to the frequencies and back."""
        pairs = zip(sizes, self.fft.lengths, self.fft.shape, strict=True)
        waves = [size * length / n for size, length, n in pairs]
        steps = (math.prod(waves[: a + 1]) * math.prod(sizes[a:]) for a in range(len(sizes)))
        return (4.0 if self.fft.stencil.is_even else 12.0) * sum(steps) * NO_RIVAL

    def is_diagonal(self, basis: Basis) -> bool:
        """Tell whether `basis` continues as the padding does."""
        return basis == self.own_basis
