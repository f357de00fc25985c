"""Classic NetCDF files, and the attributes with which NetCDF marks gaps and packs numbers."""

import os
from collections.abc import Mapping
from typing import IO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .limits import MAX_FILE_BYTES, ReadError, check_size, choose, decoding, mark_missing
from .options import Options

# What NetCDF leaves in the cells that were never written, if a variable names no other value.
_DEFAULT_FILL = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_FLOAT_FILL = 9.969209968386869e36
_ATTRIBUTES = ("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range")
_ATTRIBUTES_OF_PACKING = ("_Unsigned", "scale_factor", "add_offset")


def read_classic_netcdf(stream: IO[bytes], options: Options) -> NDArray[np.generic]:
    """Read the variable ``options.key``, or the only numeric one that is not a coordinate."""
    from scipy.io import netcdf_file

    if stream.seek(0, os.SEEK_END) > MAX_FILE_BYTES:  # SciPy reads every variable at once.
        raise ReadError(
            f"is above the limit of {MAX_FILE_BYTES:,} bytes for classic NetCDF; save one variable"
        )
    stream.seek(0)
    with decoding("NetCDF"), netcdf_file(stream, mmap=False) as file:
        numeric = {n: v for n, v in file.variables.items() if v.shape and v.typecode() != "c"}
        fields = [name for name in numeric if name not in file.dimensions]
        names = fields if options.key is None and fields else list(numeric)
        variable = numeric[choose(names, options.key)]
        check_size(variable.shape)
        known = [name for name in _ATTRIBUTES + _ATTRIBUTES_OF_PACKING if hasattr(variable, name)]
        attributes = {name: getattr(variable, name) for name in known}
        return unpack(variable.data, attributes, options.missing, is_netcdf=True)


def unpack(
    stored: NDArray[np.generic],
    attributes: Mapping[str, ArrayLike],
    missing: float | None,
    *,
    is_netcdf: bool,
) -> NDArray[np.generic]:
    """Return the values that stored numbers stand for, by the attributes of their variable."""
    while stored.ndim > 3 and 1 in stored.shape:  # such as a single time
        stored = stored.squeeze(stored.shape.index(1))
    if stored.dtype.kind not in "iuf":
        return stored
    written = stored.dtype
    if written.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        stored = stored.view(written.str.replace("i", "u"))

    def numbers(name: str) -> NDArray[np.generic]:
        value = np.ravel(attributes.get(name, ()))
        value = value if value.dtype.kind in "iuf" else value.astype(float)
        with np.errstate(over="ignore"):
            same_kind = value.dtype.kind == written.kind
            return value.astype(written).view(stored.dtype) if same_kind else value

    markers = [*numbers("_FillValue"), *numbers("missing_value")]
    if is_netcdf and "_FillValue" not in attributes:
        default = _FLOAT_FILL if written.kind == "f" else _DEFAULT_FILL.get(written.str[1:])
        markers += [] if default is None else [default]
    absent = np.isin(stored, markers)
    for low in (*numbers("valid_min"), *numbers("valid_range")[:1]):
        absent |= stored < low
    for high in (*numbers("valid_max"), *numbers("valid_range")[1:]):
        absent |= stored > high
    values = stored.astype(np.float64, copy=not stored.flags.writeable)
    mark_missing(values, absent, "fill value, or outside its valid range", missing)
    with np.errstate(over="ignore", invalid="ignore"):
        values *= np.asarray(attributes.get("scale_factor", 1), float).item()
        values += np.asarray(attributes.get("add_offset", 0), float).item()
    return values
