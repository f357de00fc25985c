"""One pool of threads for all array work, and a switch that keeps BLAS from competing with it.

BLAS threads spin for tens of milliseconds after a matrix product, which more than doubles the time
of a transform that follows. So each product runs on one BLAS thread, and large products are split
over this pool.
"""

import contextlib
import contextvars
import functools
import math
import numbers
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS, so that threadpoolctl finds it
import threadpoolctl

T = TypeVar("T")
R = TypeVar("R")

CACHE_BLOCK = 2**17  # values in a slab: a few such slabs fit in a core's cache
BLAS_IS_SERIAL = 2**13  # no BLAS splits an inner product of fewer values
WORTH_THREADS = 2**16  # below this many values, threads cost more than they save

_chosen: int | None = None  # by set_threads, for the whole process
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("workers", default=None)


def set_threads(count: int | None) -> contextlib.AbstractContextManager[object]:
    """Set the number of threads that the library uses, in the whole process.

    The setting takes effect at once. In a ``with`` statement it is undone at the end of the block.

    Parameters
    ----------
    count : int or None
        The number of threads. `None` restores the default, which is the least of these: the cores
        that the process may use, its container's CPU quota, ``OMP_NUM_THREADS``, and the number
        of BLAS threads, which `threadpoolctl.threadpool_limits` sets.

    Examples
    --------
    >>> with set_threads(1):
    ...     pass  # every solve in this block runs on one thread
    """
    whole = isinstance(count, numbers.Integral) and not isinstance(count, bool)
    if count is not None and not (whole and count >= 1):
        error = ValueError if whole else TypeError
        raise error(f"count must be a positive integer, or None for the default; got {count!r}")
    restore = contextlib.ExitStack()
    restore.callback(_choose, _chosen)
    _choose(count and int(count))
    return restore


def _choose(count: int | None) -> None:
    global _chosen
    _chosen = count


def cores() -> int:
    """Return the number of threads that the user, or else the process's environment, allows."""
    if _chosen:
        return _chosen
    limits = [os.cpu_count() or 1, cpu_quota(), serial_blas.users_limit()]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if outermost.isdecimal():
        limits.append(int(outermost))
    return int(min(limit for limit in limits if limit > 0))


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the cores' worth of time that Linux's control groups allow, rounded up."""
    try:
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    quotas = [math.inf]
    for line in groups:
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for folder in (group, *group.parents):  # a limit on any enclosing group binds too
            for mount, *names in (
                ("", "cpu.max"),
                ("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
            ):
                with contextlib.suppress(OSError, ValueError):  # no such file, or no limit
                    place = root / "sys/fs/cgroup" / mount / folder
                    text = " ".join((place / name).read_text() for name in names)
                    time, period = map(int, text.split())
                    quotas.append(math.ceil(time / period) if time > 0 else math.inf)
    return min(quotas)


def workers(size: int = WORTH_THREADS) -> int:
    """Return the number of threads to spend on `size` values."""
    return 1 if size < WORTH_THREADS else _limit.get() or cores()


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
    if size <= CACHE_BLOCK:
        return [slice(0, length)]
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
    results: dict[int, R] = {}
    queue = iter(range(len(items)))

    def drain() -> None:
        with limit_workers(1), serial_blas:
            for index in queue:
                results[index] = function(items[index])

    helpers: list[Future[None]] = []
    with serial_blas:
        try:
            # Once the main thread has ended the pool refuses work, and this thread does it all.
            with contextlib.suppress(RuntimeError):
                while len(helpers) < count - 1:
                    helpers.append(_pool().submit(contextvars.copy_context().run, drain))
            drain()
        finally:
            for _ in queue:  # after a failure or an interrupt, leave the helpers nothing to start
                pass
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
    return [results[index] for index in range(len(items))]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count() or 1, thread_name_prefix="nonlocal_ops")


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _no_library() -> threadpoolctl.ThreadpoolController:
    return _blas().select()


def blas_threads() -> list[int]:
    """Return the number of threads of each BLAS library in the process."""
    return [library.num_threads or 1 for library in _blas().lib_controllers]


def _set_blas_threads(counts: Sequence[int], *, shared_too: bool) -> None:
    """Set the libraries that keep a count per thread, and with `shared_too` all the others."""
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        layer = getattr(library, "threading_layer", None)
        if shared_too or library.internal_api == "mkl" or layer == "openmp":
            library.set_num_threads(count)
    if shared_too:
        # threadpoolctl lets one thread at a time set a shared count. Leaving a block frees it.
        with _no_library().limit(limits=None):
            pass


class _SerialBlas(contextlib.ContextDecorator):
    """Holds BLAS at one thread from the first entry to the last exit, over all threads."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.depths: dict[int, int] = {}  # by thread
        self.saved: list[int] = []

    def users_limit(self) -> float:
        """Return the number of threads that BLAS has when this switch is not holding it."""
        with self.lock:
            return min(self.saved if self.depths else blas_threads(), default=math.inf)

    def __enter__(self) -> None:
        me = threading.get_ident()
        with self.lock:
            if not self.depths:
                self.saved = blas_threads()
            if me not in self.depths:
                _set_blas_threads([1] * len(self.saved), shared_too=not self.depths)
            self.depths[me] = self.depths.get(me, 0) + 1

    def __exit__(self, *_: object) -> None:
        me = threading.get_ident()
        with self.lock:
            self.depths[me] -= 1
            if not self.depths[me]:
                del self.depths[me]
                _set_blas_threads(self.saved, shared_too=not self.depths)


serial_blas = _SerialBlas()


def _forget_threads() -> None:
    _pool.cache_clear()
    serial_blas.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
