"""Data that may take the time after the coordinates, as in ``lambda x, y, t: ...``."""

import inspect
from typing import Any

import numpy as np

from .._base import checks

TIME_NAMES = ("t", "time")
AXIS_NAMES = ("x", "y", "z")


def required_arguments(data: object, *, follow_wrapped: bool = True) -> list[str]:
    """Return the names of the positional parameters that have no default."""
    if not callable(data := data.pyfunc if isinstance(data, np.vectorize) else data):
        return []
    try:
        parameters = inspect.signature(data, follow_wrapped=follow_wrapped).parameters.values()
    except (TypeError, ValueError):  # a built-in function that hides its signature
        return []
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return [p.name for p in positional if p.default is p.empty]


def takes_time(data: object, ndim: int) -> bool:
    """Tell whether `data` is a function that needs one argument after the `ndim` coordinates.

    A parameter with a default, or ``*args``, does not count. Nor does one named like an axis,
    since that function was written for another grid.
    """
    names = required_arguments(data, follow_wrapped=False)
    if not names:  # a decorator may supply arguments itself, so behind one only the name tells
        names = required_arguments(data)
        return len(names) == ndim + 1 and names[-1] in TIME_NAMES
    return len(names) == ndim + 1 and names[-1] not in AXIS_NAMES


def warn_if_time_is_misplaced(data: object, ndim: int, name: str, remedy: str = "") -> None:
    """Warn of a parameter that is named like the time, but will receive a coordinate."""
    after = f"put it after the coordinates, as in lambda {', '.join(AXIS_NAMES[:ndim])}, t: ..."
    for axis, parameter in zip(AXIS_NAMES[:ndim], required_arguments(data), strict=False):
        if parameter in TIME_NAMES:
            checks.warn(
                f"in {name}, the parameter {parameter!r} receives the coordinate {axis}, not the "
                f"time. For data that change in time, {remedy or after}; otherwise rename it"
            )


def time_is_missing(name: str) -> ValueError:
    """Return the error for data that take the time, and were used without one."""
    return ValueError(
        f"a function in {name} takes the time after the coordinates, and a steady problem has no "
        "time; run it with Evolution(problem), or give a function of the coordinates alone"
    )


def at_time(data: object, ndim: int, t: float | None, name: str) -> Any:
    """Return `data` at time `t`: a function of the coordinates alone, or else `data` itself."""
    if not (callable(data) and takes_time(data, ndim)):
        return data
    if t is None:
        raise time_is_missing(name)
    return lambda *coordinates: data(*coordinates, t)
