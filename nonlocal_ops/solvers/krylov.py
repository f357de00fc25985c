"""Conjugate gradients and GMRES, preconditioned by the operator's symbol."""

from collections.abc import Callable
from typing import Any

import attrs

from .._base.arrays import Array, copied
from ..errors import NotSelfAdjointError
from ..linear.krylov import cg, gmres
from ..linear.methods import symbol_cg, symbol_gmres
from ..linear.refinement import Method
from ..linear.restricted import Restricted
from ..linear.system import LinearSystem
from ..operators.base import Operator
from ..operators.matrices import Map
from .base import IterativeSolver

Preconditioner = str | Operator | Callable[[Array], Array] | None


def _is_preconditioner(_: Any, __: Any, value: Any) -> None:
    named = isinstance(value, str) and value == "symbol"
    if not (named or value is None or isinstance(value, Operator) or callable(value)):
        raise (ValueError if isinstance(value, str) else TypeError)(
            f'preconditioner must be "symbol", None, an Operator or a function; got {value!r}'
        )


def _as_map(preconditioner: Any, A: Restricted) -> Map:
    """Wrap a user's preconditioner, so that its results are checked and lie in the domain."""
    if preconditioner is None:
        return copied
    apply = preconditioner.apply if isinstance(preconditioner, Operator) else preconditioner
    return lambda r: A.domain.project(A.grid._check(apply(r.copy()), "preconditioner(r)"))


@attrs.frozen(slots=False)
class ConjugateGradientSolver(IterativeSolver):
    """Conjugate gradients: minimises the energy over a growing Krylov space.

    It raises `NotSelfAdjointError` unless ``A = A*``, and `ConvergenceError` on meeting a
    direction with ``⟨A p, p⟩ ≤ 0``.

    Parameters
    ----------
    preconditioner : "symbol", None, Operator or callable
        A self-adjoint, definite approximation of ``A⁻¹`` on grid-shaped arrays. The default
        inverts ``-Δ + λ G`` with odd padding by fast transforms, so that the number of iterations
        does not grow with the grid.
    tol, max_iter, strict, callback, progress
        As for `AutomaticSolver`.
    """

    preconditioner: Preconditioner = attrs.field(default="symbol", validator=_is_preconditioner)

    def _methods(self, system: LinearSystem) -> list[Method]:
        if not system.A.structure.self_adjoint:
            raise NotSelfAdjointError(
                "conjugate gradients needs a self-adjoint operator, and this one is not; "
                "use GMRESSolver() or DirectSolver(), or let solve() choose"
            )
        if isinstance(self.preconditioner, str):
            return [symbol_cg]
        return [lambda A, *rest: cg(A, _as_map(self.preconditioner, A), *rest)]


@attrs.frozen(slots=False)
class GMRESSolver(IterativeSolver):
    """Restarted GMRES: minimises ``‖f - A u‖`` over a Krylov space, for any invertible A.

    Parameters
    ----------
    preconditioner : "symbol", None, Operator or callable
        An approximation of ``A⁻¹`` on grid-shaped arrays, applied on the right. The default
        inverts the operator with its coefficients averaged and its kernel made even.
    tol, max_iter, strict, callback, progress
        As for `AutomaticSolver`.
    """

    preconditioner: Preconditioner = attrs.field(default="symbol", validator=_is_preconditioner)

    def _methods(self, system: LinearSystem) -> list[Method]:
        if isinstance(self.preconditioner, str):
            return [symbol_gmres]
        return [lambda A, *rest: gmres(A, _as_map(self.preconditioner, A), *rest)]
