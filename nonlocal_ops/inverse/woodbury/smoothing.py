"""Smoothing operators: how many modes they reach, and their matrices on a small space."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import NDArray

from ..._base.arrays import Array, along
from ...space.modes import Basis, Modes
from ...structure.coarsening import Coarsening
from .subspace import Subspace

Floor = Callable[[Array], Array]
"""Gives, for each number of half waves across an axis, the gain that is negligible there."""


class Projection(NamedTuple):
    """An operator on the coefficients of a small space, and an estimate of its diagonal."""

    apply: Callable[[Array], Array]
    diagonal: Callable[[], Array]  # not stored, since it would then be sent to a cluster


class Smoothing(ABC):
    """An operator whose results are smooth, and which sees only the smooth part of its argument."""

    @abstractmethod
    def bandwidth(self, axis: int, modes: Modes, floor: Floor) -> float:
        """Return the number of half waves along `axis` past which the gain is below `floor`."""

    @abstractmethod
    def projected(self, spaces: tuple[Subspace, ...]) -> Projection:
        """Return the Galerkin projection onto the tensor product of `spaces`."""

    @abstractmethod
    def cost(self, sizes: Sequence[int]) -> float:
        """Return the cost, in arithmetic operations, of the projection onto spaces this large."""

    def coarsened(self, coarsening: Coarsening) -> "Smoothing | None":
        """Return nearly the same operator, with fewer nodes along the first axis."""
        return None

    def is_diagonal(self, basis: Basis) -> bool:
        """Tell whether the operator has an exact symbol in `basis`."""
        return False


@attrs.frozen(eq=False)
class Combination(Smoothing):
    """The smoothing operator ``Σ c_i S_i``. The operator that it describes adds `shift` times I."""

    terms: tuple[tuple[float, Smoothing], ...]
    shift: float = 0.0

    def __add__(self, other: "Combination") -> "Combination":
        return Combination(self.terms + other.terms, self.shift + other.shift)

    def __rmul__(self, factor: float) -> "Combination":
        return Combination(tuple((factor * c, s) for c, s in self.terms), factor * self.shift)

    def bandwidth(self, axis: int, modes: Modes, floor: Floor) -> float:
        """Return the largest of the terms' bandwidths."""

        def of_term(c: float, term: Smoothing) -> float:
            return term.bandwidth(axis, modes, lambda m: floor(m) / max(abs(c), 1e-200))

        return max((of_term(c, term) for c, term in self.terms if c), default=0.0)

    def projected(self, spaces: tuple[Subspace, ...]) -> Projection:
        """Return the combination of the terms' projections."""
        parts = [(c, term.projected(spaces)) for c, term in self.terms]

        def apply(x: Array) -> Array:
            return functools.reduce(np.add, [c * part.apply(x) for c, part in parts] or [0 * x])

        return Projection(apply, lambda: np.asarray(sum(c * part.diagonal() for c, part in parts)))

    def cost(self, sizes: Sequence[int]) -> float:
        """Return the sum over the terms."""
        return sum(term.cost(sizes) for _, term in self.terms)

    def coarsened(self, coarsening: Coarsening) -> "Combination | None":
        """Coarsen every term."""
        terms = tuple((c, coarse) for c, s in self.terms if (coarse := s.coarsened(coarsening)))
        return Combination(terms, self.shift) if len(terms) == len(self.terms) else None

    def is_diagonal(self, basis: Basis) -> bool:
        """Tell whether every term is."""
        return all(term.is_diagonal(basis) for _, term in self.terms)


def tensor_operations(sizes: Sequence[int]) -> float:
    """Return the arithmetic operations for one tensor product of dense matrices."""
    return 2.0 * sum(sizes) * math.prod(sizes)


def along_every_axis(matrices: Sequence[NDArray[Any]], x: Array) -> Array:
    """Apply the tensor product of `matrices`."""
    for axis, matrix in enumerate(matrices):
        x = along(matrix, x, axis)
    return x


def last_above(gain: Array, half_waves: Array, floor: Floor) -> float:
    """Return the most half waves at which `gain` is not negligible."""
    return float(half_waves[gain > floor(half_waves)].max(initial=0.0))
