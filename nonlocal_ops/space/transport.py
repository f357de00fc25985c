"""Transport by a given velocity, as a balance of the fluxes between the nodes' cells."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array, Mask


def inflow(u: Array, v: Array, inside: Mask | None, wraps: bool) -> Array:
    """Return what each cell gains along the first axis, per unit of its volume and of ``1 / h``."""
    if wraps:  # the two ends are one node, whose neighbours lie on both sides
        u, v = (_wrapped(x) for x in (u, v))
    slope, speed = _slopes(u), 0.5 * (v[1:] + v[:-1])
    if inside is not None:
        between = inside[1:] & inside[:-1]
        speed *= between
        slope[1:] *= between
        slope[:-1] *= between
    # A face takes the value of the cell that the flow comes from.
    flux = speed * np.where(speed > 0, (u + 0.5 * slope)[:-1], (u - 0.5 * slope)[1:])
    if wraps:
        return np.asarray(flux[2:-3] - flux[3:-2])
    return np.concatenate([-2 * flux[:1], flux[:-1] - flux[1:], 2 * flux[-1:]])  # half cells


def _wrapped(x: Array) -> Array:
    period = np.concatenate([0.5 * (x[:1] + x[-1:]), x[1:-1]])
    return period.take(np.arange(-3, len(x) + 3), axis=0, mode="wrap")


def _slopes(u: Array) -> Array:
    """Return the change of u across each cell: the centred difference, unless that is too steep.

    The limit is van Leer's, twice the smaller one-sided difference, which creates no new extremum.
    It is relaxed where u bends evenly, so that smooth peaks keep second order, but never so far
    that a face of a density would become negative.
    """
    steps = np.diff(u, axis=0)
    bends = np.diff(steps, axis=0)
    bends = np.concatenate([bends[:1], bends[:1], bends, bends[-1:], bends[-1:]])
    steps = np.concatenate([steps[:1] - bends[:1], steps, steps[-1:] + bends[-1:]])
    monotone = 2 * _agreed([steps[:-1], steps[1:]])
    limit = monotone + _agreed([bends[:-2], bends[1:-1], bends[2:]])
    np.minimum(limit, np.maximum(2 * np.abs(u), monotone), out=limit)
    for wall in (0, -1):  # a half cell has less to give
        limit[wall] = np.minimum(limit[wall], np.abs(u[wall]))
    return np.asarray(np.clip(0.5 * (steps[:-1] + steps[1:]), -limit, limit))


def _agreed(values: Sequence[Array]) -> Array:
    """Return the least of the magnitudes where all `values` have one sign, and otherwise zero."""
    low = high = values[0]
    for value in values[1:]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return np.asarray(np.maximum(np.maximum(low, -high), 0.0))
