"""A kernel in polar coordinates: its size at each distance, its symmetries and its moments."""

import functools
import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from .._base.arrays import Array, noise
from .._base.objects import lazy
from .cubature import gauss_rule
from .radial import OCTAVES, ray_integrals, sum_of_octaves
from .sampling import Density, distance, windowed

Power = tuple[int, ...]
"""The exponents of a monomial ``z^α``, one for each axis."""

SPHERE = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}  # the area of the unit sphere
POINTS = {1: (1,), 2: (8, 12, 48, 192), 3: (6, 8, 12)}  # of the Gauss rules for each angle
CORE = 8  # steps within which the coarsest rule is as fine as the lattice
MOST_CUTS = 2**12
SETTLED = 1e-7  # two rules that agree to this share leave the finer one right to rounding


def monomials(ndim: int, *degrees: int) -> list[Power]:
    """Return the powers of all monomials of these `degrees`."""
    return [p for p in itertools.product(range(3), repeat=ndim) if sum(p) in degrees]


@attrs.frozen(slots=False, eq=False)
class Polar:
    """The `values` of a kernel. Its symmetries are sought within the distance `extent`.

    Its integrals miss no feature that is wider than a lattice's `step`.
    """

    values: Density
    ndim: int
    radial: bool
    extent: float | None = None
    step: float = math.inf

    def envelope(self, r: Array) -> Array:
        """Return, for each distance, the value of largest size among many directions."""
        if self.radial:
            return self.values([r])
        values = self.values([r[..., None] * e for e in _spokes(self.ndim)])
        return np.take_along_axis(values, np.abs(values).argmax(-1)[..., None], -1)[..., 0]

    def powers(self, *degrees: int) -> list[Power]:
        """Return the monomials of these `degrees` whose moments do not vanish by symmetry."""
        return [
            power
            for power in monomials(self.ndim, *degrees)
            if all(math.prod(np.power(s, power)) == sign for s, sign in self._parities.items())
        ]

    def symmetrised(self, weights: Array) -> Array:
        """Return centred weights without the rounding errors that break the kernel's symmetries."""
        for flip, sign in self._parities.items():
            weights = (weights + sign * weights[tuple(slice(None, None, s) for s in flip)]) / 2
        return weights

    @lazy
    def _parities(self) -> dict[tuple[int, ...], int]:
        """The reflections s for which ``k(s z) = ± k(z)``, each with its sign."""
        flips = list(itertools.product((1, -1), repeat=self.ndim))
        if self.radial or self.extent is None:
            return dict.fromkeys(flips if self.radial else (), 1)
        shares = np.append(np.geomspace(1e-6, 0.1, 16), np.linspace(0.1, 0.99, 48))
        r = np.outer([self.extent, min(self.extent, CORE * self.step)], shares).ravel()
        directions = noise((self.ndim, len(r), 16))
        z = r[:, None] * directions / distance(list(directions))
        own, *images = (self.values([s * x for s, x in zip(f, z, strict=True)]) for f in flips)
        slack = 1e-14 * np.abs([own, *images]).max(axis=(0, 2))[:, None]
        return {
            flip: sign
            for sign in (-1, 1)
            for flip, image in zip(flips, [own, *images], strict=True)
            if (np.abs(image - sign * own) <= slack).all()
        }

    def moments(
        self,
        powers: Sequence[Power],
        radius: float,
        *,
        beyond: bool = False,
        window: float = math.inf,
    ) -> tuple[Array, Array]:
        """Return ``∫ k(z) z^α dz`` over a ball, or `beyond` it, and estimates of the errors.

        The directions are summed first, which gives the principal value. A moment is NaN if that
        diverges. The `powers` must be among those that the method `powers` returns. The kernel
        is first multiplied by a smooth `window` of that radius.
        """
        kernel, total = windowed(self.values, window), np.zeros((2, len(powers)))
        while radius > CORE * self.step:  # outer shells are cut up, to see what the lattice sees
            radius /= 2
            cuts = min(math.ceil(radius / (CORE * self.step)), MOST_CUTS)
            starts = radius * (1 + np.arange(cuts) / cuts)
            total += self._settled(kernel, powers, starts, np.full(cuts, radius / cuts), cuts)
        starts = radius * 2.0 ** (np.arange(OCTAVES) if beyond else -1 - np.arange(OCTAVES))
        total += self._settled(kernel, powers, starts, starts, None)
        return total[0], total[1]

    def _settled(
        self,
        kernel: Density,
        powers: Sequence[Power],
        starts: Array,
        widths: Array,
        cuts: int | None,
    ) -> Array:
        """Return the moments and their errors over some shells, by finer and finer directions.

        The shells are one octave with these `cuts`, or else the start of a series of octaves.
        """
        degrees = sorted(set(map(sum, powers)))
        radial_powers = [n + self.ndim - 1 for n in degrees]
        add = sum_of_octaves if cuts is None else lambda terms, _: terms.sum()
        rules = POINTS[1 if self.radial else self.ndim]
        moments = np.full(len(powers), math.inf)
        for points in rules[:2] + tuple(n for n in rules[2:] if n * (cuts or 1) <= rules[-1]):
            directions, shares = self._sphere(points, cuts)
            with np.errstate(all="ignore"):
                rays = ray_integrals(kernel, directions, starts, widths, radial_powers)
                parts = [
                    (shares * np.prod(directions.T**p, axis=1))[:, None]
                    * rays[degrees.index(sum(p))]
                    for p in powers
                ]
                earlier = moments
                moments = np.array([add(x.sum(axis=0), np.abs(x).sum(axis=0)) for x in parts])
                sizes = np.array([np.abs(x[:, : cuts or 8]).sum() for x in parts]) + np.abs(moments)
                doubt = np.abs(moments - earlier)
            if points == 1 or not (doubt > SETTLED * sizes).any():
                return np.array([moments, np.zeros(len(powers))])
        return np.array([moments, doubt])

    def _sphere(self, points: int, cuts: int | None) -> tuple[Array, Array]:
        """Return a rule for the directions. Near the origin, symmetry spares some of them."""
        d = self.ndim
        if self.radial:  # one direction is exact up to degree 2
            return np.full((d, 1), d**-0.5), np.array([SPHERE[d]])
        directions, shares = _sphere_rule(d, points, cuts or 1)
        for axis in range(0 if cuts else d):
            if tuple(1 - 2 * (a == axis) for a in range(d)) in self._parities:
                kept = directions[axis] > 0
                directions, shares = directions[:, kept], 2 * shares[kept]
        return directions, shares


def _sphere_rule(ndim: int, points: int, cuts: int) -> tuple[Array, Array]:
    """Return unit vectors, one in each column, and their areas on the sphere.

    The directions point to the faces of a cube. The Gauss rules end on its edges and on the
    coordinate planes, where a kernel is most likely to have a kink.
    """
    nodes, weights = gauss_rule(points)
    width, face, areas = math.pi / 4 / cuts, np.ones((1, 1)), np.ones(1)
    slopes = np.tan(width * (np.arange(-cuts, cuts)[:, None] + nodes).ravel())
    for _ in range(ndim - 1):
        face = np.vstack([np.repeat(face, len(slopes), axis=1), np.tile(slopes, len(areas))])
        areas = np.outer(areas, width * np.tile(weights, 2 * cuts) * (1 + slopes**2)).ravel()
    r = np.linalg.norm(face, axis=0)
    faces = [sign * np.roll(face / r, axis, 0) for axis in range(ndim) for sign in (1, -1)]
    return np.hstack(faces), np.tile(areas / r**ndim, 2 * ndim)


@functools.cache
def _spokes(ndim: int) -> Array:
    """Return the directions to the nodes of a small cube's surface, one in each column."""
    m = 4 if ndim == 2 else 2
    nodes = np.indices([2 * m + 1] * ndim).reshape(ndim, -1) - m
    nodes = nodes[:, np.abs(nodes).max(axis=0) == m]
    return np.asarray(nodes / distance(list(nodes)))
