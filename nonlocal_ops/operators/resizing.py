"""Operators between a grid and a wider one."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import attrs
import numpy as np
import scipy.sparse

from .._base import checks
from .._base.arrays import Array, along_sparse, scale_ends
from .._base.objects import lazy
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure.base import BlackBox, Structure
from ..structure.facts import Facts
from .adjoint import Adjoint
from .base import ROUNDED_UP, Operator, is_grid
from .lowering import BuiltIn

if TYPE_CHECKING:
    from .extensions import ExtensionOperator

MAX_WIDENED = 2**28


def _widths(grid: Grid, width: int | Sequence[int]) -> tuple[int, ...]:
    given = np.array(width, object) if np.ndim(width) else [width] * grid.ndim
    if len(given) != grid.ndim:
        raise ValueError(f"width must be one integer or {grid.ndim} of them, got {width!r}")
    return tuple(checks.integer(w, "width") for w in given)


def _widened(grid: Grid, width: int | Sequence[int]) -> Grid:
    rows = list(zip(grid.shape, grid.bounds, grid.spacing, _widths(grid, width), strict=True))
    shape = [n + 2 * w for n, _, _, w in rows]
    if math.prod(shape) > MAX_WIDENED or max(shape) > MAX_WIDENED // 16:
        raise ValueError(
            f"width={width} gives a grid of shape {tuple(shape)}, past the limit of "
            f"{MAX_WIDENED:,} nodes, or {MAX_WIDENED // 16:,} on one axis; use a smaller width"
        )
    bounds = [(low - w * h, high + w * h) for _, (low, high), h, w in rows]
    kept = [
        wraps and n == m for wraps, n, m in zip(grid.__periodic__, grid.shape, shape, strict=True)
    ]
    return Grid(shape, bounds, periodic=kept)


@attrs.frozen(slots=False, eq=False)
class Extension(BuiltIn):
    """The operator ``E`` that `ExtensionOperator.on` returns."""

    grid: Grid
    width: int | Sequence[int]
    rule: "ExtensionOperator"
    average_jumps: bool = attrs.field(default=False, repr=False)

    def __attrs_post_init__(self) -> None:
        self._matrices  # noqa: B018 - checks the arguments now

    @lazy
    def range_grid(self) -> Grid:
        """The widened grid."""
        return _widened(self.grid, self.width)

    @lazy
    def _matrices(self) -> list[scipy.sparse.csr_array]:
        pairs = zip(self.rule._lattice(self.grid).axes, self.range_grid.shape, strict=True)
        return [a.matrix((wide - a.n) // 2, average=self.average_jumps) for a, wide in pairs]

    def apply(self, u: Array) -> Array:
        """Return ``E u``, by padding one axis after another."""
        u = self.domain.project(self.grid._check(u, "u"))
        for axis, matrix in enumerate(self._matrices):
            u = along_sparse(matrix, u, axis)
        return u

    def adjoint(self) -> Operator:
        """Return ``E*``."""
        return Adjoint(self)

    def _add_adjoint_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · E* u``: every copy of a node hands its value back."""
        u = scale_ends(factor * u, 0.5)
        for axis, matrix in enumerate(self._matrices):
            u = along_sparse(matrix.T, u, axis)
        out += self.domain.enforce(scale_ends(u, 2.0))

    def norm_estimate(self) -> float:
        """Return Schur's bound on ``‖E‖``."""
        square = 1.0
        for matrix in map(abs, self._matrices):
            columns = scale_ends(matrix.T @ scale_ends(np.ones(matrix.shape[0]), 0.5), 2.0)
            square *= columns.max() * matrix.sum(axis=1).max()
        return ROUNDED_UP * math.sqrt(square)

    def facts(self) -> Facts:
        """Return the bound on the norm."""
        return Facts(False, Extension.norm_estimate(self))

    def __structure__(self, domain: Domain) -> Structure:
        return _black_box(Extension, self, domain)


@attrs.frozen(slots=False, eq=False, init=False, repr=False)
class Restriction(BuiltIn):
    """The operator ``(R w)(x) = w(x)`` for ``x`` in the box: it undoes an extension.

    Parameters
    ----------
    grid : Grid
        The grid to restrict to. It becomes `range_grid`, and the widened one becomes `grid`.
    width : int or tuple of int
        The number of nodes dropped on each side.
    """

    grid: Grid
    width: tuple[int, ...]
    _target: Grid

    def __init__(self, grid: Grid, width: int | Sequence[int]) -> None:
        is_grid(self, attrs.fields(Restriction).grid, grid)
        vars(self).update(grid=_widened(grid, width), width=_widths(grid, width), _target=grid)

    @property
    def range_grid(self) -> Grid:
        """The grid to restrict to."""
        return self._target

    @property
    def _box(self) -> tuple[slice, ...]:
        return tuple(slice(w, w + n) for w, n in zip(self.width, self._target.shape, strict=True))

    def apply(self, u: Array) -> Array:
        """Return the values of `u` in the box."""
        return Domain.of(self._target).project(self.grid._check(u, "u")[self._box])

    def adjoint(self) -> Operator:
        """Return ``R*``."""
        return Adjoint(self)

    def norm_estimate(self) -> float:
        """Return 1, since dropping nodes cannot lengthen a function."""
        return 1.0

    def _add_adjoint_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · R* u``: pad with zeros, and halve the nodes on the jump."""
        out[self._box] += scale_ends(factor * u, 0.5, [a for a, w in enumerate(self.width) if w])

    def facts(self) -> Facts:
        """Return the bound on the norm, and that signs are kept."""
        return Facts(self.grid == self.range_grid, 1.0, nonnegative=True)

    def __structure__(self, domain: Domain) -> Structure:
        return _black_box(Restriction, self, domain)

    def __repr__(self) -> str:
        return f"Restriction({self._target}, {self.width})"


T = TypeVar("T", Extension, Restriction)


def _black_box(kind: type[T], A: T, domain: Domain) -> Structure:
    def add(out: Array, u: Array, factor: float) -> None:
        out += factor * kind.apply(A, u)

    back, facts = partial(kind._add_adjoint_to, A), partial(kind.facts, A)
    return BlackBox(domain, add, back, A.range_grid, own=domain, stated=facts)
