"""The source term and the grid that the arguments describe."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..io.archive import is_archive
from ..io.fields import read_file
from ..io.options import Reading
from ..solvers.solution import Solution
from ..space.grid import Grid
from .parser import READER_OPTIONS

_DEFAULT_SHAPE = (129, 129)
# With so many rows, three or four columns are likelier to be scattered points than a field.
_ROWS_OF_A_LIST = {3: 7, 4: 27}


def source_and_grid(arguments: Namespace) -> tuple[float | Array, Grid]:
    """Return f, as a number or an array, and its grid."""
    given = tuple(n for group in arguments.shape or () for n in group)
    try:
        constant = float(arguments.source)
    except ValueError:
        reading = _read(arguments, given)
    else:
        return constant, _grid(arguments, given or _DEFAULT_SHAPE)
    # An axis of length one, such as a single time, is no axis of the grid.
    kept = [axis for axis, n in enumerate(reading.values.shape) if n > 1] or [0]
    shape = tuple(reading.values.shape[axis] for axis in kept)
    if given and given != shape:
        raise ValueError(f"--shape is {given}, but the source file has shape {shape}; omit it")
    placed = arguments.bounds is not None or arguments.spacing is not None
    saved = None if placed or not is_archive(arguments.source) else Solution.load(arguments.source)
    if saved and saved.u.size > saved.grid.size:
        raise ValueError(f"{arguments.source} holds coupled fields; save one of them as .npy")
    if min(shape) < 3:
        remedy = "; if its first column holds coordinates, use them with --layout points"
        remedy += ", or drop them with --row-labels"
        raise ValueError(
            f"{arguments.source} has shape {shape}, and a grid needs 3 nodes per axis"
            + (remedy if reading.is_table and shape[1:] == (2,) else "; use a larger field")
        )
    if placed:
        grid = _grid(arguments, shape)
    elif reading.bounds is not None:
        grid = Grid(shape, [reading.bounds[axis] for axis in kept])
    elif saved:
        grid = saved.grid
    else:
        grid = Grid(shape, spacing=1 / (max(shape) - 1))
    return np.asarray(reading.values, float).reshape(shape), grid


def _read(arguments: Namespace, given: tuple[int, ...]) -> Reading:
    """Read the source file, and never take a list of points for a narrow field."""
    name = arguments.source
    if not Path(os.path.expanduser(name)).exists():
        raise FileNotFoundError(f"--source {name!r} is neither a number nor a file")
    options = {option: getattr(arguments, option) for option in READER_OPTIONS}
    reading = read_file(name, **options)
    shape = reading.values.shape
    if arguments.layout is None and len(shape) == 2:
        if reading.like_points and not is_archive(name):
            try:
                reading = read_file(name, **options | {"layout": "points"})
            except ValueError as error:
                raise ValueError(f"{error}, or pass --layout table if it is a field") from None
        elif reading.is_table and not given and shape[0] >= _ROWS_OF_A_LIST.get(shape[1], np.inf):
            raise ValueError(
                f"{name} has {shape[0]} rows of {shape[1]} numbers, so it may list scattered "
                "points; interpolate them to a grid, or pass --layout table if it is a field"
            )
    for doubt in reading.doubts:
        checks.warn(doubt)
    return reading


def _grid(arguments: Namespace, shape: tuple[int, ...]) -> Grid:
    bounds, spacing = arguments.bounds, arguments.spacing
    if bounds is not None:
        if len(bounds) not in (2, 2 * len(shape)):
            raise ValueError(f"--bounds needs a low and a high value for each of {len(shape)} axes")
        bounds = np.broadcast_to(np.reshape(bounds, (-1, 2)), (len(shape), 2)).tolist()
    return Grid(shape, bounds, spacing=spacing[0] if spacing and len(spacing) == 1 else spacing)
