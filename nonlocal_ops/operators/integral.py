"""The discrete forms of an integral: a padded convolution, a table by offset, or a matrix."""

import contextlib
import math

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.threads import serial_blas
from ..kernels.base import ConvolutionKernel, Kernel
from ..kernels.cache import cached
from ..kernels.product import Product, is_one_sided, require_small_product, split
from ..kernels.tophat import TopHatKernel
from ..quadrature.chebyshev import check, check_for_a_jump, finite_values
from ..quadrature.compression import KernelMatrix
from ..quadrature.lattice import Lattice, require_affordable
from ..quadrature.offsets import OffsetMatrix, offset_matrix
from ..quadrature.padded_axis import PaddedAxis
from ..quadrature.stencil import Stencil
from ..quadrature.tails import CHEAP
from ..quadrature.triangular import TriangularMatrix
from ..space.grid import Grid
from ..structure.convolution.corrected import CorrectedConvolution
from ..structure.convolution.plan import Convolution
from ..structure.integrals import Weights

Matrix = KernelMatrix | TriangularMatrix
WIDEST = 2**22  # weights that are summed for a symbol


def discretise(grid: Grid, kernel: Kernel, lattice: Lattice) -> list[tuple[float, Weights]]:
    """Return the integrals, with their coefficients, whose sum is the kernel's operator."""
    shifts, products, general = split(kernel)
    parts = [kernel, *(product.window for _, product in products)]
    if any(grid.__periodic__) and any(map(is_one_sided, parts)):
        raise ValueError(
            "VolterraKernel integrates from one end of the interval, and a periodic grid has no "
            "ends; use a grid with periodic=False"
        )
    pairs = zip(lattice.axes, grid.__periodic__, strict=True)
    if general and not all(a.vanishes or wraps for a, wraps in pairs):
        raise ValueError(
            "an extension other than zero needs a ConvolutionKernel, or a product a * k with one, "
            "whose reach outside the box can be found; use ZeroPadding() with a general kernel, "
            "or Grid(..., periodic=True) to integrate it over one period"
        )
    integrals: list[tuple[float, Weights]] = []
    if shifts is not None:
        convolution, corrections = _convolution(shifts, lattice), shifts._end_corrections(lattice)
        mended = corrections is not None and CorrectedConvolution(convolution, corrections)
        integrals.append((1.0, mended or convolution))
    integrals += [(c, product_weights(product, grid, lattice)) for c, product in products]
    matrices: dict[int, Matrix] = {}  # a symmetrised kernel holds one term twice
    for factor, part, swapped in general:
        matrix = matrices[id(part)] = matrices.get(id(part)) or _matrix(part, grid)
        integrals.append((factor, matrix.transposed() if swapped else matrix))
    return integrals


def product_weights(
    kernel: Product, grid: Grid, lattice: Lattice, *, outside: bool = False
) -> OffsetMatrix:
    """Return the weights of ``a * k``; with `outside`, those of the nodes beyond the box too."""
    grid._require_fit()
    require_small_product(kernel.window, lattice)
    if lattice.vanishes and not outside:
        stencil = _convolution(kernel.window, lattice).compact
    else:
        stencil, in_place = whole_stencil(kernel.window, lattice)
        if not in_place:
            raise ValueError(
                f"the product {kernel!r} is to be integrated outside the box, so its convolution "
                "kernel needs a finite reach, of at most a few box lengths. Give it one, or stay "
                "in the box: use ZeroPadding() without exterior, and regional=True in "
                "NonlocalDiffusion"
            )
    for a in kernel.amplitudes:
        check(a, grid)
        if grid.ndim == 1 and not lattice.on_differences:
            check_for_a_jump(a, grid)

    def amplitude(x: Array, y: Array) -> Array:
        first, *others = (finite_values(a, x, y) for a in kernel.amplitudes)
        return math.prod(others, start=first)

    corrections = None if outside else kernel.window._end_corrections(lattice)
    return offset_matrix(amplitude, stencil, corrections, grid, lattice, outside=outside)


def singularity(kernel: Kernel, grid: Grid) -> float:
    """Return the p for which a kernel grows like ``r^-p`` at the origin."""
    shifts, products, _ = split(kernel)
    exponents = [0.0]
    for part in filter(None, [shifts, *(product.window for _, product in products)]):
        with contextlib.suppress(Exception):  # a kernel with weights of its own may have no formula
            exponents.append(part._as_formula(grid.ndim).exponent(min(grid.spacing)))
    return max(exponents)


def _convolution(kernel: ConvolutionKernel, lattice: Lattice) -> Convolution:
    def build() -> Convolution:
        stencil = kernel._stencil(lattice)
        if not all(axis.is_bounded for axis in lattice.axes):
            pairs = zip(lattice.shape, stencil.reach, strict=True)
            require_affordable(math.prod(n + 2 * r for n, r in pairs))
        return Convolution(stencil, lattice)

    return cached(kernel, lattice.key, build)


def whole_stencil(
    kernel: ConvolutionKernel, lattice: Lattice, own: Stencil | None = None
) -> tuple[Stencil, bool]:
    """Return weights that hold the kernel's whole mass, and whether they lie where it does.

    Those beyond a cube around the box are moved to its faces. The cube grows to hold a kernel of
    finite reach, where that is cheap. The lattice's `own` weights serve if the box holds them.
    """
    shortest = min(h * (m - 1) for h, m in zip(lattice.spacing, lattice.steps, strict=True))
    stated = (k.radius if type(k) is TopHatKernel else k.reach for _, k, _ in kernel._terms())
    if own and all(r and r < shortest for r in stated) and all(np.less(own.reach, lattice.steps)):
        return own, True
    cube = lattice.cube()
    with contextlib.suppress(Exception):  # a kernel with weights of its own may have no formula
        for radius in cube.length * 2.0 ** np.arange(-0.1, 5, 0.5):
            counts = np.maximum(cube.shape, radius / np.array(lattice.spacing) + 4)
            if counts.prod() > CHEAP // 2**lattice.ndim:
                break
            if not kernel._as_formula(lattice.ndim).outlives(radius, share=0.0):
                cube = lattice.of_shape(counts)
                is_the_box = lattice.vanishes and cube.shape == lattice.shape
                if own and is_the_box and all(np.less(own.reach, lattice.steps)):
                    return own, True
                break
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
