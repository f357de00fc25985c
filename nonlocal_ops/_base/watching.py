"""A way to learn which operators a user's function applies, and to what."""

import contextlib
import contextvars
from collections.abc import Iterator

from .arrays import Array

Applications = list[tuple[object, Array]]

_seen: contextvars.ContextVar[Applications | None] = contextvars.ContextVar("seen", default=None)


@contextlib.contextmanager
def watching() -> Iterator[Applications]:
    """Collect what the calling thread passes to `note`."""
    seen: Applications = []
    token = _seen.set(seen)
    try:
        yield seen
    finally:
        _seen.reset(token)


def note(operator: object, u: Array) -> Array:
    """Tell whoever is watching that `operator` is applied to `u`, and return `u`."""
    if (seen := _seen.get()) is not None and len(seen) < 16:
        seen.append((operator, u.copy()))
    return u
