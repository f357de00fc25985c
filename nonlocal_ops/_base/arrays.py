"""Operations along one axis of an array."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .threads import CACHE_BLOCK, parallel_map, runs, slabs, workers

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Waves = NDArray[np.complex128]
Indices = NDArray[np.intp]
Number = TypeVar("Number", bound=np.generic)
Map = Callable[[Array], Array]
RowAction = Callable[[Array, slice], None]
"""Adds some rows of a result to a slab, when it is called with the slab and those rows."""

EPS = float(np.finfo(float).eps)
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples never fall in step with a grid or a wave
PRODUCT_BLOCK = 2**22  # multiply-adds that are worth a task of their own


def on_axis(axis: int, index: Any) -> tuple[Any, ...]:
    """Return the subscript that applies `index` to one axis."""
    return (*(slice(None),) * axis, index)


def spread(vector: NDArray[Number], axis: int, ndim: int) -> NDArray[Number]:
    """View `vector` so that it broadcasts along `axis`."""
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def outer(vectors: Sequence[Array]) -> Array:
    """Return the tensor product of `vectors`."""
    return functools.reduce(np.multiply.outer, vectors)


def sum_of_products(factors: Sequence[Array]) -> Array:
    """Return ``Σ_t factors[0][t] ⊗ factors[1][t] ⊗ …``."""
    if len(factors) == 3 and len(factors[0]) > 32:  # plane by plane, to bound the temporaries
        first, second, third = factors
        return np.array([(second.T * weights) @ third for weights in first.T])
    product = factors[0].T @ rowwise_outer(factors[1:], len(factors[0]))
    return product.reshape([f.shape[1] for f in factors])


def rowwise_outer(factors: Sequence[Array], terms: int) -> Array:
    """Return, as one row for each t, the flattened ``factors[0][t] ⊗ factors[1][t] ⊗ …``."""
    rest = np.ones((terms, 1))
    for factor in factors:
        rest = (rest[:, :, None] * factor[:, None, :]).reshape(terms, rest.shape[1] * len(factor.T))
    return rest


def resized(shape: Sequence[int], axis: int, length: int) -> tuple[int, ...]:
    """Return `shape` with another length on one axis."""
    return (*shape[:axis], length, *shape[axis + 1 :])


def around(x: Array, axis: int) -> Array:
    """Reshape `x` to three axes: those before `axis`, `axis`, and those after."""
    return x.reshape(math.prod(x.shape[:axis]), x.shape[axis], math.prod(x.shape[axis + 1 :]))


def multiply_middle(matrix: Array, x: Array, out: Array) -> None:
    """Set ``out[a, i, b] = Σ_j matrix[i, j] x[a, j, b]``."""
    if x.shape[2] == 1:
        np.matmul(x[:, :, 0], matrix.T, out=out[:, :, 0])
    else:
        np.matmul(matrix, x, out=out)


def along(matrix: Array, x: Array, axis: int, out: Array | None = None) -> Array:
    """Multiply every line of `x` along `axis` by a dense matrix, on all cores.

    `out`, if given, must be a C-ordered array, or a slice of one along `axis`.
    """
    if out is None:
        out = np.empty(resized(x.shape, axis, len(matrix)), np.result_type(matrix, x))
    source, target = around(x, axis), around(out, axis)
    pieces = x.size * len(matrix) // PRODUCT_BLOCK
    if pieces < 2 or workers() == 1:
        multiply_middle(matrix, source, target)
        return out
    cut = 0 if len(source) > 1 else 2
    parts = [on_axis(cut, run) for run in runs(source.shape[cut], min(pieces, 4 * workers()))]
    parallel_map(lambda part: multiply_middle(matrix, source[part], target[part]), parts)
    return out


def along_sparse(matrix: scipy.sparse.sparray, x: Array, axis: int) -> Array:
    """Multiply every line of `x` along `axis` by a sparse matrix."""
    lines = np.moveaxis(x, axis, 0)
    product = matrix @ lines.reshape(len(lines), -1)
    return np.ascontiguousarray(np.moveaxis(product.reshape(-1, *lines.shape[1:]), 0, axis))


@contextlib.contextmanager
def unbuffered() -> Iterator[None]:
    """Let this thread's arithmetic run along the rows of a slice, which NumPy would else copy."""
    before = np.setbufsize(64)
    try:
        yield
    finally:
        np.setbufsize(before)


def add_by_rows(out: Array, action: RowAction) -> None:
    """Let `action` add to `out` in slabs that fit in the cache, on all cores."""
    parallel_map(lambda rows: action(out[rows], rows), slabs(len(out), out.size))


def add_scaled(out: Array, x: Array, factor: float) -> None:
    """Do ``out += factor * x`` without a temporary of full size."""

    def update(rows: slice) -> None:
        out[rows] += factor * x[rows]

    if x.size <= CACHE_BLOCK:
        out += x if factor == 1 else factor * x
    else:
        parallel_map(update, slabs(len(x), x.size))


def same(x: Array, y: Array) -> bool:
    """Tell whether two arrays hold the same bits. On small ones ``==`` takes far longer."""
    return x.tobytes() == y.tobytes()


def is_plain(x: object, shape: tuple[int, ...]) -> TypeGuard[Array]:
    """Tell whether `x` is an ordinary float array of this shape, which needs no conversion."""
    return type(x) is np.ndarray and x.shape == shape and x.dtype == float


def all_finite(x: Array) -> bool:
    """Return ``np.isfinite(x).all()``, without the overhead of a reduction."""
    return b"\0" not in np.isfinite(x).tobytes()


def differences(x: Array, axis: int, lags: Sequence[int], factor: float) -> Array:
    """Apply ``x[i + lag] - x[i]`` along `axis` for each of the `lags`, and then the `factor`.

    It works on the flat array, since NumPy is three times slower on a slice of an inner axis.
    """
    x = np.ascontiguousarray(x, float)
    flat, stride, shape = x.ravel(), math.prod(x.shape[axis + 1 :]), list(x.shape)
    for lag in lags:
        flat = flat[lag * stride :] - flat[: -lag * stride]
        shape[axis] -= lag
    flat *= factor
    return np.ndarray(shape, float, flat, 0, x.strides)


def dot(x: Array, y: Array) -> float:
    """Return ``Σ x y``."""
    return float(np.vdot(x, y))


def scale_ends(x: Array, factor: float, axes: Sequence[int] | None = None) -> Array:
    """Scale the first and last entry along each of `axes` (default all), in place."""
    for axis in range(x.ndim) if axes is None else axes:
        x[on_axis(axis, slice(None, None, x.shape[axis] - 1))] *= factor
    return x


def copied(x: NDArray[np.generic]) -> Array:
    """Return a C-ordered float copy of `x`, made on all cores."""
    if x.size <= CACHE_BLOCK:
        return x.astype(float, order="C", subok=False)
    out = np.empty(x.shape)
    parallel_map(lambda rows: np.copyto(out[rows], x[rows]), slabs(len(x), x.size // 8))
    return out


def read_only(x: NDArray[Number]) -> NDArray[Number]:
    """Lock an array that the library owns, and return it."""
    x.flags.writeable = False
    return x


def noise(shape: Sequence[int], seed: int = 0) -> Array:
    """Return reproducible Gaussian noise."""
    return np.random.default_rng(seed).standard_normal(tuple(shape))
