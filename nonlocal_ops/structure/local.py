"""The forms of local operators: multiplications and differences."""

from functools import partial

import attrs
import numpy as np

from .._base.arrays import Array, add_scaled, spread
from .._base.objects import lazy
from .._base.threads import parallel_map, serial_blas, slabs
from ..space.modes import Basis
from .bands import Bands, diffusion_bands
from .base import ByRows, Described, Structure
from .difference_factor import DifferenceFactor, sum_over_axes
from .differences import SecondDifference, add_second_differences, interior_rows
from .facts import Facts
from .symbol import Symbol
from .tensor import TensorTerm, of_coefficient


@attrs.frozen(slots=False, eq=False)
class Scalar(Structure):
    """The map ``u ↦ c u``, for a number c."""

    c: float = 1.0

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Add a multiple of `u`."""
        add_scaled(out, u, factor * self.c)

    def adjoint(self) -> Structure:
        """Return the map itself."""
        return self

    @lazy
    def facts(self) -> Facts:
        """Those of the identity, scaled."""
        return self.c * Facts(True, 1.0, 1.0, 1.0, off_diagonal=0, nonnegative=True)

    def known_symbol(self, basis: Basis) -> Symbol:
        """Return c for every mode."""
        return Symbol.constant(self.c, basis.shape, exact=True)

    @lazy
    def bands(self) -> Bands:
        """A constant diagonal."""
        return Bands.of_diagonal(self.domain.basis.shape, self.c)

    @lazy
    def line_matrix(self) -> Array:
        """A multiple of the identity."""
        return self.c * np.eye(self.grid.size)

    @lazy
    def tensor_terms(self) -> list[TensorTerm]:
        """One term, whose factors are all the identity."""
        return [TensorTerm(self.c, (None,) * self.grid.ndim)]


@attrs.frozen(slots=False, eq=False)
class Pointwise(Described):
    """The map ``u ↦ a u``, for a coefficient with these `values`."""

    values: Array

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Multiply in cache-sized slabs."""

        def update(rows: slice) -> None:
            out[rows] += factor * self.values[rows] * u[rows]

        parallel_map(update, slabs(len(u), u.size))

    def adjoint(self) -> Structure:
        """Return the map itself."""
        return self

    def coefficient(self) -> Array:
        """Return the values."""
        return self.values

    @lazy
    def bands(self) -> Bands:
        """The coefficient, as a diagonal."""
        return Bands.of_coefficient(self.domain, self.values)

    @lazy
    def line_matrix(self) -> Array:
        """The values, as a diagonal."""
        return np.diag(self.values)

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The coefficient as a short sum of separable functions, if it is one."""
        with serial_blas:
            return of_coefficient(self.values)


@attrs.frozen(slots=False, eq=False)
class SecondDifferences(Described):
    """The sum of one second difference for each of the `axes`, which needs no stored matrix."""

    axes: tuple[SecondDifference, ...]

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Add the differences, and what a region's boundary and Robin sides change in them."""
        add_second_differences(self.axes, out, u, factor)
        self.domain.cuts.add_stiffening(out, u, -factor)
        for axis, end, alpha in self.domain.exchanges:
            self.axes[axis].add_exchange(out, u, factor * alpha, axis, end)

    @lazy
    def by_rows(self) -> ByRows | None:
        """The centred stencil, if no row differs from it."""
        is_plain = self.own.is_dirichlet and self.grid.region is None and self.axes[0].order == 2
        return partial(interior_rows, self.axes) if is_plain else None

    def adjoint(self) -> Structure:
        """Transpose the one-sided rows."""
        axes = tuple(d.adjoint for d in self.axes)
        return (
            self
            if axes == self.axes
            else attrs.evolve(self, axes=axes, stated=self.facts._of_adjoint)
        )

    @lazy
    def bands(self) -> Bands:
        """The matrix of second order, which also preconditions that of fourth order."""
        edges = [spread(np.ones(d.n - 1), axis, len(self.axes)) for axis, d in enumerate(self.axes)]
        return diffusion_bands(self.domain, np.ones(()), edges)

    @lazy
    def line_matrix(self) -> Array:
        """The differences of all columns of the identity at once."""
        matrix = self.axes[0].matrix()
        for _, end, alpha in self.domain.exchanges:
            self.axes[0].add_exchange(matrix, np.eye(len(matrix)), alpha, 0, end)
        return matrix

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """One term for each axis, unless there is a region, or α varies along a Robin side."""
        alphas = np.zeros((self.grid.ndim, 2))
        for axis, end, alpha in self.domain.exchanges:
            alphas[axis, end] = np.nan if np.ptp(alpha) else alpha.flat[0]
        if self.grid.region is not None or np.isnan(alphas).any():
            return None
        factors = list(map(DifferenceFactor, self.axes, map(tuple, alphas)))
        return sum_over_axes(factors, [1.0] * self.grid.ndim)


@attrs.frozen(slots=False, eq=False)
class Banded(Described):
    """A sparse `matrix` on the unknowns of the `own` domain."""

    matrix: Bands

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Multiply by the matrix."""
        self.matrix.add_to(self.own, out, u, factor)

    @lazy
    def facts(self) -> Facts:
        """The stated facts, and what the matrix adds to them."""
        return self.sharpened(self.stated())

    def adjoint(self) -> Structure:
        """Return the adjoint of the matrix."""
        return (
            self
            if self.facts.self_adjoint
            else attrs.evolve(self, matrix=self.matrix.adjoint(self.own))
        )

    @lazy
    def bands(self) -> Bands | None:
        """The matrix, unless a sum has fixed some of its unknowns."""
        return self.matrix if self.own.sides == self.domain.sides else None

    @lazy
    def line_matrix(self) -> Array:
        """The sparse matrix, filled with zeros."""
        matrix = np.zeros(self.grid.shape * 2)
        matrix[self.own.box * 2] = self.matrix.entries().toarray()
        if self.own.sides[0][0].wraps:
            matrix[-1] = matrix[0]
        return matrix
