"""Keep a kernel's weights for as long as the kernel lives and states the same `cache_key`."""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

KEPT_PER_KERNEL = 3  # enough for a few grids or paddings, without hoarding large spectra

_cache: dict[int, dict[Hashable, Any]] = {}
_lock = threading.Lock()


def stated_key(kernel: object) -> Hashable | None:
    """Return the key that a kernel's own class states. A subclass may read more than its parent."""
    method = vars(type(kernel)).get("cache_key")
    key: Hashable | None = method(kernel) if callable(method) else None
    try:
        hash(key)
    except TypeError:
        raise TypeError(
            f"{type(kernel).__name__}.cache_key() must return a hashable value, such as a tuple "
            f"of numbers, or None; got {type(key).__name__}"
        ) from None
    return key


def cached(kernel: object, setting: Hashable | None, build: Callable[[], T]) -> T:
    """Return ``build()``, or its earlier result for this kernel, its key and this `setting`."""
    if setting is None or (stated := stated_key(kernel)) is None:
        return build()
    key = (stated, setting)
    with _lock:
        if id(kernel) not in _cache:
            weakref.finalize(kernel, _cache.pop, id(kernel), None)
        kept = _cache.setdefault(id(kernel), {})
        earlier = kept.pop(key, None)
    result: T = build() if earlier is None else earlier
    with _lock:
        kept[key] = result
        for old in list(kept)[:-KEPT_PER_KERNEL]:
            del kept[old]
    return result
