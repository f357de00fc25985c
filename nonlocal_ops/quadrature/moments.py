"""Change the weights of a kernel so that their moments ``Σ w_j (j h)^α`` take given values.

Weights with a kernel's moments of degree 1 and 2 make ``Σ w_j (u(x) - u(x - j h))`` exact on
quadratics. The change is spread over all weights where that can be done, since a large change to
a few could turn their sign.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .cubature import contracted
from .polar import Power, monomials
from .radial import Profile
from .sampling import Density, distance, open_mesh
from .stencil import Stencil


def moments_of(weights: Array, spacing: Sequence[float], powers: Sequence[Power]) -> Array:
    """Return the moments of centred weights."""
    z = open_mesh(centred_lines(weights.shape, spacing))
    return np.array([(weights * _monomial(z, power)).sum() for power in powers])


def lattice_sums(
    density: Density, lines: Sequence[Array], powers: Sequence[Power], *, even: bool = False
) -> Array:
    """Return the sums of ``density(z) z^α`` over the tensor grid of `lines`."""
    matrices = [x ** np.arange(5)[:, None] for x in lines]
    return np.asarray(contracted(density, lines, matrices, even=even)[tuple(np.transpose(powers))])


def spread(
    density: Density,
    lines: Sequence[Array],
    powers: Sequence[Power],
    lacking: Array,
    *,
    even: bool = False,
) -> tuple[Density, Array]:
    """Return a density whose `lattice_sums` have gained what is `lacking`, and what still is.

    Each sample changes by the share ``Σ c_β z^β / |z|^n`` of its size, where n is the highest
    degree. That is the least change, in a norm weighted by the samples. It fails only if there are
    too few of them.
    """
    degree = max(map(sum, powers))

    def scale(z: Sequence[Array], values: Array) -> Array:
        size = distance(z) ** degree
        return np.asarray(np.abs(values) / np.where(size > 0, size, math.inf))

    pairs = [tuple(np.add(a, b)) for a in powers for b in powers]
    gram = lattice_sums(lambda z: scale(z, density(z)), lines, pairs, even=even)
    gram = gram.reshape(len(powers), -1)
    units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), math.inf))
    shares = np.linalg.lstsq(gram / np.outer(units, units), lacking / units, 1e-9)[0] / units

    def changed(z: Sequence[Array]) -> Array:
        values = density(z)
        change = sum(c * _monomial(z, power) for c, power in zip(shares, powers, strict=True))
        return np.asarray(values + scale(z, values) * change)

    rest = lacking - gram @ shares
    return changed, np.where(np.abs(rest) > 1e-12 * (np.abs(gram) @ np.abs(shares)), rest, 0.0)


def on_nearest(
    lacking: Array, powers: Sequence[Power], spacing: Sequence[float], profile: Profile
) -> Stencil:
    """Return weights about the origin that have the moments `lacking`.

    Each moment takes the nodes of the usual difference quotient. Along a finer axis, all nodes
    within the coarsest step share it, in proportion to the kernel's `profile`.
    """
    shape = [2 * int(max(spacing) / h * (1 + 1e-9)) + 1 for h in spacing]
    weights, z = np.zeros(shape), open_mesh(centred_lines(shape, spacing))
    r = distance(z)
    # A mixed moment changes the pure ones, so it comes first.
    for value, power in sorted(zip(lacking, powers, strict=True), key=lambda p: p[1].count(0)):
        used = np.ones(shape, dtype=bool)
        for x, exponent in zip(z, power, strict=True):
            used &= (x != 0) == (exponent > 0)
        values, missing = profile(r[used]), value - moments_of(weights, spacing, [power])[0]
        terms = np.broadcast_to(_monomial(z, power), shape)[used]
        shares = np.sign(terms) * (np.abs(values) if values.any() else r[used] == r[used].min())
        if missing and power.count(1) == 2 and any(2 in other for other in powers):
            shares *= (missing * terms > 0) == (values.sum() >= 0)  # one diagonal keeps the sign
        weights[used] += missing * shares / (shares @ terms)
    return Stencil.of_values(weights if weights.any() else np.zeros([1] * len(shape)))


def with_moments(weights: Array, spacing: Sequence[float], wanted: Array) -> Stencil:
    """Return centred `weights`, changed to have the `wanted` moments of degree 1 and 2."""
    powers, lines = monomials(weights.ndim, 1, 2), centred_lines(weights.shape, spacing)
    lacking = wanted - moments_of(weights, spacing, powers)
    changed, rest = spread(as_density(weights, spacing), lines, powers, lacking)
    rest[np.abs(rest) <= 1e-14 * np.abs(wanted).max()] = 0.0
    near = on_nearest(rest, powers, spacing, np.zeros_like)
    return Stencil.of_values(changed(open_mesh(lines))) + near


def as_density(weights: Array, spacing: Sequence[float]) -> Density:
    """Return the function that reads centred `weights` at the nearest node, and is 0 beyond."""
    padded = np.pad(weights, 1)

    def density(z: Sequence[Array]) -> Array:
        rows = zip(z, spacing, np.array(padded.shape) // 2, strict=True)
        index = (np.rint(np.clip(x / h, -m, m)).astype(int) + m for x, h, m in rows)
        return np.asarray(padded[tuple(index)])

    return density


def centred_lines(shape: Sequence[int], spacing: Sequence[float]) -> list[Array]:
    """Return the offsets along each axis of centred weights."""
    return [h * (np.arange(n, dtype=float) - n // 2) for n, h in zip(shape, spacing, strict=True)]


def _monomial(z: Sequence[Array], power: Power) -> Array:
    return np.asarray(math.prod(x**n for x, n in zip(z, power, strict=True) if n))
