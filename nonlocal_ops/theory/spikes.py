"""Point sources that the one-sided rows of fourth order would weigh wrongly."""

import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..structure.base import Structure

NEAR = 5  # nodes from a side, whose weights differ from the trapezoid rule's by 0.1% or more
COMPARED = 16  # nodes from a side, among which a spike must stand out


def check_spikes(local: Structure, source: Array) -> None:
    """Warn of a spike in the source, beside a side at which `local` has one-sided rows.

    Those rows integrate a smooth source to fourth order. So their weights cannot be the trapezoid
    rule's, by which a point source has its mass.
    """
    if local.facts.order != 4 or local.facts.self_adjoint:
        return
    for axis, ends in enumerate(local.domain.sides):
        lines = np.moveaxis(source, axis, 0)
        for side, inwards in zip(ends, (lines, lines[::-1]), strict=True):
            first = int(side.fixes_value)
            if not side.wraps and _has_spike(inwards[first:COMPARED], NEAR - first, source):
                checks.warn(
                    f"source has a spike, such as a point source, within {NEAR} nodes of an end of "
                    f"axis {axis}, where order=4 miscounts its mass by up to 35%. Use order=2, "
                    "which is as accurate for a point source, or give a source that lies on the "
                    "boundary as a Neumann flux"
                )
                return


def _has_spike(lines: Array, near: int, source: Array) -> bool:
    """Tell whether one of the `near` first values of a line dwarfs the variation of most others."""
    excess = lines - np.median(lines, axis=0)
    usual = np.quantile(np.abs(excess), 0.6, axis=0)
    peak, dip = np.sort(np.abs([excess[:near].max(axis=0), excess[:near].min(axis=0)]), axis=0)[
        ::-1
    ]
    # A source that was computed as A @ u is right, and its spikes have both signs.
    heights = peak[(peak > 30 * usual) & (dip < np.maximum(peak / 50, 3 * usual))]
    return bool(heights.size and heights.max() > 1e-3 * np.abs(source).max())
