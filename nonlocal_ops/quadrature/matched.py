"""The trapezoid rule with matched moments, for a kernel that is singular or has a finite reach.

Away from the origin the weights are the samples. Those at and beside a singularity make the
kernel's moments of degree 0 and 1 right, taken as principal values. Where the weights multiply
``u(x) - u(y)``, the origin does not count, and the moments are those of degree 1 and 2. For
``r^-p`` the error is then of order ``d + 2 - p``, or ``d + 4 - p``.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from .._base.arrays import Array, noise
from .._base.objects import lazy
from .coverage import cut_off
from .cubature import gauss_rule, offsets
from .elongated import coarse_axes, line_corrections
from .faces import NEAR, face_errors
from .lattice import Lattice
from .moments import as_density, lattice_sums, moments_of, on_nearest, spread
from .polar import Polar, Power
from .radial import edge_of_support, exponent_at_origin
from .sampling import Density, distance, general_reach, radial_reach, windowed
from .stencil import Stencil
from .tails import sampled

WINDOW = 32  # steps over which the window about the origin fades; its lattice sum is then exact
AFFORDABLE, CHEAP = 2**26, 2**21  # samples spent on exact moments: radial with an edge, and else


@attrs.frozen(slots=False, eq=False)
class MatchedRule:
    """The rule for the `values` of one kernel, which is zero beyond `reach` if that is given."""

    values: Density
    radial: bool
    singular: bool
    reach: float | None
    lattice: Lattice
    name: str

    def stencil(self) -> Stencil:
        """Return the weights."""
        lattice, spacing = self.lattice, self.lattice.spacing
        pairs = zip(spacing, self._near.reach, strict=True)
        reach = [max(self.radius + h / 2, m * h) for h, m in pairs]
        density, rest = self._matched(reach)
        if not self.radial and self.reach is None:  # a search by directions can miss a small bump
            reach = list(np.maximum(reach, general_reach(self._punctured, lattice)))
            density = self._with_strays(density)
        weights = sampled(density, reach, lattice, even=self.radial, fades=self.edge is None)
        return attrs.evolve(weights + lattice.compact(rest), known_even=self.radial)

    @lazy
    def _near(self) -> Stencil:
        """What the weights at and beside a singularity have in addition to the samples.

        A smooth window keeps out the error that is made at the kernel's rim.
        """
        lattice, polar, spacing = self.lattice, self._polar, self.lattice.spacing
        if not self.singular:
            return Stencil.of_values(np.zeros([1] * lattice.ndim))
        radius = min(self.radius, self._longest_window)
        window = math.inf if self._is_tiny else radius
        lines = line_corrections(
            self._kernel, self._samples, self.radius, lattice, even=self.radial
        )
        lines = polar.symmetrised(lines)
        lines[np.abs(lines) < 1e-15 * np.abs(lines).max()] = 0.0  # rounding has no sign
        powers = polar.powers(*((1, 2) if lattice.on_differences and self.is_strong else (0, 1)))
        lacking = self._lacking(Stencil.of_values(lines), powers, window)
        if lattice.on_differences and powers[:1] == [(0,) * lattice.ndim]:
            # The origin only ties a node on a face to the exterior; keep the kernel's sign there.
            lacking[0] *= lacking[0] * self._profile(np.array([min(radius / 2, *spacing)]))[0] >= 0
        return on_nearest(lacking, powers, spacing, self._profile) + Stencil.of_values(lines)

    def _matched(self, reach: Sequence[float]) -> tuple[Density, Stencil]:
        """Return a density without the error made at the rim, and what to add to its samples."""
        lattice, spacing, volume = self.lattice, self.lattice.spacing, self.lattice.cell_volume
        powers = self._polar.powers(*((1, 2) if lattice.on_differences else (0,)))
        count = math.prod((2 - self.radial) * self.radius / h + 1 for h in spacing)
        if not powers or count > (AFFORDABLE if self.edge and self.radial else CHEAP):
            return self._samples, self._near
        near = as_density(self._near.values() / volume, spacing)
        density, rest = spread(
            lambda z: self._samples(z) + near(z),
            [offsets(h, r) for h, r in zip(spacing, reach, strict=True)],
            powers,
            self._lacking(self._near, powers, math.inf) / volume,
            even=self.radial,
        )
        return density, on_nearest(rest * volume, powers, spacing, self._profile)

    def _lacking(self, near: Stencil, powers: list[Power], window: float) -> Array:
        """Return the kernel's moments under a window, less those of the samples and of `near`."""
        if not powers:
            return np.zeros(0)
        spacing, radius = self.lattice.spacing, min(self.radius, window)
        samples = windowed(self._samples, window)
        exact, doubt = self._polar.moments(powers, radius, window=window)
        if not np.isfinite(exact).all():
            raise self._divergence([p for p, m in zip(powers, exact, strict=True) if np.isnan(m)])
        lines = [offsets(h, radius) for h in spacing]
        sums = lattice_sums(samples, lines, powers, even=self.radial) * self.lattice.cell_volume
        lacking = exact - sums - moments_of(near.values(), spacing, powers)
        return np.where(np.abs(lacking) > 2 * doubt + 1e-14 * np.abs(exact), lacking, 0.0)

    def _divergence(self, powers: Sequence[Power]) -> ValueError:
        d, p = self.lattice.ndim, exponent_at_origin(self._profile, max(self.lattice.spacing))
        growth = f"grows like r^-{p:.3g}" if math.isfinite(p) else "grows faster than any power"
        if all(sum(power) == 1 for power in powers):
            remedy = f"the odd part (k(z) - k(-z)) / 2 may grow like r^-p only with p < {d + 1}"
        elif self.lattice.on_differences:
            remedy = f"NonlocalDiffusion needs r^-p with p < {d + 2}"
        else:
            remedy = (
                f"G needs r^-p with p < {d}, unless the directions cancel; NonlocalDiffusion, "
                f"which integrates the differences u(x) - u(y), takes p < {d + 2}"
            )
        return ValueError(
            f"kernel {self.name} {growth} at the origin, so its integral diverges, even as a "
            f"principal value, or converges too slowly to be computed. In {d}-D, {remedy}"
        )

    @lazy
    def is_strong(self) -> bool:
        """Whether the integral of ``|k|`` diverges at the origin."""
        size = Polar(lambda z: np.abs(self._profile(distance(z))), self.lattice.ndim, radial=True)
        radius = min(self.radius, max(self.lattice.spacing))
        return bool(np.isnan(size.moments(size.powers(0), radius)[0]).any())

    def face_corrections(self) -> Array | None:
        """Return, near the faces, ``∫ k`` over the box less the sum of the weights over the box.

        Beside a face with zero padding the singularity is cut, and the correction at the origin no
        longer fits. Adding this array to the diagonal makes ``G 1`` right, and keeps G symmetric.
        For a principal value there is none, since ``G 1`` is infinite on the face.
        """
        lattice = self.lattice
        if lattice.on_differences or not any(a.vanishes for a in lattice.axes):
            return None
        if self._is_tiny or self.is_strong:
            return None
        sides = zip(lattice.spacing, lattice.axes, strict=True)
        period = min((h * a.steps for h, a in sides if not a.vanishes), default=math.inf)
        radius = self.radius if self.edge or self.radius < self._longest_window else math.inf
        radius = min(radius, max(period, self._longest_window))
        kernel, samples = windowed(self._kernel, radius), windowed(self._samples, radius)
        return face_errors(kernel, samples, self._near.values(), radius, lattice, even=self.radial)

    def hat_integrals(self, count: int) -> tuple[Array, Array]:
        """In 1-D, integrate the kernel over each cell times the hats of its near and far end."""
        (h,), edge = self.lattice.spacing, self.edge or math.inf
        starts = h * np.arange(count)
        widths = np.clip(edge - starts, 0, h)
        mass, far = np.zeros(count), np.zeros(count)
        for cells, points in ((slice(1, NEAR[1]), 10), (slice(NEAR[1], None), 2)):
            for s, w in zip(*gauss_rule(points), strict=True):
                part = w * widths[cells] * self._profile(starts[cells] + s * widths[cells])
                mass[cells] += part
                far[cells] += part * s * widths[cells] / h
        mass[0], far[0] = self._polar.moments([(0,), (1,)], widths[0])[0] / [2, 2 * h]
        return mass - far, far

    # The kernel, in the forms that are integrated and sampled.

    def _punctured(self, z: Sequence[Array]) -> Array:
        """Return the values, with 0 at a singularity."""
        if not self.singular:
            return self.values(z)
        if self.radial:
            z = [distance(z)]
        away = distance(z) > 0
        return np.where(
            away, self.values([np.where(away, z[0], min(self.lattice.spacing)), *z[1:]]), 0.0
        )

    def _profile(self, r: Array) -> Array:
        return Polar(self._punctured, self.lattice.ndim, self.radial).envelope(r)

    def _kernel(self, z: Sequence[Array]) -> Array:
        if not self.edge:
            return self._punctured(z)
        inside = distance(z) < self.edge
        return self._punctured([x * inside for x in z])

    def _samples(self, z: Sequence[Array]) -> Array:
        if not self.edge:
            return self._punctured(z)
        return cut_off(self._punctured, self.lattice.spacing, self.edge)(z)

    def _with_strays(self, density: Density) -> Density:
        """Add the plain samples beyond the edge."""
        if (edge := self.edge) is None:
            return density
        return lambda z: density(z) + self._punctured(z) * (distance(z) > edge * (1 + 1e-9))

    @lazy
    def _polar(self) -> Polar:
        extent = self.edge or min(self.radius, 16 * self.lattice.length)
        return Polar(
            self._punctured, self.lattice.ndim, self.radial, extent, max(self.lattice.spacing)
        )

    @property
    def _longest_window(self) -> float:
        # A window holds very many thin cells, so it is shorter for them.
        return WINDOW * max(self.lattice.spacing) / (2 if coarse_axes(self.lattice) else 1)

    @lazy
    def _alive(self) -> float:
        try:
            return self.reach or radial_reach(self._profile, self.lattice)
        except ValueError:  # it overflows, perhaps only far beyond the box
            return math.inf

    @lazy
    def edge(self) -> float | None:
        """The distance from which on the kernel is zero, if there is one."""
        if self.reach or math.isinf(self._alive):
            return self.reach
        edge = edge_of_support(self._profile, self._alive)
        if edge and not self.radial:  # the support may reach further between the directions tried
            z = noise((self.lattice.ndim, 2048))
            z *= (1 + 1e-9) / distance(list(z))
            for wider in edge * 1.25 ** np.arange(8):
                if not self.values(list(wider * z)).any():
                    return float(wider if wider == edge else 1.25 * wider)
            return None
        return edge

    @property
    def radius(self) -> float:
        """The distance beyond which the kernel is zero or negligible; it may be infinite."""
        return self.edge or self._alive

    @property
    def _is_tiny(self) -> bool:
        """Whether the kernel is too short for a window, so that its nearest weights hold it all."""
        return self.radius <= 2 * max(self.lattice.spacing)
