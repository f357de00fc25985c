"""Classic NetCDF files, and the attributes with which NetCDF marks gaps and packs numbers."""

import io
from collections.abc import Mapping
from typing import IO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.arrays import Array
from .limits import MAX_FILE_BYTES, ReadError, check_size, choose, decoding, mark_missing
from .options import Options

# What NetCDF leaves in the cells that were never written, if a variable names no other value.
_DEFAULT_FILL = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "f4": 9.969209968386869e36}
_DEFAULT_FILL |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2, "f8": _DEFAULT_FILL["f4"]}


def read_classic_netcdf(stream: IO[bytes], options: Options) -> NDArray[np.generic]:
    """Read the variable ``options.key``, or the only numeric one that is not a coordinate."""
    from scipy.io import netcdf_file

    if stream.seek(0, io.SEEK_END) > MAX_FILE_BYTES:  # SciPy reads every variable at once.
        raise ReadError(
            f"is above the limit of {MAX_FILE_BYTES:,} bytes for classic NetCDF; save one variable"
        )
    stream.seek(0)
    # A read from a file allocates whatever a damaged header asks for, and one from memory does not.
    with decoding("NetCDF"), netcdf_file(io.BytesIO(stream.read()), mmap=False) as file:
        numeric = {n: v for n, v in file.variables.items() if v.shape and v.typecode() != "c"}
    fields = [name for name in numeric if name not in file.dimensions]
    variable = numeric[
        choose(fields if options.key is None and fields else list(numeric), options.key)
    ]
    check_size(variable.shape)
    return unpack(variable.data, vars(variable), options.missing, is_netcdf=True)


def unpack(
    stored: NDArray[np.generic],
    attributes: Mapping[str, ArrayLike],
    missing: float | None,
    *,
    is_netcdf: bool,
) -> NDArray[np.generic]:
    """Return the values that stored numbers stand for, by the attributes of their variable."""
    if stored.dtype.kind not in "iuf":
        return stored
    written, sign = stored.dtype, str(attributes.get("_Unsigned")).lower()
    lows = [_numbers(attributes, "valid_min"), _numbers(attributes, "valid_range")[:1]]
    highs = [_numbers(attributes, "valid_max"), _numbers(attributes, "valid_range")[1:]]
    # Before there was _Unsigned, a range up to 255 declared that bytes have no sign.
    if "true" in sign or (written == np.int8 and 255 in np.concatenate(highs)):
        stored = stored.view(written.str.replace("i", "u"))
    elif "false" in sign:
        stored = stored.view(written.str.replace("u", "i"))

    def as_stored(groups: list[NDArray[np.number]]) -> list[float]:
        """Give numbers the precision of stored floats, or the sign of stored integers."""
        kind = written.kind if written.kind == "f" or stored.dtype != written else None
        cast = (x.astype(written).view(stored.dtype) if x.dtype.kind == kind else x for x in groups)
        return [number for group in cast for number in group]

    markers = [_numbers(attributes, name) for name in ("_FillValue", "missing_value")]
    if is_netcdf and "_FillValue" not in attributes and written.str[1:] in _DEFAULT_FILL:
        markers.append(np.array([_DEFAULT_FILL[written.str[1:]]], written))
    scale = np.asarray(attributes.get("scale_factor", 1), float).item()
    offset = np.asarray(attributes.get("add_offset", 0), float).item()
    with np.errstate(over="ignore", invalid="ignore"):
        absent = np.zeros(stored.shape, bool)
        for marker in as_stored(markers):
            absent |= stored == marker
        values = stored.astype(np.float64, copy=not stored.flags.writeable)
        ends = np.array([max([-np.inf, *as_stored(lows)]), min([np.inf, *as_stored(highs)])], float)
        if (
            written.kind != "f"
            and scale
            and any(x.dtype.kind == "f" for x in lows + highs if x.size)
        ):
            ends = _packed_range(ends, values[~absent], scale, offset, 256.0**written.itemsize)
        absent |= (values < ends[0]) | (values > ends[1])
        mark_missing(values, absent, "fill value, or outside its valid range", missing)
        values *= scale
        values += offset
    return values


def _numbers(attributes: Mapping[str, ArrayLike], name: str) -> NDArray[np.number]:
    value = np.ravel(attributes.get(name, ()))
    try:
        return value if value.dtype.kind in "iuf" else value.astype(float)
    except ValueError:  # Text such as "none" equals no stored number.
        return np.zeros(0)


def _packed_range(ends: Array, packed: Array, scale: float, offset: float, span: float) -> Array:
    """Return a valid range of floats in the units of the packed integers.

    The convention asks for those units, but floats are often in unpacked ones. They are taken to be
    if the range then fits the `span` of the integers, or if most values would else be invalid.
    """
    other = np.sort(np.rint((ends - offset) / scale))
    before, after = (((packed < low) | (packed > high)).sum() for low, high in (ends, other))
    fits = (np.abs(other[np.isfinite(other)]) <= span).all()
    return other if before - after > packed.size / 2 or (fits and after <= before) else ends
