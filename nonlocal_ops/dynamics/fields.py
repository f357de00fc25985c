"""One field, or several coupled ones, with the linear systems that their problems give.

Inside this package a state always has shape ``(m, *grid.shape)``, with ``m = 1`` for one field.
A list of problems is the case in which the matrix of operators is diagonal.
"""

from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array, Map
from .._base.objects import lazy
from ..inverse.plan import Plan
from ..operators.algebra import restricted
from ..operators.integral_condition import complete
from ..problem import Problem
from ..solvers.solution import Solution
from ..solvers.system import LinearSystem, load_size
from ..space.boundary_data import BoundaryData
from ..space.grid import Field, Grid
from ..space.stacked import StackedData, StackedDomain
from ..structure.block import Block
from ..structure.restricted import Restricted

Problems = Problem | Sequence[Problem]
State = Field | Sequence[Field]
"""What a user gives for u: a number, an array or a function; for coupled fields, one for each."""


def one_or_several(problem: Problems) -> Problems:
    """Check the argument `problem`, and return a list of problems as a tuple."""
    if not isinstance(problem, list | tuple):
        checks.instance(problem, "problem", Problem, "Problem(grid, 0.0), or a list of them")
        return problem
    if not problem:
        raise ValueError("problem is an empty list; give one Problem for each field")
    for i, member in enumerate(problem):
        checks.instance(member, f"problem[{i}]", Problem, "Problem(grid, 0.0)")
        if isinstance(member.operator.domain, StackedDomain):
            raise ValueError(
                f"problem[{i}] is a linear system; put all the fields into its BlockOperator, and "
                "pass that one problem without a list"
            )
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

    systems: tuple[LinearSystem, ...]  # one for each problem
    operators: tuple[Restricted, ...]  # the diagonal of A; a reaction may settle free constants
    coupling: Block | None  # the rest of A
    linked: Restricted | None  # all of A, if it has such a rest
    domain: StackedDomain
    coupled: bool  # whether the user's arrays have the leading axis too

    @classmethod
    def of(cls, problem: Problems) -> "Fields":
        """Return the fields of one problem, or of a sequence of them."""
        systems = tuple(member.system for member in members(problem))
        wholes = [restricted(system.operator) for system in systems]
        block, operators = wholes[0].block, tuple(wholes[0].fields or wholes)
        domain = StackedDomain.from_fields([A.domain for A in operators])
        entries = block.entries.items() if block else ()
        rest = {(i, j): entry for (i, j), entry in entries if i != j}
        coupling, linked = (Block(domain, rest), wholes[0]) if rest else (None, None)
        coupled = bool(block) or not isinstance(problem, Problem)
        return cls(systems, operators, coupling, linked, domain, coupled)

    @lazy
    def grid(self) -> Grid:
        """The grid that the fields share."""
        return self.domain.grid

    @lazy
    def shape(self) -> tuple[int, ...]:
        """The shape of a state."""
        return self.domain.shape

    @lazy
    def data(self) -> list[BoundaryData]:
        """The boundary and exterior data of each field."""
        if isinstance(first := self.systems[0].data, StackedData):
            return first.fields
        return [system.data for system in self.systems]

    @property
    def depend_on_time(self) -> bool:
        """Whether any boundary or exterior data take the time."""
        return any(system.data.depends_on_time for system in self.systems)

    def at(self, t: float) -> "Fields":
        """Return the fields with their data at time `t`."""
        return attrs.evolve(self, systems=tuple(s.at(t) for s in self.systems))

    def load(self) -> Array:
        """Return the sources, with what the boundary and exterior data contribute."""
        return np.reshape([system.load for system in self.systems], self.shape)

    def load_sizes(self) -> Array:
        """Return, for each field, what a residual is relative to; it is zero without a load."""
        sources = self.enforce(np.reshape([system.source for system in self.systems], self.shape))
        parts = zip(self.norms(sources), self.norms((load := self.load()) - sources), strict=True)
        return np.where(self.norms(load), [load_size(self.grid, *norms) for norms in parts], 0.0)

    def enforce(self, v: Array) -> Array:
        """Impose each field's homogeneous conditions in place, and return `v`."""
        for i, A in enumerate(self.operators):  # indexing is quicker than iterating over v
            A.domain.enforce(v[i])
        return v

    def multiply(self, v: Array) -> Array:
        """Return ``A v``."""
        if self.linked:
            return self.linked.multiply(v)
        return np.array([A.multiply(field) for A, field in zip(self.operators, v, strict=True)])

    def approximate_inverse(self, diagonal: Sequence[Restricted]) -> Map:
        """Return a preconditioner for A, with these operators in the place of its diagonal."""
        if not self.coupling:
            inverses = [Plan(B).approximation for B in diagonal]
            return lambda r: np.array([M(x) for M, x in zip(inverses, r, strict=True)])
        entries = self.coupling.entries | {(i, i): B for i, B in enumerate(diagonal)}
        plan = Plan(Restricted(self.domain, [(1.0, Block(self.domain, entries))]))
        return plan.sparse_inverse if plan.misfits_locally else plan.approximation

    def norms(self, v: Array) -> Array:
        """Return the norm of each field."""
        return np.array([self.grid.norm(field) for field in v])

    def per_field(self, numbers: Array) -> Array:
        """Shape one number for each field, so that they broadcast against a state."""
        return numbers.reshape(-1, *(1,) * self.grid.ndim)

    def shown(self, v: Array) -> Array:
        """Return a state in the shape that the user knows."""
        return v if self.coupled else v[0]

    @lazy
    def _with_data(self) -> list[tuple[int, BoundaryData]]:
        return [(i, data) for i, data in enumerate(self.data) if data or data.domain.has_integrals]

    def whole(self, v: Array) -> Array:
        """Return the user's u: a new array with the boundary data added to the unknowns `v`."""
        u = v.copy()
        for i, data in self._with_data:
            complete(data.domain, data.write_into(u[i]))
        return self.shown(u)

    def sample(self, given: object, name: str) -> Array:
        """Return the unknowns of what a user gave. A number applies to every coupled field."""
        if not self.coupled:
            return self.enforce(self.grid.sample(cast(Field, given), name)[None])
        if isinstance(given, Solution) and given.grid == self.grid:
            given = given.u
        elif callable(given):
            given = given(*self.grid.coordinates)
        entries = [given] * len(self.operators) if np.isscalar(given) else given
        return self.enforce(self.domain.sample(entries, name))
