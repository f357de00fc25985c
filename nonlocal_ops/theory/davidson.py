"""The eigenvalues of least real part, by the preconditioned block Davidson method.

SciPy's `lobpcg` is a relative of this method. It takes symmetric matrices only, and reports
through warnings, which a library cannot silence without changing the process's filters.
"""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._base.arrays import Array, Map
from .._base.linear import eigvals
from .._base.objects import lazy
from .._base.threads import parallel_map, runs
from ..inverse.preconditioner import preconditioner
from ..structure.restricted import Restricted
from .conditioning import Values

BASIS_VALUES = 2**24  # the search space may grow beyond its minimum until it holds this many
COLUMNS = 2**11  # of the search space at a time, which then fit in the cache
ADMIXTURE = 1e-2  # noise in each starting mode, without which a symmetry could hide an eigenvalue


class Davidson:
    """A search space for the `block` lowest eigenvalues, and the best pairs that it holds.

    Attributes
    ----------
    values : ndarray
        The Ritz values, by rising real part; one more than `block` if that completes a pair.
    residuals : ndarray
        For each of the `vectors`, the norm of the part of its image that leaves their span.
    """

    _Q: Array  # the Schur vectors, as combinations of the basis

    def __init__(
        self, apply: Map, symmetric: bool, near: Callable[[Array], Map], block: int, start: Array
    ) -> None:
        """Search a map of vectors; ``near(Ritz values)`` gives the preconditioner."""
        n = start.shape[1]
        self._apply, self._symmetric, self._near, self.block = apply, symmetric, near, block
        self._capacity = max(len(start), 4 * (block + 1), min(8 * block + 16, BASIS_VALUES // n))
        self._basis, self._images = np.empty((2, self._capacity, n))  # orthonormal rows, and A's
        self._defects = np.empty((block + 1, n))
        self._projection, self._size, self._previous = np.zeros((0, 0)), 0, np.zeros((0, 0))
        self._basis[: len(start)] = start
        self._extend(len(start))

    @classmethod
    def of(cls, A: Restricted, block: int, start: Array) -> "Davidson":
        """Return the search on an operator's packed unknowns."""
        return cls(A.on_vector, A.is_self_adjoint, _Preconditioner(A, block).near, block, start)

    @property
    def vectors(self) -> Array:
        """Orthonormal Schur vectors, as rows; for a self-adjoint operator, the eigenvectors."""
        return np.asarray(self._Q.T @ self._basis[: self._size])

    def step(self, goal: float | Array = 0.0) -> bool:
        """Add the preconditioned residuals above `goal`, and tell whether that added anything."""
        active = np.flatnonzero(self.residuals > goal)
        if self._size + len(active) > self._capacity:
            self._restart()
        self._previous, M = self._Q, self._near(self.values.real)
        for row, index in enumerate(active, self._size):
            self._basis[row] = M(self._defects[index])
        return self._extend(len(active))

    def _restart(self) -> None:
        """Keep the best vectors. Those of the last step add the speed of conjugate gradients."""
        best = self._schur(self._capacity // 2 - self.block)[2]
        last = np.pad(self._previous, [(0, self._size - len(self._previous)), (0, 0)])
        Q = np.linalg.qr(np.hstack([best, last]))[0]
        for rows in (self._basis, self._images):
            _combine(rows[: Q.shape[1]], (Q.T, rows))
        self._size, self._projection, self._Q = (
            Q.shape[1],
            Q.T @ self._projection @ Q,
            Q.T @ self._Q,
        )

    def _extend(self, count: int) -> bool:
        """Take in the `count` rows that follow the basis, and find the new Ritz pairs."""
        old, V, AV = self._size, self._basis, self._images
        size = self._size = old + _orthonormalise(V, old, count)
        if size == old:
            return False
        for row in range(old, size):
            AV[row] = self._apply(V[row])
        H = self._projection = np.pad(self._projection, (0, size - old))
        H[:, old:] = _products(V[:size], AV[old:size])
        H[old:, :old] = H[:old, old:].T if self._symmetric else _products(V[old:size], AV[:old])
        self.values, T, self._Q = self._schur(self.block)
        defects = self._defects[: len(T)]
        _combine(defects, (self._Q.T, AV), (-(self._Q @ T).T, V))
        self.residuals = np.sqrt([row @ row for row in defects])
        return True

    def _schur(self, count: int) -> tuple[Values, Array, Array]:
        """Return the lowest eigenvalues of the projection H, and T and Q with ``H Q = Q T``."""
        H = self._projection
        if self._symmetric:
            values, Q = np.linalg.eigh(H)
            return values[:count], np.diag(values[:count]), Q[:, :count]
        T, Q = scipy.linalg.schur(H)
        done = 0
        while done < min(count, len(H)):  # the diagonal of T holds the real parts
            lowest = done + int(np.diag(T)[done:].argmin())
            T, Q, _ = scipy.linalg.lapack.dtrexc(T, Q, lowest + 1, done + 1)
            done += 2 if done + 1 < len(H) and T[done + 1, done] else 1
        return np.sort(eigvals(T[:done, :done])), T[:done, :done], Q[:, :done]


def starting_vectors(A: Restricted, count: int, seed: int = 0, noise: float = ADMIXTURE) -> Array:
    """Return the `count` modes at which the symbol is least, with this share of smooth `noise`."""
    smooth = _Preconditioner(A, count).near(None)
    rows = modes(A, least_indices(A.best_modes[1].values(), count))
    rng = np.random.default_rng(seed)
    for row in rows:
        extra = smooth(smooth(rng.standard_normal(len(row))))
        row += noise / np.linalg.norm(extra) * extra
    return rows


def least_indices(values: Array, count: int) -> NDArray[np.intp]:
    """Return the flat indices of the `count` least values, least first."""
    chosen = np.sort(np.argpartition(values, min(count, values.size) - 1, axis=None)[:count])
    return chosen[np.argsort(values.flat[chosen], kind="stable")]


def modes(A: Restricted, indices: NDArray[np.intp]) -> Array:
    """Return the modes with these flat indices, as packed rows of norm 1."""
    basis, rows = A.best_modes[0], np.empty((len(indices), A.domain.size))
    for row, index in zip(rows, indices, strict=True):
        numbers = [int(i) for i in np.unravel_index(index, basis.shape)]
        row[:] = A.domain.pack(A.domain.enforce(basis.mode(numbers)))
        row /= np.linalg.norm(row) or 1.0
    return rows


def _orthonormalise(rows: Array, old: int, count: int) -> int:
    """Make `count` rows orthonormal to the `old` ones before them; return how many are left."""
    for _ in range(3):  # Gram-Schmidt, repeated while much cancels
        if not count:
            break
        overlaps, gram = np.split(_products(rows[: old + count], rows[old : old + count]), [old])
        scaling = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
        squares, mix = np.linalg.eigh((gram - overlaps.T @ overlaps) * scaling * scaling[:, None])
        new = squares > 1e-13
        mix, count = (mix[:, new] / np.sqrt(squares[new])).T * scaling, int(new.sum())
        _combine(rows[old : old + count], (np.hstack([-mix @ overlaps.T, mix]), rows))
        if squares[new].min(initial=1.0) > 1e-2:
            break
    return count


def _columns(rows: Array) -> list[slice]:
    return runs(rows.shape[1], rows.shape[1] // COLUMNS)


def _products(a: Array, b: Array) -> Array:
    """Return ``a bᵀ`` for long rows, in pieces that stay in the cache."""
    return np.asarray(sum(parallel_map(lambda part: a[:, part] @ b[:, part].T, _columns(a))))


def _combine(out: Array, *terms: tuple[Array, Array]) -> None:
    """Set `out` to the sum of each matrix times the first of its rows, which `out` may overlap."""

    def fill(part: slice) -> None:
        out[:, part] = sum(matrix @ rows[: matrix.shape[1], part] for matrix, rows in terms)

    parallel_map(fill, _columns(out))


@attrs.define(slots=False, eq=False)
class _Preconditioner:
    """The inverse of the symbol, shifted to lie some room below its least value."""

    A: Restricted
    count: int
    _room: float = 0.0
    _inverse: Map | None = None

    @lazy
    def _lowest(self) -> Array:
        values = self.A.best_modes[1].values()
        return np.asarray(values.flat[least_indices(values, max(self.count + 1, 9))])

    def near(self, values: Array | None) -> Map:
        """Return the map for the current Ritz values; the room covers the symbol's error."""
        least, domain = float(self._lowest[0]), self.A.domain
        room = max(float(np.ptp(self._lowest)), 1e3 * self.A.resolution) or 1.0
        if values is not None:
            room = max(room, float(np.ptp(values)), float(values[0]) - least)
            room += max(least - float(values[0]), 0.0)
        if self._inverse is None or not 0.7 < self._room / room < 2:
            self._room = room
            self._inverse = preconditioner(self.A, definite=True, shift=least - room)
        inverse = self._inverse
        return lambda x: domain.pack(inverse(domain.unpack(x)))
