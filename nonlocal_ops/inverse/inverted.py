"""The inverse of a structure, as a structure."""

import attrs

from .._base.arrays import EPS, Array, add_scaled
from .._base.objects import lazy
from ..errors import ConvergenceError
from ..space.modes import Basis
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.symbol import Symbol
from .fairness import warn_if_hidden
from .plan import Plan

# Inside another equation, an inverse must be linear to well below that equation's tolerance.
NESTED = 1e-12


@attrs.frozen(slots=False, eq=False)
class Inverted(Structure):
    """The map ``A⁻¹``, each of whose products is a solve by the `plan` for A."""

    plan: Plan
    tol: float
    known: Facts

    def solve(self, b: Array, aim: float) -> Array:
        """Return ``A⁻¹ b``. Its true residual meets `tol` at least, and the `aim` if it can."""
        b = self.plan.A.compatible(b)
        outcome = self.plan.solve(b, min(aim, self.tol), 10_000, fairly=True)
        warn_if_hidden(outcome, self.tol)
        if outcome.failure and (reached := outcome.residual / self.domain.norm(b)) > self.tol:
            raise ConvergenceError(
                f"the inverse stopped at the residual {reached:.2e}, above tol={self.tol:g}, since "
                f"{outcome.failure.split(';')[0]}. The operator may be nearly singular; loosen tol",
                outcome.u,
            )
        return outcome.u

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Solve nearly to rounding."""
        add_scaled(out, self.solve(u, NESTED), factor)

    def adjoint(self) -> Structure:
        """Return ``(A*)⁻¹``."""
        return self if self.known.self_adjoint else attrs.evolve(self, plan=Plan(self.plan.A.star))

    @lazy
    def facts(self) -> Facts:
        """Those that were derived from the facts of A."""
        return self.known

    @lazy
    def error(self) -> float:
        """What a residual of `NESTED`, or one at the rounding level of A, leaves in the result."""
        A = self.plan.A
        return self.scale * (NESTED + self.scale * (EPS * A.scale + A.error))

    @lazy
    def is_self_adjoint(self) -> bool:
        """Whether A is."""
        return self.known.self_adjoint

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the reciprocal of the symbol of A, if that has one sign."""
        A = self.plan.A
        values = (A.diagonal if basis == A.domain.basis else A.symbol(basis)).values()
        return Symbol.of_values(1 / values) if values.min() > 0 or values.max() < 0 else None
