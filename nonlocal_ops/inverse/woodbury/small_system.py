"""The Galerkin equations ``Vᵀ (L + R) V y = b`` on the small space."""

import attrs
import numpy as np

from ..._base.arrays import Array, Map, noise
from ..gmres import gmres
from ..monitor import Breakdown, Monitor

TRIAL_ITERATIONS = 60  # a trial solve that needs more is left to the whole grid
TRIAL_RESIDUAL = 1e-3  # noise has a smaller part along a given function once in a thousand times
LEFT_OVER = 0.003  # of the truncation: the least that a source is seen to leave for the next round


@attrs.frozen(eq=False)
class SmallSystem:
    """The diagonal `local` part ``Vᵀ L V``, the `smoothing` one, and a `preconditioner`."""

    local: Array
    smoothing: Map
    preconditioner: Map
    truncation: float

    def solve(self, b: Array, target: float, monitor: Monitor) -> tuple[Array, Array]:
        """Return y, and ``π = Vᵀ L V y - b``."""
        before = monitor.iterations
        # What the truncation leaves is for the next round, so this solve need not go far below it.
        goal = max(target, LEFT_OVER * self.truncation * float(np.linalg.norm(b)))
        found = self._iterate(b, goal, monitor)
        if monitor.iterations == before:
            monitor.record(0.0)  # the Poisson solve is a step too
        return found

    def _iterate(self, b: Array, target: float, monitor: Monitor) -> tuple[Array, Array]:
        def apply(z: Array) -> Array:
            y = self.preconditioner(z)
            image = self.smoothing(y)
            y *= self.local
            image += y
            return image

        y = self.preconditioner(gmres(apply, b, b.size, target, monitor))
        return y, self.local * y - b

    def is_invertible(self, mean_zero: bool = False) -> bool:
        """Tell whether the system is so far from singular that ``L + R`` cannot be singular.

        If it were, ``I + R L⁻¹`` would shrink some function to the size of the truncation. Noise
        has a part of about 1 along any function, which the inverse would then magnify.
        """
        b = noise(self.local.shape, seed=7)
        b.flat[0] *= not mean_zero
        monitor = Monitor(TRIAL_ITERATIONS, history=[1.0])
        try:
            growth = float(np.linalg.norm(self._iterate(b, TRIAL_RESIDUAL, monitor)[1]))
        except Breakdown:
            return False
        return monitor.residual <= TRIAL_RESIDUAL and growth * self.truncation < TRIAL_RESIDUAL / 10
