"""Convolution on a periodic box by one real FFT, with as little overhead as can be."""

from contextvars import ContextVar

import attrs
import numpy as np

from ..._base.arrays import Array, Waves, add_scaled, copied, same
from ..._base.objects import lazy
from ...space.calculus import join_ends
from .fourier import ByModes

AT_ONCE = 2**19  # nodes; up to here one FFT of the whole box beats the work in slabs

transformed: ContextVar[tuple[Array, Waves] | None] = ContextVar("transformed", default=None)
"""A stack of grid functions with their FFTs, which a time step lends to a reaction's operators."""


@attrs.frozen(slots=False, eq=False)
class ByWaves(ByModes):
    """Multiply by the symbol of an even stencil, where every axis wraps."""

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        add_scaled(out, self.image(u), factor)

    def image(self, u: Array) -> Array:
        """Return ``G u``."""
        return self.basis.from_waves(self._gain * self._waves(u), np.empty(u.shape))

    @lazy
    def _gain(self) -> Waves:
        return self.basis.on_waves(self.symbol.values()).astype(complex)

    def _waves(self, u: Array) -> Waves:
        if (known := transformed.get()) and known[0].shape[1:] == u.shape:
            for i in range(len(known[0])):
                if (field := known[0][i]).item(1) == u.item(1) and same(field, u):
                    return np.asarray(known[1][i])
        if not self.basis.joins(u):
            u = copied(u)
            for axis in range(u.ndim):  # the two ends are one point, with half a cell each
                join_ends(u, axis)
        return self.basis.to_waves(u)
