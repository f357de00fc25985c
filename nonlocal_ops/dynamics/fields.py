"""One field, or several coupled ones, each with the linear system of its own `Problem`.

Inside this package a state always has shape ``(m, *grid.shape)``, with ``m = 1`` for one field.
"""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.objects import lazy
from ..operators.algebra import restricted
from ..problem import Problem
from ..solvers.system import LinearSystem
from ..space.grid import Grid
from ..structure.restricted import Restricted

Problems = Problem | Sequence[Problem]


def one_or_several(problem: Problems) -> Problems:
    """Check the argument `problem`, and return a list of problems as a tuple."""
    if not isinstance(problem, list | tuple):
        checks.instance(problem, "problem", Problem, "Problem(grid, 0.0), or a list of them")
        return problem
    if not problem:
        raise ValueError("problem is an empty list; give one Problem for each field")
    for i, member in enumerate(problem):
        checks.instance(member, f"problem[{i}]", Problem, "Problem(grid, 0.0)")
        if member.grid != problem[0].grid:
            raise ValueError(
                f"coupled fields must share one grid, but problem[0] has {problem[0].grid} and "
                f"problem[{i}] has {member.grid}"
            )
    return tuple(problem)


def members(problem: Problems) -> Sequence[Problem]:
    """Return one problem for each field."""
    return [problem] if isinstance(problem, Problem) else problem


@attrs.frozen(slots=False, eq=False)
class Fields:
    """The systems of all fields, and the operations on a state that go field by field."""

    systems: tuple[LinearSystem, ...]
    operators: tuple[Restricted, ...]  # constants stay in the domain: a reaction may settle them
    coupled: bool  # whether the user's arrays have the leading axis too

    @classmethod
    def of(cls, problem: Problems) -> "Fields":
        """Return the fields of one problem, or of a sequence of them."""
        systems = tuple(member.system for member in members(problem))
        operators = tuple(restricted(system.operator) for system in systems)
        return cls(systems, operators, not isinstance(problem, Problem))

    @lazy
    def grid(self) -> Grid:
        """The grid that the fields share."""
        return self.systems[0].grid

    @lazy
    def shape(self) -> tuple[int, ...]:
        """The shape of a state."""
        return (len(self.systems), *self.grid.shape)

    @property
    def depend_on_time(self) -> bool:
        """Whether any boundary or exterior data take the time."""
        return any(system.data.depends_on_time for system in self.systems)

    def at(self, t: float) -> "Fields":
        """Return the fields with their data at time `t`."""
        return attrs.evolve(self, systems=tuple(s.at(t) for s in self.systems))

    def load(self) -> Array:
        """Return the sources, with what the boundary and exterior data contribute."""
        return np.array([system.load for system in self.systems])

    def enforce(self, v: Array) -> Array:
        """Impose each field's homogeneous conditions in place, and return `v`."""
        for i, A in enumerate(self.operators):  # indexing is quicker than iterating over v
            A.domain.enforce(v[i])
        return v

    def multiply(self, v: Array) -> Array:
        """Return ``A v``, each field under its own operator."""
        return np.array([A.multiply(field) for A, field in zip(self.operators, v, strict=True)])

    def norms(self, v: Array) -> Array:
        """Return the norm of each field."""
        return np.array([self.grid.norm(field) for field in v])

    def per_field(self, numbers: Array) -> Array:
        """Shape one number for each field, so that they broadcast against a state."""
        return numbers.reshape(-1, *(1,) * self.grid.ndim)

    def shown(self, v: Array) -> Array:
        """Return a state in the shape that the user knows."""
        return v if self.coupled else v[0]

    def whole(self, v: Array) -> Array:
        """Return the user's u: a new array with the boundary data added to the unknowns `v`."""
        u = v.copy()
        for i, system in enumerate(self.systems):
            system.data.write_into(u[i])
        return self.shown(u)

    def sample(self, given: Any, name: str) -> Array:
        """Return the unknowns of what a user gave. A number applies to every coupled field."""
        if self.coupled and callable(given):
            given = given.u if hasattr(given, "u") else given(*self.grid.coordinates)
        if self.coupled and np.isscalar(given):
            given = [given] * len(self.systems)
        return self.enforce(self.stacked(given, name, self.grid.sample))

    def stacked(self, given: Any, name: str, read: Callable[[Any, str], Any]) -> Array:
        """Return the state whose fields are ``read(entry, name)``, for the entries of `given`."""
        state = np.empty(self.shape)
        if not self.coupled:
            state[0] = read(given, name)
            return state
        for i, entry in enumerate(self.entries(given, name)):
            state[i] = read(entry, f"{name}[{i}]")
        return state

    def entries(self, given: Any, name: str) -> Any:
        """Return `given`, after checking that it has one entry for each field."""
        count, listed = len(self.systems), isinstance(given, list | tuple)
        shape = (len(given),) if listed else np.shape(given)
        if shape[:1] != (count,) or (not listed and shape == self.grid.shape):
            got = f"{len(given)} entries" if listed else f"shape {shape}"
            raise ValueError(
                f"{name} must have one entry for each of the {count} fields, as a list or as an "
                f"array of shape {self.shape}; got {got}"
            )
        return given
