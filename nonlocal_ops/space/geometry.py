"""The arguments that describe a grid: its shape, its box, its region and its periodic axes."""

import math
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, Mask, read_only

MAX_NODES = 2**40
MAX_NODES_IN_MEMORY = 2**31


def checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """Return the nodes per axis."""
    counts = (shape,) if isinstance(shape, int) or not np.ndim(shape) else tuple(shape)
    if not 1 <= len(counts) <= 3:
        raise ValueError(f"shape must have 1 to 3 axes, got {shape!r}")
    counts = tuple(checks.integer(n, "each entry of shape", least=3) for n in counts)
    if math.prod(counts) > MAX_NODES or max(counts) > MAX_NODES_IN_MEMORY:
        raise ValueError(
            f"shape {counts} is past the limit of {MAX_NODES:,} nodes, or of "
            f"{MAX_NODES_IN_MEMORY:,} on one axis; use a coarser grid"
        )
    return counts


def bounds_and_spacing(
    shape: tuple[int, ...], bounds: ArrayLike | None, spacing: float | Sequence[float] | None
) -> tuple[tuple[tuple[float, float], ...], tuple[float, ...]]:
    """Return the bounds and the spacing, from whichever was given."""
    ndim = len(shape)
    if spacing is not None:
        if bounds is not None:
            raise ValueError(
                "give bounds or spacing, not both (with attrs.evolve, pass bounds=None)"
            )
        given = np.array(spacing if np.ndim(spacing) else [spacing] * ndim, dtype=object)
        if len(given) != ndim:
            raise ValueError(f"spacing must be one number or {ndim} of them, got {spacing!r}")
        steps = tuple(checks.positive(h, "spacing") for h in given)
        box = tuple((0.0, h * (n - 1)) for h, n in zip(steps, shape, strict=True))
    elif bounds is None:
        box, steps = ((0.0, 1.0),) * ndim, tuple(1 / (n - 1) for n in shape)
    else:
        pairs = np.atleast_2d(checks.real_array(bounds, "bounds"))
        if pairs.shape != (ndim, 2) or (pairs[:, 0] >= pairs[:, 1]).any():
            raise ValueError(
                f"bounds must be {ndim} pair(s) (low, high) with low < high, got {bounds!r}"
            )
        box = tuple((low, high) for low, high in pairs.tolist())
        steps = tuple((high - low) / (n - 1) for (low, high), n in zip(box, shape, strict=True))
    if not all(1e-30 <= h <= 1e30 for h in steps):
        raise ValueError(f"spacing {steps} is outside 1e-30 to 1e30; choose other units of length")
    return box, steps


def checked_periodic(periodic: object, ndim: int) -> tuple[bool, ...]:
    """Return, for each axis, whether it is periodic."""
    if isinstance(periodic, bool):
        return (periodic,) * ndim
    flags = np.array(periodic, dtype=object)
    usage = f"periodic must be True, False, or one of those for each of the {ndim} axes"
    if not all(isinstance(flag, bool | np.bool_) for flag in flags.flat):
        raise TypeError(f"{usage}, got {periodic!r}")
    if flags.shape not in ((), (ndim,)):
        raise ValueError(f"{usage}, got {periodic!r}")
    return tuple(map(bool, np.broadcast_to(flags, ndim)))


def checked_mask(region: ArrayLike, shape: tuple[int, ...]) -> Mask:
    """Return a read-only copy of a region that was given as an array."""
    mask = np.array(np.ma.filled(region, False) if np.ma.isMaskedArray(region) else region)
    if mask.dtype != bool:
        raise TypeError(
            f"region must be a boolean array or a function, got dtype {mask.dtype}; "
            "compare it with a threshold, as in region=image > 0.5"
        )
    if mask.shape != shape:
        raise ValueError(f"region has shape {mask.shape}, but the grid has shape {shape}")
    return read_only(mask)


@attrs.frozen(eq=False)
class LevelSamples:
    """Stands in for a level-set function that cannot be pickled or saved."""

    values: Array

    def __call__(self, *_: Array) -> Array:
        """Return the stored values."""
        return self.values
