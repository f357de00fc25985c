"""A few eigenvalues and eigenfunctions, at either end of an operator's spectrum."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from numpy.typing import NDArray

from .._base import checks
from .._base.arrays import Array, noise, outer
from .._base.linear import CHEAP_DENSE, eig, eigvals, lanczos, on_parts, require_dense
from .._base.threads import serial_blas
from ..errors import ConvergenceError
from ..inverse.dense import FACTORISABLE
from ..structure.mode_matrices import ModeMatrices
from ..structure.restricted import Restricted
from .conditioning import Values, perturbed
from .davidson import Davidson, least_indices, modes, starting_vectors

TOLERANCE = 1e-9  # of a residual, as a share of the largest eigenvalue that is returned
SENSITIVE = 1e-6  # an eigenvalue that rounding moves by this share is reported as uncertain
PATIENCE = 150  # steps of Davidson's method for a digit; with a good symbol it takes about 2
MAX_RESTARTS = 5_000  # of ARPACK, whose own limit amounts to hours on a large grid
NEARLY_REAL = 0.05  # with a skew part below this share, real parts order the largest eigenvalues
GUARDS = 2  # further pairs that are iterated, so that a cluster at the k-th does not slow it
DAVIDSON_PRICE = 5  # products that one of its vectors costs, with its preconditioner and algebra
MAX_VALUES = 2**27  # in all the functions together; the iteration holds about ten times as many

Method = Callable[[Restricted, int, int, float], Array]
"""Given A, k, a seed and the products it may spend, returns rows that span k eigenvectors."""

Pairs = tuple[Values, Values]
"""Eigenvalues, and one row for each."""


@serial_blas
def eigenpairs(A: Restricted, k: int, which: str) -> Pairs:
    """Return what `Operator.eigenpairs` describes."""
    _check(A, k)
    if not isinstance(which, str) or which not in ("largest", "smallest"):
        raise ValueError(f"which must be 'largest' or 'smallest', got {which!r}")
    _require_room(A, k)
    values, vectors, others = _pairs(A, k, which)
    peaks = vectors[np.arange(k), np.abs(vectors).argmax(axis=1)]
    vectors = vectors * (np.abs(peaks) / peaks)[:, None]  # the sign is otherwise left to chance
    functions = np.array([on_parts(A.domain.unpack, x) for x in vectors])
    if failure := _doubt(A, values, vectors, others, which):
        raise ConvergenceError(failure, (values, functions))
    return values, functions


@serial_blas
def eigenvalues(A: Restricted, k: int) -> Values:
    """Return what `Operator.eigenvalues` describes."""
    _check(A, k)
    if A.diagonal.exact:
        mu = A.diagonal.values().ravel()
        return np.asarray(mu[_first(mu, k, "largest")])
    values, vectors, others = _pairs(A, k, "largest")
    if failure := _doubt(A, values, vectors, others, "largest"):
        checks.warn(failure)
    return values


def _check(A: Restricted, k: int) -> None:
    if not A.is_square:
        raise ValueError("eigenvalues need an operator that maps a grid to itself")
    if checks.integer(k, "k", least=1) > A.domain.size:
        raise ValueError(f"k must be at most the number of unknowns, {A.domain.size}; got {k}")


def _require_room(A: Restricted, k: int) -> None:
    if k * math.prod(A.domain.shape) > MAX_VALUES:
        raise ValueError(
            f"k={k} functions of {A.grid.size:,} nodes are past the limit of {MAX_VALUES:,} "
            "values; ask for fewer, or use a coarser grid"
        )


def _first(values: Values, k: int, which: str) -> NDArray[np.intp]:
    """Return the indices of the k wanted values, in their order."""
    return least_indices(-np.abs(values) if which == "largest" else values.real, k)


def _pairs(A: Restricted, k: int, which: str) -> tuple[*Pairs, Values]:
    """Return the pairs, with packed rows, and the values again with rounding falling differently.

    Only an operator that is not self-adjoint needs those: there a small residual can hide a large
    error.
    """
    n = A.domain.size
    if A.diagonal.exact:
        mu = A.diagonal.values().ravel()
        chosen = _first(mu, k, which)
        return mu[chosen], modes(A, chosen), mu[chosen]
    if n > CHEAP_DENSE and 4 * k <= n:
        values, vectors, converged = _by_iteration(A, k, which, 0)
        others = values
        if converged and not A.is_self_adjoint:
            others, _, converged = _by_iteration(A, k, which, 1)
        if converged or n > FACTORISABLE:
            return values, vectors, others
    require_dense(n, f"k={k}", "ask for fewer")
    values, vectors = _of_matrix(A, matrix := A.dense(), k, which)
    if A.is_self_adjoint:
        return values, vectors, values
    moved = eigvals(perturbed(matrix))
    return values, vectors, moved[_first(moved, k, which)]


def _by_iteration(A: Restricted, k: int, which: str, seed: int) -> tuple[*Pairs, bool]:
    """Return the pairs, and whether they converged before a dense solve became the better bet."""
    methods: list[Method] = [_smallest] if which == "smallest" else [_by_arnoldi]
    if A.modal and A.modal.exact:
        methods.insert(0, functools.partial(_by_modes, A.modal, which))
    elif which == "largest" and _is_stiff(A):
        methods.insert(0, _roughest)
    n = A.domain.size
    # A dense solve takes n products for the matrix, and n³ operations. Risk about half of that.
    products = (n / 2 + (n / 160) ** 3) / len(methods) if n <= FACTORISABLE else math.inf
    for method in methods:
        basis = method(A, k, seed, products)
        images = np.array([A.on_vector(x) for x in basis])
        values, rows = _of_matrix(A, basis @ images.T, k, which)
        vectors = rows @ basis
        worst = np.linalg.norm(rows @ images - values[:, None] * vectors, axis=1).max()
        if converged := bool(worst <= _allowed(A, values)):
            break
    return values, vectors, converged


def _of_matrix(A: Restricted, matrix: Array, k: int, which: str) -> Pairs:
    values, columns = (np.linalg.eigh if A.is_self_adjoint else eig)(matrix)
    chosen = _first(values, k, which)
    values, rows = values[chosen], columns.T[chosen]
    if np.abs(values.imag).max() > A.resolution:
        return values, rows
    # Rounding can split a repeated real eigenvalue into a complex pair with the same eigenspace.
    rows = np.where(values.imag[:, None] < 0, rows.imag, rows.real)
    return values.real, rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _allowed(A: Restricted, values: Values) -> float:
    """Return the largest residual that counts as converged."""
    return float(TOLERANCE * np.abs(values).max() + 8 * A.resolution)


def _doubt(
    A: Restricted, values: Values, vectors: Values, others: Values, which: str
) -> str | None:
    """Return the reason if a pair fails ``A v = μ v``, and warn of ill-conditioned eigenvalues."""
    pairs = zip(values, vectors, strict=True)
    worst = max(np.linalg.norm(on_parts(A.on_vector, x) - mu * x) for mu, x in pairs)
    if not worst <= _allowed(A, values):
        return (
            f"the {which} eigenvalues did not converge: ‖A v - μ v‖ is up to {worst:.2g} ‖v‖, and "
            f"should be below {_allowed(A, values):.2g} ‖v‖. They may lie in a dense cluster, as "
            f"the least of an integral operator do; up to {FACTORISABLE:,} unknowns, a dense "
            "matrix is used instead, so try a coarser grid"
        )
    moved = np.abs(values[:, None] - np.append(others, others.conj())).min(axis=1).max()
    if moved > SENSITIVE * np.abs(values).max() + 1e3 * A.resolution:
        checks.warn(
            "these eigenvalues are ill-conditioned, because the operator is far from normal: "
            f"rounding alone moves them by about {moved:.1g}, and their error can be larger. "
            "Each belongs to an operator within rounding of this one"
        )
    return None


def _by_modes(
    S: ModeMatrices, which: str, A: Restricted, k: int, seed: int, products: float
) -> Array:
    """Return orthonormal rows that span the wanted eigenvectors of a block's small matrices."""
    values, rows = eigvals(S.matrices), []
    for index in _first(values.ravel(), k, which):
        *mode, _ = np.unravel_index(index, values.shape)
        for unit in np.eye(len(S.values)):  # all fields, since the matrix may be defective
            for phase in (1, 1j) if np.iscomplexobj(S.values) else (1,):
                coefficients = np.zeros_like(S.values[0])
                coefficients[:, *mode] = phase * unit
                rows.append(A.domain.pack(S.restore(coefficients)))
    return np.asarray(scipy.linalg.orth(np.transpose(rows)).T)


def _smallest(A: Restricted, k: int, seed: int, products: float) -> Array:
    """Return orthonormal rows that span the eigenvectors of least real part."""
    if (packets := _wave_packets(A, k)) is not None:
        return packets
    search = Davidson.of(A, k + GUARDS, starting_vectors(A, 2 * (k + GUARDS), seed))
    history, spent = [], 0
    while True:
        count = k + int(search.values[:k].imag.sum() != 0)  # a complex pair stays whole
        history.append(float(np.linalg.norm(search.residuals[:count])))
        goal = 0.5 * _allowed(A, search.values[:k])
        stalled = min(history) > 0.1 * min(history[:-PATIENCE], default=math.inf)
        stalled |= DAVIDSON_PRICE * spent > products
        spent += int((search.residuals > goal / math.sqrt(count + 1)).sum())
        if history[-1] <= goal or stalled or not search.step(goal / math.sqrt(count + 1)):
            return search.vectors[:count]


def _wave_packets(A: Restricted, k: int) -> Array | None:
    """Return k quick oscillations, if they are eigenvectors at the proved end of the spectrum.

    A smooth kernel annihilates them to rounding. No iteration can resolve that cluster.
    """
    known, grid = A.facts, A.grid
    if known.order or A.block or not math.isfinite(known.lower):
        return None
    axes = [np.linspace(-7, 7, n) for n in grid.shape]
    packet = outer([(-1.0) ** np.arange(len(x)) * np.exp(-x * x) for x in axes])
    first = A.domain.pack(A.domain.enforce(packet))
    if np.linalg.norm(
        A.on_vector(first) - known.lower * first
    ) >= TOLERANCE * A.scale * np.linalg.norm(first):
        return None
    orders = range(math.ceil(k ** (1 / grid.ndim)))
    degrees = sorted(itertools.product(orders, repeat=grid.ndim), key=sum)[:k]
    shapes = (outer([x**d for x, d in zip(axes, ds, strict=True)]) for ds in degrees)
    columns = [A.domain.pack(A.domain.enforce(packet * shape)) for shape in shapes]
    return np.asarray(np.linalg.qr(np.transpose(columns))[0].T)


def _is_stiff(A: Restricted) -> bool:
    """Tell whether the largest eigenvalues are nearly real, and belong to the roughest modes."""
    sizes = np.abs(A.diagonal.values())
    roughest = float(sizes.flat[-1])
    return bool(roughest > 0.99 * sizes.max() > sizes.flat[0] and _skew(A) < NEARLY_REAL * roughest)


def _roughest(A: Restricted, k: int, seed: int, products: float) -> Array:
    """Return orthonormal rows that span the largest eigenvectors of a stiff operator.

    Their eigenvalues crowd together, and only a preconditioner parts them quickly.
    """
    B = A.times(-math.copysign(1.0, A.diagonal.values().flat[-1]))
    rows = _smallest(B, k if A.is_self_adjoint else k + GUARDS, seed, products)
    last = -rows[-1] @ B.on_vector(rows[-1])
    if B.facts.upper <= last or lanczos(B.on_vector, noise([B.domain.size]), 30)[-1] < last / 2:
        return rows  # no eigenvalue of the other sign is as large
    other_end = _smallest(B.times(-1.0), k, seed, products)
    return np.asarray(scipy.linalg.orth(np.vstack([rows, other_end]).T).T)


def _skew(A: Restricted) -> float:
    """Estimate the root mean square of the singular values of ``(A - A*) / 2``."""
    if A.is_self_adjoint:
        return 0.0
    probes = noise([5, A.domain.size])
    forms = probes @ np.array([A.on_vector(x) for x in probes]).T
    return float(np.linalg.norm(forms - forms.T) / 2 / math.sqrt(20 * A.domain.size))


def _by_arnoldi(A: Restricted, k: int, seed: int, products: float) -> Array:
    """Run ARPACK, and again off the space found so far: one run can miss repeated eigenvalues."""
    arpack = scipy.sparse.linalg.eigsh if A.is_self_adjoint else scipy.sparse.linalg.eigs
    n = A.domain.size
    sizes, found, calls = np.zeros(k), np.zeros((n, 0)), itertools.count()

    def deflated(x: Array) -> Array:
        if next(calls) > products:
            raise scipy.sparse.linalg.ArpackNoConvergence("it is slow", None, None)
        y = A.on_vector(x - found @ (found.T @ x))
        return np.asarray(y - found @ (found.T @ y))

    matrix = scipy.sparse.linalg.LinearOperator((n, n), deflated, dtype=float)
    for attempt in range(k + 1):
        start = noise([n], 2 * attempt + seed)
        try:
            if np.linalg.norm(deflated(start)) <= 1e-14 * sizes[-1]:
                break
            new, vectors = arpack(
                matrix,
                min(k, 4) if attempt else k,
                v0=start,
                tol=0.01 * TOLERANCE,
                maxiter=MAX_RESTARTS,
            )
        except scipy.sparse.linalg.ArpackNoConvergence:
            return noise([k, n]) / math.sqrt(n)  # which the check of the residuals will refuse
        missed = np.abs(new) > sizes[-k] + 1e-12 * sizes[-1]
        if not missed.any():
            break
        sizes = np.sort(np.append(sizes, np.abs(new[missed])))
        parts = [found, vectors.real[:, missed], vectors.imag[:, missed]]
        found = scipy.linalg.orth(np.hstack(parts), 1e-12)
    # An operator of low rank maps every further direction into the space found.
    further = noise([n, max(k - found.shape[1], 0)])
    return np.asarray(np.linalg.qr(np.hstack([found, further]))[0].T)
