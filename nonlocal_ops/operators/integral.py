"""The discrete forms of an integral: a padded convolution, or a general kernel's matrix."""

import contextlib
import math

import numpy as np

from .._base import checks
from .._base.threads import serial_blas
from ..kernels.base import ConvolutionKernel, Kernel, combine
from ..kernels.cache import cached
from ..quadrature.compression import KernelMatrix
from ..quadrature.lattice import Lattice, require_affordable
from ..quadrature.stencil import Stencil
from ..quadrature.tails import CHEAP
from ..quadrature.triangular import TriangularMatrix
from ..space.grid import Grid
from ..structure.convolution.corrected import CorrectedConvolution
from ..structure.convolution.plan import Convolution
from ..structure.integrals import Weights

Matrix = KernelMatrix | TriangularMatrix


def discretise(grid: Grid, kernel: Kernel, lattice: Lattice) -> list[tuple[float, Weights]]:
    """Return the integrals, with their coefficients, whose sum is the kernel's operator."""
    if isinstance(kernel, ConvolutionKernel):
        convolution = _convolution(kernel, lattice)
        corrections = kernel._end_corrections(lattice)
        if corrections is None:
            return [(1.0, convolution)]
        return [(1.0, CorrectedConvolution(convolution, corrections))]
    shifts = [term for term in kernel._terms() if isinstance(term.kernel, ConvolutionKernel)]
    if len(shifts) < len(kernel._terms()) and not lattice.vanishes:
        raise ValueError(
            "an extension other than zero needs a ConvolutionKernel, whose reach outside the "
            "box can be found; use ZeroPadding() with a general kernel"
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

    Those beyond a cube around the box are moved to its faces. The cube grows to hold a kernel of
    finite reach, where that is cheap.
    """
    cube = lattice.cube()
    with contextlib.suppress(Exception):  # a kernel with weights of its own may have no formula
        for radius in cube.length * 2.0 ** np.arange(-0.1, 5, 0.5):
            counts = np.maximum(cube.shape, radius / np.array(lattice.spacing) + 4)
            if counts.prod() > CHEAP // 2**lattice.ndim:
                break
            if not kernel._as_formula(lattice.ndim).outlives(radius, share=0.0):
                cube = lattice.of_shape(counts)
                break
    with serial_blas:
        stencil = cached(kernel, ("whole", cube.key), lambda: kernel._stencil(cube))
    return stencil, all(r < m for r, m in zip(stencil.reach, cube.steps, strict=True))


def _matrix(kernel: Kernel, grid: Grid) -> Matrix:
    tolerance = checks.positive(kernel.tolerance, f"{type(kernel).__name__}.tolerance")
    setting = (grid.shape, grid.bounds, tolerance)
    matrix: Matrix = cached(kernel, setting, lambda: kernel._quadrature_matrix(grid, tolerance))
    return matrix
