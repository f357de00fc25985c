"""What the three built-in kernels share."""

import functools
from abc import abstractmethod
from typing import ClassVar

import attrs
import numpy as np

from .._base import checks
from .._base.objects import author, describes
from ..quadrature.lattice import Lattice
from ..quadrature.stencil import Stencil
from .base import ByFormula, ConvolutionKernel


class UnitMassKernel(ConvolutionKernel):
    """A symmetric kernel whose weights are rescaled to add up to 1 on the unbounded lattice.

    If a subclass overrides `at` with a constant multiple of the formula, its weights are that
    multiple of the rescaled ones. With any other formula it is sampled as a custom kernel is.
    """

    _width_name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if hasattr(cls, "profile") and describes(cls, "_unit_weights", "at"):
            raise TypeError(
                f"{cls.__name__} defines profile, which a built-in kernel never calls; "
                "override at(offset), or subclass RadialKernel"
            )

    @abstractmethod
    def _unit_weights(self, lattice: Lattice) -> Stencil:
        """Return the rescaled weights."""

    def quadrature_weights(self, lattice: Lattice) -> Stencil:
        """Return the weights, rescaled to mass 1."""
        multiple: float | None = 1.0
        if not describes(self, "_unit_weights", "at"):
            original = ByFormula(functools.partial(author(self, "_unit_weights").at, self))
            plain = attrs.evolve(lattice, on_differences=False)
            with checks.quiet():  # these samples are only compared
                multiple = self._sampled(plain).multiple_of(original._sampled(plain))
            if multiple is None:
                return self._sampled(lattice)
        stencil = self._unit_weights(lattice)
        width = getattr(self, self._width_name)
        # A kernel that is cut off is not definite. Its moments are matched, so any width is right.
        matched = lattice.on_differences and not stencil.definite
        if not matched and np.divide(width, lattice.spacing).min() < 0.5 * (1 - 1e-9):
            checks.warn(
                f"{self._width_name}={width} is below half the grid spacing {lattice.spacing}, so "
                "the kernel acts almost as the identity; refine the grid or widen the kernel"
            )
        return stencil if multiple == 1 else float(multiple or 0.0) * stencil

    def _continuous_mass(self, ndim: int) -> float:
        return 1.0 if describes(self, "_unit_weights", "at") else super()._continuous_mass(ndim)
