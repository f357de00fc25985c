"""The sparse matrix of a local operator, stored as one array for each neighbour of a node."""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from .._base.arrays import Array, Indices, Number, add_scaled, on_axis, spread
from .._base.objects import lazy
from .._base.threads import parallel_map, slabs
from ..space.domain import Domain

Offset = tuple[int, ...]


def step(axis: int, length: int, ndim: int) -> Offset:
    """Return the offset of `length` nodes along one axis."""
    return tuple(length * (a == axis) for a in range(ndim))


def shifted(x: NDArray[Number], offset: Sequence[int]) -> NDArray[Number]:
    """Return the array ``x[i + offset]``, with indices that wrap around."""
    axes = [a for a, o in enumerate(offset) if o and x.shape[a] > 1]
    return np.roll(x, [-offset[a] for a in axes], axes) if axes else x


@attrs.frozen(slots=False, eq=False)
class Bands:
    """The matrix ``(B u)[i] = Σ_o weights[o][i] u[i + o]``, on the box of a domain's unknowns.

    Indices wrap around, so on an axis that is not periodic the weights that lead past an end are
    zero. Each array broadcasts to `shape`, which keeps constant coefficients small.
    """

    shape: tuple[int, ...]
    weights: dict[Offset, Array]

    @classmethod
    def of_diagonal(cls, shape: tuple[int, ...], values: Array | float) -> "Bands":
        """Return the matrix that multiplies by `values`."""
        return cls(shape, {(0,) * len(shape): np.array(values, ndmin=len(shape), dtype=float)})

    @classmethod
    def of_coefficient(cls, domain: Domain, values: Array) -> "Bands":
        """Return the matrix that multiplies the unknowns by a grid function."""
        return cls.of_diagonal(domain.basis.shape, domain.project(values)[domain.box])

    @classmethod
    def along(cls, domain: Domain, axis: int, model: Array) -> "Bands":
        """Return the matrix that acts along one axis as `model` does on a shorter axis.

        The middle row of `model` is repeated as often as needed.
        """
        shape, span, wraps = domain.basis.shape, domain.box[axis], domain.sides[axis][0].wraps
        kept = slice(span.start, len(model) - domain.grid.shape[axis] + span.stop)
        small = model[kept, kept].copy()
        size = len(small)
        if wraps:
            small[:, 0] += model[kept, -1]
        repeats = np.ones(size, int)
        repeats[size // 2] += shape[axis] - size
        rows, columns = np.nonzero(small)
        offsets = (columns - rows + size // 2) % size - size // 2 if wraps else columns - rows
        weights = {}
        for offset in sorted({0, *offsets.tolist()}):
            line, chosen = np.zeros(size), offsets == offset
            line[rows[chosen]] = small[rows[chosen], columns[chosen]]
            weights[step(axis, offset, len(shape))] = spread(line.repeat(repeats), axis, len(shape))
        return cls(shape, weights)

    @property
    def diagonal(self) -> Array:
        """The weight of each node in its own row."""
        return self.weights[(0,) * len(self.shape)]

    @lazy
    def reach(self) -> tuple[int, ...]:
        """The longest offset along each axis."""
        return tuple(max(map(abs, lengths)) for lengths in zip(*self.weights, strict=True))

    def __add__(self, other: "Bands") -> "Bands":
        weights = dict(self.weights)
        for offset, w in other.weights.items():
            weights[offset] = weights[offset] + w if offset in weights else w
        return Bands(self.shape, weights)

    def plus_diagonal(self, values: Array | float) -> "Bands":
        """Return ``B + diag(values)``."""
        return self + Bands.of_diagonal(self.shape, values)

    def rows_times(self, factor: Array | float) -> "Bands":
        """Return ``diag(factor) B``."""
        if np.size(factor) == 1 and factor == 1:
            return self
        return Bands(self.shape, {o: factor * w for o, w in self.weights.items()})

    def columns_times(self, factor: Array) -> "Bands":
        """Return ``B diag(factor)``."""
        return Bands(self.shape, {o: w * shifted(factor, o) for o, w in self.weights.items()})

    def transposed(self) -> "Bands":
        """Return ``Bᵀ``."""
        back = {tuple(-k for k in offset): w for offset, w in self.weights.items()}
        return Bands(self.shape, {o: shifted(w, o) for o, w in back.items()})

    def adjoint(self, domain: Domain) -> "Bands":
        """Return the adjoint in the trapezoid rule, ``W⁻¹ Bᵀ W``."""
        # Along an axis on which no neighbour is read, the shares cancel.
        shares = domain.cell_shares[tuple(slice(None if r else 1) for r in self.reach)]
        return self.rows_times(shares).transposed().rows_times(1 / shares)

    def row_sums(self, *, absolute: bool = False) -> Array:
        """Return the sum of each row's weights, or of their sizes."""
        return np.asarray(sum(np.abs(w) if absolute else w for w in self.weights.values()))

    def bounds(self, domain: Domain) -> tuple[float, float, float]:
        """Return a bound on ``‖B‖`` by Schur's test, and two on ``⟨B u, u⟩`` by Gershgorin's."""
        adjoint = self.adjoint(domain)
        norm = math.sqrt(math.prod(b.row_sums(absolute=True).max() for b in (self, adjoint)))
        twice = self + adjoint
        radius = twice.row_sums(absolute=True) - np.abs(twice.diagonal)
        low, high = (twice.diagonal - radius).min(), (twice.diagonal + radius).max()
        return norm, float(low / 2), float(high / 2)

    def defect(self, r: Array, u: Array) -> Array:
        """Return ``r - B u``."""
        source = r.ravel()
        return self.multiply(u, lambda image, run: np.subtract(source[run], image, out=image))

    def relax(self, u: Array, r: Array, damping: Array) -> Array:
        """Return ``u + damping · (r - B u)``, which is one sweep of Jacobi's iteration."""
        start, source, factor = u.ravel(), r.ravel(), damping.ravel()

        def finish(image: Array, run: slice) -> None:
            np.subtract(source[run], image, out=image)
            image *= factor[run]
            image += start[run]

        return self.multiply(u, finish)

    def multiply(self, u: Array, finish: Callable[[Array, slice], object] | None = None) -> Array:
        """Return ``B u``. `finish` may change each run of its flat form, while that is in cache.

        NumPy is three times as fast on flat runs as on windows of an array with several axes.
        """
        (diagonals, wrapped), x, out = self._flat, u.ravel(), np.empty(u.size)

        def fill(run: slice) -> None:
            total = out[run]
            total[:], product = 0.0, np.empty(len(total))
            for distance, w in diagonals:
                first, last = max(run.start, -distance), min(run.stop, x.size - distance)
                if first < last:
                    part = product[: last - first]
                    np.multiply(w[first:last], x[first + distance : last + distance], out=part)
                    out[first:last] += part
            for rows, columns, w in wrapped:
                chosen = slice(*np.searchsorted(rows, (run.start, run.stop)))
                out[rows[chosen]] += w[chosen] * x[columns[chosen]]
            if finish:
                finish(total, run)

        parallel_map(fill, slabs(x.size, 2 * x.size))
        return out.reshape(self.shape)

    @lazy
    def _flat(self) -> tuple[list[tuple[int, Array]], list[tuple[Indices, Indices, Array]]]:
        """The diagonals of the matrix in C order, and apart from them the entries that wrap."""
        diagonals, wrapped = [], []
        for offset, compact in self.weights.items():
            if not compact.any():
                continue
            w = np.broadcast_to(compact, self.shape)
            past = [
                on_axis(a, slice(-o, None) if o > 0 else slice(-o)) for a, o in enumerate(offset)
            ]
            if any(w[face].any() for face in past):
                wraps, w = np.zeros(self.shape, bool), w.copy()
                for face in past:
                    wraps[face] = True
                rows = np.flatnonzero(wraps)
                ends = np.transpose(np.unravel_index(rows, self.shape)) + offset
                columns = np.ravel_multi_index(tuple(ends.T), self.shape, mode="wrap")
                wrapped.append((rows, columns, w[wraps]))
                w[wraps] = 0.0
            distance = sum(o * math.prod(self.shape[a + 1 :]) for a, o in enumerate(offset))
            diagonals.append((distance, w.ravel()))
        return diagonals, wrapped

    def add_to(self, domain: Domain, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · B u`` for grid-shaped arrays."""
        image = self.multiply(u[domain.box])
        if any(low.wraps for low, _ in domain.sides):
            add_scaled(out, domain.from_box(image), factor)
        else:
            add_scaled(out[domain.box], image, factor)

    def entries(self) -> scipy.sparse.coo_array:
        """Return the matrix in SciPy's form, on the nodes in C order."""
        nodes = np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)
        parts = []
        for offset, w in self.weights.items():
            values = np.broadcast_to(w, self.shape)
            used = values != 0
            parts.append((values[used], nodes[used], shifted(nodes, offset)[used]))
        value, row, column = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.coo_array((value, (row, column)), shape=(nodes.size, nodes.size))


def diffusion_bands(domain: Domain, nodes: Array, edges: Sequence[Array]) -> Bands:
    """Return the matrix of ``∇·(a ∇u)``, given ``a`` at the nodes and on each axis's edges.

    Parameters
    ----------
    domain : Domain
    nodes : ndarray
        An array that broadcasts to the grid's shape.
    edges : sequence of ndarray
        For each axis, an array with one entry fewer along it than there are nodes.
    """
    grid, box = domain.grid, domain.box

    def in_box(x: Array) -> Array:
        return x[tuple(s if n > 1 else slice(None) for s, n in zip(box, x.shape, strict=True))]

    weights, outflow = {}, np.zeros((1,) * grid.ndim)
    for axis, (h, a) in enumerate(zip(grid.spacing, edges, strict=True)):
        lines, wraps = np.moveaxis(a, axis, 0) / h**2, domain.sides[axis][0].wraps
        beyond = np.zeros(lines[:1].shape)
        behind = np.concatenate([lines[-1:] if wraps else beyond, lines])
        ahead = np.concatenate([lines, beyond])
        if not wraps:  # the cell of an end node is half as wide
            ahead[0] *= 2
            behind[-1] *= 2
        for side, w, end in ((-1, behind, 0), (1, ahead, -1)):
            w = np.array(in_box(np.moveaxis(w, 0, axis)), order="C")
            outflow = outflow + w
            if not wraps:
                np.moveaxis(w, axis, 0)[end] = 0.0
            weights[step(axis, side, grid.ndim)] = w
    if domain.exchanges or len(domain.cuts.node):
        loss = np.zeros(grid.shape)
        domain.cuts.add_stiffening(loss, np.broadcast_to(1.0, grid.shape), 1.0)
        for axis, end, alpha in domain.exchanges:
            np.moveaxis(loss, axis, 0)[end] += 2 * alpha / grid.spacing[axis]
        outflow = outflow + domain.enforce(loss * nodes)[box]
    return Bands(domain.basis.shape, weights).plus_diagonal(-outflow)
