"""Linear maps of plain vectors: their dense matrices, and Lanczos's iteration."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .arrays import Array, Map

MAX_DENSE = 10_000  # rows: the matrix then takes 800 MB
CHEAP_DENSE = 1_000  # rows up to which a dense decomposition takes under a second
SHORT_LINE = 250  # nodes up to which a dense matrix is quicker than setting up any transform


def require_dense(size: int, what: str, remedy: str) -> None:
    """Refuse a dense matrix of more than `MAX_DENSE` rows."""
    if size > MAX_DENSE:
        raise ValueError(
            f"{what} needs a dense matrix with {size:,} rows, past the limit of "
            f"{MAX_DENSE:,}; {remedy}"
        )


def matrix_of(multiply: Map, rows: int, columns: int) -> Array:
    """Return the matrix of a linear map of vectors, column by column."""
    matrix = np.empty((rows, columns), order="F")
    for j in range(columns):
        matrix[:, j] = multiply(np.eye(1, columns, j)[0])
    return matrix


def eigvals(matrix: NDArray[Any]) -> NDArray[Any]:
    """Return the eigenvalues, as real numbers if all are. NumPy does that only before 2.5."""
    values = np.linalg.eigvals(matrix)
    return values if np.iscomplexobj(matrix) or values.imag.any() else values.real


def eig(matrix: Array) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the eigenvalues and the eigenvectors, likewise."""
    values, vectors = np.linalg.eig(matrix)
    return (values, vectors) if values.imag.any() else (values.real, vectors.real)


def on_parts(function: Map, x: NDArray[Any]) -> NDArray[Any]:
    """Apply a real linear map to an array that may be complex."""
    return function(x.real) + 1j * function(x.imag) if np.iscomplexobj(x) else function(x)


def lanczos(
    multiply: Map, start: Array, steps: int, done: Callable[[Array], bool] | None = None
) -> Array:
    """Return the Ritz values of a symmetric map after a fixed number of steps, in O(N) memory.

    ARPACK would insist on converging, which takes thousands of steps at a clustered spectral edge.
    The steps end early once `done`, which is shown the Ritz values, says so.
    """
    previous, q, beta = np.zeros_like(start), start / np.linalg.norm(start), 0.0
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for _ in range(steps):
        w = multiply(q) - beta * previous
        diagonal.append(float(w @ q))
        w -= diagonal[-1] * q
        beta = float(np.linalg.norm(w))
        if beta <= 1e-13 * max(map(abs, diagonal)):
            break
        if done and done(scipy.linalg.eigvalsh_tridiagonal(diagonal, off_diagonal)):
            break
        off_diagonal.append(beta)
        previous, q = q, w / beta
    couplings = off_diagonal[: len(diagonal) - 1]
    return np.asarray(scipy.linalg.eigvalsh_tridiagonal(diagonal, couplings))
