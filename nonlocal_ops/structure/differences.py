"""Second differences in place: a centred stencil, closed at each end by its condition's ghosts."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.arrays import Array, Indices, RowAction, add_by_rows, on_axis, scale_ends, unbuffered
from .._base.objects import lazy
from .._base.threads import CACHE_BLOCK
from ..space.conditions import Ends, with_ghost_nodes
from ..space.modes import Modes

CENTRED = {2: (-2.0, 1.0), 4: (-30 / 12, 16 / 12, -1 / 12)}  # weights at distance 0, 1, 2
MODEL = 16  # an axis of this many nodes shows both closures, with plain rows between them
LONGEST_PROOF = 2**14  # on a longer axis, rounding would decide a Cholesky factorisation


@attrs.frozen(slots=False, eq=False)
class SecondDifference:
    """The derivative ``d²/dx²`` on `n` nodes that are `h` apart, or its transposed form."""

    n: int
    h: float
    ends: Ends
    order: int
    transposed: bool = False

    @property
    def stencil(self) -> Array:
        """The weights of a plain row."""
        return np.array([w / self.h**2 for w in CENTRED[self.order][:0:-1] + CENTRED[self.order]])

    @property
    def centre(self) -> float:
        """The weight of a node in its own plain row."""
        return CENTRED[self.order][0] / self.h**2

    @property
    def is_symmetric(self) -> bool:
        """Whether there are no one-sided rows."""
        return self.order == 2 or self.ends[0].wraps

    @lazy
    def adjoint(self) -> "SecondDifference":
        """The adjoint in the trapezoid rule."""
        return self if self.is_symmetric else attrs.evolve(self, transposed=not self.transposed)

    @lazy
    def model(self) -> tuple[Indices, Array]:
        """The nodes near the ends, and the matrix of an axis that consists of just those."""
        size = min(self.n, MODEL)
        nodes = np.arange(size)
        nodes[size // 2 :] += self.n - size
        extended = with_ghost_nodes(np.eye(size), 0, self.ends, self.h, self.order)
        matrix = np.asarray(sum(w * extended[j : j + size] for j, w in enumerate(self.stencil)))
        for row, end in zip((0, -1), self.ends, strict=True):
            matrix[row] *= not end.fixes_value
        weights = scale_ends(np.ones(size), 0.5)
        return nodes, matrix.T * weights / weights[:, None] if self.transposed else matrix

    @property
    def _depth(self) -> int:
        """The number of special rows at each end."""
        return min(1 if self.order == 2 else 6, (self.n + 1) // 2)

    def add_neighbours(self, slab: Array, u: Array, axis: int, rows: slice, factor: float) -> None:
        """Add the off-centre part of the plain rows to a slab, the `rows` of the first axis."""
        start, stop, first = self._depth, self.n - self._depth, 0
        if axis == 0:
            start, stop, first = max(start, rows.start), min(stop, rows.stop), rows.start
        else:
            u = u[rows]
        for j, weight in enumerate(CENTRED[self.order][1:] if start < stop else (), 1):
            pair = u[on_axis(axis, slice(start - j, stop - j))]
            pair = pair + u[on_axis(axis, slice(start + j, stop + j))]
            pair *= factor * weight / self.h**2
            slab[on_axis(axis, slice(start - first, stop - first))] += pair

    @lazy
    def _end_rows(self) -> list[tuple[int, list[tuple[int, float]]]]:
        low, high = (int(end.fixes_value) for end in self.ends)
        if self.order == 2 and low and high:
            return []
        nodes, matrix = self.model
        matrix = matrix - self.centre * np.eye(len(nodes))
        special = (nodes < self._depth) | (nodes >= self.n - self._depth)
        return [
            (nodes[i], [(nodes[j], matrix[i, j]) for j in np.flatnonzero(matrix[i])])
            for i in np.flatnonzero(special & (nodes >= low) & (nodes < self.n - high))
        ]

    def add_ends(self, out: Array, u: Array, axis: int, factor: float) -> None:
        """Add the special rows, less the centre weight."""
        for row, entries in self._end_rows:
            out[on_axis(axis, row)] += factor * sum(w * u[on_axis(axis, j)] for j, w in entries)

    def add_fixed(self, out: Array, values: Array, axis: int) -> None:
        """Add what the `values` at the fixed ends contribute to the rows beside them."""
        nodes, matrix = self.model
        for end in (end for end in (0, -1) if self.ends[end].fixes_value):
            for i in np.flatnonzero(matrix[:, end]):
                out[on_axis(axis, nodes[i])] += matrix[i, end] * values[on_axis(axis, end)]

    def flux_rows(self, end: int) -> list[tuple[int, float]]:
        """Return the rows that the outward derivative at an end (0 or -1) enters, with weights."""
        shares = self.ends[end].ghosts(self.h, self.order).flux_weights / self.h**2
        return [
            (-1 - k if end else k, np.dot(CENTRED[self.order][k + 1 :], shares[: len(shares) - k]))
            for k in range(len(shares))
        ]

    def add_flux(self, out: Array, flux: Array, axis: int, end: int) -> None:
        """Add what an outward derivative at one end contributes, through the ghosts."""
        for row, weight in self.flux_rows(end):
            out[on_axis(axis, row)] += weight * flux

    def add_exchange(self, out: Array, u: Array, alpha: Array, axis: int, end: int) -> None:
        """Add what the outward derivative ``-α u`` at one end contributes."""
        if not self.transposed:
            self.add_flux(out, -alpha * u[on_axis(axis, end)], axis, end)
            return
        for row, weight in self.flux_rows(end):  # an inner node's cell is twice the end node's
            share = 1 if row == end else 2
            out[on_axis(axis, end)] -= share * weight * alpha * u[on_axis(axis, row)]

    def least_with_exchange(self, alphas: Sequence[float]) -> float:
        """Bound ``-⟨D u, u⟩ / ‖u‖²`` from below at second order, given α at the two ends."""
        steps = self.n - 1
        if gain := -sum(min(alpha, 0.0) for alpha in alphas):
            return -gain * (gain + 1 / (steps * self.h))  # as u(0)² ≤ ‖u‖² / L + 2 ‖u‖ ‖u′‖
        # The first mode is cos(θ j - φ), and each end takes the phase with tan φ = α h / sin θ.
        rates = [math.inf if e.fixes_value else a for e, a in zip(self.ends, alphas, strict=True)]
        low, high = 0.0, math.pi / steps
        for _ in range(60):  # bisection, which unlike a faster method keeps a lower bound
            theta = (low + high) / 2
            phases = sum(math.atan2(rate * self.h, math.sin(theta)) for rate in rates)
            low, high = (theta, high) if theta * steps < phases else (low, theta)
        return (2 * math.sin(low / 2) / self.h) ** 2

    def matrix(self) -> Array:
        """Return the dense matrix."""
        out = np.zeros((self.n, self.n))
        out.flat[:: self.n + 1] = self.centre
        plain = np.arange(self._depth, self.n - self._depth)
        for j, weight in enumerate(CENTRED[self.order][1:], 1):
            out[plain, plain - j] = out[plain, plain + j] = weight / self.h**2
        for row, entries in self._end_rows:
            for j, weight in entries:
                out[row, j] += weight
        return out

    @lazy
    def bounds(self) -> tuple[float, float, float]:
        """Lower bounds on ``-⟨D u, u⟩ / ‖u‖²``, for all u and for u of mean zero, and ``‖D‖``."""
        modes = Modes.between(self.ends[0].parity, self.ends[1].parity, self.n)
        angles = modes.angles_of([0, min(1, modes.count - 1), modes.count - 1])
        mus = (4 * math.sin(theta / 2) ** 2 for theta in angles.tolist())
        least, second, top = (
            (mu if self.order == 2 else mu + mu**2 / 12) / self.h**2 for mu in mus
        )
        if self.is_symmetric:
            return least, second, top
        size, weights = np.abs(self.model[1]), scale_ends(np.ones(len(self.model[0])), 0.5)
        norm = np.sqrt(size.sum(axis=1).max() * (weights @ size / weights).max())  # Schur's test
        if all(end.fixes_value for end in self.ends) and self.n <= LONGEST_PROOF:
            for share in (0.99, 0.9, 0.5):
                if self._exceeds(share * least, modes.span):
                    return share * least, 0.0, norm
        return -norm, 0.0, norm

    def sparse(self) -> scipy.sparse.csr_array:
        """Return the sparse matrix of an axis that does not wrap."""
        (nodes, small), depth = self.model, self._depth
        plain = np.arange(depth, self.n - depth)[:, None]
        special = np.flatnonzero((nodes < depth) | (nodes >= self.n - depth))
        offsets = np.arange(self.order + 1) - self.order // 2
        blocks = [
            (self.stencil, plain, plain + offsets),
            (small[special], nodes[special, None], nodes),
        ]
        parts = [[x.ravel() for x in np.broadcast_arrays(*block)] for block in blocks]
        value, row, column = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((value, (row, column)), shape=(self.n, self.n))

    def _exceeds(self, bound: float, span: slice) -> bool:
        """Prove ``-⟨D u, u⟩ > bound ‖u‖²`` on interior nodes, by a Cholesky factorisation."""
        matrix = self.sparse()[span, span]
        count = min(5, matrix.shape[0])
        bands = [
            np.pad(-(matrix.diagonal(k) + matrix.diagonal(-k)) / 2, (k, 0)) for k in range(count)
        ]
        bands[0] -= bound
        try:
            scipy.linalg.cholesky_banded(bands[::-1])
        except np.linalg.LinAlgError:
            return False
        return True


def add_second_differences(
    axes: Sequence[SecondDifference], out: Array, u: Array, factor: float
) -> None:
    """Do ``out += factor · Σ_a D_a u``."""
    centre = factor * sum(d.centre for d in axes)

    def add(slab: Array, rows: slice) -> None:
        slab += centre * u[rows]
        for axis, d in enumerate(axes):
            d.add_neighbours(slab, u, axis, rows, factor)

    add_by_rows(out, add if u.ndim == 1 and u.size <= CACHE_BLOCK else unbuffered()(add))
    for axis, d in enumerate(axes):
        d.add_ends(out, u, axis, factor)


def interior_rows(axes: Sequence[SecondDifference], u: Array, factor: float) -> RowAction:
    """Return the action that adds ``Σ_a D_a u`` at second order, and nonsense on the boundary.

    It runs along the flat array, which is quicker than along slices.
    """
    flat, weights = u.ravel(), [1 / d.h**2 for d in axes]
    strides = [math.prod(u.shape[axis + 1 :]) for axis in range(u.ndim)]

    def add(slab: Array, rows: slice) -> None:
        first, last = max(rows.start, 1), min(rows.stop, len(u) - 1)
        start, stop = first * strides[0], last * strides[0]
        total = flat[start:stop] * (-2 * sum(weights) / weights[0])
        for stride, weight, following in zip(strides, weights, [*weights[1:], 0.0], strict=True):
            total += flat[start - stride : stop - stride]
            total += flat[start + stride : stop + stride]
            if weight != following:  # Horner's rule, so that equal spacings share one product
                total *= weight / following if following else factor * weight
        slab[first - rows.start : last - rows.start] += total.reshape(-1, *u.shape[1:])

    return add
