"""A sum on its unknowns, with what iterations and proofs need to know of it."""

import math
from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from .._base.arrays import EPS, Array, copied
from .._base.linear import SHORT_LINE, matrix_of
from .._base.objects import lazy
from .._base.threads import CACHE_BLOCK, serial_blas
from ..space.domain import Domain, default_boundary
from ..space.modes import Basis
from ..space.stacked import StackedDomain
from .algebra import Sum
from .base import Structure
from .block import Block, Border
from .local import Scalar
from .mode_matrices import ModeMatrices
from .slab_defect import SlabDefect
from .symbol import Symbol


@attrs.frozen(slots=False, eq=False)
class Restricted(Sum):
    """The left-hand side of an equation. Its domain may also ask for mean zero."""

    in_memory: ClassVar[bool] = True
    on_grid: "Callable[[tuple[int, ...]], Restricted] | None" = None  # rebuilds it for a shape

    def plus(self, c: float, other: Structure) -> "Restricted":
        """Return ``A + c B``."""
        return Restricted(self.domain, [*self.terms, (c, other)])

    def shifted(self, c: float) -> "Restricted":
        """Return ``A + c I``."""
        return self.plus(c, Scalar(self.terms[0][1].domain))

    def times(self, c: float) -> "Restricted":
        """Return ``c A``."""
        return Restricted(self.domain, [(c * d, term) for d, term in self.terms])

    def norm(self, u: Array) -> float:
        """Return the grid's norm of `u`."""
        return self.domain.norm(u)

    def defect(self, b: Array, u: Array) -> Array:
        """Return ``b - P A u``."""
        out = copied(b)
        self.add_to(out, u, -1.0)
        return self.domain.enforce(out)

    def check(self, b: Array, u: Array, target: float) -> tuple[float, Array | None]:
        """Return the norm of ``b - P A u``, and that defect itself unless it meets the `target`.

        Where all terms work in slabs, a defect that meets it is never stored.
        """
        limit = target / math.sqrt(self.grid.cell_volume)
        if not (b.size > CACHE_BLOCK and 1e-120 < limit < 1e120 and self._works_in_slabs):
            defect = self.defect(b, u)
            return self.norm(defect), defect
        with serial_blas:
            slabs = SlabDefect(b, [t.by_rows(u, -c) for c, t in self.live_terms if t.by_rows])
            if (size := slabs.norm_up_to(limit) * math.sqrt(self.grid.cell_volume)) <= target:
                return size, None
            defect = slabs.whole()
        return self.norm(defect), defect

    @lazy
    def _works_in_slabs(self) -> bool:
        is_a_box = self.in_memory and self.grid.region is None and self.domain.is_dirichlet
        return is_a_box and all(term.by_rows for _, term in self.live_terms)

    @property
    def border(self) -> Border | None:
        """The term that settles the free constants of a block, if there is one."""
        return next((term for _, term in self.terms if isinstance(term, Border)), None)

    def compatible(self, b: Array) -> Array:
        """Return the part of `b` that some u can match, as a new array."""
        b = self.domain.project(b)
        return self.border.remove_means(b) if self.border else b

    def on_vector(self, x: Array) -> Array:
        """Apply the operator to packed unknowns."""
        u = self.domain.unpack(x)
        return self.domain.pack(
            self.multiply(self.domain.enforce(u) if self.domain.mean_zero else u)
        )

    @lazy
    def has_a_matrix(self) -> bool:
        """Whether the grid is a short line, on which the terms write their matrices down."""
        grid = self.grid
        short = grid.ndim == 1 and grid.size <= SHORT_LINE and grid.region is None
        short = short and self.domain.shape == grid.shape  # one field
        return short and self.line_matrix is not None

    def dense(self) -> Array:
        """Return the matrix on the packed unknowns; excluded constants get a usual eigenvalue."""
        if self.has_a_matrix:
            matrix = self.domain.pack_matrix(self.projected_matrix())
        else:
            matrix = matrix_of(self.on_vector, self.domain.size, self.domain.size)
        if self.domain.mean_zero:
            constant = self.domain.pack(np.ones(self.grid.shape))
            if self.has_a_matrix:  # `on_vector` would have removed the mean
                mean = constant / (constant @ constant)
                matrix -= np.outer(constant, mean @ matrix)
                matrix -= np.outer(matrix @ constant, mean)
            typical = np.trace(matrix) / (len(matrix) - 1)
            if abs(typical) <= self.resolution:  # a skew matrix has no trace
                typical = np.abs(matrix).max()
            matrix += np.outer(constant, constant * typical / (constant @ constant))
        return matrix

    @lazy
    def star(self) -> "Restricted":
        """The adjoint ``P A* P``."""
        return Restricted(self.domain, [(c, term.adjoint()) for c, term in self.terms])

    @lazy
    def block(self) -> Block | None:
        """The operator as a matrix, if it acts on stacked fields."""
        return Block.of(self) if isinstance(self.domain, StackedDomain) else None

    @lazy
    def fields(self) -> list["Restricted"]:
        """The diagonal entries of that matrix."""
        count = len(self.block.domain.fields) if self.block else 0
        entries = (self.block.diagonal_entry(j) for j in range(count) if self.block)
        return [Restricted(entry.domain, entry.terms) for entry in entries]

    @lazy
    def modal(self) -> ModeMatrices | None:
        """That matrix in the modes of the first field."""
        return ModeMatrices.of(self.block, self.fields[0].domain) if self.block else None

    @lazy
    def exact_modal(self) -> ModeMatrices | None:
        """The same, if it is the operator itself."""
        S = self.modal if self.block and self.block.may_be_modal else None
        return S if S and S.exact else None

    @lazy
    def diagonal(self) -> Symbol:
        """The operator's symbol in the domain's basis of modes, or a stand-in for it."""
        if self.block:
            return Symbol.of_values(
                np.concatenate([A.diagonal.values() for A in self.fields], None)
            )
        symbol = self.symbol(self.domain.basis)
        if self.grid.region is not None:
            return attrs.evolve(symbol, exact=False)
        if not self.domain.mean_zero:
            return symbol
        # The constant mode is absent from every vector, so any usual value can stand in its place.
        values = symbol.values()
        values.flat[0] = values.flat[-1]
        return symbol.holding(values)

    @lazy
    def best_modes(self) -> tuple[Basis, Symbol]:
        """The domain's basis and symbol; without conditions, sines if the box's edge absorbs."""
        domain, symbol = self.domain, self.diagonal
        if domain.has_conditions or symbol.exact or domain.mean_zero or self.block:
            return domain.basis, symbol
        ones = domain.enforce(np.ones(self.grid.shape))
        expected = float(symbol.rows(slice(1)).flat[0])
        if self.norm(self.multiply(ones) - expected * ones) <= abs(expected) * self.norm(ones):
            return domain.basis, symbol
        sines = Domain.of(self.grid, default_boundary(self.grid)).basis
        return sines, self.symbol(sines)

    @property
    def resolution(self) -> float:
        """The size below which rounding, or an inner inverse, hides an eigenvalue."""
        return 32 * EPS * self.scale + self.error

    def rounding(self, u: Array) -> float:
        """Return a bound on the rounding error in a computed ``b - A u``, when it is small."""
        return 16 * EPS * self.scale * self.norm(u)
