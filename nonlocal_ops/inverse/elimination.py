"""Direct solves with the matrix of a local operator."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._base.arrays import Array
from ..structure.bands import Bands, Offset, shifted
from .monitor import NotApplicable

Solve = Callable[[Array], Array]

# The most unknowns, by the number of axes, whose sparse factors stay below about a gigabyte.
FACTORISABLE = {2: 600_000, 3: 40_000}
TOO_SMALL_TO_MARCH = 4_000  # unknowns; one factorisation then beats a loop over the planes


def factorise(B: Bands) -> Solve:
    """Return the map ``r ↦ B⁻¹ r``. Raise `NotApplicable` if B is singular or too large."""
    size, axes = math.prod(B.shape), sum(n > 2 for n in B.shape)
    if max(B.shape) == size:
        return _banded(B)
    if size > TOO_SMALL_TO_MARCH:
        for axis, direction in itertools.product(range(len(B.shape)), (1, -1)):
            if _looks_back(turned := _turned(B, axis, direction)):
                return _marching(turned, axis, direction)
    if size > FACTORISABLE.get(axes, math.inf):
        raise NotApplicable
    # Where the diagonal can serve as the pivots, a symmetric ordering halves the fill.
    dominant = (3 * np.abs(B.diagonal) >= B.row_sums(absolute=True)).all()
    ordering, threshold = ("MMD_AT_PLUS_A", 1e-3) if dominant else ("COLAMD", 1.0)
    try:
        factors = scipy.sparse.linalg.splu(B.entries().tocsc(), ordering, threshold)
    except RuntimeError:
        raise NotApplicable from None
    return lambda r: factors.solve(r.ravel()).reshape(B.shape)


def _banded(B: Bands) -> Solve:
    """Factorise the matrix of a line. Taking nodes from both ends in turn unwinds a ring."""
    n, axis = max(B.shape), int(np.argmax(B.shape))
    lines = [(o[axis], np.broadcast_to(w, B.shape).ravel()) for o, w in B.weights.items()]
    ring = any(k and (w[-k:] if k > 0 else w[:-k]).any() for k, w in lines)
    nodes = np.arange(n)
    place = np.minimum(2 * nodes, 2 * (n - nodes) - 1) if ring else nodes
    width = B.reach[axis] * (1 + ring)
    packed = np.zeros((3 * width + 1, n), order="F")  # LAPACK's layout, with room for pivoting
    for k, w in lines:
        if ring:
            columns = np.roll(place, -k)
            packed[2 * width + place - columns, columns] += w
        else:
            packed[2 * width - k] += np.roll(w, k)
    lu, pivots, failed = scipy.linalg.lapack.dgbtrf(packed, width, width, overwrite_ab=True)
    if failed:
        raise NotApplicable

    def solve(r: Array) -> Array:
        x = np.empty(n)
        x[place if ring else ...] = r.ravel()
        x = scipy.linalg.lapack.dgbtrs(lu, width, width, x, pivots, overwrite_b=True)[0]
        return np.reshape(x[place] if ring else x, B.shape)

    return solve


def _turned(B: Bands, axis: int, direction: int) -> Bands:
    """Return the matrix with `axis` moved to the front, and reversed if `direction` is -1."""
    order = [axis, *(a for a in range(len(B.shape)) if a != axis)]
    weights = {
        (direction * o[axis], *(o[a] for a in order[1:])): w.transpose(order)[::direction]
        for o, w in B.weights.items()
    }
    return Bands(tuple(B.shape[a] for a in order), weights)


def _looks_back(B: Bands) -> bool:
    """Tell whether no plane needs a later one, except that the first may need the second."""
    return B.shape[0] > 2 and not any(
        (w[int(o[0] == 1 and len(w) > 1) :] if o[0] > 0 else w[: -o[0]]).any()
        for o, w in B.weights.items()
        if o[0]
    )


def _marching(B: Bands, axis: int, direction: int) -> Solve:
    """Solve plane after plane, in the direction in which a transport equation carries its data."""
    weights = {o: np.broadcast_to(w, (B.shape[0], *w.shape[1:])) for o, w in B.weights.items()}
    first_two = factorise(Bands((2, *B.shape[1:]), {o: w[:2] for o, w in weights.items()}))
    behind = {o: w for o, w in weights.items() if o[0] < 0}
    solves: list[Solve] = []
    previous: dict[Offset, Array] = {}
    for i in range(2, B.shape[0]):
        plane = {o[1:]: w[i] for o, w in weights.items() if not o[0]}
        same = solves and all(np.array_equal(w, previous[o]) for o, w in plane.items())
        solves.append(solves[-1] if same else factorise(Bands(B.shape[1:], plane)))
        previous = plane

    def solve(r: Array) -> Array:
        x = np.moveaxis(r, axis, 0)[::direction].copy()
        x[:2] = first_two(x[:2])
        for i, solve_plane in enumerate(solves, 2):
            for offset, w in behind.items():
                x[i] -= w[i] * shifted(x[i + offset[0]], offset[1:])
            x[i] = solve_plane(x[i])
        return np.moveaxis(x[::direction], 0, axis)

    return solve
