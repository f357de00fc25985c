"""Pictures of a solution."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from .._base import checks
from ..solvers.solution import Solution
from .canvas import NAMES, axes, colour_scale, montage, picture, plane


def require_solution(solution: Any) -> None:
    """Check the first argument of a plot."""
    checks.instance(solution, "solution", Solution, "problem.solve()")


def plot_solution(
    solution: Solution, *, ax: Any = None, orientation: str = "image", **options: Any
) -> Any:
    """Draw u: a curve in 1-D, a picture in 2-D, and the three middle slices in 3-D.

    Parameters
    ----------
    solution : Solution
    ax : matplotlib.axes.Axes, optional
    orientation : {"image", "cartesian"}
        With "image" the first axis runs down, so a photograph is upright. With "cartesian" it
        runs right, and the second one up.
    **options
        Passed to `plot` or `imshow`.
    """
    require_solution(solution)
    grid = solution.grid
    ax = axes(ax, (9.0, 3.2) if grid.ndim == 3 else (6.0, 4.2))
    if grid.ndim == 1:
        ax.plot(grid.axes[0], solution.u, **options)
        ax.set(xlabel="x", ylabel="u")
    elif grid.ndim == 2:
        colour_scale(ax, picture(ax, plane(grid, solution.u), grid.bounds, orientation, **options))
        labels = "yx" if orientation == "image" else "xy"
        ax.set(xlabel=labels[0], ylabel=labels[1])
    else:
        panels = []
        for normal, x in enumerate(grid.axes):
            first, second = (a for a in range(3) if a != normal)
            ways = ("down", "right") if orientation == "image" else ("right", "up")
            title = f"{NAMES[normal]} = {x[len(x) // 2]:.3g}\n"
            title += f"{NAMES[first]} {ways[0]}, {NAMES[second]} {ways[1]}"
            bounds = [grid.bounds[first], grid.bounds[second]]
            panels.append((title, plane(grid, solution.u, normal), bounds))
        colour_scale(ax, montage(ax, panels, orientation, **options))
    return ax


def plot_bounds(solution: Solution, *, ax: Any = None) -> Any:
    """Draw u between 0 and w, with the bracket of a `MonotoneSolver` if it has one.

    On 3-D axes a 2-D solution is a surface under the wireframe of w. Otherwise the plot follows
    the first axis through the node where u is least, if it is negative, or else greatest.
    """
    require_solution(solution)
    grid, u, w = solution.grid, solution.u, solution.check_bounds().w
    ax = axes(ax)
    if ax.name == "3d":
        if grid.ndim != 2:
            raise ValueError("ax is three-dimensional, which suits a 2-D solution only")
        x, y = np.broadcast_arrays(*grid.coordinates)
        ax.plot_surface(x, y, u, cmap="viridis")
        ax.plot_wireframe(x, y, w, color="C3", linewidth=0.5, rcount=17, ccount=17)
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
    ax.set(xlabel=f"x  (at {where})" if where else "x")
    ax.legend()
    return ax
