"""The library's own errors. A bad argument raises `ValueError` or `TypeError` instead."""

from typing import Any


class NonlocalError(Exception):
    """Base class of every error that the library defines."""


class ConvergenceError(NonlocalError):
    """An iteration stopped short of its goal.

    Attributes
    ----------
    solution : Solution or Trajectory
        What had been computed when it stopped.
    """

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution


class StabilityError(NonlocalError):
    """The condition under which an iteration contracts does not hold."""


class NotSelfAdjointError(NonlocalError):
    """A method for self-adjoint operators was given an operator with ``A ≠ A*``."""


class IllPosedError(NonlocalError):
    """The problem has no solution, or more than one, to working precision."""
