"""The discrete forms of an integral: a padded convolution, or a general kernel's matrix."""

import math

import attrs

from .._base import checks
from .._base.threads import serial_blas
from ..kernels.base import ConvolutionKernel, Kernel, combine
from ..kernels.cache import cached
from ..kernels.volterra import OneSided
from ..quadrature.compression import KernelMatrix
from ..quadrature.lattice import Lattice, require_affordable
from ..quadrature.padded_axis import PaddedAxis
from ..quadrature.stencil import Stencil
from ..quadrature.triangular import TriangularMatrix
from ..space.grid import Grid
from ..structure.convolution.corrected import CorrectedConvolution
from ..structure.convolution.plan import Convolution
from ..structure.integrals import Weights

Matrix = KernelMatrix | TriangularMatrix
WIDEST = 2**22  # weights that are summed for a symbol


def discretise(grid: Grid, kernel: Kernel, lattice: Lattice) -> list[tuple[float, Weights]]:
    """Return the integrals, with their coefficients, whose sum is the kernel's operator."""
    if any(grid.periodic) and any(isinstance(t.kernel, OneSided) for t in kernel._terms()):
        raise ValueError(
            "VolterraKernel integrates from one end of the interval, and a periodic grid has no "
            "ends; use a grid with periodic=False"
        )
    if isinstance(kernel, ConvolutionKernel):
        convolution = _convolution(kernel, lattice)
        corrections = kernel._end_corrections(lattice)
        if corrections is None:
            return [(1.0, convolution)]
        return [(1.0, CorrectedConvolution(convolution, corrections))]
    shifts = [term for term in kernel._terms() if isinstance(term.kernel, ConvolutionKernel)]
    plain = all(a.vanishes or wraps for a, wraps in zip(lattice.axes, grid.periodic, strict=True))
    if len(shifts) < len(kernel._terms()) and not plain:
        raise ValueError(
            "an extension other than zero needs a ConvolutionKernel, whose reach outside the "
            "box can be found; use ZeroPadding() with a general kernel, or Grid(..., "
            "periodic=True) to integrate it over one period"
        )
    integrals = discretise(grid, combine(shifts), lattice) if shifts else []
    matrices: dict[int, Matrix] = {}  # a symmetrised kernel holds one term twice
    for factor, part, swapped in kernel._terms():
        if not isinstance(part, ConvolutionKernel):
            matrix = matrices[id(part)] = matrices.get(id(part)) or _matrix(part, grid)
            integrals.append((factor, matrix.transposed() if swapped else matrix))
    return integrals


def _convolution(kernel: ConvolutionKernel, lattice: Lattice) -> Convolution:
    def build() -> Convolution:
        stencil = kernel._stencil(lattice)
        if not all(axis.is_bounded for axis in lattice.axes):
            pairs = zip(lattice.shape, stencil.reach, strict=True)
            require_affordable(math.prod(n + 2 * r for n, r in pairs))
        return Convolution(stencil, lattice)

    return cached(kernel, lattice.key, build)


def whole_stencil(kernel: ConvolutionKernel, lattice: Lattice) -> tuple[Stencil, bool]:
    """Return weights that hold the kernel's whole mass, and whether they lie where it does.

    Those beyond a cube around the box are moved to its faces.
    """
    cube = lattice.cube()
    with serial_blas:
        stencil = cached(kernel, ("whole", cube.key), lambda: kernel._stencil(cube))
    return stencil, all(r < m for r, m in zip(stencil.reach, cube.steps, strict=True))


def unbounded_stencil(kernel: ConvolutionKernel, lattice: Lattice) -> Stencil:
    """Return the weights on a lattice that is wide enough to hold each where it belongs."""
    stencil, in_place = whole_stencil(kernel, lattice)
    while not in_place and math.prod(lattice.shape) * 4**lattice.ndim < WIDEST:
        doubled = (PaddedAxis(2 * a.n - 1, a.fold, None) for a in lattice.axes)
        lattice = attrs.evolve(lattice, axes=tuple(doubled))
        stencil, in_place = whole_stencil(kernel, lattice)
    if not in_place:
        checks.warn(
            f"the symbol is approximate, since {kernel!r} reaches further than the "
            f"{max(stencil.reach):,} nodes that were summed; use a coarser grid"
        )
    return stencil


def _matrix(kernel: Kernel, grid: Grid) -> Matrix:
    tolerance = checks.positive(kernel.tolerance, f"{type(kernel).__name__}.tolerance")
    setting = (grid.shape, grid.bounds, tolerance)
    matrix: Matrix = cached(kernel, setting, lambda: kernel._quadrature_matrix(grid, tolerance))
    return matrix
