"""Paddings: rules that continue a function on a box to the whole space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array
from .._base.objects import describes, plain_repr
from ..quadrature.lattice import Lattice
from ..quadrature.padded_axis import PaddedAxis
from ..space.grid import Grid
from .base import Operator
from .resizing import Extension


class ExtensionOperator(ABC):
    """A rule ``E(u)(t) = factor(t) · u(position(t))``, applied along each axis in turn.

    A subclass writes `fold`; the adjoint and the convolution follow from it.

    Examples
    --------
    >>> class Fading(ExtensionOperator):
    ...     def fold(self, t, length):
    ...         edge = np.clip(t, 0, length)
    ...         return edge, 0.5 ** np.abs(t - edge)
    >>> Fading().on(Grid(3), 2) @ np.array([4.0, 1.0, 8.0])
    array([1., 2., 4., 1., 8., 4., 2.])
    """

    @abstractmethod
    def fold(self, t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
        """Return the position in ``[0, length]`` that each `t` outside reads, and its factor.

        Parameters
        ----------
        t : ndarray
            Positions, in grid steps from the low end. They may lie a hair beside a node: that is
            how the two sides of a jump are found.
        length : int
            Steps across the box.

        Returns
        -------
        position, factor : array_like
            Broadcastable to `t`. With a leading axis, the terms along it are added up.
        """

    def fold_period(self, length: int) -> int | None:
        """Return the number of steps after which the extension repeats itself, if it does.

        Declaring it is optional. It lets a kernel of any width be shortened to the box, and lets
        the library read from `fold` whether the padding has a fast transform. A subclass that
        overrides `fold` does not inherit it.

        Returns
        -------
        int or None
            `length` or ``2 * length`` for a periodic extension, and 1 for one that is constant
            on each side of the box.
        """
        return None

    def on(
        self, grid: Grid, width: int | Sequence[int], *, average_jumps: bool = False
    ) -> Operator:
        """Return ``E``, from `grid` to its `range_grid`, which is `width` nodes wider on each side.

        Parameters
        ----------
        grid : Grid
        width : int or tuple of int
            Any size, also larger than the grid.
        average_jumps : bool
            Give a node where the extension jumps the mean of its two sides, as `NonlocalOperator`
            does. Then ``R @ G̃ @ E`` equals it also where `u` is not zero on the boundary.
        """
        return Extension(grid, width, self, average_jumps)

    def _padded_axis(self, n: int) -> PaddedAxis:
        """Return an axis of `n` nodes with this padding."""
        if type(self) is ZeroPadding:
            return PaddedAxis.of_zeros(n, self.fold)
        declared = describes(self, "fold_period", "fold")
        return PaddedAxis(n, self.fold, self.fold_period(n - 1) if declared else None)

    def _padded_axes(self, grid: Grid) -> tuple[PaddedAxis, ...]:
        """Pad the sides of the grid. A periodic axis has none, and wraps around."""
        axes = {n: self._padded_axis(n) for n in grid.shape}  # those of one length share set-up
        return tuple(
            PeriodicPadding()._padded_axis(n) if wraps and not all(grid.__periodic__) else axes[n]
            for n, wraps in zip(grid.shape, grid.__periodic__, strict=True)
        )

    def _lattice(self, grid: Grid) -> Lattice:
        """Return the grid's axes with this padding."""
        checks.instance(grid, "grid", Grid, "Grid((65, 65))")
        lattice = Lattice(grid.spacing, self._padded_axes(grid))
        for index, axis in enumerate(lattice.axes):
            if grid.__periodic__[index] and not (axis.modes and axis.modes.wraps):
                raise ValueError(
                    f"extension {self!r} does not wrap around on axis {index}, which the grid "
                    "makes periodic; leave extension out, or give PeriodicPadding() for that axis"
                )
        if grid.region is not None and not lattice.vanishes:
            raise ValueError(
                f"extension {self!r} continues a box across its faces, and a region has none; "
                "use ZeroPadding()"
            )
        return lattice

    def __repr__(self) -> str:
        return plain_repr(self)


@attrs.frozen(slots=False)
class ZeroPadding(ExtensionOperator):
    """``E(u) = 0`` outside the box, so that ``G`` integrates over the box alone."""

    def fold(self, t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
        """Return the factor 0."""
        return 0.0, 0.0

    def fold_period(self, length: int) -> int:
        """Return 1, since the extension is constant outside the box."""
        return 1


@attrs.frozen(slots=False)
class ReplicatePadding(ExtensionOperator):
    """``E(u)(t) = u(min(max(t, 0), L))``: the nearest boundary value."""

    def fold(self, t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
        """Clamp `t` to the box."""
        return np.clip(t, 0, length), 1.0

    def fold_period(self, length: int) -> int:
        """Return 1, since the extension is constant on each side of the box."""
        return 1


@attrs.frozen(slots=False)
class ReflectPadding(ExtensionOperator):
    """``E(u)(-t) = E(u)(t)``, with period ``2 L``: a mirror at each boundary node."""

    def fold(self, t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
        """Fold `t` back and forth into the box."""
        return length - np.abs(t % (2 * length) - length), 1.0

    def fold_period(self, length: int) -> int:
        """Return ``2 L``, the length of the box and its mirror image."""
        return 2 * length


@attrs.frozen(slots=False)
class PeriodicPadding(ExtensionOperator):
    """``E(u)(t + L) = E(u)(t)``: the period is the box's length, ``n - 1`` steps."""

    def fold(self, t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
        """Wrap `t` into the box."""
        return t % length, 1.0

    def fold_period(self, length: int) -> int:
        """Return ``L``, the length of the box."""
        return length


@attrs.frozen(slots=False)
class OddPadding(ExtensionOperator):
    """``E(u)(-t) = -E(u)(t)``, with period ``2 L``; sine modes are then eigenvectors of ``G``."""

    def fold(self, t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
        """Fold `t` back and forth into the box, changing sign at each fold."""
        phase = t % (2 * length)
        return length - np.abs(phase - length), np.where(phase <= length, 1.0, -1.0)

    def fold_period(self, length: int) -> int:
        """Return ``2 L``, the length of the box and its mirror image."""
        return 2 * length


@attrs.frozen(slots=False, repr=False)
class PaddingPerAxis(ExtensionOperator):
    """What a list of paddings, one for each axis, stands for."""

    paddings: tuple[ExtensionOperator, ...]

    def fold(self, t: Array, length: int) -> tuple[ArrayLike, ArrayLike]:
        """Refuse, since each axis has a rule of its own."""
        raise TypeError("each axis has its own padding; call fold on one of `paddings`")

    def _padded_axes(self, grid: Grid) -> tuple[PaddedAxis, ...]:
        shape = grid.shape
        if len(self.paddings) != len(shape):
            raise ValueError(
                f"extension has {len(self.paddings)} entries for {len(shape)} axes; give one "
                "padding, or one per axis"
            )
        return tuple(p._padded_axis(n) for p, n in zip(self.paddings, shape, strict=True))

    def __repr__(self) -> str:
        return repr(list(self.paddings))


Paddings = ExtensionOperator | Sequence[ExtensionOperator]


def as_padding(extension: Paddings) -> ExtensionOperator:
    """Check a user's argument `extension`, and return it as one padding."""
    if not isinstance(extension, list | tuple):
        checks.instance(extension, "extension", ExtensionOperator, "ZeroPadding()")
        return extension  # type: ignore[return-value]
    for padding in extension:
        checks.instance(padding, "each entry of extension", ExtensionOperator, "ZeroPadding()")
    return PaddingPerAxis(tuple(extension))


def default_padding(grid: Grid) -> ExtensionOperator:
    """Return zeros for beyond the sides of a grid, unless it has none."""
    return PeriodicPadding() if isinstance(grid, Grid) and all(grid.__periodic__) else ZeroPadding()


zero_outside = attrs.Factory(lambda self: default_padding(self.grid), takes_self=True)
