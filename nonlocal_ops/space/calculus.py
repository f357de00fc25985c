"""Integrals, derivatives and values between the nodes, from the nodes of the domain alone.

Positions are in index units: the node with index i lies at i.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.ndimage
import scipy.sparse

from .._base.arrays import Array, Indices, Mask, along_sparse, on_axis, outer, scale_ends, spread

REACH = 3  # nodes on each side that a local fit reads: enough for a quadratic in a narrow corner
BATCH = 2_000  # fits made at once, which bounds their memory


def region_weights(inside: Mask, level: Array | None) -> Array:
    """Return the quadrature weights of a region, in cell volumes; they vanish outside it.

    An edge that the zero of `level` cuts at the share θ has θ of its length inside, where the
    trapezoid rule counts ½. Every axis sees the same sliver, so each adds its part ``n_a²`` of it,
    with ``n`` the unit normal. That gives second order.
    """
    lines = [scale_ends(np.ones(n), 0.5) for n in inside.shape]
    weights = outer(lines) * inside
    if level is None:
        return weights
    slopes = np.reshape(np.gradient(level), (level.ndim, *level.shape))
    for axis in range(level.ndim):
        across = outer([np.ones_like(w) if a == axis else w for a, w in enumerate(lines)])
        pair = on_axis(axis, slice(-1)), on_axis(axis, slice(1, None))
        for here, there in (pair, pair[::-1]):
            cut = inside[here] & ~inside[there]
            theta = level[here][cut] / (level[here][cut] - level[there][cut])
            normal = np.array([(1 - theta) * s[here][cut] + theta * s[there][cut] for s in slopes])
            normal /= np.maximum(np.abs(normal).max(axis=0), np.finfo(float).tiny)
            facing = normal[axis] ** 2 / np.maximum((normal**2).sum(axis=0), 1.0)
            weights[here][cut] += across[here][cut] * facing * (theta - 0.5)
    return weights


def lagrange(t: Array, n: int, count: int) -> tuple[Indices, list[Array]]:
    """Return the first of the `count` nodes around each position, and the weight of each node."""
    nodes = range(min(count, n))
    first = np.clip(np.floor(t).astype(np.intp) - (count // 2 - 1), 0, n - len(nodes))
    # Each weight is the product of the distances to all other nodes, over its value at its own.
    distances, one = [t - first - k for k in nodes], np.ones(np.shape(t))
    before = itertools.accumulate(distances[:-1], np.multiply, initial=one)
    after = list(itertools.accumulate(distances[:0:-1], np.multiply, initial=one))[::-1]
    own = (math.prod(j - k for k in nodes if k != j) for j in nodes)
    return first, [a * b / c for a, b, c in zip(before, after, own, strict=True)]


def resample(u: Array, positions: Sequence[Array], count: int) -> Array:
    """Return the same as `tensor_interpolate` at every combination of the axes' positions."""
    for axis in np.argsort([len(t) / n for t, n in zip(positions, u.shape, strict=True)]):
        first, weights = lagrange(positions[axis], u.shape[axis], count)
        columns = first[:, None] + np.arange(len(weights))
        rows = (
            np.transpose(weights).ravel(),
            columns.ravel(),
            np.arange(len(first) + 1) * len(weights),
        )
        u = along_sparse(scipy.sparse.csr_array(rows, (len(first), u.shape[axis])), u, int(axis))
    return u


def regridded(u: Array, shape: Sequence[int], count: int) -> Array:
    """Return `u`, interpolated with `count` nodes per axis, on its box with another `shape`."""
    return resample(
        u, [np.linspace(0, m - 1, n) for m, n in zip(u.shape, shape, strict=True)], count
    )


def tensor_interpolate(u: Array, positions: Sequence[Array], count: int) -> Array:
    """Evaluate the polynomial through `count` nodes per axis, at positions that broadcast."""
    rules = [lagrange(t, n, count) for t, n in zip(positions, u.shape, strict=True)]
    corners = np.ravel_multi_index([first for first, _ in rules], u.shape)
    flat, total = u.ravel(), np.zeros(corners.shape)
    for offsets in itertools.product(*(range(len(weights)) for _, weights in rules)):
        weight = math.prod(weights[j] for (_, weights), j in zip(rules, offsets, strict=True))
        total += weight * flat[np.ravel_multi_index(offsets, u.shape) :].take(corners)
    return total


def interpolant(u: Array, inside: Mask | None) -> Callable[[Sequence[Array]], Array]:
    """Return the function of positions that is cubic, or a local fit where that reads outside."""
    known = u if inside is None else np.where(inside, u, np.nan)

    def evaluate(positions: Sequence[Array]) -> Array:
        values = tensor_interpolate(known, positions, 4)
        if inside is not None and (near_edge := np.isnan(values)).any():
            points = np.stack([t[near_edge] for t in np.broadcast_arrays(*positions)], axis=1)
            anchors = nearest_inside(inside, points)
            change = _monomials(points - anchors) * _fit(u, inside, anchors)
            values[near_edge] = u[tuple(anchors.T)] + change.sum(axis=1)
        return values

    return evaluate


def join_ends(u: Array, axis: int) -> None:
    """Give the two ends of a periodic axis their mean, in place."""
    first, last = on_axis(axis, 0), on_axis(axis, -1)
    u[first] = u[last] = 0.5 * (u[first] + u[last])


def gradient(u: Array, inside: Mask | None, periodic: Sequence[bool]) -> list[Array]:
    """Return centred differences, or one-sided ones and local fits at the edge of the domain."""
    known = u if inside is None else np.where(inside, u, np.nan)
    slopes = [np.gradient(known, axis=axis, edge_order=2) for axis in range(u.ndim)]
    for axis in np.flatnonzero(periodic).tolist():
        across_seam = (u.take([1], axis) - u.take([-2], axis)) / 2
        slopes[axis][on_axis(axis, [0, -1])] = across_seam
    if inside is not None:
        near_edge = inside & np.isnan(sum(slopes))
        coefficients = _fit(u, inside, np.argwhere(near_edge))
        for axis, slope in enumerate(slopes):
            slope[near_edge], slope[~inside] = coefficients[:, axis], 0.0
    return slopes


def hat(shape: Sequence[int], position: Sequence[Array]) -> Array:
    """Return the weights with which linear interpolation at one position reads the nodes."""
    lines = (
        np.maximum(1 - np.abs(np.arange(n) - t), 0) for n, t in zip(shape, position, strict=True)
    )
    return functools.reduce(np.multiply, (spread(x, a, len(shape)) for a, x in enumerate(lines)))


def nearest_inside(inside: Mask, points: Array) -> Indices:
    """Return the node of the region that is nearest to each row of `points`."""
    nearest = np.empty(points.shape, np.intp)
    for rows in _batches(len(points)):
        nodes, usable = _patches(inside, np.rint(points[rows]).astype(np.intp))
        if not usable.any(axis=1).all():
            raise ValueError(
                "a point lies in a part of the region that is too thin to hold any node; "
                "use a finer grid"
            )
        distances = np.where(usable, ((nodes - points[rows, None]) ** 2).sum(axis=2), np.inf)
        nearest[rows] = nodes[np.arange(len(nodes)), distances.argmin(axis=1)]
    return nearest


def _batches(count: int) -> list[slice]:
    return [slice(start, start + BATCH) for start in range(0, count, BATCH)]


def _offsets(ndim: int) -> Indices:
    return np.array(list(itertools.product(range(-REACH, REACH + 1), repeat=ndim)))


def _patches(inside: Mask, centres: Indices) -> tuple[Indices, Mask]:
    """Return the nodes around each centre, and which of them belong to the region."""
    wanted = centres[:, None] + _offsets(inside.ndim)
    nodes = np.clip(wanted, 0, np.array(inside.shape) - 1)
    return nodes, inside[tuple(nodes.T)].T & (nodes == wanted).all(axis=2)


def _monomials(z: Array | Indices) -> Array:
    """Return the coordinates of each row of `z`, followed by their products in pairs."""
    i, j = np.triu_indices(z.shape[1])
    return np.hstack([z, z[:, i] * z[:, j]], dtype=float)


def _fit(u: Array, inside: Mask, anchors: Indices) -> Array:
    """Fit a quadratic through the value at each anchor, and return its `_monomials`' coefficients.

    It is a least-squares fit to the nodes that are connected to the anchor, so it does not reach
    across a slit. Nearer nodes weigh more.
    """
    ndim, offsets = u.ndim, _offsets(u.ndim)
    design, squares = _monomials(offsets), (offsets**2).sum(axis=1)
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    neighbours = np.pad(
        scipy.ndimage.generate_binary_structure(ndim, 1)[None], [(1, 1)] + [(0, 0)] * ndim
    )
    # Where too few nodes fix a quadratic, this penalty prefers a plane, and then a constant.
    penalty = np.diag(np.where(np.arange(design.shape[1]) < ndim, 1e-30, 1e-10))
    coefficients = np.empty((len(anchors), design.shape[1]))
    for rows in _batches(len(anchors)):
        nodes, usable = _patches(inside, anchors[rows])
        pieces = scipy.ndimage.label(usable.reshape(-1, *[2 * REACH + 1] * ndim), neighbours)[0]
        pieces = pieces.reshape(usable.shape)
        weights = (pieces == pieces[:, squares == 0]) / np.maximum(squares, 1) ** 3
        changes = u[tuple(nodes.T)].T - u[tuple(anchors[rows].T)][:, None]
        normal = (weights @ products).reshape(-1, *penalty.shape) + penalty
        moments = (weights * changes) @ design
        coefficients[rows] = np.linalg.solve(normal, moments[..., None])[..., 0]
    return coefficients
