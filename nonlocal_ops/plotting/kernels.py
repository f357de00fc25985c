"""Pictures of kernels and paddings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import checks
from ..kernels.base import ConvolutionKernel, Kernel
from ..operators.extensions import (
    ExtensionOperator,
    OddPadding,
    PeriodicPadding,
    ReflectPadding,
    ReplicatePadding,
    ZeroPadding,
)
from ..operators.lowering import structure_of
from ..operators.nonlocal_operator import NonlocalOperator
from ..space.grid import Grid
from ..space.modes import Basis
from .canvas import axes, literal


def plot_kernel(kernel: Kernel, grid: Grid, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw ``K(x, c)`` along the first axis, with c the centre of the box."""
    checks.instance(kernel, "kernel", Kernel, "GaussianKernel(0.05)")
    checks.instance(grid, "grid", Grid, "Grid(257)")
    centre = np.mean(grid.bounds, axis=1)
    points = np.tile(centre, (1001, 1))
    points[:, 0] = np.linspace(*grid.bounds[0], len(points))
    values = np.broadcast_to(kernel.evaluate(points, centre[None]), len(points))
    ax = axes(ax)
    ax.plot(points[:, 0] - centre[0], values, **options)
    ax.set(xlabel="offset x - y", ylabel="K")
    return ax


def plot_symbol(kernel: Kernel, grid: Grid, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw the symbol ``g(ω) = Σ_j w_j cos(ω · j h)`` for waves along the first axis.

    A symmetric kernel is positive definite exactly if its symbol is nowhere negative.
    """
    checks.instance(kernel, "kernel", ConvolutionKernel, "GaussianKernel(0.05)")
    checks.instance(grid, "grid", Grid, "Grid(257)")
    basis = Basis.of_kind("cosine", grid.shape)
    G = NonlocalOperator(Grid(grid.shape, grid.bounds), kernel)
    symbol = structure_of(G).symbol(basis).values()
    ax = axes(ax)
    ax.plot(
        basis.axes[0].angles / grid.spacing[0], symbol.reshape(len(symbol), -1)[:, 0], **options
    )
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="wavenumber ω", ylabel="symbol g")
    return ax


def plot_paddings(
    extensions: Sequence[ExtensionOperator] | ExtensionOperator | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one function on (0, 1) as each padding continues it; by default the five built in."""
    if extensions is None:
        kinds = (ZeroPadding, ReplicatePadding, ReflectPadding, PeriodicPadding, OddPadding)
        extensions = [kind() for kind in kinds]
    elif isinstance(extensions, ExtensionOperator):
        extensions = [extensions]
    grid, ax = Grid(101), axes(ax)
    u = grid.sample(lambda x: 0.25 + 0.35 * x + 0.6 * np.exp(-60 * (x - 0.3) ** 2))
    levels = -1.7 * np.arange(len(extensions))
    for level, extension in zip(levels, extensions, strict=True):
        E = extension.on(grid, 130)
        ax.axhline(level, color="0.8", linewidth=0.8)
        ax.plot(E.range_grid.axes[0], level + E @ u)
    ax.axvspan(0, 1, color="0.92", zorder=0)
    ax.set_yticks(levels, [literal(type(extension).__name__) for extension in extensions])
    ax.set(xlabel="x  (the box is shaded)")
    return ax
