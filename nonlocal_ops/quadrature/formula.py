"""From the formula of a convolution kernel to its weights: which rule applies."""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array, noise
from .coverage import cut_off
from .lattice import Lattice
from .matched import MatchedRule
from .polar import Polar
from .radial import BLOW_UP, exponent_at_origin
from .sampling import Density, distance, general_reach, radial_reach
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
        """Return the samples times the cell volume, with matched moments where they need it."""
        if self.reach is not None and self.outlives(self.reach):
            checks.warn(
                f"{self.name} is not zero beyond its reach={self.reach:g}, and is cut off "
                "there; return zero beyond it, or set reach to None"
            )
        if (rule := self.matched_rule(lattice)) and ((own := rule.stencil()).size or rule.singular):
            return own
        density: Density = self._finite
        if self.reach is not None:
            density = cut_off(density, lattice.spacing, self.reach)
            reach = [self.reach + h / 2 for h in lattice.spacing]
        elif self.radial:
            reach = [radial_reach(self._profile, lattice)] * self.ndim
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
        elif self.exponent(min(lattice.spacing)) > BLOW_UP:
            checks.warn(
                f"{self.name} is unbounded near the origin, but returns a finite value there, "
                "which costs accuracy; let it return infinity or NaN, and its own integral "
                "supplies the weight"
            )
        return stencil

    def matched_rule(self, lattice: Lattice) -> MatchedRule | None:
        """Return the rule for a singular kernel, and on differences for one of finite reach."""
        d, h = self.ndim, min(lattice.spacing)
        with np.errstate(all="ignore"):
            singular = not np.isfinite(self._profile(np.zeros(1))).all()
        if lattice.on_differences and not singular:  # a value made up for the origin is not needed
            singular = BLOW_UP < self.exponent(h) < d + 1.9
        if not (singular or lattice.on_differences):
            return None

        def values(z: Sequence[Array]) -> Array:  # an overflow so near is the rule's to report
            near = distance(z).min(initial=math.inf) < 1e-12 * h and singular
            return (self.values if near else self._finite)(z)

        rule = MatchedRule(values, self.radial, singular, self.reach, lattice, self.name)
        return rule if singular or rule.edge else None

    def mass(self) -> float:
        """Return ``∫ k`` over the whole space, or NaN if it diverges."""
        polar = Polar(self.values, self.ndim, self.radial)
        sides = (False,) if self.reach else (False, True)
        parts = (polar.moments(polar.powers(0), self.reach or 1.0, beyond=b) for b in sides)
        return float(sum(moments[0] for moments, _ in parts))

    def exponent(self, step: float) -> float:
        """Return the p for which the kernel grows like ``r^-p``, far below the distance `step`."""
        return exponent_at_origin(Polar(self.values, self.ndim, self.radial).envelope, step)

    def outlives(self, radius: float, share: float = 1e-6) -> bool:
        """Tell whether samples beyond `radius` exceed a `share` of those within it."""
        directions = noise((self.ndim, 256))
        directions *= radius / distance(list(directions))
        with np.errstate(all="ignore"):
            within, beyond = (
                np.abs(np.nan_to_num(self.values(list(directions * stretch)))).max()
                for stretch in (np.linspace(0.001, 0.999, 256), np.linspace(1.001, 2, 256))
            )
        return bool(beyond > share * within)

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
