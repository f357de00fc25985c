"""Lazy attributes, pickling and subclass detection for immutable objects."""

import copy
import inspect
import pickle
from collections.abc import Callable, Iterable
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

T = TypeVar("T")


class overridable(Generic[T]):
    """A property that gives way to an attribute of the same name, which a subclass may set."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        return self if instance is None else self.compute(instance)  # type: ignore[return-value]


class lazy(overridable[T]):
    """A cached property without a lock: two threads may both compute it, and both are right.

    In Python 3.11 `functools.cached_property` holds one lock for all instances of a class.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name  # Python has prefixed the class to a name with two leading underscores

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value: T = instance.__dict__.setdefault(self.name, self.compute(instance))
        return value


def yielding(method: T) -> T:
    """Keep a method from becoming the default of a dataclass field that has the same name."""

    class Yielding:
        def __set_name__(self, owner: type, name: str) -> None:
            self.name = name

        def __get__(self, instance: object, owner: type) -> object:
            if instance is None and self.name in inspect.get_annotations(owner):
                raise AttributeError(self.name)
            return method.__get__(instance, owner)  # type: ignore[attr-defined]

    return cast(T, Yielding())


class Deferred:
    """A value that is computed when an attribute that is `awaited` first reads it."""

    def __init__(self, compute: Callable[[], object]) -> None:
        self.compute = compute


def awaited(kind: type, name: str) -> None:
    """Let the slot `name` of a class hold a `Deferred`, and show its value instead."""
    slot = vars(kind)[name]

    def read(instance: object) -> object:
        if isinstance(value := slot.__get__(instance), Deferred):
            slot.__set__(instance, value := value.compute())
        return value

    setattr(kind, name, property(read, slot.__set__))


class Cached:
    """Base of objects whose `lazy` attributes are left out of their pickles."""

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, 0), lazy)}

    def __copy__(self) -> Self:
        return self  # immutable

    def __deepcopy__(self, _: object) -> Self:
        return self


def snapshot(value: T) -> T:
    """Return a copy of a user's kernel or padding, which its owner may go on to change."""
    try:
        return copy.deepcopy(value)
    except Exception:
        return copy.copy(value)


def pickles(value: object) -> bool:
    """Tell whether the standard pickler can serialise `value`; a lambda is one it cannot."""
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


def author(thing: object, name: str) -> Any:
    """Return the class whose definition of `name` an object, or a class, uses."""
    kind = thing if isinstance(thing, type) else type(thing)
    return next((base for base in kind.__mro__ if name in vars(base)), object)


def describes(thing: object, declaration: str, formula: str) -> bool:
    """Tell whether the member `declaration` was written for the method `formula` that is in use.

    It was not if a subclass has overridden the formula alone.
    """
    if not isinstance(thing, type) and formula in getattr(thing, "__dict__", ()):
        return False
    return issubclass(author(thing, declaration), author(thing, formula))


def brief(value: Any) -> str:
    """Describe a number, array or function in a few characters."""
    if callable(value):
        return f"<function {getattr(value, '__name__', type(value).__name__)}>"
    if isinstance(value, tuple):
        return f"[{', '.join(map(brief, value))}]"
    if np.ndim(value):
        return f"<array {'×'.join(map(str, np.shape(value)))}>"
    return repr(value)


def combination(terms: Iterable[tuple[float, str]]) -> str:
    """Write a linear combination as one would type it."""
    prefixes = {1.0: "", -1.0: "-"}
    return " + ".join(prefixes.get(c, f"{c:g} * ") + text for c, text in terms).replace("+ -", "- ")


def plain_repr(instance: object) -> str:
    """Return ``Name(attribute=value, ...)`` from the public attributes of a plain object."""
    shown = (
        f"{name}={brief(value) if isinstance(value, np.ndarray) else repr(value)}"
        for name, value in vars(instance).items()
        if not name.startswith("_") and not hasattr(type(instance), name)
    )
    return f"{type(instance).__name__}({', '.join(shown)})"
