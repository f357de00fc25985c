"""Classic NetCDF files, and the attributes with which NetCDF marks gaps and packs numbers."""

import io
from collections.abc import Mapping
from typing import IO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.arrays import Array
from .limits import (
    FILL_REMEDY,
    MAX_FILE_BYTES,
    ReadError,
    check_size,
    choose,
    decoding,
    mark_missing,
)
from .options import Options, Reading

# What NetCDF leaves in the cells that were never written, if a variable names no other value.
_DEFAULT_FILL = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "f4": 9.969209968386869e36}
_DEFAULT_FILL |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2, "f8": _DEFAULT_FILL["f4"]}


def read_classic_netcdf(stream: IO[bytes], options: Options) -> Reading:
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
    fields = [name for name in numeric if options.key is None and name not in file.dimensions]
    variable = numeric[choose(fields or list(numeric), options.key)]
    check_size(variable.shape)
    return unpack(variable.data, vars(variable), options.missing, is_netcdf=True)


def unpack(
    stored: NDArray[np.generic],
    attributes: Mapping[str, ArrayLike],
    missing: float | None,
    *,
    is_netcdf: bool,
    background: ArrayLike = (),
) -> Reading:
    """Return the values that stored numbers stand for, by the attributes of their variable.

    `background` is a fill value that may also be data, and so is missing only if `missing` is set.
    """
    if stored.dtype.kind not in "iuf":
        return Reading(stored)
    written, sign = stored.dtype, str(attributes.get("_Unsigned")).lower()
    lows = [_numbers(attributes, "valid_min"), _numbers(attributes, "valid_range")[:1]]
    highs = [_numbers(attributes, "valid_max"), _numbers(attributes, "valid_range")[1:]]
    # Before there was _Unsigned, a range from 0 to 255 declared that bytes have no sign.
    is_byte_range = 255 in np.concatenate(highs) and (np.concatenate(lows) >= 0).all()
    if "true" in sign or (written == np.int8 and is_byte_range):
        stored = stored.view(written.str.replace("i", "u"))
    elif "false" in sign:
        stored = stored.view(written.str.replace("u", "i"))

    def as_stored(*groups: NDArray[np.number]) -> list[float]:
        """Give numbers the precision of stored floats, or the sign of stored integers."""
        kind = written.kind if written.kind == "f" or stored.dtype != written else None
        cast = (x.astype(written).view(stored.dtype) if x.dtype.kind == kind else x for x in groups)
        return [number for group in cast for number in group]

    markers = [_numbers(attributes, name) for name in ("_FillValue", "missing_value")]
    if "_FillValue" in attributes:
        background = ()
    elif is_netcdf and written.str[1:] in _DEFAULT_FILL:
        default = np.array([_DEFAULT_FILL[written.str[1:]]], written)
        if stored.dtype == written:
            markers.append(default)
        else:  # With the other sign, it lies in the midst of the data.
            background = default
    scale, offset = _packing(attributes, "scale_factor", 1), _packing(attributes, "add_offset", 0)
    with np.errstate(over="ignore", invalid="ignore"):
        absent, doubts = np.zeros(stored.shape, bool), []
        for marker in as_stored(*markers):
            absent |= stored == marker
        for marker in as_stored(np.ravel(background)):
            if missing is not None:
                absent |= stored == marker
            elif (stored == marker).any():
                doubts.append(f"its fill value {marker} was read as data; {FILL_REMEDY}")
        values = stored.astype(np.float64, copy=not stored.flags.writeable)
        ends = np.array(
            [max([-np.inf, *as_stored(*lows)]), min([np.inf, *as_stored(*highs)])], float
        )
        is_packed = written.kind != "f" and scale != 0 and (scale, offset) != (1, 0)
        if is_packed and any(x.dtype.kind == "f" for x in lows + highs if x.size):
            ends, doubted = _packed_range(ends, values[~absent], scale, offset, written.itemsize)
            doubts += doubted
        absent |= (values < ends[0]) | (values > ends[1])
        mark_missing(values, absent, "fill value, or outside its valid range", missing)
        values *= scale
        values += offset
    return Reading(values, doubts)


def _numbers(attributes: Mapping[str, ArrayLike], name: str) -> NDArray[np.number]:
    value = np.ravel(attributes.get(name, ()))
    try:
        return value if value.dtype.kind in "iuf" else value.astype(float)
    except (TypeError, ValueError):  # Text such as "none" equals no stored number.
        return np.zeros(0)


def _packing(attributes: Mapping[str, ArrayLike], name: str, default: float) -> float:
    if name in attributes and _numbers(attributes, name).size != 1:
        raise ReadError(f"its {name} is {attributes[name]!s:.40}, not one number; correct it")
    return float(next(iter(_numbers(attributes, name)), default))


def _packed_range(
    ends: Array, packed: Array, scale: float, offset: float, size: int
) -> tuple[Array, list[str]]:
    """Return a valid range of floats in the units of the packed integers, and any doubt about it.

    The convention asks for those units, but floats are often in unpacked ones. They are taken to be
    if most values would else be invalid, or if the range then fits integers of `size` bytes.
    """
    other = np.sort(np.rint((ends - offset) / scale))
    before, after = (((packed < low) | (packed > high)).sum() for low, high in (ends, other))
    if before - after > packed.size / 2:
        return other, []
    if after > before or (np.abs(other[np.isfinite(other)]) > 256.0**size).any():
        return ends, []
    doubt = (
        f"its valid range was taken to be in unpacked units, although {before - after} more of its "
        "values are missing if it is in packed ones; to say which, state it in packed integers"
    )
    return other, [doubt] * int(after < before <= packed.size / 2)
