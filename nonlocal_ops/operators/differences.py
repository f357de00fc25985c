"""The second difference along one axis: a centred stencil, closed at each end by its condition."""

import functools

import attrs
import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.arrays import Array, Indices, on_axis, scale_ends
from .._base.objects import lazy

CENTRED = {2: (-2.0, 1.0), 4: (-30 / 12, 16 / 12, -1 / 12)}  # weights at distance 0, 1, 2
MODEL = 16  # an axis of this many nodes shows both closures, with plain rows between them


def closure(kind: str, order: int) -> tuple[Array, Array]:
    """Return the first rows of the matrix at a low end, and their weights for the flux.

    Each row differentiates the polynomial of degree ``order + 1`` that fits the nearest values
    and, at a Neumann end, the slope. At second order the slope gives the usual mirror node.
    """
    if order == 2:
        return (np.array([[-2.0, 2.0]]), np.array([2.0]))
    powers = np.arange(6)
    fit = np.arange(6.0)[:, None] ** powers
    if kind == "neumann":
        fit[5] = -1.0 * (powers == 1)  # the outward slope takes the place of the last value
    curvature = powers * (powers - 1) * np.arange(2.0)[:, None] ** np.maximum(powers - 2, 0)
    rows = curvature @ np.linalg.inv(fit)
    return (rows[:, :5], rows[:, 5]) if kind == "neumann" else (rows, np.zeros(2))


@functools.cache
def model_matrix(n: int, kinds: tuple[str, str], order: int, adjoint: bool) -> Array:
    """Return the matrix for unit spacing on a short axis. Rows of fixed nodes are zero."""
    matrix, nodes = np.zeros((n, n)), np.arange(n)
    periodic = kinds[0] == "periodic"
    for shift in range(-order // 2, order // 2 + 1):
        columns = (nodes + shift) % (n - 1 if periodic else n)
        np.add.at(matrix, (nodes, columns), CENTRED[order][abs(shift)])
    if periodic:
        return matrix
    for kind, end in zip(kinds, (matrix, matrix[::-1, ::-1]), strict=True):
        rows, _ = closure(kind, order)
        end[: len(rows)] = np.pad(rows, [(0, 0), (0, n - rows.shape[1])])
        if kind == "dirichlet":
            end[0] = 0.0
    weights = scale_ends(np.ones(n), 0.5)
    return matrix.T * weights / weights[:, None] if adjoint else matrix


@attrs.frozen(slots=False, eq=False)
class SecondDifference:
    """``d²/dx²`` on `n` nodes, `h` apart."""

    n: int
    h: float
    kinds: tuple[str, str]
    order: int
    adjoint: bool = False

    @property
    def centre(self) -> float:
        """The weight of a node in its own plain row."""
        return CENTRED[self.order][0] / self.h**2

    @lazy
    def model(self) -> tuple[Indices, Array]:
        """The nodes near the ends, and the matrix of an axis that consists of just those."""
        size = min(self.n, MODEL)
        nodes = np.arange(size)
        nodes[size // 2 :] += self.n - size
        return nodes, model_matrix(size, self.kinds, self.order, self.adjoint) / self.h**2

    @property
    def _depth(self) -> int:
        """The number of special rows at each end."""
        return min(1 if self.order == 2 else 6, (self.n + 1) // 2)

    def add_neighbours(self, out: Array, u: Array, axis: int, rows: slice, factor: float) -> None:
        """Add the off-centre part of the plain rows, for the `rows` of the first axis."""
        start, stop = self._depth, self.n - self._depth
        if axis == 0:
            start, stop = max(start, rows.start), min(stop, rows.stop)
        else:
            out, u = out[rows], u[rows]
        for j, weight in enumerate(CENTRED[self.order][1:] if start < stop else (), 1):
            pair = u[on_axis(axis, slice(start - j, stop - j))]
            pair = pair + u[on_axis(axis, slice(start + j, stop + j))]
            pair *= factor * weight / self.h**2
            out[on_axis(axis, slice(start, stop))] += pair

    @lazy
    def _end_rows(self) -> list[tuple[int, list[tuple[int, float]]]]:
        nodes, matrix = self.model
        matrix = matrix - self.centre * np.eye(len(nodes))
        special = np.flatnonzero((nodes < self._depth) | (nodes >= self.n - self._depth))
        fixed = [
            end for end, k in zip((0, self.n - 1), self.kinds, strict=True) if k == "dirichlet"
        ]
        return [
            (nodes[i], [(nodes[j], matrix[i, j]) for j in np.flatnonzero(matrix[i])])
            for i in special
            if nodes[i] not in fixed
        ]

    def add_ends(self, out: Array, u: Array, axis: int, factor: float) -> None:
        """Add the special rows, less the centre weight."""
        for row, entries in self._end_rows:
            out[on_axis(axis, row)] += factor * sum(w * u[on_axis(axis, j)] for j, w in entries)

    def add_flux(self, out: Array, flux: Array, axis: int, end: int, factor: float) -> None:
        """Add what an outward derivative at one end (0 or -1) contributes."""
        for depth, weight in enumerate(closure("neumann", self.order)[1]):
            out[on_axis(axis, depth if end == 0 else -1 - depth)] += factor * weight / self.h * flux

    def matrix(self) -> Array:
        """Return the dense matrix."""
        identity = np.eye(self.n)
        out = self.centre * identity
        self.add_neighbours(out, identity, 0, slice(0, self.n), 1.0)
        self.add_ends(out, identity, 0, 1.0)
        return out

    def eigenvalues(self, angles: Array) -> Array:
        """Return minus the centred stencil's symbol: ``μ = 4 sin²(θ/2) / h²`` at second order."""
        mu = 4 * np.sin(angles / 2) ** 2
        return np.asarray((mu if self.order == 2 else mu + mu**2 / 12) / self.h**2)

    def norm(self) -> float:
        """Return Schur's bound on the norm."""
        size, weights = np.abs(self.model[1]), scale_ends(np.ones(len(self.model[0])), 0.5)
        if self.kinds[0] == "periodic":
            return float(size.sum(axis=1).max())
        return float(np.sqrt(size.sum(axis=1).max() * (weights @ size / weights).max()))

    def exceeds(self, bound: float, span: slice) -> bool:
        """Prove ``-⟨D u, u⟩ > bound ‖u‖²`` on the nodes in `span`, by a Cholesky factorisation."""
        nodes, small = self.model
        stencil = np.array(CENTRED[self.order][:0:-1] + CENTRED[self.order]) / self.h**2
        offsets = np.arange(len(stencil)) - self.order // 2
        matrix = scipy.sparse.diags(stencil, offsets, shape=(self.n, self.n), format="lil")
        for i in (0, 1, -2, -1):
            matrix[nodes[i], nodes] = small[i]
        weights = scale_ends(np.ones(self.n), 0.5)
        form = -(scipy.sparse.diags(weights) @ matrix.tocsr())
        form = ((form + form.T) / 2 - bound * scipy.sparse.diags(weights)).tocsr()[span, span]
        bands = [np.pad(form.diagonal(k), (k, 0)) for k in range(min(5, form.shape[0]))]
        try:
            scipy.linalg.cholesky_banded(bands[::-1])
        except np.linalg.LinAlgError:
            return False
        return True
