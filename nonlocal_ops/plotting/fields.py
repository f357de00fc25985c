"""Pictures of grid functions: solutions, bare arrays and eigenfunctions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike, NDArray

from .._base import checks
from .._base.arrays import Array
from ..solvers.solution import Solution
from ..space.grid import Grid
from .canvas import NAMES, Panels, Plane, axes, field_names, montage, picture, several_axes
from .colours import colouring


def require_solution(solution: object) -> None:
    """Check the first argument of a plot."""
    checks.instance(solution, "solution", Solution, "problem.solve()")


def plot_field(
    grid: Grid,
    u: ArrayLike | Callable[..., ArrayLike],
    *,
    ax: Panels = None,
    orientation: str = "image",
    **options: Any,
) -> Axes:
    """Draw a grid function: a curve in 1-D, a picture in 2-D, and the three middle slices in 3-D.

    A picture of a function that changes sign is red where it is positive and blue where it is
    negative. Each sign has its own half of the colour bar, so that a small one is visible.

    Parameters
    ----------
    grid : Grid
    u : array or callable
        A grid-shaped array, or a function of the coordinates. Coupled fields, of shape
        ``(m, *grid.shape)``, get one panel each, and the first panel is returned.
    ax : matplotlib.axes.Axes, optional
        Coupled fields divide it among them, or take a list of one axes for each.
    orientation : {"image", "cartesian"}
        With "image" the first axis runs down, so a photograph is upright. With "cartesian" it
        runs right, and the second one up.
    **options
        Passed to `plot` or `imshow`. Any of `vmin`, `vmax` and `norm`, or a `cmap` that is not
        diverging, replaces the colour scale about zero.
    """
    checks.instance(grid, "grid", Grid, "Grid((65, 65))")
    return _draw(grid, _fields(grid, u, "u"), ax, orientation, options)


def _fields(grid: Grid, u: Any, name: str) -> list[Array]:
    """Return one grid function in a list, or each of several coupled ones."""
    coupled = not callable(u) and np.shape(u)[1:] == grid.shape
    return [grid.sample(field, name) for field in (u if coupled else [u])]


def plot_solution(
    solution: Solution, *, ax: Panels = None, orientation: str = "image", **options: Any
) -> Axes:
    """Draw ``solution.u`` on its grid; the keywords are those of `plot_field`."""
    require_solution(solution)
    grid, u = solution.grid, solution.u
    return _draw(grid, [u] if u.ndim == grid.ndim else list(u), ax, orientation, options)


def _draw(
    grid: Grid, fields: list[Array], ax: Panels, orientation: str, options: dict[str, Any]
) -> Axes:
    count, size = len(fields), (9.6, 3.2) if grid.ndim == 3 else (6.0, 4.2)
    panels = several_axes(ax, count, 1 if grid.ndim == 3 else min(count, 3), size)
    for panel, name, u in zip(panels, field_names(count), fields, strict=True):
        if grid.ndim == 1:
            panel.plot(grid.axes[0], u, **options)
            panel.set(xlabel="x", ylabel=name)
        elif grid.ndim == 2:
            plane = Plane.of(grid, u)
            picture(panel, plane, orientation, name, **colouring([plane.values], options))
        else:
            planes = [Plane.of(grid, u, normal) for normal in range(3)]
            style = colouring([plane.values for plane in planes], options)
            montage(panel, [("", plane) for plane in planes], orientation, name, **style)
    return panels[0]


def plot_modes(
    grid: Grid,
    values: ArrayLike,
    functions: Sequence[ArrayLike] | NDArray[np.inexact],
    *,
    ax: Panels = None,
    orientation: str = "image",
    **options: Any,
) -> Axes:
    """Draw eigenfunctions, each labelled with its eigenvalue.

    In 1-D they are curves on one axes. Otherwise each gets a panel, red where it is positive and
    blue where it is negative, and the first panel is returned. In 3-D a panel shows the plane
    across z in which the function is largest. Of a complex function the real part is drawn, and
    each field of a block operator's eigenfunction is drawn apart.

    Parameters
    ----------
    grid : Grid
    values, functions : array_like
        What `Operator.eigenpairs` returns.
    ax, orientation, **options
        As for `plot_field`.
    """
    checks.instance(grid, "grid", Grid, "Grid((65, 65))")
    if np.ndim(values) != 1 or not np.size(values) or np.size(values) != len(functions):
        raise ValueError(
            "values and functions must be equally long and not empty, as in "
            "values, functions = operator.eigenpairs(6)"
        )
    modes, titles, peaks = [], [], []
    for value, function in zip(np.asarray(values), functions, strict=True):
        fields = _fields(grid, np.real(function), "each of functions")
        title = f"eigenvalue {value if value.imag else value.real:.4g}"
        titles += [title + f", {name}" * (len(fields) > 1) for name in field_names(len(fields))]
        modes += fields
        peaks += [np.abs(fields).max()] * len(fields)
    if grid.ndim == 1:
        (ax,) = several_axes(ax, 1, 1, (6.0, 4.2))
        for title, mode in zip(titles, modes, strict=True):
            ax.plot(grid.axes[0], mode, **(dict[str, Any](label=title) | options))
        ax.set(xlabel="x", ylabel="eigenfunction")
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        return ax
    count = len(modes)
    columns = len(fields) * math.ceil(math.sqrt(1.5 * count) / len(fields))
    panels = several_axes(ax, count, min(count, columns), (3.6, 3.0))
    for panel, title, mode, peak in zip(panels, titles, modes, peaks, strict=True):
        node = int((mode**2).sum(axis=(0, 1)).argmax()) if grid.ndim == 3 else None
        plane = Plane.of(grid, mode, node=node)
        limits = {} if "norm" in options else {"vmin": -peak, "vmax": peak}
        picture(panel, plane, orientation, "", **({"cmap": "RdBu_r"} | limits | options))
        panel.set_title(plane.title(title))
    return panels[0]


def plot_bounds(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw u between 0 and w, with the bracket of a `MonotoneSolver` if it has one.

    On 3-D axes a 2-D solution is a surface under the wireframe of w. Otherwise the plot follows
    the first axis through the node where u is least, if it is negative, or else greatest.
    """
    require_solution(solution)
    if solution.u.ndim > solution.grid.ndim:
        raise ValueError(
            "solution has coupled fields, and this plot shows one; use solution.plot()"
        )
    grid, u, w = solution.grid, solution.u, solution.check_bounds().w
    ax = axes(ax)
    if ax.name == "3d":
        if grid.ndim != 2:
            raise ValueError("ax is three-dimensional, which suits a 2-D solution only")
        x, y = np.broadcast_arrays(*grid.coordinates)
        solid: Any = ax  # Matplotlib has no types for its 3-D axes.
        solid.plot_surface(x, y, u, cmap="viridis")
        solid.plot_wireframe(x, y, w, color="C3", linewidth=0.5, rcount=17, ccount=17)
        ax.legend([Line2D([], [], color="C2", lw=6), Line2D([], [], color="C3")], ["u", "w"])
        ax.set(xlabel="x", ylabel="y")
        return ax
    node = np.unravel_index(u.argmin() if u.min() < -1e-6 * u.max() else u.argmax(), u.shape)
    line, x = (slice(None), *node[1:]), grid.axes[0]
    ax.fill_between(x, 0, w[line], color="C3", alpha=0.08)
    ax.plot(x, w[line], "C3--", label="supersolution w")
    if solution.lower is not None and solution.upper is not None:
        ax.fill_between(x, solution.lower[line], solution.upper[line], alpha=0.3, label="bracket")
    ax.plot(x, u[line], "C0", label="u")
    ax.axhline(0, color="0.4", linestyle=":", label="subsolution 0")
    where = ", ".join(f"{NAMES[a]} = {grid.axes[a][node[a]]:.3g}" for a in range(1, grid.ndim))
    ax.set(xlabel=f"x  (at {where})" if where else "x", ylabel="u")
    ax.legend()
    return ax
