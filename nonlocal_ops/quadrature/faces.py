"""What a singular kernel's weights miss beside a face of the box, where ``E(u)`` jumps."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .._base import checks
from .._base.arrays import Array, on_axis, outer
from .cubature import contracted, gauss_rule, graded_rule
from .lattice import Lattice
from .sampling import Density, open_mesh
from .windows import fading, geometric_rest

NEAR = {1: 64, 2: 32, 3: 12}  # cells about the origin that get a long Gauss rule, by dimension
STEEP = 4  # a jump at a seam is this many times the largest step between two nodes
HALVINGS = 60  # of the cell at the origin, before the kernel is taken to follow a power law


def face_errors(
    kernel: Density, samples: Density, near: Array, radius: float, lattice: Lattice, *, even: bool
) -> Array:
    """Return, near the faces, ``∫ k`` over the box less the sum of the weights over the box.

    The weights are the `samples` times the cell volume, plus the array `near` about the origin.
    The kernel ends at `radius`. Only the faces with zero padding count.
    """
    pairs = list(zip(lattice.spacing, lattice.axes, strict=True))
    counts = [math.ceil(min(radius / h, a.steps if a.vanishes else math.inf)) for h, a in pairs]

    @functools.cache
    def sums(signs: tuple[int, ...]) -> Array:
        def turned(density: Density) -> Density:
            return lambda z: density([s * x for s, x in zip(signs, z, strict=True)])

        lines = [h * np.arange(n + 1.0) for h, n in zip(lattice.spacing, counts, strict=True)]
        weights = turned(samples)(open_mesh(lines)) * lattice.cell_volume
        extra = near[tuple(slice(n // 2, None, s) for n, s in zip(near.shape, signs, strict=True))]
        shared = tuple(map(slice, np.minimum(extra.shape, weights.shape)))
        weights[shared] += extra[shared]
        for axis in range(lattice.ndim):  # the trapezoid rule on each cell
            weights = (
                weights[on_axis(axis, slice(1, None))] + weights[on_axis(axis, slice(-1))]
            ) / 2
        errors = _cell_integrals(turned(kernel), lattice.spacing, counts) - weights
        for axis in range(lattice.ndim):
            errors = np.insert(np.cumsum(errors, axis), 0, 0.0, axis)
        return errors

    # A node splits the box into orthants, and each holds the cells up to a face.
    total = np.zeros(lattice.shape)
    for signs in itertools.product((1, -1), repeat=lattice.ndim):
        cells = [
            np.minimum(np.arange(a.n)[::s], n) if a.vanishes else np.full(a.n, n)
            for a, s, n in zip(lattice.axes, signs, counts, strict=True)
        ]
        total += sums((1,) * lattice.ndim if even else signs)[np.ix_(*cells)]
    # Deep inside, the error comes from u at the faces, and has nothing to do with u(x).
    depths = [
        1 - a.vanishes * fading(h * _depths(a.n) / max(h * a.steps / 4, 2 * max(lattice.spacing)))
        for h, a in pairs
    ]
    return total * (1 - outer(depths))


def _depths(n: int) -> Array:
    """Return the number of steps from each of `n` nodes to the nearer end."""
    return np.minimum(np.arange(n), np.arange(n)[::-1]).astype(float)


def _cell_integrals(kernel: Density, spacing: Sequence[float], counts: Sequence[int]) -> Array:
    """Return the integrals over the cells of the first orthant."""
    lines, matrices = [], []
    for h, n in zip(spacing, counts, strict=True):
        x, w = graded_rule(h, n, min(spacing), NEAR[len(spacing)])
        lines.append(x)
        matrices.append(scipy.sparse.csr_array((w, ((x // h).astype(int), np.arange(len(x))))))
    integrals = contracted(kernel, lines, matrices)
    integrals.flat[0] = _corner_integral(kernel, spacing)
    return integrals


def _corner_integral(kernel: Density, spacing: Sequence[float]) -> float:
    """Integrate over the cell at the origin, by cutting off one far half after another."""
    d, (s, w) = len(spacing), gauss_rule(10)
    sides, boxes = np.array(spacing), []
    for _ in range(d * HALVINGS):
        start, longest = np.zeros(d), sides.argmax()
        start[longest] = sides[longest] = sides[longest] / 2
        boxes.append([start, sides.copy()])
    starts, widths = np.moveaxis(np.array(boxes), 0, -1)[..., None]
    points = np.array(np.meshgrid(*[s] * d, indexing="ij")).reshape(d, 1, -1)
    pieces = kernel(list(starts + widths * points)) @ outer([w] * d).ravel()
    shells = (pieces * widths.prod(axis=0)[:, 0]).reshape(HALVINGS, d).sum(axis=1)
    rest = geometric_rest(shells[-2], shells[-1])
    return float(shells.sum() + (rest if np.isfinite(rest) else 0.0))


def warn_of_a_seam(u: Array, exponent: float, lattice: Lattice) -> None:
    """Warn if a padding continues `u` with a jump, under a kernel like ``r^-exponent``.

    Zero padding has `face_errors` instead, unless the integral is a principal value. A periodic or
    an odd one can have no such correction: any that leaves a continuous ``E(u)`` alone would cost
    G its symmetry.
    """
    order = u.ndim - exponent
    for axis, padded in enumerate(lattice.axes):
        harmless = (lattice.on_differences or order > 1e-9) if padded.vanishes else order > 1.9
        if harmless or padded.jumps is None:
            continue
        ends = u[on_axis(axis, [0, -1])]
        jump = np.abs(np.tensordot(padded.jumps, ends, (1, axis))).max()
        if jump > max(STEEP * np.abs(np.diff(u, axis=axis)).max(), 1e-9 * np.abs(ends).max()):
            rate = f"converges only at order {order:.1f}" if order > 0.05 else "does not converge"
            checks.warn(
                f"the padding continues u with a jump at the ends of axis {axis}, and beside that "
                f"jump the integral of a singular kernel {rate}. Give u end values that the "
                "padding continues without a jump, or use ZeroPadding() and give the values "
                "outside the box with Problem(..., exterior=...)"
            )
