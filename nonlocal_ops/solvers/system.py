"""A problem in the form that the solvers and the analysis work on."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, add_scaled, copied, read_only
from .._base.objects import Deferred, lazy
from ..inverse.plan import Plan
from ..operators.algebra import Sum, restricted
from ..operators.base import Operator
from ..operators.integral_condition import complete, settled
from ..space.boundary_data import BoundaryData
from ..space.grid import Grid
from ..structure.restricted import Restricted
from ..theory.coercivity import coercivity
from ..theory.compatibility import leaves_a_constant_free, require_compatible
from ..theory.free_constants import bordered, require_balanced_fields
from ..theory.sawtooth import sawtooth_penalties
from ..theory.uniqueness import confirm_invertible


@attrs.frozen(slots=False, eq=False)
class LinearSystem:
    """The equation ``operator(u) = source``, written as ``A v = rhs`` for ``v = u - data``."""

    operator: Sum
    source: Any  # an array in memory, or a Dask array
    data: BoundaryData

    def with_operator(self, operator: Operator) -> "LinearSystem":
        """Return the system with the same source and boundary data, for another operator."""
        return attrs.evolve(self, operator=Sum.of((1.0, operator)))

    def at(self, t: float) -> "LinearSystem":
        """Return the system with its boundary and exterior data at time `t`."""
        if not self.data.depends_on_time:
            return self
        system = attrs.evolve(self, data=self.data.at(t))
        vars(system)["A"] = self.A  # with all that has been learnt of it
        return system

    @property
    def grid(self) -> Grid:
        """The grid."""
        return self.operator.grid

    @lazy
    def A(self) -> Restricted:
        """The operator on the unknowns: on mean-zero functions, if it annihilates constants."""
        domain = self.operator.domain
        if leaves_a_constant_free(self.operator.structure):
            domain = attrs.evolve(domain, mean_zero=True)
        A = restricted(self.operator, domain)
        penalties = sawtooth_penalties(self.operator.structure)
        return attrs.evolve(A, terms=[*A.terms, *penalties]) if penalties else bordered(A)

    @property
    def in_memory(self) -> bool:
        """Whether the source is a NumPy array."""
        return isinstance(self.source, np.ndarray)

    @lazy
    def load(self) -> Array:
        """The source less the boundary term, on the operator's own domain."""
        if not self.in_memory:
            raise ValueError(
                "source is a Dask array, which only the automatic choice, solve(), handles; "
                "for anything else build the problem from source.compute()"
            )
        load = copied(self.source)
        if self.data:
            add_scaled(load, self.operator.boundary_term(settled(self.data)), -1.0)
        return read_only(self.operator.domain.enforce(load))

    @lazy
    def rhs(self) -> Array:
        """The right-hand side for `A`."""
        A = self.A
        return read_only(A.compatible(self.load)) if A.domain.mean_zero or A.border else self.load

    @lazy
    def reference(self) -> float:
        """What residuals are relative to: ``‖f‖``, or the size of the boundary data if larger."""
        domain = self.operator.domain
        if not self.data:
            return domain.norm(self.load) or 1.0
        source = domain.project(self.source)
        return load_size(self.grid, domain.norm(source), domain.norm(self.load - source))

    @lazy
    def coercivity(self) -> float | None:
        """A proved α > 0 with ``⟨A v, v⟩ ≥ α ‖v‖²``, if one is found."""
        return coercivity(self.A, fields=self.in_memory)

    def is_well_posed(self, plan: Plan) -> bool:
        """Tell whether one solution is certain, or raise `IllPosedError` if it has none or many.

        Without a proof of coercivity, the `plan` for A runs a trial solve.
        """
        if "_well_posed" not in vars(self):
            self.require_compatible()
            proved = plan.is_factorised or self.coercivity is not None
            vars(self)["_well_posed"] = proved or confirm_invertible(plan)
        return bool(vars(self)["_well_posed"])

    def require_compatible(self) -> None:
        """Where A annihilates constants, require a load of mean zero, up to quadrature error."""
        if not (self.A.domain.mean_zero or self.A.border):
            return
        A, inflow = self.operator.structure, np.zeros(self.A.domain.shape)
        if self.data:
            inflow -= self.operator.boundary_term(attrs.evolve(self.data, conservative=True))
        if self.A.border:
            require_balanced_fields(self.A.border, A.facts.order, self.source, inflow)
        else:
            require_compatible(attrs.evolve(A, terms=self.A.terms), self.source, inflow)

    def apply(self, v: Array) -> Array:
        """Return ``A v`` by each operator's own `apply`, so that the formula is what runs."""
        image = self.operator.apply(v)
        for c, penalty in self.A.terms[len(self.operator.terms) :]:
            penalty.add_to(image, v, c)
        return self.A.domain.enforce(image)

    def unknowns(self, u: ArrayLike, name: str = "u") -> Array:
        """Return the part of a grid function that is solved for."""
        return self.A.domain.project(self.A.domain.check(u, name))

    def whole(self, v: Array) -> Array:
        """Turn the unknowns `v` into the solution u, in place, by adding the boundary data."""
        return complete(self.data.domain, self.data.write_into(v))

    def error_bound(self, v: Array, residual: float) -> float | Deferred | None:
        """Return ``‖r‖ / α`` with an allowance for rounding, where α is proved.

        On a short line the proof takes longer than the solve, so it waits until it is wanted.
        """
        waits = self.in_memory and self.A.has_a_matrix
        if not waits and self.coercivity is None:
            return None
        size = residual * (1 + 1e-12) + self.A.rounding(v)

        def bound() -> float | None:
            return None if self.coercivity is None else size / self.coercivity

        return Deferred(bound) if waits else bound()


def load_size(grid: Grid, source: float, boundary_term: float) -> float:
    """Return the larger of two norms, the second divided by ``n^1.5``, its growth with the grid."""
    return max(source, boundary_term / max(grid.shape) ** 1.5) or 1.0
