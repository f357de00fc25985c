"""Counts iterations, keeps the residual history, and reports both."""

import contextlib
from collections.abc import Callable, Iterator

import attrs

from .._base.arrays import Array


class NotApplicable(Exception):
    """An inverse finds that it does not cover this operator, so the next one should be tried."""


class Breakdown(Exception):
    """A method cannot go on; the message says why, and `partial` is what it had reached."""

    def __init__(self, message: str, partial: Array | None = None) -> None:
        super().__init__(message)
        self.partial = partial


@attrs.define
class Monitor:
    """`history` holds residual norms divided by `unit`, beginning with the initial one."""

    max_iter: int
    unit: float = 1.0
    report: Callable[[int, float], object] | None = None
    history: list[float] = attrs.field(factory=list)

    @property
    def iterations(self) -> int:
        """Steps taken so far."""
        return max(len(self.history) - 1, 0)

    @property
    def remaining(self) -> int:
        """Steps still allowed."""
        return max(self.max_iter - self.iterations, 0)

    @property
    def residual(self) -> float:
        """The last residual norm, in the units that `record` takes."""
        return self.history[-1] * self.unit

    def record(self, residual: float) -> None:
        """Note the residual norm after one more step."""
        self.history.append(residual / self.unit)
        if self.report and self.iterations:
            self.report(self.iterations, self.history[-1])

    @contextlib.contextmanager
    def in_units_of(self, size: float) -> Iterator[None]:
        """Accept, for a while, residuals that have been divided by `size`."""
        unit = self.unit
        self.unit = unit / size
        try:
            yield
        finally:
            self.unit = unit

    @contextlib.contextmanager
    def at_most(self, steps: int) -> Iterator[None]:
        """Allow, for a while, no more than this many further steps."""
        allowed = self.max_iter
        self.max_iter = min(allowed, self.iterations + steps)
        try:
            yield
        finally:
            self.max_iter = allowed

    def amend(self, residual: float) -> None:
        """Replace a method's own estimate of the last residual by the true one."""
        self.history[-1] = residual / self.unit
