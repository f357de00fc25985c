"""One pool of threads for all array work, and a switch that keeps BLAS from competing with it.

OpenBLAS threads spin for tens of milliseconds after a product, which more than doubles the
time of a transform that follows. So products run on one BLAS thread each, split over this pool.
"""

import contextlib
import contextvars
import ctypes
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

CACHE_BLOCK = 2**17  # values in a slab: a few such slabs fit in a core's cache
SMALL = 2**16  # below this many values, threads cost more than they save

_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("workers", default=None)


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def workers(size: int = SMALL) -> int:
    """Return the number of threads to spend on `size` values."""
    return 1 if size < SMALL else _limit.get() or cores()


@contextlib.contextmanager
def limit_workers(count: int) -> Iterator[None]:
    """Use at most `count` threads for the work of the calling thread."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def slabs(length: int, size: int, least: int = 1) -> list[slice]:
    """Cut an axis of an array of `size` values into cache-sized runs of `least` rows or more."""
    step = max(least, CACHE_BLOCK * length // max(size, 1), 1)
    return runs(length, round(length / step))


def runs(length: int, count: int) -> list[slice]:
    """Cut an axis into `count` runs of nearly equal length, none of them empty."""
    count = max(1, min(count, length))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``[function(item) for item in items]``, computed on all cores."""
    count = min(workers(), len(items)) if len(items) > 1 else 1
    if count == 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    queue = iter(range(len(items)))

    def drain() -> None:
        with limit_workers(1):
            for index in queue:
                results[index] = function(items[index])

    with serial_blas():
        helpers = [_pool().submit(contextvars.copy_context().run, drain) for _ in range(count - 1)]
        try:
            drain()
        finally:
            for _ in queue:  # after a failure or an interrupt, leave the helpers nothing to start
                pass
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
    return results


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="nonlocal_ops")


@functools.cache
def _openblas_controls() -> list[tuple[Any, Any]]:
    """Find the thread-count getter and setter of NumPy's and SciPy's OpenBLAS, if they use it."""
    controls = []
    for module in ("numpy.linalg._umath_linalg", "scipy.linalg._fblas"):
        try:
            library = ctypes.CDLL(importlib.import_module(module).__file__)
        except (ImportError, OSError):
            continue
        for prefix in ("scipy_openblas", "openblas"):
            for suffix in ("64_", ""):
                get = getattr(library, f"{prefix}_get_num_threads{suffix}", None)
                put = getattr(library, f"{prefix}_set_num_threads{suffix}", None)
                if get and put:
                    controls.append((get, put))
    return controls


class _SerialBlas:
    """Holds OpenBLAS at one thread from the first entry to the last exit, over all threads."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.depth = 0
        self.saved: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if self.depth == 0:
                self.saved = [(put, get()) for get, put in _openblas_controls()]
                for put, _ in self.saved:
                    put(1)
            self.depth += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0:
                for put, count in self.saved:
                    put(count)


serial_blas = functools.cache(_SerialBlas)
serial_blas()  # created now, so that two threads cannot each create one


def _forget_threads() -> None:
    _pool.cache_clear()
    serial_blas().lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
