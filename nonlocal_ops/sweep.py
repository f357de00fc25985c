"""Solve a sequence of problems, in process or on an executor."""

import concurrent.futures
import uuid
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Executor, Future
from typing import Any

import attrs

from ._base import checks
from ._base.threads import cores, limit_workers, serial_blas
from .problem import Problem
from .solvers.progress import progress_bar
from .solvers.solution import Solution


def sweep(
    problems: Iterable[Problem],
    executor: Executor | None = None,
    *,
    progress: bool | None = None,
    max_in_flight: int | None = None,
) -> list[Any]:
    """Return the solutions of `problems`, in order. Each is solved by its own `solver`.

    A problem that fails has its exception in its place, and one warning reports all of them.

    Parameters
    ----------
    problems : iterable of Problem
        A generator is consumed only as fast as the work proceeds.
    executor : concurrent.futures.Executor, optional
        A thread or process pool, or Dask's ``client.get_executor()``. Each solve then uses one
        core. By default the problems are solved one by one in this process, on all cores.
    progress : bool, optional
        Show a progress bar. By default it shows on a terminal.
    max_in_flight : int, optional
        The most problems submitted and unfinished. The default is twice the executor's workers.

    Returns
    -------
    list of Solution or Exception
    """
    if isinstance(problems, Problem) or not isinstance(problems, Iterable):
        raise TypeError("problems must be a list, or another iterable, of Problem objects")
    if executor is None:
        outcomes = _in_process(_guarded(problems))
    else:
        checks.instance(executor, "executor", Executor, "client.get_executor()")
        limit = 2 * _workers(executor) if max_in_flight is None else max_in_flight
        outcomes = _on(executor, _guarded(problems), checks.integer(limit, "max_in_flight", 1))
    total = len(problems) if isinstance(problems, Sized) else None
    bar = progress_bar(progress, iterable=outcomes, desc="sweep", total=total, unit="problem")
    finished = dict(iter(bar))
    results = [finished[index] for index in range(len(finished))]
    failed = [index for index, result in enumerate(results) if isinstance(result, BaseException)]
    if failed:
        checks.warn(
            f"{len(failed)} of {len(results)} problems failed, and their errors stand in place of "
            f"solutions. The first is number {failed[0]}: {results[failed[0]]!r}"
        )
    return results


def _guarded(problems: Iterable[object]) -> Iterator[Problem | Exception]:
    """Yield the problems, or an error for what is not one; a generator's own error ends them."""
    try:
        for problem in problems:
            wrong = TypeError(f"problems must hold Problem objects, got {type(problem).__name__}")
            yield problem if isinstance(problem, Problem) else wrong
    except Exception as error:
        yield error


def _in_process(
    problems: Iterator[Problem | Exception],
) -> Iterator[tuple[int, Solution | Exception]]:
    for index, problem in enumerate(problems):
        yield index, problem if isinstance(problem, Exception) else _outcome(problem.solve)


def _outcome(solve: Callable[[], Solution]) -> Solution | Exception:
    """Return the error, or the solution without its problem, so that a sweep keeps few arrays."""
    try:
        return attrs.evolve(solve(), problem=None)
    except Exception as error:
        return error


def _on(
    executor: Executor, problems: Iterator[Problem | Exception], limit: int
) -> Iterator[tuple[int, Solution | Exception]]:
    pending: dict[Future[Solution], int] = {}

    def collect() -> Iterator[tuple[int, Solution | Exception]]:
        for future in concurrent.futures.wait(pending, return_when="FIRST_COMPLETED").done:
            yield pending.pop(future), _outcome(future.result)

    try:
        for index, problem in enumerate(problems):
            try:
                if isinstance(problem, Exception):
                    raise problem
                pending[executor.submit(_solve_on_one_core, problem, uuid.uuid4().hex)] = index
            except Exception as error:
                yield index, error
            if len(pending) >= limit:
                yield from collect()
        while pending:
            yield from collect()
    finally:
        for future in pending:
            future.cancel()


def _solve_on_one_core(problem: Problem, _token: str) -> Solution:
    """Solve a problem. Without a unique token, Dask would give equal problems one shared result."""
    with limit_workers(1), serial_blas:
        return attrs.evolve(problem.solve(), problem=None)


def _workers(executor: Any) -> int:
    """Guess how many tasks an executor runs at once; no public interface tells."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):
        return sum(executor._client.nthreads().values()) or cores()
    return int(getattr(executor, "_max_workers", cores()))
