"""A convolution kernel that is given by its samples."""

import math

import attrs
import numpy as np
import scipy.ndimage
import scipy.sparse
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, along_sparse, noise, on_axis, read_only
from .._base.objects import brief, describes
from ..quadrature import slips
from ..quadrature.lattice import MAX_SAMPLES, Lattice, require_affordable
from ..quadrature.moments import moments_of, with_moments
from ..quadrature.padded_axis import PaddedAxis
from ..quadrature.polar import monomials
from ..quadrature.tails import CHEAP
from .base import ConvolutionKernel


def _table(values: ArrayLike) -> Array:
    table = np.array(checks.real_array(values, "values"))
    if not 1 <= table.ndim <= 3:
        raise ValueError(f"values must be an array with 1 to 3 axes, got shape {table.shape}")
    if not all(n % 2 for n in table.shape):
        raise ValueError(
            f"values has shape {table.shape}, so no sample lies in the middle; pad or crop it to "
            "an odd number along each axis, with the offset 0 in the middle"
        )
    return read_only(table)


def _steps(spacing: ArrayLike) -> float | tuple[float, ...]:
    if np.ndim(spacing) == 0:
        return checks.positive(spacing, "spacing")
    return tuple(checks.positive(s, "spacing") for s in np.asarray(spacing, dtype=object))


@attrs.frozen(slots=False, eq=False)
class TabulatedKernel(ConvolutionKernel):
    """The kernel with ``k(j · spacing) = values[middle + j]``, such as a point-spread function.

    It is linear between its samples, and falls to zero one step beyond the last. On a grid of the
    same spacing, its weights are the samples times the cell volume. On any other grid each sample's
    mass is shared among the nearest nodes, so that the whole mass is kept; in
    `NonlocalDiffusion` the moments of degree 1 and 2 are kept instead.

    Parameters
    ----------
    values : array_like
        The samples, with an odd number along each axis and the offset 0 in the middle. They are
        not rescaled; `normalized` does that.
    spacing : float or sequence of float
        The distance between samples, in physical units: one number, or one per axis.

    Examples
    --------
    >>> TabulatedKernel([1, 2, 1], 0.5).normalized().at(np.array([[0.0], [0.25], [1.0]]))
    array([1.  , 0.75, 0.  ])
    """

    _is_smooth = False

    values: Array = attrs.field(converter=_table, repr=brief)
    spacing: float | tuple[float, ...] = attrs.field(converter=_steps)

    def __attrs_post_init__(self) -> None:
        if np.ndim(self.spacing) and np.size(self.spacing) != self.values.ndim:
            raise ValueError(
                f"spacing must be one number or {self.values.ndim} of them, got {self.spacing!r}"
            )

    def at(self, offset: Array) -> Array:
        """Return ``k(offset)``, by linear interpolation."""
        index = offset / self._per_axis(np.shape(offset)[-1]) + np.array(self.values.shape) // 2
        index = np.clip(index, -1, self.values.shape).reshape(-1, self.values.ndim).T
        values = scipy.ndimage.map_coordinates(self.values, index, order=1, mode="grid-constant")
        return np.reshape(values, np.shape(offset)[:-1])

    def cache_key(self) -> tuple[()]:
        """Return a constant, since the kernel keeps its own copy of the samples."""
        return ()

    def quadrature_weights(self, lattice: Lattice) -> Array:
        """Return the samples' masses, shared among the nodes."""
        if (multiple := self.__multiple_of_table()) is None:
            return self._sampled(lattice).values()
        steps = self._per_axis(lattice.ndim)
        masses, ratios = multiple * self.values * steps.prod(), steps / lattice.spacing
        counts = (np.array(masses.shape) + 1) * ratios + 3
        if not lattice.on_differences or np.allclose(ratios, 1, 0, 1e-9) or counts.prod() > CHEAP:
            return _shared(masses, ratios, lattice)
        # The interpolant spreads each mass into a hat, whose variance is a sixth of a step squared.
        powers = monomials(lattice.ndim, 1, 2)
        wanted = moments_of(masses, list(steps), powers)
        wanted += masses.sum() * (np.equal(powers, 2) @ steps**2) / 6
        whole = _shared(masses, ratios, lattice.of_shape(counts.astype(int) + 2))
        return lattice.compact(with_moments(whole, lattice.spacing, wanted)).values()

    def _continuous_mass(self, ndim: int) -> float:
        if (multiple := self.__multiple_of_table()) is None:
            return super()._continuous_mass(ndim)
        return float(multiple * self.values.sum() * np.prod(self._per_axis(ndim)))

    def __multiple_of_table(self) -> float | None:
        """Return the c for which `at` is c times the table's interpolant, if there is one."""
        if describes(self, "_continuous_mass", "at"):
            return 1.0
        shape = np.array(self.values.shape)
        nodes = np.indices(self.values.shape).reshape(len(shape), -1).T - shape // 2
        others = noise((4096, len(shape))) * shape * np.geomspace(0.01, 100, 4096)[:, None]
        z = np.vstack([nodes, nodes + 0.3, others]) * self._per_axis(len(shape))
        return slips.constant_ratio(lambda: self.at(z), lambda: TabulatedKernel.at(self, z))

    def _per_axis(self, ndim: int) -> Array:
        if ndim != self.values.ndim:
            raise ValueError(
                f"values has {self.values.ndim} axes, but the grid has {ndim}; give a table with "
                "one axis for each of the grid's"
            )
        return np.broadcast_to(np.asarray(self.spacing, dtype=float), ndim)


def _shared(masses: Array, ratios: Array, lattice: Lattice) -> Array:
    """Return the weights of `masses` that lie `ratios` steps apart, shortened to the box."""
    matrices = []
    for axis, (ratio, padded) in enumerate(zip(ratios, lattice.axes, strict=True)):
        middle = masses.shape[axis] // 2
        if padded.vanishes and middle > (kept := math.ceil((padded.steps + 1) / ratio)):
            masses = masses[on_axis(axis, slice(middle - kept, middle + kept + 1))]
        matrices.append(_sharing(masses.shape[axis], ratio, padded))
    require_affordable(math.prod(matrix.shape[0] for matrix in matrices))
    for axis, matrix in enumerate(matrices):
        masses = along_sparse(matrix, masses, axis)
    return masses


def _sharing(count: int, ratio: float, padded: PaddedAxis) -> scipy.sparse.csr_array:
    """Return the matrix that hands the masses of `count` samples, `ratio` steps apart, to nodes."""
    centres, width = ratio * (np.arange(count) - count // 2), max(ratio, 1.0)
    if count * width > MAX_SAMPLES:
        raise ValueError(
            f"the table's {count} samples are {ratio:.3g} grid steps apart, past the limit of "
            f"{MAX_SAMPLES:,} steps in all; give `spacing` in the grid's units, or crop the table"
        )
    nodes = np.rint(centres)[:, None] + np.arange(-np.ceil(width), np.ceil(width) + 1)
    t = (nodes - centres[:, None]) / width
    shares = 1 - np.abs(t)
    if abs(width - round(width)) > 1e-3:  # kinks between nodes make the error of samples erratic
        low, high = (np.clip(t + side / width, -1, 1) for side in (-0.5, 0.5))
        shares = width * (high - low - (high * abs(high) - low * abs(low)) / 2)  # means over cells
    sample, _ = used = np.nonzero(shares > 1e-9)  # a spacing that matches to rounding matches
    reach = int(np.abs(nodes[used]).max())
    entries = shares[used] / np.bincount(sample, shares[used])[sample]
    rows = nodes[used].astype(int) + reach
    return padded.shortening(reach) @ scipy.sparse.csr_array((entries, (rows, sample)))
