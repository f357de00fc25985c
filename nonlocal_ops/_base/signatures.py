"""Signatures that a person can read."""

import contextlib
import inspect
from types import SimpleNamespace
from typing import Any

import attrs


def simplify(thing: object) -> None:
    """Leave the annotations out of what `help` shows for a function, or for a class's methods.

    Python prints an alias such as `ArrayLike` in full, over several lines. The docstrings state the
    types in words, and type checkers read the source.
    """
    if inspect.isfunction(thing):
        _simplify(thing, {})
    if not isinstance(thing, type):
        return
    fields = attrs.fields(thing) if attrs.has(thing) else ()
    made, plain = {}, SimpleNamespace(grid=None)  # show the defaults of a non-periodic grid
    for field in (field for field in fields if hasattr(field.default, "factory")):
        with contextlib.suppress(AttributeError):  # the default depends on another argument
            made[field.alias] = field.default.factory(*[plain] * field.default.takes_self)
    for name in ("__init__", "__call__", *(n for n in dir(thing) if not n.startswith("_"))):
        member = inspect.getattr_static(thing, name, None)
        if inspect.isfunction(method := getattr(member, "__func__", member)):
            _simplify(method, made)


def _simplify(function: Any, made: dict[str, object]) -> None:
    """Drop the annotations, and show the defaults that attrs makes anew for each instance."""
    parameters = [
        p.replace(
            annotation=p.empty,
            default=made.get(p.name, p.default) if p.default is attrs.NOTHING else p.default,
        )
        for p in inspect.signature(function).parameters.values()
    ]
    function.__signature__ = inspect.Signature(parameters)
