"""From the formula of a convolution kernel to its weights: which rule applies."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array, noise
from .coverage import cut_off
from .cubature import gauss_rule
from .lattice import Lattice
from .radial import BLOW_UP, SPHERE, edge_of_support, exponent_at_origin, radial_integral
from .sampling import Density, distance, general_reach, radial_reach
from .singular import SingularRule
from .slips import JUMP
from .stencil import Stencil
from .tails import sampled


@attrs.frozen(eq=False)
class Formula:
    """The `values` of a kernel in `ndim` dimensions, and what is declared of it."""

    values: Density
    ndim: int
    name: str
    reach: float | None
    radial: bool

    def stencil(self, lattice: Lattice) -> Stencil:
        """Return the samples times the cell volume, corrected where the kernel is singular."""
        if self.reach is not None and self.outlives(self.reach):
            checks.warn(
                f"{self.name} is not zero beyond its reach={self.reach:g}, and is cut off "
                "there; return zero beyond it, or set reach to None"
            )
        if rule := self.singular_rule(lattice):
            return rule.stencil()
        density: Density = self._finite
        if self.reach is not None:
            density = cut_off(density, lattice.spacing, self.reach)
            reach = [self.reach + h / 2 for h in lattice.spacing]
        elif self.radial:
            reach = [radial_reach(self._profile, lattice)] * self.ndim
            if lattice.on_differences and math.isfinite(reach[0]):
                self._warn_of_a_horizon(reach[0])
        else:
            reach = general_reach(self.values, lattice)
        stencil = sampled(density, reach, lattice, even=self.radial, fades=self.reach is None)
        if not stencil.size:
            checks.warn(
                "kernel is zero at every offset sampled; if it lies far away, set its `reach`"
            )
        elif not any(stencil.reach):
            checks.warn(
                "kernel is narrower than the grid spacing, so one sample stands for its whole "
                "integral; refine the grid or widen the kernel"
            )
        elif exponent_at_origin(self._profile, min(lattice.spacing)) > BLOW_UP:
            checks.warn(
                f"{self.name} is unbounded near the origin, but returns a finite value there, "
                "which costs accuracy; let a radial kernel return infinity, and its own integral "
                "supplies the weight"
            )
        return stencil

    def _warn_of_a_horizon(self, radius: float) -> None:
        """Warn of a jump to zero, where the largest differences ``u(x) - u(y)`` are weighed."""
        with np.errstate(all="ignore"):
            edge = edge_of_support(self._profile, radius)
            values = np.abs(self._profile((edge or 0.0) * np.linspace(0.5, 1 - 1e-9, 9)))
        if edge and values[-1] > JUMP * values.max():
            checks.warn(
                f"{self.name} jumps to zero at r = {edge:.6g}, so its samples are only of first "
                f"order; give it the attribute reach = {edge:.6g} for second order"
            )

    def singular_rule(self, lattice: Lattice) -> SingularRule | None:
        """Return the rule for a kernel that is not finite at the origin, or else `None`."""
        with np.errstate(all="ignore"):
            if np.isfinite(self._profile(np.zeros(1))).all():
                return None
        if not self.radial:
            z = noise((self.ndim, 64)) * np.geomspace(min(lattice.spacing) / 8, lattice.length, 64)
            if not np.allclose(self._finite(list(z)), self._profile(distance(list(z))), 1e-9, 0):
                raise ValueError(
                    f"kernel {self.name} is NaN or infinite at offset 0, and depends on the "
                    "direction. Only a singularity that depends on the distance alone can be "
                    "integrated: write it as a RadialKernel, and add the bounded rest to it. For "
                    "an integral over one side, use VolterraKernel"
                )

        def profile(r: Array) -> Array:  # an overflow so near the origin is the rule's to report
            near = r.min(initial=math.inf) < 1e-12 * min(lattice.spacing)
            return (self.values if near else self._finite)(self._on_axis(r))

        return SingularRule(profile, self.reach, lattice, self.name)

    def mass(self) -> float:
        """Return ``∫ k`` over the whole space, or NaN if it diverges."""
        directions, shares = (
            _sphere_rule(self.ndim) if not self.radial else (np.eye(self.ndim, 1), np.ones(1))
        )

        def mean(r: Array) -> Array:
            return self.values([np.outer(r, e) for e in directions]) @ shares

        total = radial_integral(mean, self.ndim - 1, self.reach or 1.0)
        if self.reach is None:
            total += radial_integral(mean, self.ndim - 1, 1.0, beyond=True)
        return SPHERE[self.ndim] * total

    def outlives(self, radius: float) -> bool:
        """Tell whether samples beyond `radius` reach a millionth of those within it."""
        directions = noise((self.ndim, 256))
        directions *= radius / distance(list(directions))
        with np.errstate(all="ignore"):
            within, beyond = (
                np.abs(np.nan_to_num(self.values(list(directions * stretch)))).max()
                for stretch in (np.linspace(0.001, 0.999, 256), np.linspace(1.001, 2, 256))
            )
        return bool(beyond > 1e-6 * within)

    def _on_axis(self, r: Array) -> list[Array]:
        return [r, *[np.zeros([1] * r.ndim)] * (0 if self.radial else self.ndim - 1)]

    def _profile(self, r: Array) -> Array:
        return self.values(self._on_axis(r))

    def _finite(self, offsets: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            values = self.values(offsets)
        if not np.isfinite(values).all():
            index = tuple(np.argwhere(~np.isfinite(values))[0])
            point = [float(np.broadcast_to(x, values.shape)[index]) for x in offsets]
            raise ValueError(
                f"kernel {self.name} is NaN or infinite at offset {point}; it must be finite "
                "everywhere except at offset 0"
            )
        return values


def _sphere_rule(ndim: int) -> tuple[Array, Array]:
    """Return unit vectors, one in each column, and their shares of the sphere."""
    if ndim == 1:
        return np.array([[1.0, -1.0]]), np.full(2, 0.5)
    angles = np.linspace(0, 2 * math.pi, 256 if ndim == 2 else 48, endpoint=False)
    heights, shares = gauss_rule(1 if ndim == 2 else 24)
    z = 2 * heights - 1
    circles = [np.outer(np.sqrt(1 - z**2), f(angles)).ravel() for f in (np.cos, np.sin)]
    directions = np.array([*circles, np.repeat(z, len(angles))][:ndim])
    return directions, np.repeat(shares, len(angles)) / len(angles)
