"""An exact solve on a layer of nodes, around a preconditioner that does not fit them.

The box's modes ignore a region's boundary. Eliminating a layer along it, with a sparse
factorisation, leaves them only the error that reaches deeper than the layer is wide.
"""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .._base.arrays import Array, Indices
from ..space.domain import Domain
from ..space.modes import Basis

NODES_PER_RING = 64  # in 2-D the layer widens with the grid, which holds the iteration count


@attrs.frozen(eq=False)
class BoundaryLayer:
    """The `nodes` of the layer, a `solve` on them, and their `coupling` to the `inner` ring."""

    nodes: Indices
    inner: Indices
    solve: Callable[[Array], Array]
    coupling: scipy.sparse.sparray

    @classmethod
    def outside(cls, basis: Basis, domain: Domain, diagonal: float) -> "BoundaryLayer":
        """Return the unknowns that a basis leaves out, each to be divided by `diagonal`."""
        left_out = domain.unknown.copy()
        left_out[basis.span] = False
        nodes = np.flatnonzero(left_out)
        return cls(nodes, nodes[:0], lambda r: r / diagonal, np.zeros((len(nodes), 0)))

    @classmethod
    def along_region(cls, domain: Domain, basis: Basis, symbol: Array) -> "BoundaryLayer":
        """Return the layer for ``c (-Δ) + d``, with c and d fitted to the top of `symbol`."""
        grid = domain.grid
        top, middle = tuple(n - 1 for n in symbol.shape), tuple((n - 1) // 2 for n in symbol.shape)
        mu_top, mu_middle = (
            sum(
                (2 * np.sin(m.angles[k] / 2) / h) ** 2
                for m, k, h in zip(basis.axes, mode, grid.spacing, strict=True)
            )
            for mode in (top, middle)
        )
        peak = abs(symbol[top])
        slope = (peak - abs(symbol[middle])) / (mu_top - mu_middle) if top != middle else 0.0
        c = float(np.clip(slope, 1e-12 * peak / mu_top, peak / mu_top))

        rings = max(1, max(grid.shape) // NODES_PER_RING) if grid.ndim < 3 else 1
        nodes, inner = _rings(domain, rings)
        rows = c * _negative_laplacian(domain, nodes)
        own = rows[:, nodes] + (peak - c * mu_top) * scipy.sparse.identity(len(nodes))
        sign = np.sign(symbol[top])
        if grid.ndim == 3:  # a shell fills in too much to factorise
            diagonal = sign * own.diagonal()
            return cls(nodes, inner, lambda r: r / diagonal, sign * rows[:, inner])
        # A thin ring has tiny supernodes, on which SuperLU's default blocking triples the time.
        factors = scipy.sparse.linalg.splu(
            (sign * own).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1
        )
        return cls(nodes, inner, factors.solve, sign * rows[:, inner])

    def eliminate(self, r: Array) -> None:
        """Move the layer's residual to the inner ring, in place."""
        flat = r.reshape(-1)
        flat[self.inner] -= self.coupling.T @ self.solve(flat[self.nodes])
        flat[self.nodes] = 0.0

    def substitute(self, z: Array, r: Array) -> None:
        """Fill in the layer's values of `z` from the inner ring's and the residual `r`."""
        flat = z.reshape(-1)
        flat[self.nodes] = self.solve(r.reshape(-1)[self.nodes] - self.coupling @ flat[self.inner])


def _strides(domain: Domain) -> Indices:
    """Return the flat offsets of a node's neighbours: first ahead on each axis, then behind."""
    shape = domain.grid.shape
    ahead = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]
    return np.array([*ahead, *(-step for step in ahead)])


def _rings(domain: Domain, count: int) -> tuple[Indices, Indices]:
    """Return the unknowns within `count` steps of the boundary, and those one step further."""
    free = domain.unknown.ravel().copy()
    rings = [np.unique(domain.cuts.node)]
    # A ragged mask would otherwise put the whole region in the layer.
    while len(rings) < 2 or (len(rings) <= count and sum(map(len, rings)) < free.size // 16):
        free[rings[-1]] = False
        reached = np.unique(rings[-1][:, None] + _strides(domain))
        rings.append(reached[free[reached]])
    return np.sort(np.concatenate(rings[:-1])), rings[-1]


def _negative_laplacian(domain: Domain, nodes: Indices) -> scipy.sparse.sparray:
    """Return the rows of ``-Δ`` for `nodes`, with one column per node of the grid."""
    cuts, size = domain.cuts, domain.grid.size
    links = np.tile(np.array(domain.grid.spacing) ** -2, 2)
    shortening = np.bincount(np.searchsorted(nodes, cuts.node), cuts.stiffening, len(nodes))
    values = np.column_stack([links.sum() + shortening, np.tile(-links, (len(nodes), 1))])
    columns = nodes[:, None] + np.append(0, _strides(domain))
    starts = np.arange(len(nodes) + 1) * values.shape[1]
    return scipy.sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (len(nodes), size))
