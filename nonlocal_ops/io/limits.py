"""The checks and the error type that all readers share."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_VALUES = 2**28


class ReadError(ValueError):
    """A refusal that gives the cause and the remedy; the caller adds the name of the file."""


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Report any failure of a decoder as a damaged file of the given kind."""
    try:
        yield
    except (ReadError, MemoryError):
        raise
    except Exception as error:  # On damaged input, decoders raise nearly every built-in type.
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise ReadError(
            f"damaged or unsupported {kind} file ({detail}); copy or save it again"
        ) from error


def check_size(shape: Sequence[int], limit: int = MAX_VALUES) -> None:
    """Refuse a declared shape that is impossible or holds more than `limit` values."""
    if any(n < 0 for n in shape):
        raise ReadError(f"declares the impossible shape {tuple(shape)}; save it again")
    if math.prod(shape) > limit:
        raise ReadError(
            f"declares shape {tuple(shape)}, above the limit of {limit:,} values; "
            "crop or coarsen the data"
        )


def choose(names: Sequence[str], key: str | int | None) -> str:
    """Return the name of the array that `key` selects, or of the only one."""
    if not names:
        raise ReadError("holds no numeric array; save the field as a plain array")
    if key is None and len(names) == 1:
        return names[0]
    if isinstance(key, str) and key in names:
        return key
    cause = f"holds {len(names)} arrays" if key is None else f"has no numeric array {key!r}"
    listing = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    raise ReadError(f"{cause}; pass key= with one of {listing}")


def as_field(array: NDArray[Any]) -> NDArray[np.float64]:
    """Convert to a writable, C-ordered, finite float64 array of 1 to 3 dimensions."""
    if array.dtype.kind not in "biufc":
        raise ReadError(f"holds values of type {array.dtype}, not numbers; save a numeric array")
    if not 1 <= array.ndim <= 3 or array.size == 0:
        raise ReadError(f"has shape {array.shape}; save a non-empty array of 1 to 3 dimensions")
    if array.dtype.kind == "c":
        _refuse_first(array, array.imag != 0, "complex", "save the real part or the modulus")
    with np.errstate(over="ignore", invalid="ignore"):
        field: NDArray[np.float64] = np.require(array.real, np.float64, ["C", "W"])
    _refuse_first(field, ~np.isfinite(field), "not finite", "replace it with a number")
    return field


def _refuse_first(array: NDArray[Any], bad: NDArray[np.bool_], cause: str, remedy: str) -> None:
    if bad.any():
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        raise ReadError(f"the value {array[index]} at index {list(index)} is {cause}; {remedy}")
