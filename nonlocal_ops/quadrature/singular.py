"""The corrected trapezoid rule for a radial kernel that is infinite at the origin.

Away from the origin the weights are the samples. The weight at the origin makes the kernel's mass
right. Where the weights multiply ``u(x) - u(y)``, the origin does not count, and its neighbours
make the second moments right instead. For ``r^-p`` the error is then of order ``d + 2 - p``, or
``d + 4 - p``.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arrays import Array
from .._base.objects import lazy
from .._base.threads import slabs
from .coverage import cut_off
from .cubature import gauss_rule
from .elongated import coarse_axes, line_corrections
from .faces import NEAR, face_errors
from .lattice import Lattice, require_affordable
from .radial import SPHERE, Profile, edge_of_support, exponent_at_origin, radial_integral
from .sampling import Density, distance, open_mesh, radial_reach, windowed
from .stencil import Stencil
from .tails import sampled
from .windows import fading

Factors = Callable[[Sequence[Array]], Sequence[Any]]

WINDOW = 32  # steps over which the window about the origin fades; its lattice sum is then exact
AFFORDABLE, CHEAP = 2**26, 2**20  # samples spent on exact moments, with an edge and without


@attrs.frozen(slots=False, eq=False)
class SingularRule:
    """The rule for one `profile`, which is zero beyond `reach` if that is given."""

    profile: Profile
    reach: float | None
    lattice: Lattice
    name: str

    def stencil(self) -> Stencil:
        """Return the weights."""
        near = self._near
        density: Density = self._samples
        if not self._is_tiny and self._count(self._radius) <= (AFFORDABLE if self._edge else CHEAP):
            density = self._with_exact_moments(near)
        reach = [self._radius + h / 2 for h in self.lattice.spacing]
        rest = sampled(density, reach, self.lattice, even=True, fades=self._edge is None)
        return attrs.evolve(rest + self.lattice.compact(Stencil.of_values(near)), known_even=True)

    @lazy
    def _near(self) -> Array:
        """What the weights at and beside the origin have in addition to the samples."""
        lattice, d, coarsest = self.lattice, self.lattice.ndim, max(self.lattice.spacing)
        radius = min(self._radius, self._longest_window)
        window = np.ones_like if self._is_tiny else lambda r: fading(r / radius)
        lines = line_corrections(self._kernel, self._samples, self._radius, lattice, even=True)
        steps = [int(coarsest / h * (1 + 1e-9)) for h in lattice.spacing]
        near = np.zeros([2 * m + 1 for m in steps])
        z = open_mesh(
            [h * (np.arange(n) - n // 2) for h, n in zip(lattice.spacing, lines.shape, strict=True)]
        )

        def faded(z: Sequence[Array]) -> Array:
            return self._samples(z) * window(distance(z))

        def exact(power: int) -> float:
            return self._moment(lambda r: self.profile(r) * window(r), power, radius)

        strong = math.isnan(radial_integral(self.profile, d - 1, min(radius, coarsest)))
        if not (strong and lattice.on_differences):
            near[tuple(steps)] = exact(0) - self._sums(faded, radius, _one)[0] - lines.sum()
        if lattice.on_differences and near.sum() * self._punctured(np.array(coarsest)) < 0:
            near[...] = 0.0  # it only ties a node on a face to the exterior; keep the kernel's sign
        if lattice.on_differences and (strong or self._is_tiny):
            lacking = exact(2) / d - self._sums(faded, radius, _squares)
            lacking -= [(lines * square).sum() for square in _squares(z)]
            for axis, (m, h) in enumerate(zip(steps, lattice.spacing, strict=True)):
                # Along a finer axis, the nodes within the coarsest step share the correction.
                r = h * np.abs(np.arange(-m, m + 1.0))
                shares = np.abs(self._punctured(r))
                shares = shares if shares.any() else 1.0 * (r == h)
                line: Any = (*steps[:axis], slice(None), *steps[axis + 1 :])
                near[line] += lacking[axis] * shares / (shares @ r**2)
        return (Stencil.of_values(near) + Stencil.of_values(lines)).values()

    def _with_exact_moments(self, near: Array) -> Density:
        """Change all samples by a small share, which takes out the error made at the kernel's rim.

        Putting that error on the nearest weights, too, could change their sign.
        """
        lattice, radius = self.lattice, self._radius
        offsets = open_mesh(
            [h * (np.arange(n) - n // 2) for h, n in zip(lattice.spacing, near.shape, strict=True)]
        )
        moments = _squares if lattice.on_differences else _one
        wanted = self._moment(self.profile, 2 * lattice.on_differences, radius) / len(
            moments(offsets)
        )
        lacking = wanted - self._sums(self._samples, radius, moments)
        lacking -= [(near * m).sum() for m in moments(offsets)]

        def directions(z: Sequence[Array]) -> list[Array]:
            terms = moments(z)
            total = np.maximum(sum(terms), 1e-300)
            return [term / total for term in terms]

        def products(z: Sequence[Array]) -> list[Array]:
            return [m * e for m, e in itertools.product(moments(z), directions(z))]

        effect = self._sums(lambda z: np.abs(self._samples(z)), radius, products)
        shares = np.linalg.lstsq(effect.reshape(len(lacking), -1), lacking, rcond=None)[0]

        def density(z: Sequence[Array]) -> Array:
            values = self._samples(z)
            change = sum(share * e for share, e in zip(shares, directions(z), strict=True))
            return np.asarray(values + np.abs(values) * change)

        return density

    def face_corrections(self) -> Array | None:
        """Return, near the faces, ``∫ k`` over the box less the sum of the weights over the box.

        Beside a face with zero padding the singularity is cut, and the correction at the origin no
        longer fits. Adding this array to the diagonal makes ``G 1`` right, and keeps G symmetric.
        """
        lattice = self.lattice
        if self._is_tiny or lattice.on_differences or not any(a.vanishes for a in lattice.axes):
            return None
        sides = zip(lattice.spacing, lattice.axes, strict=True)
        period = min((h * a.steps for h, a in sides if not a.vanishes), default=math.inf)
        radius = self._radius if self._edge or self._radius < self._longest_window else math.inf
        radius = min(radius, max(period, self._longest_window))
        kernel, samples = windowed(self._kernel, radius), windowed(self._samples, radius)
        return face_errors(kernel, samples, self._near, radius, lattice, even=True)

    def hat_integrals(self, count: int) -> tuple[Array, Array]:
        """In 1-D, integrate the kernel over each cell times the hats of its near and far end."""
        (h,), edge = self.lattice.spacing, self._edge or math.inf
        starts = h * np.arange(count)
        widths = np.clip(edge - starts, 0, h)
        mass, far = np.zeros(count), np.zeros(count)
        for cells, points in ((slice(1, NEAR[1]), 10), (slice(NEAR[1], None), 2)):
            for s, w in zip(*gauss_rule(points), strict=True):
                part = w * widths[cells] * self._punctured(starts[cells] + s * widths[cells])
                mass[cells] += part
                far[cells] += part * s * widths[cells] / h
        mass[0], far[0] = (self._moment(self.profile, k, widths[0]) / 2 / h**k for k in (0, 1))
        return mass - far, far

    def _moment(self, profile: Profile, power: int, radius: float) -> float:
        """Return ``∫ k(z) |z|^power dz`` over a ball, or refuse it if it diverges."""
        d = self.lattice.ndim
        if math.isfinite(value := radial_integral(profile, d - 1 + power, radius)):
            return SPHERE[d] * value
        p = exponent_at_origin(self.profile, max(self.lattice.spacing))
        growth = f"grows like r^-{p:.3g}" if math.isfinite(p) else "grows faster than any power"
        remedy = (
            f"NonlocalDiffusion needs r^-p with p < {d + 2}"
            if self.lattice.on_differences
            else f"G needs r^-p with p < {d}; NonlocalDiffusion, which integrates the differences "
            f"u(x) - u(y), takes p < {d + 2}"
        )
        raise ValueError(
            f"kernel {self.name} {growth} at the origin, so its integral diverges, or "
            f"converges too slowly to be computed. In {d}-D, {remedy}"
        )

    def _sums(self, density: Density, radius: float, factors: Factors) -> Array:
        """Return the lattice sums, over a ball, of an even density times each of the factors."""
        require_affordable(self._count(radius))
        pairs = zip(self.lattice.spacing, self._cells(radius), strict=True)
        lines = [h * np.arange(n + 1.0) for h, n in pairs]
        parts = []
        for rows in slabs(len(lines[0]), math.prod(map(len, lines))):
            z = open_mesh([lines[0][rows], *lines[1:]])
            copies = functools.reduce(np.multiply, [1.0 + (x > 0) for x in z])
            weights = density(z) * copies
            parts.append([(weights * factor).sum() for factor in factors(z)])
        return np.asarray(np.sum(parts, axis=0) * self.lattice.cell_volume)

    def _cells(self, radius: float) -> list[int]:
        return [math.ceil(min(radius / h, 2.0**60)) for h in self.lattice.spacing]

    def _count(self, radius: float) -> int:
        return math.prod(n + 1 for n in self._cells(radius))

    def _punctured(self, r: Array) -> Array:
        """Return the profile, with 0 at the origin."""
        return np.where(r > 0, self.profile(np.where(r > 0, r, min(self.lattice.spacing))), 0.0)

    def _kernel(self, z: Sequence[Array]) -> Array:
        r = distance(z)
        return self._punctured(np.where(r < (self._edge or math.inf), r, 0.0))

    @property
    def _longest_window(self) -> float:
        # A window holds very many thin cells, so it is shorter for them.
        return WINDOW * max(self.lattice.spacing) / (2 if coarse_axes(self.lattice) else 1)

    def _samples(self, z: Sequence[Array]) -> Array:
        def density(z: Sequence[Array]) -> Array:
            return self._punctured(distance(z))

        return cut_off(density, self.lattice.spacing, self._edge)(z) if self._edge else density(z)

    @lazy
    def _alive(self) -> float:
        try:
            return self.reach or radial_reach(self._punctured, self.lattice)
        except ValueError:  # it overflows, perhaps only far beyond the box
            return math.inf

    @lazy
    def _edge(self) -> float | None:
        """The distance from which on the kernel is zero, if there is one."""
        if self.reach or math.isinf(self._alive):
            return self.reach
        return edge_of_support(self.profile, self._alive)

    @property
    def _radius(self) -> float:
        return self._edge or self._alive

    @property
    def _is_tiny(self) -> bool:
        """Whether the kernel is too short for a window, so that its nearest weights hold it all."""
        return self._radius <= 2 * max(self.lattice.spacing)


def _one(z: Sequence[Array]) -> list[Array]:
    return [np.ones(1)]


def _squares(z: Sequence[Array]) -> list[Array]:
    return [x**2 for x in z]
