"""What the rows of a table mean: the rows of a field, a list of points, or a stack of slices."""

import functools
import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .limits import FILL_REMEDY, ReadError, as_field, check_size
from .options import Options, Reading

# Coordinates written with few digits stray from equal steps by up to this share of a step.
_ROUNDING = 0.02
# A few random numbers come that close by chance, so their steps must agree to rounding error.
_ROWS_BEYOND_CHANCE, _EXACT = 6, 1e-9
# So many rows show whether coordinates repeat, at no cost beside that of reading them.
_SAMPLE_ROWS = 4096
# Below this many rows, small whole numbers resemble part of a grid by chance.
_ROWS_OF_A_PARTIAL_GRID = 20
_COORDINATE = re.compile(r"([xyzij]|lon|long|longitude|lat|latitude|easting|northing)\b", re.I)
_COUNTER = re.compile(r"(row|object|f)[ ._]?(id|no|num|number)|\.\.\.1", re.I)


def evenly_spaced(values: NDArray[np.float64], rounding: float = _ROUNDING) -> bool:
    """Tell whether three or more values rise or fall in equal steps."""
    if len(values) < 3:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        step = (values[-1] - values[0]) / (len(values) - 1)
        error = np.abs(values - values[0] - step * np.arange(len(values))).max()
        return bool(error < rounding * abs(step))


def arrange(
    table: NDArray[np.float64],
    options: Options,
    names: Sequence[str] = (),
    gaps: Sequence[int] = (),
    captions: int = 0,
) -> Reading:
    """Give the rows of a table the shape that ``options.layout`` or the file itself asks for.

    Parameters
    ----------
    table : numpy.ndarray
        The rows.
    options : Options
        The caller's options.
    names : sequence of str
        The headings of the columns.
    gaps : sequence of int
        The index of each row that follows a blank line or a comment.
    captions : int
        The number of those comments that name a slice.
    """
    rows, columns = table.shape
    reading = Reading(table.ravel() if 1 in table.shape else table, is_table=True)
    if options.layout in ("table", "points"):
        return reading
    height = gaps[0] if gaps else rows
    equal = rows == height * (len(gaps) + 1) and np.array_equal(gaps, range(height, rows, height))
    if options.layout == "slices":
        if not (gaps and equal):
            raise ReadError(
                "has no blocks of equally many rows between blank lines or comments; "
                "correct the blocks, or leave out layout="
            )
        reading.values = table.reshape(-1, height, columns)
    elif like_points(table, names):
        reading.like_points = True
        reading.doubts.append(
            f"seems to list points, but was read as a {rows} × {columns} table; pass "
            "layout='points' for the field of its last column, or layout='table' to keep the table"
        )
    elif gaps and equal and min(height, columns) > 1 and captions >= len(gaps):
        reading.values = table.reshape(-1, height, columns)
    elif gaps and equal and min(height, columns) > 1:
        reading.doubts.append(
            f"has {len(gaps) + 1} blocks of {height} rows, which were read as one table; pass "
            "layout='slices' for a volume, or layout='table' to keep the table"
        )
    elif gaps and captions >= len(gaps) and not equal:
        reading.doubts.append(
            "names slices that differ in their number of rows, and was read as one table; "
            "correct the slices, or pass layout='table' to keep the table"
        )
    elif options.row_labels is None and columns > 1:
        reading.doubts += _coordinates_in_margin(table[:_SAMPLE_ROWS], names)
    return reading


def _coordinates_in_margin(table: NDArray[np.float64], names: Sequence[str]) -> list[str]:
    """Warn of a first column that is regular in a way that the rest of the table is not."""
    rounding = _ROUNDING if len(table) >= _ROWS_BEYOND_CHANCE else _EXACT
    even = functools.partial(evenly_spaced, rounding=rounding)
    counts = names and _COUNTER.fullmatch(names[0]) and (np.diff(table[:, 0]) == 1).all()
    stands_out = not even(table[:, 1]) or (even(table[0, 1:]) and not even(table[0]))
    if counts or (even(table[:, 0]) and stands_out):
        remedy = "row_labels=True to drop it"
    elif even(table[1:, 0]) and even(table[0, 1:]) and not even(table[1]):
        remedy = "row_labels=True, and skip_rows= with the number of lines above the second row, "
        remedy += "to drop it and the first row"
    else:
        return []
    return [
        "its first column changes in equal steps, like coordinates or an index, but was read as "
        f"data; pass {remedy}, or row_labels=False to keep it"
    ]


def like_points(table: NDArray[np.generic], names: Sequence[str] = ()) -> bool:
    """Tell whether rows such as ``x y z`` or ``x y z u`` seem to list points and their values."""
    if table.ndim != 2 or table.shape[1] not in (3, 4) or len(table) <= table.shape[1]:
        return False
    if names and all(_COORDINATE.match(name) for name in names[:-1]):
        return True
    sample = table[:_SAMPLE_ROWS, :-1]
    counts = [len(np.unique(column)) for column in sample.T]
    # A region covers half of the nodes of its box, or more.
    most = len(table) * (2 if len(table) >= _ROWS_OF_A_PARTIAL_GRID else 1)
    fewest = 2 if len(table) <= _SAMPLE_ROWS else 1
    if not fewest <= min(counts) < len(sample) or math.prod(counts) > most:
        return False
    return len(np.unique(sample, axis=0)) == len(sample)


def from_points(table: NDArray[np.generic], missing: float | None) -> Reading:
    """Place each row's last number at the node whose coordinates the other numbers give."""
    if table.ndim != 2 or not 2 <= table.shape[1] <= 4:
        raise ReadError(
            f"has shape {table.shape}, but a list of points has 2 to 4 columns; leave out layout="
        )
    coordinates = as_field(table[:, :-1], math.nan)
    if np.isnan(coordinates).any():
        raise ReadError("lists a point without its coordinates; fill them in, or remove the point")
    axes = [np.unique(column) for column in coordinates.T]
    shape = tuple(len(axis) for axis in axes)
    for column, axis in enumerate(axes, 1):
        if len(axis) > 2 and not evenly_spaced(axis):
            raise ReadError(
                f"lists points whose coordinate {column} does not take evenly spaced values; "
                "interpolate them to a grid"
            )
    check_size(shape)
    index = [np.searchsorted(*pair) for pair in zip(axes, coordinates.T, strict=True)]
    nodes = np.ravel_multi_index(index, shape)
    listed = np.bincount(nodes, minlength=math.prod(shape))

    def point(node: np.intp) -> str:
        where = np.unravel_index(node, shape)
        return "(" + ", ".join(f"{axis[i]:g}" for axis, i in zip(axes, where, strict=True)) + ")"

    if listed.max() > 1:
        raise ReadError(f"lists the point {point(listed.argmax())} more than once; keep one value")
    if missing is None and listed.min() == 0:
        raise ReadError(f"lists no value at the point {point(listed.argmin())}; {FILL_REMEDY}")
    values = np.full(shape, np.nan)
    values.flat[nodes] = as_field(table[:, -1], math.nan)
    return Reading(values, bounds=[(float(axis[0]), float(axis[-1])) for axis in axes])
