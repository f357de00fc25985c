"""The top-hat kernel."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..quadrature.coverage import covered
from ..quadrature.lattice import Lattice
from ..quadrature.matched import MatchedRule
from ..quadrature.sampling import Sampler, distance
from ..quadrature.stencil import Stencil
from .builtin import UnitMassKernel


def _radius(value: float) -> float:
    return checks.positive(value, "radius")


def _uniform(value: float, z: Sequence[Array]) -> Array:
    return np.full(distance(z).shape, value)


@attrs.frozen(slots=False)
class TopHatKernel(UnitMassKernel):
    """The mean over a ball: ``k(z) = 1 / |B_R|`` for ``|z| ≤ R``, and 0 outside.

    A node's weight is the volume of its cell that the ball covers, which keeps second order.
    The kernel is positive but not positive definite.

    Parameters
    ----------
    radius : float
        The radius R, in physical units.
    """

    _width_name = "radius"
    _is_smooth = False

    radius: float = attrs.field(converter=_radius)

    def at(self, offset: Array) -> Array:
        """Return ``k(offset)``."""
        inside = np.linalg.norm(offset, axis=-1) <= self.radius
        return np.asarray(inside / self._volume(np.shape(offset)[-1]))

    def cache_key(self) -> float:
        """Return the radius, on which alone the kernel depends."""
        return self.radius

    def _volume(self, ndim: int) -> float:
        return float((2.0, np.pi, 4 * np.pi / 3)[ndim - 1] * self.radius**ndim)

    def _unit_weights(self, lattice: Lattice) -> Stencil:
        if lattice.on_differences:
            ball = functools.partial(_uniform, 1 / self._volume(lattice.ndim))
            return MatchedRule(ball, True, False, self.radius, lattice, repr(self)).stencil()
        if self.radius <= min(lattice.spacing) / 2:
            return Stencil((np.ones((1, 1)),) * lattice.ndim, definite=True)
        reach = [self.radius + h / 2 for h in lattice.spacing]
        sampler = Sampler(lambda z: covered(z, lattice.spacing, self.radius), reach, lattice, True)
        volumes = sampler.stencil()
        lengths = np.multiply(lattice.spacing, lattice.steps)
        cropped = any(
            axis.vanishes and self.radius > length
            for axis, length in zip(lattice.axes, lengths, strict=True)
        )
        return 1 / (self._volume(lattice.ndim) if cropped else volumes.total()) * volumes
