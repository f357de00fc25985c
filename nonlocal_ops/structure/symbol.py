"""The eigenvalues of an operator in a basis of modes, kept as a sum of tensor products."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import EPS, Array, rowwise_outer, spread, sum_of_products
from .._base.objects import lazy
from .._base.threads import parallel_map, runs, slabs, workers
from ..space.modes import Basis

Formula = Callable[[tuple[Array, ...]], ArrayLike | None]
"""A function of the modes' angles, such as `Operator.symbol`."""

ADDITIVITY_SAMPLES = 17  # modes per axis; they determine the symbol of any stencil this wide


@attrs.frozen(slots=False, eq=False)
class Symbol:
    """The values ``s[k] = Σ_t Π_a factors[a][t, k_a] + scale · dense[k]``.

    The operator is ``diag(s)`` if `exact`, and otherwise only close to it.
    """

    factors: tuple[Array, ...]
    dense: Array | None = None
    exact: bool = False
    scale: float = 1.0

    @classmethod
    def constant(cls, value: float, shape: Sequence[int], *, exact: bool) -> "Symbol":
        """Return the symbol of a multiple of the identity."""
        return value * cls(tuple(np.ones((1, n)) for n in shape), exact=exact)

    @classmethod
    def sum_over_axes(cls, vectors: Sequence[Array], *, exact: bool) -> "Symbol":
        """Return ``s[k] = Σ_a vectors[a][k_a]``."""
        factors = tuple(np.ones((len(vectors), len(v))) for v in vectors)
        for axis, vector in enumerate(vectors):
            factors[axis][axis] = vector
        return cls(factors, exact=exact)

    @classmethod
    def of_formula(
        cls, formula: Formula, basis: Basis, name: str, *, exact: bool
    ) -> "Symbol | None":
        """Evaluate `Operator.symbol`: along each axis alone if it is a sum over the axes.

        Sines and cosines diagonalise only an operator whose symbol is real, and even in each angle.
        The real part of any other symbol is not exact.
        """
        ndim = len(basis.axes)

        def evaluate(numbers: Sequence[ArrayLike], signs: Sequence[int] = (1, 1, 1)) -> Any:
            pairs = enumerate(zip(basis.axes, numbers, signs, strict=False))
            angles = tuple(spread(s * m.angles_of(k), a, ndim) for a, (m, k, s) in pairs)
            if (values := formula(angles)) is None:
                return None
            if np.iscomplexobj(values):
                imaginary.append(np.abs(np.imag(values)).max() > EPS * np.abs(values).max())
            shape = tuple(theta.size for theta in angles)
            return checks.broadcast_result(np.real(values), shape, name)

        imaginary: list[bool] = []
        picks = [np.linspace(0, n - 1, min(n, ADDITIVITY_SAMPLES)).astype(int) for n in basis.shape]
        if (sample := evaluate(picks)) is None:
            return None
        exact = exact and not any(imaginary)
        if exact and ndim > 1 and any(sample.strides):
            # A formula that fails for negative angles was written for the modes alone.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                flips = [(-1, -1, -1), (-1, 1, 1), (1, -1, 1)]
                slack = 1e-12 * np.abs(sample).max()
                same = [np.abs(evaluate(picks, s) - sample).max() <= slack for s in flips[:ndim]]
                exact = all(same) or not same[0]
        if not any(sample.strides):
            return cls.constant(float(sample.flat[0]), basis.shape, exact=exact)
        lines = [
            evaluate([np.arange(n if a == axis else 1) for a, n in enumerate(basis.shape)]).ravel()
            for axis in range(ndim)
        ]
        lines[1:] = [line - line[0] for line in lines[1:]]
        parts = [
            spread(line[k], a, ndim) for a, (line, k) in enumerate(zip(lines, picks, strict=True))
        ]
        if (np.abs(sum(parts) - sample) <= 8 * EPS * sum(map(np.abs, parts))).all():
            return cls.sum_over_axes(lines, exact=exact)
        return cls.of_values(np.array(evaluate([np.arange(n) for n in basis.shape])), exact=exact)

    @classmethod
    def of_values(cls, values: Array, *, exact: bool = False) -> "Symbol":
        """Return a symbol that is stored in full."""
        return cls(tuple(np.zeros((0, n)) for n in values.shape), values, exact)

    @property
    def shape(self) -> tuple[int, ...]:
        """Number of modes along each axis."""
        return tuple(f.shape[1] for f in self.factors)

    @lazy
    def _trailing(self) -> Array:
        return rowwise_outer(self.factors[1:], len(self.factors[0]))

    def rows(self, rows: slice) -> Array:
        """Return ``s[rows]`` as a new array."""
        if self.dense is not None and not len(self.factors[0]):
            return self.scale * self.dense[rows]
        block = np.dot(self.factors[0][:, rows].T, self._trailing).reshape(-1, *self.shape[1:])
        if self.dense is not None:
            block += self.scale * self.dense[rows]
        return np.asarray(block)

    def slabs(self, run: slice = slice(None), least: int = 1) -> list[slice]:
        """Cut a run of rows into slabs that fit in the cache."""
        start, stop, _ = run.indices(self.shape[0])
        pieces = slabs(stop - start, (stop - start) * math.prod(self.shape[1:]), least)
        return [slice(start + piece.start, start + piece.stop) for piece in pieces]

    def shares(self) -> list[slice]:
        """Cut the rows into one run per core."""
        return runs(self.shape[0], workers(math.prod(self.shape)))

    def values(self) -> Array:
        """Return all of ``s`` as a new array."""
        out = np.empty(self.shape)
        parallel_map(lambda rows: np.copyto(out[rows], self.rows(rows)), self.slabs())
        return out

    def extent(self) -> tuple[float, float]:
        """Return the least and the greatest value."""
        if self.dense is None and len(self.factors[0]) == 1:
            ends = sum_of_products([np.array([[f.min(), f.max()]]) for f in self.factors])
        else:
            ends = np.array(parallel_map(lambda r: _ends(self.rows(r)), self.slabs()))
        return _ends(ends)

    def second_differences(self, basis: Basis) -> tuple[float, list[float]] | None:
        """Return c and the d_a if ``s = c + Σ_a d_a · 4 sin²(θ_a / 2)``, and else `None`."""
        if (lines := self.axis_lines) is None:
            return None
        constant, slopes = 0.0, []
        for line, modes in zip(lines, basis.axes, strict=True):
            mu = modes.eigenvalues
            slopes.append(float((line[-1] - line[0]) / ((mu[-1] - mu[0]) or 1.0)))
            rest = line - slopes[-1] * mu
            if (np.abs(rest - rest[0]) > 32 * EPS * (np.abs(line) + abs(slopes[-1]) * mu)).any():
                return None
            constant += float(rest[0])
        return constant, slopes

    @lazy
    def axis_lines(self) -> list[Array] | None:
        """One vector per axis with ``s[k] = Σ_a lines[a][k_a]``, if the symbol is such a sum."""
        varies = np.array([(f != f[:, :1]).any(axis=1) for f in self.factors])
        if self.dense is not None or (varies.sum(axis=0) > 1).any():
            return None
        lines = [np.zeros(n) for n in self.shape]
        for term, axis in enumerate(varies.argmax(axis=0)):
            others = math.prod(f[term, 0] for a, f in enumerate(self.factors) if a != axis)
            lines[axis] += others * self.factors[axis][term]
        return lines

    def holding(self, values: Array) -> "Symbol":
        """Return a symbol with these values, which is exact if this one is."""
        return Symbol.of_values(values, exact=self.exact)

    def magnitude(self) -> "Symbol":
        """Return the symbol with every term made positive: the scale on which terms cancel."""
        dense = None if self.dense is None else np.abs(self.scale * self.dense)
        return Symbol(tuple(np.abs(f) for f in self.factors), dense)

    def __rmul__(self, factor: float) -> "Symbol":
        if factor == 1:
            return self
        factors = (factor * self.factors[0], *self.factors[1:])
        return attrs.evolve(self, factors=factors, scale=factor * self.scale)

    def __add__(self, other: "Symbol") -> "Symbol":
        factors = tuple(np.vstack(pair) for pair in zip(self.factors, other.factors, strict=True))
        if len(factors) == 1:
            factors = (factors[0].sum(axis=0, keepdims=True),)
        if self.dense is None or other.dense is None:
            holder = other if self.dense is None else self
            dense, scale = holder.dense, holder.scale
        else:
            dense, scale = self.scale * self.dense + other.scale * other.dense, 1.0
        return Symbol(factors, dense, self.exact and other.exact, scale)

    def __matmul__(self, other: "Symbol") -> "Symbol":
        if (
            self.dense is None
            and other.dense is None
            and 1 in map(len, (self.factors[0], other.factors[0]))
        ):
            return Symbol(
                tuple(map(np.multiply, self.factors, other.factors)),
                exact=self.exact and other.exact,
            )
        return Symbol.of_values(self.values() * other.values(), exact=self.exact and other.exact)


def _ends(values: Array) -> tuple[float, float]:
    return float(values.min()), float(values.max())
