"""The fast Poisson solve: transforms along all axes but the first, and elimination along that.

After the transforms, each line along the first axis solves ``(T + s) u = f``, where T is the
second difference ``(-1, 2, -1)``. Cyclic reduction eliminates every other node, which leaves a
system of the same form on half as many. What remains after a few halvings is transformed too.
"""

import functools
from typing import Self

import attrs
import numpy as np

from .._base.arrays import Array, unbuffered
from .._base.objects import lazy
from ..space.modes import Basis, Modes
from ..structure.symbol import Symbol

FEWEST_VALUES = 2**14  # on less than this, one transform is quicker than another halving
LARGEST_SHIFT = 1e50  # each halving squares the shift, which must not overflow


@attrs.frozen(slots=False, eq=False)
class Helmholtz:
    """The operator ``L = shift + Σ_a slopes[a] T_a``, with the ends that `basis` implies."""

    basis: Basis
    shift: float
    slopes: tuple[float, ...]

    @classmethod
    def of(cls, symbol: Symbol, basis: Basis) -> Self | None:
        """Return the operator with this symbol, if it has that form."""
        found = symbol.second_differences(basis) if symbol.exact else None
        return None if found is None else cls(basis, found[0], tuple(found[1]))

    @property
    def holds_constants(self) -> bool:
        """Whether the first mode is constant. L may be singular on it."""
        return all(modes.holds_constants for modes in self.basis.axes)

    @property
    def scale(self) -> float:
        """The number by which `solve_lines` expects the equation to be divided."""
        return self.slopes[0] or 1.0

    @lazy
    def line_shifts(self) -> Array:
        """The shift s of each line along the first axis, in the order of the grid's nodes."""
        lines = []
        for modes, slope in zip(self.basis.axes[1:], self.slopes[1:], strict=True):
            values = slope * modes.eigenvalues
            lines.append(np.full(modes.n, values[-1]))  # the nodes that hold no mode need any shift
            lines[-1][modes.span] = values
        shifts = functools.reduce(np.add.outer, lines, np.array([self.shift]))
        return np.asarray(shifts.ravel())

    def forward(self, slab: Array) -> None:
        """Transform all axes but the first, in place."""
        coefficients = slab[(slice(None), *self.basis.span[1:])]
        for axis in range(1, slab.ndim):
            self.basis.axes[axis].forward(coefficients, axis, quick=True)

    def inverse(self, slab: Array) -> None:
        """Undo `forward`."""
        for axis in range(1, slab.ndim):
            self.basis.axes[axis].inverse(
                slab[(slice(None), *self.basis.span[1:])], axis, quick=True
            )
        for axis in range(1, slab.ndim):
            if self.basis.axes[axis].wraps:
                np.moveaxis(slab, axis, 0)[-1] = np.moveaxis(slab, axis, 0)[0]

    @unbuffered()
    def solve_lines(self, x: Array, columns: slice, mean: float) -> None:
        """Solve, in place, on the lines that are the columns of `x` and the `columns` of the grid.

        The right-hand side must have been divided by `scale`. Where the first line holds the
        constant mode, it gets the given `mean`.
        """
        free_mean = self.holds_constants and columns.start == 0
        if free_mean:
            x[:, 0] -= _mean(x[:, 0])
        with np.errstate(divide="ignore", invalid="ignore"):  # the true residual shows a resonance
            if self.slopes[0]:
                _reduce(x, self.basis.axes[0], self.line_shifts[columns] / self.scale, free_mean)
            else:
                x /= self.line_shifts[columns]
        if free_mean:
            x[:, 0] += mean - _mean(x[:, 0])


def _mean(line: Array) -> float:
    return float(line.sum() - (line[0] + line[-1]) / 2) / (len(line) - 1)


def _reduce(x: Array, modes: Modes, s: Array, free_mean: bool) -> None:
    """Solve ``(T + s) u = x`` in place, with one shift s for each column."""
    halves = len(x) % 2 and len(x) > 8 and x.size > FEWEST_VALUES
    if not (halves and s.min() >= 0 and s.max() < LARGEST_SHIFT):
        _by_transform(x, modes, s, free_mean)
        return
    # Adding its neighbours' equations to this multiple of a node's own cancels their unknowns.
    even, odd = x[::2], x[1::2]
    even *= 2 + s
    even[1:] += odd
    even[:-1] += odd
    if modes.wraps:
        even[0] += odd[-1]
        even[-1] = even[0]
    else:  # an end is fixed, or else sees the mirror image of its neighbour
        even[0] = even[0] + odd[0] if modes.span.start == 0 else 0.0
        even[-1] = even[-1] + odd[-1] if modes.span.stop == modes.n else 0.0
    _reduce(even, Modes(modes.kind, len(even)), s * (4 + s), free_mean)
    odd += even[1:]
    odd += even[:-1]
    odd *= 1 / (2 + s)


def _by_transform(x: Array, modes: Modes, s: Array, free_mean: bool) -> None:
    eigenvalues = np.add.outer(modes.eigenvalues, s)
    if free_mean and abs(s[0]) < 1e-12 * eigenvalues[1, 0]:
        eigenvalues[0, 0] = np.inf
    modes.forward(x[modes.span], 0)
    x[modes.span] /= eigenvalues
    modes.inverse(x[modes.span], 0)
    if modes.wraps:
        x[-1] = x[0]
