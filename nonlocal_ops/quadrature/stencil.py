"""Quadrature weights of a convolution kernel, by offset."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, Waves, noise, on_axis, spread, sum_of_products
from .._base.objects import lazy

SEPARATION_TOLERANCE = 1e-13  # singular values below this share of the largest are dropped
MAX_TERMS = {1: 1, 2: 40, 3: 12}  # by dimension; with more separable terms an FFT is cheaper


@attrs.frozen(slots=False, eq=False)
class Stencil:
    """Weights ``w[j]`` for offsets ``-r_a ≤ j_a ≤ r_a``, stored with offset 0 in the middle.

    They are either `dense`, or the sum over t of the tensor products of ``factors[a][t]``.
    `definite` marks weights whose Fourier transform is known to be nonnegative.
    """

    factors: tuple[Array, ...] = ()
    dense: Array | None = None
    definite: bool = False
    known_even: bool = False

    @classmethod
    def of_values(cls, values: Array) -> "Stencil":
        """Return a stencil that is stored in full; in 1-D that is a single separable term."""
        return cls((values[None],)) if values.ndim == 1 else cls(dense=values)

    @classmethod
    def checked(cls, weights: object, ndim: int, name: str) -> "Stencil":
        """Return the stencil for a user's array of weights, or tuple of one line per axis."""
        if isinstance(weights, Stencil):
            return weights
        given = weights if isinstance(weights, tuple) else [weights]
        parts = [checks.real_array(w, name).copy() for w in given]
        shape = [n for part in parts for n in part.shape]
        if len(shape) != ndim or len(parts) not in (1, ndim) or not all(n % 2 for n in shape):
            raise ValueError(
                f"{name} has shape {tuple(shape)}; return an odd number of weights along each of "
                f"the {ndim} axes, with the offset 0 in the middle"
            )
        return cls.of_values(*parts) if len(parts) == 1 else cls(tuple(w[None] for w in parts))

    @lazy
    def reach(self) -> tuple[int, ...]:
        """The largest offset along each axis."""
        shape = [f.shape[1] for f in self.factors] if self.dense is None else self.dense.shape
        return tuple(n // 2 for n in shape)

    def values(self) -> Array:
        """Return all weights."""
        if len(self.factors) == 1 and len(self.factors[0]) == 1:
            return self.factors[0].flatten()
        return sum_of_products(self.factors) if self.dense is None else self.dense

    def total(self) -> float:
        """Return ``Σ w``."""
        return float(self.mapped(lambda w, axis, _: w.sum(axis, keepdims=True)).values().item())

    def multiple_of(self, other: "Stencil") -> float | None:
        """Return the c for which these weights are c times the other's, if there is one."""
        reach = np.maximum(self.reach, other.reach)

        def random_sum(stencil: Stencil, seed: int) -> float:
            def weigh(w: Array, axis: int, own: int) -> Array:
                factors = noise([2 * reach[own] + 1], 3 * seed + own)
                return np.asarray(widened(w, axis, reach[own]) * spread(factors, axis, w.ndim))

            return stencil.mapped(weigh).total()

        c = self.total() / (other.total() or 1.0)
        gap = max(abs(random_sum(self, seed) - c * random_sum(other, seed)) for seed in range(3))
        return c if gap <= 1e-14 * self.size else None

    @lazy
    def size(self) -> float:
        """An upper bound on ``Σ |w|``."""
        if self.dense is not None:
            return float((self.dense if self.is_nonnegative else np.abs(self.dense)).sum())
        return float(np.sum(math.prod(np.abs(f).sum(axis=1) for f in self.factors)))

    @lazy
    def is_nonnegative(self) -> bool:
        """Whether no weight is negative."""
        if self.dense is None and all(f.min() >= 0 for f in self.factors):
            return True
        return self._small_enough and bool(self.values().min() >= 0)

    @lazy
    def is_even(self) -> bool:
        """Whether the weights are unchanged by flipping any one axis."""
        if self.known_even or (
            self.dense is None and all(_symmetric(row, 0) for f in self.factors for row in f)
        ):
            return True
        if not self._small_enough:
            return False
        values = self.values()
        return all(_symmetric(values, axis) for axis in range(values.ndim))

    def is_unchanged_by_flipping(self, *axes: int) -> bool:
        """Tell whether the weights stay the same if these `axes` are flipped together."""
        return self.is_even or (self._small_enough and _symmetric(self.values(), axes))

    @property
    def _small_enough(self) -> bool:
        return self.dense is not None or math.prod(2 * r + 1 for r in self.reach) <= 2**24

    def mapped(self, line_map: Callable[[Array, int, int], Array]) -> "Stencil":
        """Apply a linear map along each axis: ``line_map(array, its axis, the grid's axis)``."""
        if self.dense is None:
            factors = tuple(line_map(f, 1, axis) for axis, f in enumerate(self.factors))
            return Stencil(factors, definite=self.definite)
        values = self.dense
        for axis in range(values.ndim):
            values = line_map(values, axis, axis)
        return Stencil(dense=values, definite=self.definite)

    def transform(self, angles: Sequence[ArrayLike]) -> Array | Waves:
        """Return ``Σ_j w_j exp(-i j·θ)``, for angles that broadcast against each other."""
        waves = [np.exp(-1j * np.asarray(theta)) for theta in angles]
        if self.dense is None:
            lines = (polyval(z, f.T) for z, f in zip(waves, self.factors, strict=True))
            values = np.asarray(sum(map(math.prod, zip(*lines, strict=True))))
        else:
            values = self.dense.reshape(*self.dense.shape, *[1] * np.broadcast(*waves).ndim)
            for z in waves:
                values = polyval(z, values, tensor=False)
        values = np.asarray(
            values * math.prod(z**-r for z, r in zip(waves, self.reach, strict=True))
        )
        return values.real if self.is_even else values

    def flipped(self) -> "Stencil":
        """Return the weights of ``K(-z)``."""
        return self.mapped(lambda w, axis, _: np.flip(w, axis))

    def absolute(self) -> "Stencil":
        """Return ``|w|``."""
        if self.is_nonnegative:
            return self
        if self.dense is None and len(self.factors[0]) == 1:
            return Stencil(tuple(np.abs(f) for f in self.factors))
        return Stencil.of_values(np.abs(self.values()))

    def __rmul__(self, factor: float) -> "Stencil":
        known = self.definite and factor >= 0, self.known_even
        if self.dense is None:
            return Stencil((factor * self.factors[0], *self.factors[1:]), None, *known)
        return Stencil((), factor * self.dense, *known)

    def __add__(self, other: "Stencil") -> "Stencil":
        reach = np.maximum(self.reach, other.reach)
        a, b = (s.mapped(lambda w, axis, g: widened(w, axis, reach[g])) for s in (self, other))
        if a.dense is None and b.dense is None and len(reach) > 1:
            total = Stencil(tuple(map(np.vstack, zip(a.factors, b.factors, strict=True))))
        else:
            total = Stencil.of_values(a.values() + b.values())
        return attrs.evolve(total, definite=a.definite and b.definite)

    @lazy
    def separated(self) -> "Stencil | None":
        """Even weights as a short sum of separable terms, found by SVD; `None` if there is none."""
        limit = MAX_TERMS[len(self.reach)]
        factors: Sequence[Array] | None
        if self.dense is not None:
            halves = separate(self.dense[tuple(slice(r, None) for r in self.reach)], limit)
            factors = halves and [mirrored(half, 1) for half in halves]
        elif len(self.factors) == 2 and len(self.factors[0]) > 3:
            factors = _recompress(*self.factors)
        else:
            factors = self.factors
        if factors is None or len(factors[0]) > limit:
            return None
        return Stencil(tuple(factors), definite=self.definite)


def sum_of_stencils(parts: Sequence[Stencil]) -> Stencil:
    """Return the sum. If only rounding errors are left, it is zero: those have no symmetry."""
    first, *others = parts
    if not others:
        return first
    rest = sum(others[1:], others[0])
    total = first + rest
    if abs(total.total()) <= 1e-14 * first.size:  # a cheap test, which few sums pass
        ratio = first.multiple_of(rest)
        if ratio is not None and abs(ratio + 1) <= 1e-14:
            return Stencil((np.zeros((1, 1)),) * len(first.reach), definite=True)
    return total


def widened(weights: Array, axis: int, reach: int) -> Array:
    """Pad centred weights with zeros, out to offset `reach`."""
    extra = reach - weights.shape[axis] // 2
    widths = [(extra, extra) if a == axis else (0, 0) for a in range(weights.ndim)]
    return np.pad(weights, widths) if extra else weights


def mirrored(half: Array, axis: int) -> Array:
    """Return even, centred weights from those at offsets 0, 1, 2, …."""
    return np.concatenate([half[on_axis(axis, slice(None, 0, -1))], half], axis)


def _symmetric(values: Array, axis: int | tuple[int, ...]) -> bool:
    flipped = values[::-1] if axis == 0 else np.flip(values, axis)
    if (values == flipped).all():
        return True
    return bool(np.abs(values - flipped).max() <= 1e-14 * np.abs(values).max())


def _rank(singular_values: Array, floor: float = 0.0) -> int:
    threshold = max(SEPARATION_TOLERANCE * singular_values[0], floor)
    return max(1, int((singular_values > threshold).sum()))


def _recompress(first: Array, second: Array) -> list[Array]:
    """Return the fewest combinations of the terms that give the same sum, by an SVD."""
    r1, r2 = (np.asarray(np.linalg.qr(_without_repeats(f).T, "r")) for f in (first, second))
    left, values, right = np.linalg.svd(r1 @ r2.T)
    k = _rank(values)
    return [
        right[:k] @ r2 @ first,
        (left[:, :k] / (values[:k] if values[0] else 1)).T @ r1 @ second,
    ]


def _without_repeats(lines: Array) -> Array:
    """Return half of each line if they are all even, scaled to keep their inner products."""
    if not np.array_equal(lines, lines[:, ::-1]):
        return lines
    half = math.sqrt(2) * lines[:, lines.shape[1] // 2 :]
    half[:, 0] /= math.sqrt(2)
    return half


def separate(values: Array, limit: int, floor: float = 0.0) -> list[Array] | None:
    """Split off the first axis by a randomised SVD, and recurse on the rest."""
    if values.ndim == 1:
        return [values[None]]
    matrix = values.reshape(len(values), -1)
    space = np.linalg.qr(matrix @ noise((matrix.shape[1], limit + 8)))[0]
    left, singular, right = np.linalg.svd(space.T @ matrix, full_matrices=False)
    k = _rank(singular, floor)
    if k > limit:
        return None
    terms = []
    for line, weight, rest in zip((space @ left).T[:k], singular, right, strict=False):
        inner = separate(
            weight * rest.reshape(values.shape[1:]), limit, SEPARATION_TOLERANCE * singular[0]
        )
        if inner is None:
            return None
        terms.append([np.tile(line, (len(inner[0]), 1)), *inner])
    return [np.vstack(parts) for parts in zip(*terms, strict=True)]
