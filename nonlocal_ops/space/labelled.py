"""Grid functions to and from xarray, which is an optional dependency."""

import importlib
import itertools
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array
from .geometry import MAX_NODES_IN_MEMORY

if TYPE_CHECKING:
    import dask.array
    from xarray import DataArray

    from .grid import Grid

NAMES = ("x", "y", "z")
_USUAL_AXIS = {"x": 0, "lon": 0, "longitude": 0, "y": 1, "lat": 1, "latitude": 1}
SAME_NODE = 0.01  # share of a step within which a coordinate, perhaps a float32, names a node


def to_xarray(
    values: "Array | dask.array.Array",
    grid: "Grid",
    leading: Mapping[str, ArrayLike] | None = None,
    attributes: Mapping[str, object] | None = None,
) -> "DataArray":
    """Return a copy of `values` as a `DataArray` named u, whose last dims are x, y and z.

    Parameters
    ----------
    values : array
        Its last axes have the grid's shape. A Dask array stays lazy.
    grid : Grid
        A region becomes the boolean coordinate ``inside``, and the coordinate of a periodic axis
        gets the attribute ``period``.
    leading : mapping, optional
        The name and the coordinates of each earlier axis, such as ``{"t": times}``. One more
        axis after those is taken for coupled fields, and named ``field``.
    attributes : mapping, optional
        They are stored as NetCDF can hold them: `None` is left out, and a bool becomes 0 or 1.
    """
    try:
        xarray = importlib.import_module("xarray")
    except ImportError as error:
        raise ImportError("to_xarray needs xarray; install it with: pip install xarray") from error
    space = dict(zip(NAMES, grid.axes, strict=False))
    leading = dict(leading or {})
    if values.ndim > len(leading) + grid.ndim:
        leading["field"] = range(values.shape[len(leading)])
    coordinates: dict[str, object] = {k: np.array(v) for k, v in (leading | space).items()}
    dims = list(coordinates)
    for name in itertools.compress(space, grid.__periodic__):
        coordinates[name] = (name, coordinates[name], {"period": np.ptp(space[name])})
    if grid.inside is not None:
        coordinates["inside"] = (list(space), grid.inside.copy())
    known = {name: value for name, value in (attributes or {}).items() if value is not None}
    stored = {k: int(v) if isinstance(v, bool | np.bool_) else v for k, v in known.items()}
    return xarray.DataArray(values.copy(), coordinates, dims, "u", stored)


def aligned(field: Any, axes: Sequence[Array], name: str) -> Any:
    """Return a `DataArray`'s values with the grid's order of axes and nodes; leave all else alone.

    Dims named x, y and z are matched to the axes by name, and other dims by their coordinates or
    else by position. A dim that is absent gets length 1.
    """
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(field, xarray.DataArray) or not 0 < field.ndim <= len(axes):
        return field
    places = _places(field, axes, name)
    if places is None:
        return field
    values = field.values if field.chunks is None else field.data  # A Dask array stays lazy.
    for index, (dim, place) in enumerate(zip(field.dims, places, strict=True)):
        labels = _labels(field, dim)
        if labels is None or len(labels) != len(axes[place]) or _same(labels, axes[place]):
            continue
        if _same(np.sort(labels), axes[place]):
            values = np.take(values, np.argsort(labels), index)
        else:
            checks.warn(
                f"{name} has the coordinate {dim!r} from {labels[0]:g} to {labels[-1]:g}, which "
                f"differs from the grid's nodes from {axes[place][0]:g} to {axes[place][-1]:g}. "
                "Its values are put on the nodes in their order. Give the grid these bounds, "
                "interpolate with .interp(...), or pass .values if this is what you mean"
            )
    absent = tuple(axis for axis in range(len(axes)) if axis not in places)
    return np.expand_dims(values.transpose(np.argsort(places).tolist()), absent)


def lazy_if_too_large(field: Any, grid: "Grid", name: str) -> Any:
    """Return the aligned Dask array of a lazy `DataArray` that is past the limit for memory.

    A smaller one is left to be loaded, with a warning, since fewer problems can be solved on Dask.
    """
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(field, xarray.DataArray) or field.chunks is None:
        return field
    if field.size > MAX_NODES_IN_MEMORY:
        return aligned(field, grid.axes, name)
    checks.warn(
        f"{name} is a lazy DataArray, and is loaded whole into memory. To solve with Dask instead, "
        f"put its dims and coordinates in the grid's order and pass {name}.data; to load it "
        f"without this warning, pass {name}.compute()"
    )
    return field


def _places(field: "DataArray", axes: Sequence[Array], name: str) -> Sequence[int] | None:
    """Return the grid's axis for each dim, or `None` to take the array as it is."""
    dims, shape = [str(dim).lower() for dim in field.dims], tuple(map(len, axes))
    if len(dims) < len(axes):
        return [NAMES.index(dim) for dim in dims] if set(dims) <= set(NAMES[: len(axes)]) else None
    if set(dims) <= set(NAMES):
        places = [sorted(dims).index(dim) for dim in dims]
        if field.shape != shape or field.shape == tuple(shape[place] for place in places):
            return places
    for order in itertools.permutations(range(len(axes))):
        pairs = [(_labels(field, d), axes[a]) for d, a in zip(field.dims, order, strict=True)]
        if all(x is not None and _same(np.sort(x), nodes) for x, nodes in pairs):
            if order == tuple(sorted(order)) and _out_of_place(dims):
                continue  # the coordinates fit either way, so the names decide
            return order
    if _out_of_place(dims) and field.shape == shape:
        checks.warn(
            f"{name} has dims {field.dims}, and is read by position: {field.dims[0]!r} runs along "
            "the grid's first axis, which the library calls x. To match the dims by name, call "
            f"them {NAMES[: len(axes)]} and give the grid its shape in that order; pass .values "
            "if position is what you mean"
        )
    return range(len(axes))


def _out_of_place(dims: Sequence[str]) -> bool:
    return len(dims) > 1 and any(_USUAL_AXIS.get(dim, i) != i for i, dim in enumerate(dims))


def _labels(field: "DataArray", dim: Hashable) -> Array | None:
    numeric = dim in field.coords and field.coords[dim].dtype.kind in "iuf"
    return field.coords[dim].values if numeric else None


def _same(labels: Array, nodes: Array) -> bool:
    slack = SAME_NODE * (nodes[1] - nodes[0])
    return len(labels) == len(nodes) and bool(np.abs(labels - nodes).max() <= slack)
