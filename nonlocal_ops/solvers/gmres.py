"""Preconditioned GMRES."""

import functools

import attrs

from ..inverse.krylov import preconditioned_gmres
from ..inverse.plan import Plan
from ..inverse.refinement import Inverse, Offers
from .base import IterativeSolver
from .preconditioners import Preconditioner, as_map, preconditioner_field
from .system import LinearSystem


@attrs.frozen(slots=False)
class GMRESSolver(IterativeSolver):
    """Restarted GMRES: minimises ``‖f - A u‖`` over a Krylov space, for any invertible A.

    Parameters
    ----------
    preconditioner : "symbol", None, Operator or callable
        An approximation of ``A⁻¹`` on grid-shaped arrays, applied on the right. The default,
        ``"symbol"``, chooses one. It inverts the operator by fast transforms, with its coefficients
        averaged and its kernel made even. Where that fits badly, as with a drift or a varying
        conductivity, it inverts the local terms by elimination or multigrid instead. A Volterra
        equation is inverted by a discrete Laplace transform.
    tol, max_iter, strict, callback, progress
        As for `AutomaticSolver`.
    """

    preconditioner: Preconditioner = preconditioner_field()

    def _methods(self, system: LinearSystem, plan: Plan) -> Offers:
        M = as_map(self.preconditioner, plan, definite=False)
        iterate = functools.partial(preconditioned_gmres, system.A, M)
        return lambda reduction: [Inverse("GMRES", iterate, final=True)]
