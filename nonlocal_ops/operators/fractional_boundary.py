"""The diagonal d that corrects the fractional Laplacian's weights w at the boundary.

The profile ``p = distance^s`` of a solution has ``(-Δ)^s p = 0`` beside a flat boundary. So
``d = -(w ∗ p) / p`` makes the discrete operator exact on it, and keeps the matrix symmetric.
"""

import itertools

import attrs
import numpy as np
import scipy.linalg

from .._base.arrays import EPS, Array, Mask, on_axis, outer, spread
from .._base.threads import parallel_map, slabs
from ..quadrature.fractional_weights import fractional_weights, line_weights
from ..quadrature.power_profile import LAYER, TAIL, cusp, image_of_smooth
from ..quadrature.stencil import mirrored
from ..space.distance import distance_to_boundary, is_like_a_mask
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure.convolution.plan import SYMBOL_ERROR, Convolution
from .extensions import ZeroPadding

LEAST_EXPONENT = 1e-5  # d is about s, and about 1 - s at a face; below this it is mostly error


@attrs.frozen(eq=False)
class BoundaryCorrection:
    """The diagonal as a sum of `parts`, and a bound ``⟨A u, u⟩ ≥ lower ‖u‖²`` with it."""

    parts: list[Array]  # they broadcast to the grid's shape
    lower: float

    @property
    def largest(self) -> float:
        """A bound on the diagonal from above, which is not negative."""
        return max(sum(float(part.max()) for part in self.parts), 0.0)

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · d u``."""

        def update(rows: slice) -> None:
            d = sum(factor * (part[rows] if len(part) > 1 else part) for part in self.parts)
            out[rows] += d * u[rows]

        parallel_map(update, slabs(len(u), u.size))


UNCORRECTED = BoundaryCorrection([], 0.0)


def boundary_correction(domain: Domain, s: float) -> BoundaryCorrection:
    """Return the correction for a domain with Dirichlet conditions on its open axes."""
    grid = domain.grid
    if s < LEAST_EXPONENT or all(grid.__periodic__):
        return UNCORRECTED
    if grid.inside is None:
        return _at_faces(grid, domain.box, s)
    box = tuple(slice(int(i.min()), int(i.max()) + 1) for i in np.nonzero(domain.unknown))
    if domain.unknown[box].all() and (domain.cuts.fraction == 1).all():
        return _at_faces(grid, box, s)
    if is_like_a_mask(grid) and _is_staircase(grid.inside):
        # It stands for a curve, which the plain weights are nearer to than the steps are.
        return UNCORRECTED
    return _along_region(domain, s)


def _at_faces(grid: Grid, box: tuple[slice, ...], s: float) -> BoundaryCorrection:
    """Add the corrections of the faces. Summed along a face, the weights are those of a line.

    The lines give the bound too: ``(Σ μ_a)^s ≥ Σ μ_a^s / k^(1-s)`` for k axes, by concavity.
    """
    if 1 - s < LEAST_EXPONENT:
        return UNCORRECTED
    parts, lower = [], 0.0
    spans = {axis: span for axis, span in enumerate(box) if not grid.__periodic__[axis]}
    lines = {n: _on_a_line(n, s, len(spans) ** (s - 1)) for n in set(map(_length, spans.values()))}
    for axis, span in spans.items():
        (d, least), n, h = lines[_length(span)], grid.shape[axis], grid.spacing[axis]
        parts.append(spread(np.pad(d, (span.start, n - span.stop)), axis, grid.ndim) / h ** (2 * s))
        lower += least / h ** (2 * s)
    return BoundaryCorrection(parts, max(lower, 0.0))


def _length(span: slice) -> int:
    return int(span.stop - span.start)


def _on_a_line(count: int, s: float, share: float) -> tuple[Array, float]:
    """Return d for `count` unknowns of spacing 1, and a lower bound for ``share · w + d``."""
    depth, w = np.arange(1.0, count + 1), line_weights(count + TAIL, s)
    near = np.arange(-LAYER, TAIL + 0.0)
    error = np.convolve(mirrored(w, 0), cusp(near, s))[len(w) + LAYER :][:count]
    error += image_of_smooth(depth, np.ones((1, count)), [1.0], s)
    d = -error / depth**s
    d = d + d[::-1]
    bump = _bump([count + 2])[1:-1]
    image = scipy.linalg.matmul_toeplitz(w[:count], bump)
    return d, float((share * image / bump + d).min()) - 512 * EPS


def _along_region(domain: Domain, s: float) -> BoundaryCorrection:
    """Sum the profile along the true boundary, on a grid that is wide enough to hold its cusp."""
    grid, unknown, margin = domain.grid, domain.unknown, LAYER + 1
    distance = distance_to_boundary(grid, margin)
    lattice = ZeroPadding()._lattice(Grid(distance.depth.shape, spacing=grid.spacing))
    weights, wide = Convolution(fractional_weights(lattice, s), lattice), np.pad(unknown, margin)

    def image(u: Array) -> Array:
        out = np.zeros(u.shape)
        weights.add_to(out, u, 1.0)
        return np.asarray(out[wide])

    depth = distance.depth[wide]
    error = image(cusp(distance.depth, s))
    error += image_of_smooth(depth, distance.normal[:, wide], grid.spacing, s)
    # As for the Laplacian, a floor moves u by less than its error, and bounds the entries.
    d = -error / np.maximum(depth**s, 0.05 / max(grid.shape))

    # With no positive entry off the diagonal, min (A φ) / φ bounds A from below for any φ > 0.
    # Where the boundary is too ragged for the profile, d is raised to keep that bound positive.
    bump = np.pad(_bump(grid.shape), margin) * wide
    ratio = image(bump) / bump[wide]
    lower = 0.5 * max(float(ratio.min()), 0.0)
    diagonal = np.zeros(grid.shape)
    diagonal[unknown] = np.maximum(d, lower - ratio)
    slack = SYMBOL_ERROR * sum(4 / h**2 for h in grid.spacing) ** s
    return BoundaryCorrection([diagonal], max(lower - slack, 0.0))


def _bump(shape: list[int] | tuple[int, ...]) -> Array:
    return outer([np.cos(np.linspace(-0.7, 0.7, n)) for n in shape])


def _is_staircase(mask: Mask) -> bool:
    """Tell whether the outline of a mask has two corners that are one step apart."""
    for plane in itertools.combinations(range(mask.ndim), 2):
        corners = np.diff(np.diff(mask, axis=plane[0]), axis=plane[1])
        for axis in plane:
            if (corners[on_axis(axis, slice(-1))] & corners[on_axis(axis, slice(1, None))]).any():
                return True
    return False
