"""Operators as matrices: dense form, SciPy forms and norm."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from .._base.arrays import Array, Map, noise, scale_ends
from .._base.linear import CHEAP_DENSE, lanczos, matrix_of, on_parts, require_dense
from .._base.threads import serial_blas
from ..space.domain import Domain
from ..structure.base import Structure

if TYPE_CHECKING:
    from .base import Operator


def to_dense(apply: Map, source: Domain, target: Domain) -> Array:
    """Return the matrix of an operator over all nodes."""
    rows, columns = math.prod(target.shape), math.prod(source.shape)
    require_dense(max(rows, columns), "to_dense()", "use as_linear_operator()")
    return matrix_of(lambda x: np.ravel(apply(x.reshape(source.shape))), rows, columns)


def as_linear_operator(operator: "Operator", source: Domain, target: Domain) -> LinearOperator:
    """Return an operator on flat vectors, with ``Aᵀ = W A* W⁻¹`` as its `rmatvec`."""
    adjoint, axes = functools.cache(operator.adjoint), range(len(source.shape))[-source.grid.ndim :]

    def transposed(y: Array) -> Array:
        image = adjoint().apply(scale_ends(y / target.grid.cell_volume, 2.0, axes))
        return scale_ends(np.array(image, dtype=float) * source.grid.cell_volume, 0.5, axes)

    def flat(function: Map, space: Domain) -> Map:
        def call(x: Array) -> Array:
            return np.ravel(function(np.array(x, dtype=float).reshape(space.shape)))

        return functools.partial(on_parts, call)

    shape = math.prod(target.shape), math.prod(source.shape)
    return LinearOperator(
        shape, flat(operator.apply, source), flat(transposed, target), dtype=float
    )


class OrthonormalForm(LinearOperator):  # type: ignore[misc]
    """A structure on its unknowns, each scaled by the square root of its quadrature weight."""

    def __init__(self, A: Structure) -> None:
        if not A.is_square:
            raise ValueError("orthonormal=True needs an operator that maps a grid to itself")
        super().__init__(float, (A.domain.size,) * 2)
        self._operator, self._domain = A, A.domain

    def pack(self, u: ArrayLike) -> Array:
        """Return the vector of a grid function; its values at fixed nodes are left out."""
        return np.asarray(self._domain.pack(self._domain.project(self._domain.check(u))))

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
def norm_bound(operator: "Operator", source: Domain, target: Domain) -> float:
    """Return an upper bound on the norm of an operator known only by its action."""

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
