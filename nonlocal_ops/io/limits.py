"""The checks and the error type that all readers share."""

import importlib
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

MAX_VALUES = 2**28  # 2 GiB as float64
MAX_FILE_BYTES = 8 * MAX_VALUES + 2**20  # those values and a header, for a file that is read whole
FILL_REMEDY = "pass missing= with the number to put in its place"


class ReadError(ValueError):
    """A refusal that gives the cause and the remedy; the caller adds the name of the file."""


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Report any failure of a decoder as a damaged file of the given kind."""
    try:
        yield
    except (ReadError, MemoryError, ImportError):
        raise
    except Exception as error:  # On damaged input, decoders raise nearly every built-in type.
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise ReadError(
            f"damaged or unsupported {kind} file ({detail}); copy or save it again"
        ) from error


def optional_module(name: str, kind: str) -> ModuleType:
    """Import a package of the ``files`` extra, which a file of this kind needs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"reading {kind} files needs the package {name}; in the folder of nonlocal_ops, "
            'run pip install ".[files]"'
        ) from None


def check_size(shape: Sequence[int], limit: int = MAX_VALUES) -> None:
    """Refuse a declared shape that is impossible or holds more than `limit` values."""
    if any(n < 0 for n in shape):
        raise ReadError(f"declares the impossible shape {tuple(shape)}; save it again")
    if math.prod(shape) > limit:
        raise ReadError(
            f"declares shape {tuple(shape)}, above the limit of {limit:,} values; "
            "crop or coarsen the data"
        )


def choose(names: Sequence[str], key: str | int | None, noun: str = "array") -> str:
    """Return the name of the array that `key` selects, or of the only one."""
    if not names:
        raise ReadError(f"holds no numeric {noun}; save the field as a plain {noun}")
    if key is None and len(names) == 1:
        return names[0]
    if isinstance(key, str) and key in names:
        return key
    cause = f"holds {len(names)} {noun}s" if key is None else f"has no numeric {noun} {key!r}"
    listing = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    raise ReadError(f"{cause}; pass key= with one of {listing}")


def as_field(array: NDArray[np.generic], missing: float | None = None) -> NDArray[np.float64]:
    """Convert to a writable, C-ordered float64 array of 1 to 3 dimensions.

    Infinity is refused, and so is NaN unless `missing` gives a value for it.
    """
    if array.dtype.kind not in "biufc":
        raise ReadError(f"holds values of type {array.dtype}, not numbers; save a numeric array")
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise ReadError(f"has shape {array.shape}; save a non-empty array of 1 to 3 dimensions")
    if array.dtype.kind == "c":
        _refuse_first(array, array.imag != 0, "complex", "save the real part or the modulus")
    with np.errstate(over="ignore", invalid="ignore"):
        field: NDArray[np.float64] = np.require(array.real, np.float64, ["C", "W"])
    if not np.isfinite(field).all():
        _refuse_first(field, np.isinf(field), "not finite", "replace it with a number")
        if missing is None:
            _refuse_first(field, np.isnan(field), "not finite", FILL_REMEDY)
        field[np.isnan(field)] = missing
    return field


def mark_missing(
    values: NDArray[np.float64], absent: NDArray[np.bool_], marker: str, missing: float | None
) -> None:
    """Put NaN where the file's `marker` says that there is no value, if `missing` allows it."""
    if missing is None and absent.any():
        raise ReadError(
            f"the value at index {list(_first(absent))} is missing (it is the file's {marker}); "
            + FILL_REMEDY
        )
    values[absent] = np.nan


def _first(mask: NDArray[np.bool_]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def _refuse_first(
    array: NDArray[np.generic], bad: NDArray[np.bool_], cause: str, remedy: str
) -> None:
    if bad.any():
        index = _first(bad)
        raise ReadError(f"the value {array[index]} at index {list(index)} is {cause}; {remedy}")
