"""Operators as sums of tensor products ``Σ_t w_t F_t0 ⊗ F_t1 ⊗ …``, with one factor per axis."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, along, scale_ends, spread
from ..quadrature.stencil import separate
from ..space.modes import Modes
from .coarsening import Coarsening

MOST_TERMS = 64  # past this, a sum of tensor products is no shorter than the operator itself
END_ZONE = 8  # nodes at each end of an axis in which a closure or an end correction may act


class Factor(ABC):
    """A matrix on one axis. One of low rank is stored as ``expand @ reduce``."""

    @property
    def reduce(self) -> Array | None:
        """The wide matrix that acts first, if there is one."""
        return None

    @abstractmethod
    def expand(self, x: Array, axis: int) -> Array:
        """Apply the rest of the matrix along `axis`."""

    def multiply(self, x: Array, axis: int) -> Array:
        """Apply the matrix along `axis`."""
        return self.expand(x if self.reduce is None else along(self.reduce, x, axis), axis)

    def between(self, lines: Array) -> Array:
        """Return the inner products ``⟨v_i, F v_j⟩`` for the functions in the rows of `lines`."""
        return np.asarray(lines @ scale_ends(self.multiply(lines, 1), 0.5, [1]).T)

    @property
    def adjoint(self) -> "Factor | None":
        """The adjoint in the trapezoid rule, if it is known."""
        return None

    def symbol(self, modes: Modes) -> Array | None:
        """Return the diagonal, if any, from which only the ends make the matrix differ."""
        return None

    def coarsened(self, coarsening: Coarsening) -> "Factor | None":
        """Return a matrix with nearly the same effect on smooth functions, on fewer nodes."""
        return None

    def flux_line(self, end: int) -> Array | None:
        """Return what a unit outward derivative at one end (0 or -1) adds, if anything."""
        return None


class TensorTerm(NamedTuple):
    """A weight, and one factor per axis, with `None` for the identity."""

    weight: float
    factors: tuple[Factor | None, ...]


@attrs.frozen(eq=False)
class AxisFactors:
    """``T_t = diag(g[t]) + U S[t] Uᵀ`` along one axis, with orthonormal columns in ``U``."""

    g: Array  # (terms, modes)
    u: Array  # (modes, rank)
    s: Array  # (terms, rank, rank)

    def times(self, weights: ArrayLike) -> "AxisFactors":
        """Scale the terms, by one number or by one each."""
        column = np.reshape(weights, (-1, 1))
        return AxisFactors(column * self.g, self.u, column[..., None] * self.s)

    def __add__(self, other: "AxisFactors") -> "AxisFactors":
        """Return the terms of both, in one basis."""
        u = self.u if self.u is other.u else np.linalg.qr(np.hstack([self.u, other.u]))[0]
        cores = [f.s if f.u is u else (turn := u.T @ f.u) @ f.s @ turn.T for f in (self, other)]
        return AxisFactors(np.vstack([self.g, other.g]), u, np.concatenate(cores))


@attrs.frozen(eq=False)
class Diagonal(Factor):
    """Multiplication by `values`."""

    values: Array

    def expand(self, x: Array, axis: int) -> Array:
        """Multiply along `axis`."""
        return np.asarray(x * spread(self.values, axis, x.ndim))

    @property
    def adjoint(self) -> Factor:
        """The factor itself."""
        return self

    def symbol(self, modes: Modes) -> Array | None:
        """Return the value in the middle, if all values away from the ends equal it."""
        middle = self.values[len(self.values) // 2]
        gaps = np.abs(self.values[END_ZONE:-END_ZONE] - middle)
        return np.full(modes.count, middle) if gaps.max(initial=0) <= 1e-12 * abs(middle) else None


@attrs.frozen(eq=False)
class Chain(Factor):
    """The matrix ``left @ right``."""

    left: Factor
    right: Factor

    @property
    def reduce(self) -> Array | None:
        """The right factor's."""
        return self.right.reduce

    def expand(self, x: Array, axis: int) -> Array:
        """Apply the rest of the right factor, and then the left one."""
        return self.left.multiply(self.right.expand(x, axis), axis)

    @property
    def adjoint(self) -> Factor | None:
        """The adjoints in reverse order."""
        left, right = self.right.adjoint, self.left.adjoint
        return Chain(left, right) if left and right else None

    def symbol(self, modes: Modes) -> Array | None:
        """Return the product of the symbols."""
        left, right = self.left.symbol(modes), self.right.symbol(modes)
        return None if left is None or right is None else left * right

    def flux_line(self, end: int) -> Array | None:
        """Pass the right factor's line through the left one."""
        line = self.right.flux_line(end)
        return None if line is None else self.left.multiply(line[None], 1)[0]


def product(left: Sequence[TensorTerm], right: Sequence[TensorTerm]) -> list[TensorTerm] | None:
    """Return the terms of a composition, unless they are too many."""
    if len(left) * len(right) > MOST_TERMS:
        return None
    return [
        TensorTerm(
            a.weight * b.weight,
            tuple(
                Chain(f, g) if f and g else f or g
                for f, g in zip(a.factors, b.factors, strict=True)
            ),
        )
        for a, b in itertools.product(left, right)
    ]


def of_coefficient(values: Array) -> list[TensorTerm] | None:
    """Return multiplication by a grid function, if that is a short sum of separable ones."""
    for limit in (2, 40):  # most coefficients have one or two terms, which a small sketch finds
        lines = separate(values, limit)
        if lines is not None and len(lines[0]) <= MOST_TERMS:
            sizes = np.array([np.abs(f).max(axis=1) for f in lines]) + np.finfo(float).tiny
            units = [f / size[:, None] for f, size in zip(lines, sizes, strict=True)]
            terms = zip(sizes.prod(axis=0), *units, strict=True)
            return [TensorTerm(weight, tuple(map(Diagonal, rest))) for weight, *rest in terms]
    return None
