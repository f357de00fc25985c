"""Operators as matrices: dense form, SciPy forms and norm."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from numpy.typing import ArrayLike, NDArray

from .._base.arrays import Array, Map, noise, scale_ends
from .._base.linear import CHEAP_DENSE, lanczos, matrix_of, on_parts, require_dense
from .._base.threads import serial_blas
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure.base import Structure


def to_dense(operator: Any) -> Array:
    """Return the matrix of an operator over all nodes."""
    rows, columns = operator.range_grid.size, operator.grid.size
    require_dense(max(rows, columns), "to_dense()", "use as_linear_operator()")
    shape = operator.grid.shape
    return matrix_of(lambda x: np.ravel(operator.apply(x.reshape(shape))), rows, columns)


def as_linear_operator(operator: Any) -> Any:
    """Return an operator on flat vectors, with ``Aᵀ = W A* W⁻¹`` as its `rmatvec`."""
    source, target = operator.grid, operator.range_grid
    adjoint = functools.cache(operator.adjoint)

    def transposed(y: Array) -> Array:
        image = np.array(adjoint().apply(scale_ends(y / target.cell_volume, 2.0)), dtype=float)
        return scale_ends(image * source.cell_volume, 0.5)

    def flat(function: Map, grid: Grid) -> Callable[[Any], Any]:
        def call(x: Any) -> Any:
            return np.ravel(function(np.array(x, dtype=float).reshape(grid.shape)))

        return functools.partial(on_parts, call)

    return scipy.sparse.linalg.LinearOperator(
        (target.size, source.size),
        flat(operator.apply, source),
        flat(transposed, target),
        dtype=float,
    )


class OrthonormalForm(scipy.sparse.linalg.LinearOperator):  # type: ignore[misc]
    """A structure on its unknowns, each scaled by the square root of its quadrature weight."""

    def __init__(self, A: Structure) -> None:
        if not A.is_square:
            raise ValueError("orthonormal=True needs an operator that maps a grid to itself")
        super().__init__(float, (A.domain.size,) * 2)
        self._operator, self._domain = A, A.domain

    def pack(self, u: ArrayLike) -> Array:
        """Return the vector of a grid function; its values at fixed nodes are left out."""
        return np.asarray(self._domain.pack(self._domain.project(self._domain.grid._check(u, "u"))))

    def unpack(self, vector: ArrayLike) -> NDArray[Any]:
        """Return the grid function of a real or complex vector."""
        x = np.asarray(vector)
        if x.shape not in (self.shape[:1], (self.shape[0], 1)):
            raise ValueError(f"vector must have shape {self.shape[:1]}, got {x.shape}")
        return on_parts(self._domain.unpack, x)

    def _matvec(self, x: NDArray[Any]) -> NDArray[Any]:
        return on_parts(lambda u: self._domain.pack(self._operator.multiply(u)), self.unpack(x))

    def _adjoint(self) -> "OrthonormalForm":
        return OrthonormalForm(self._operator.adjoint())


@serial_blas
def norm_bound(operator: Any) -> float:
    """Return an upper bound on the norm of an operator known only by its action."""
    source, target = Domain.of(operator.grid), Domain.of(operator.range_grid)

    def multiply(x: Array) -> Array:
        return target.pack(target.project(np.asarray(operator.apply(source.unpack(x)), float)))

    if max(source.size, target.size) <= CHEAP_DENSE:
        return float(np.linalg.norm(matrix_of(multiply, target.size, source.size), 2)) * (1 + 1e-12)
    adjoint = operator.adjoint()

    def normal(x: Array) -> Array:
        return source.pack(
            source.project(np.asarray(adjoint.apply(target.unpack(multiply(x))), float))
        )

    return 1.05 * math.sqrt(max(lanczos(normal, noise([source.size]), 56)[-1], 0.0))
