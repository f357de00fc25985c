"""Keep a kernel's set-up for as long as the kernel lives and has not changed."""

import hashlib
import pickle
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from .._base.arrays import noise
from ..grid import Grid
from ..kernels.base import Kernel, KernelSum

T = TypeVar("T")

KEPT_PER_KERNEL = 3

_setups: dict[int, dict[Hashable, tuple[Any, Any, Any]]] = {}
_lock = threading.Lock()


def reuse(kernel: Kernel, grid: Grid, key: Hashable, build: Callable[[], T]) -> T:
    """Return ``build()``, or what it returned before for the same kernel, box and `key`."""
    key = (grid.shape, grid.bounds, key)
    try:
        with _lock:
            if id(kernel) not in _setups:
                weakref.finalize(kernel, _setups.pop, id(kernel), None)
            kept = _setups.setdefault(id(kernel), {})
            state, values, setup = kept.pop(key, (None, None, None))
    except TypeError:  # a kernel with __slots__ cannot be watched
        return build()
    unchanged = state is not None and state == _state(kernel)
    samples = _samples(kernel, grid)
    if not (unchanged and samples == values):
        setup = build()
    entry = (_state(kernel), samples, setup)
    with _lock:
        kept[key] = entry
        for old in list(kept)[:-KEPT_PER_KERNEL]:
            del kept[old]
    result: T = setup
    return result


def _custom(kernel: Kernel) -> list[Kernel]:
    """Return the parts of a kernel that may change: built-in ones are frozen."""
    parts = [term.kernel for term in kernel.terms] if isinstance(kernel, KernelSum) else [kernel]
    return [part for part in parts if not type(part).__module__.startswith("nonlocal_ops.")]


def _state(kernel: Kernel) -> bytes | None:
    """Return a digest of the attributes of a kernel and of its class, if they can be read."""
    try:
        plain = (int, float, str, tuple, np.ndarray)
        state = [
            (vars(part), [v for v in vars(type(part)).values() if isinstance(v, plain)])
            for part in _custom(kernel)
        ]
        return hashlib.sha256(pickle.dumps(state)).digest()
    except Exception:
        return None


def _samples(kernel: Kernel, grid: Grid) -> list[bytes]:
    """Evaluate a kernel at a few distances, to notice a change in the globals that it reads."""
    if not (custom := _custom(kernel)):
        return []
    low, high = np.array(grid.bounds).T
    direction = np.abs(np.tanh(noise((256, grid.ndim))))
    share = np.geomspace(0.25 / max(grid.shape), 0.5, 128)
    x = (low + high) / 2 + (high - low) * direction * np.append(-share[::-1], share)[:, None]
    with np.errstate(all="ignore"):
        return [np.asarray(part.evaluate(x, x[::-1])).tobytes() for part in custom]
