"""The paper's iteration."""

import functools

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..errors import StabilityError
from ..inverse.monitor import Breakdown, Monitor
from ..inverse.plan import Plan
from ..inverse.refinement import Inverse, Offers
from ..theory.spectrum import Spectrum
from .base import IterativeSolver, max_iter_field
from .system import LinearSystem

DIVERGED = 1e3  # a residual this far above its least value will not come back


@attrs.frozen(slots=False)
class FixedPointSolver(IterativeSolver):
    """The iteration ``u ← u + τ (f - A u)``: explicit Euler steps down the energy.

    For a self-adjoint, definite A it contracts exactly when ``τ < 2 / λ_max``. It needs on the
    order of ``λ_max / λ_min`` steps, so it suits small grids and teaching.

    Parameters
    ----------
    tau : float, optional
        The step. The default is the fastest, ``2 / (λ_min + λ_max)``. An unstable step raises
        `StabilityError`; with ``strict=False`` it runs until its divergence shows.
    tol, max_iter, strict, callback, progress
        As for `AutomaticSolver`.
    """

    tau: float | None = attrs.field(
        default=None, validator=checks.field_check(checks.positive, optional=True)
    )
    max_iter: int = max_iter_field(200_000)

    @staticmethod
    def _iterate(
        tau: float, system: LinearSystem, f: Array, target: float, monitor: Monitor
    ) -> Array:
        u, residual = np.zeros(f.shape), f
        least = system.A.norm(f)
        while monitor.remaining:
            u += tau * residual
            residual = f - system.apply(u)
            monitor.record(size := system.A.norm(residual))
            least = min(least, size)
            if size <= max(target, system.A.rounding(u) / 16):
                break
            if not size < DIVERGED * least:
                raise Breakdown(f"the iteration diverges with tau={tau:g}; use a smaller step", u)
        return u

    def _methods(self, system: LinearSystem, plan: Plan) -> Offers:
        if (tau := self._step(system, plan)) is None:
            return lambda reduction: []
        iterate = functools.partial(self._iterate, tau, system)
        return lambda reduction: [Inverse("the fixed-point iteration", iterate, final=True)]

    def _step(self, system: LinearSystem, plan: Plan) -> float | None:
        """Return the step, after checking that ``I - τ A`` contracts."""
        A, tau = system.A, self.tau
        if tau is not None and not self.strict:
            return tau
        # The eigenvalues of a self-adjoint, coercive A lie in (0, ‖A‖], so τ ‖A‖ < 2 suffices.
        small = tau is not None and tau * system.operator.norm_estimate() < 2
        if small and system.coercivity is not None and A.is_self_adjoint:
            return tau
        spectrum = Spectrum(A)  # otherwise the eigenvalues themselves decide
        if spectrum.tau_max is None and self.strict and system.is_well_posed(plan):
            finding = f"an eigenvalue with real part {spectrum.eigenvalues.real.min():.6g}"
            raise StabilityError(
                f"no tau is stable: the operator has {finding}{_caveat(spectrum)}; "
                "use GMRESSolver(), or let solve() choose"
            )
        if tau is not None and spectrum.tau_max is not None and tau >= spectrum.tau_max:
            raise StabilityError(
                f"tau={tau:g} is unstable: the limit is tau < {spectrum.tau_max:.6g}"
                f"{_caveat(spectrum)}; omit tau to get the fastest step, {spectrum.tau_optimal:.6g}"
            )
        return tau or spectrum.tau_optimal


def _caveat(spectrum: Spectrum) -> str:
    """Return the words that qualify a verdict which rests on uncertain eigenvalues."""
    if spectrum.A.is_self_adjoint or spectrum.has_exact_eigenvalues:
        return ""
    reason = "rounding moves its eigenvalues" if spectrum.is_exact else "it is large"
    return (
        f" (this is only an estimate, since the operator is not self-adjoint and {reason}; "
        "with strict=False a given tau is tried anyway)"
    )
