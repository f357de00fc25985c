"""Argument checks whose messages name the argument and the remedy."""

import contextlib
import contextvars
import math
import numbers
import os
import sys
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from .arrays import Array

Validator = Callable[[object, "attrs.Attribute[Any]", object], None]

REAL = (float, int, numbers.Real)  # the abstract class is slow to test, so it comes last


def number(value: object, name: str) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, REAL):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return float(value)


def positive(value: object, name: str) -> float:
    """Return `value` as a finite float above zero."""
    if (checked := number(value, name)) <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return checked


def integer(value: object, name: str, least: int = 0) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return int(value)


def instance(value: object, name: str, kind: type, example: str) -> None:
    """Require an instance of `kind`, and show `example` if it is not."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        hint = ", so wrap it in a subclass" if isinstance(value, types.FunctionType) else ""
        raise TypeError(
            f"{name} must be an instance of {kind.__name__}, such as {example}; got {got}{hint}"
        )


def function(value: object, name: str) -> None:
    """Require a callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {type(value).__name__}")


def field_check(
    check: Callable[..., object], *arguments: object, optional: bool = False
) -> Validator:
    """Turn one of the checks above into an attrs validator."""

    def validate(_: object, attribute: "attrs.Attribute[object]", value: object) -> None:
        if not (optional and value is None):
            check(value, attribute.name, *arguments)

    return validate


def real_array(values: object, name: str, *, finite: bool = True) -> Array:
    """Return `values` as a float array, which may share memory with them."""
    if type(values) is not np.ndarray and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them first, as in {name}.filled(0)")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex; treat its real and imaginary parts separately")
    if array.dtype.kind not in "biuf":
        hint = "; pass its u" if hasattr(values, "u") else ""
        hint = "; read a file with read_field" if isinstance(values, str | os.PathLike) else hint
        raise TypeError(f"{name} must hold real numbers, got {type(values).__name__}{hint}")
    array = array.astype(float, copy=False)
    if finite and not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        place = f", first at index {where}" if array.ndim else ""
        raise ValueError(f"{name} contains NaN or infinity{place}; all values must be finite")
    return array


@contextlib.contextmanager
def calling(hint: str) -> Iterator[None]:
    """Add a note on how a user's function is called to the errors that a mistake in it causes."""
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(hint)
        raise


def broadcast_result(values: object, shape: tuple[int, ...], name: str, **options: bool) -> Array:
    """Check what a user's function returned, and broadcast it to `shape`."""
    array = real_array(values, name, **options)
    if array.ndim in (0, len(shape)):
        try:
            return np.broadcast_to(array, shape)
        except ValueError:
            pass
    raise ValueError(f"{name} has shape {array.shape}; return one value per point, shape {shape}")


_quiet = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Drop the calling thread's `warn` calls, during work on a grid that the user never sees."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the caller's own code."""
    if _quiet.get():
        return
    package = os.path.dirname(os.path.dirname(__file__))
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((package, "<attrs")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
