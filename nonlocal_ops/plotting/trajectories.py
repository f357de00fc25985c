"""Pictures and animations of a trajectory."""

import os
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .._base import checks
from ..io.atomic import replacing, writable
from .canvas import axes, colour_scale, montage, picture, plane

MAX_FRAMES = 2_000


def plot_trajectory(
    trajectory: Any,
    *,
    ax: Any = None,
    snapshots: int = 4,
    orientation: str = "image",
    **options: Any,
) -> Any:
    """Draw space against time in 1-D, and otherwise evenly chosen snapshots.

    Parameters
    ----------
    trajectory : Trajectory
        In 3-D the snapshots show the middle plane across the last axis.
    ax : matplotlib.axes.Axes, optional
    snapshots : int
    orientation : {"image", "cartesian"}
        As for `plot_solution`.
    **options
        Passed to `pcolormesh` or `imshow`.
    """
    if not hasattr(trajectory, "times"):
        raise TypeError("trajectory must be what Evolution.run returns; a Solution has plot()")
    grid, times = trajectory.grid, trajectory.times
    if grid.ndim == 1:
        ax = axes(ax)
        if len(times) == 1:
            ax.plot(grid.axes[0], trajectory.u[0])
        else:
            options = {"shading": "nearest", "rasterized": True} | options
            colour_scale(ax, ax.pcolormesh(grid.axes[0], times, trajectory.u, **options))
            ax.set_ylim(times[0], times[-1])
        ax.set(xlabel="x", ylabel="t" if len(times) > 1 else "u")
        return ax
    count = min(checks.integer(snapshots, "snapshots", 1), len(times))
    chosen = np.linspace(len(times) - 1, 0, count).round().astype(int)[::-1]
    cut = f", z = {grid.axes[2][grid.shape[2] // 2]:.3g}" if grid.ndim == 3 else ""
    panels = [
        (f"t = {times[i]:.4g}{cut}", plane(grid, trajectory.u[i], 2), grid.bounds[:2])
        for i in chosen
    ]
    ax = axes(ax, (1.2 + 2.3 * count, 2.8))
    colour_scale(ax, montage(ax, panels, orientation, **options))
    return ax


def write_gif(trajectory: Any, path: str | os.PathLike[str], fps: float) -> None:
    """Write one frame per state."""
    from PIL import Image  # it comes with Matplotlib

    target, grid, u = writable(path, [".gif"]), trajectory.grid, trajectory.u
    duration = 1000 / checks.positive(fps, "fps")
    if len(u) > MAX_FRAMES:
        raise ValueError(
            f"{len(u):,} states are past the limit of {MAX_FRAMES:,} frames; keep fewer"
        )
    canvas = FigureCanvasAgg(Figure(figsize=(4.8, 3.8), dpi=90, layout="constrained"))
    ax = canvas.figure.add_subplot()
    if grid.ndim == 1:
        (artist,) = ax.plot(grid.axes[0], u[0])
        ax.update_datalim([(grid.axes[0][0], u.min()), (grid.axes[0][0], u.max())])
        ax.set(xlabel="x", ylabel="u")
    else:
        artist = picture(
            ax, plane(grid, u[0], 2), grid.bounds[:2], "image", vmin=u.min(), vmax=u.max()
        )
        colour_scale(ax, artist)
        ax.set(xlabel="y", ylabel="x")
    frames = []
    for t, state in zip(trajectory.times, u, strict=True):
        shown: Any = (grid.axes[0], state) if grid.ndim == 1 else (plane(grid, state, 2),)
        artist.set_data(*shown)
        ax.set_title(f"t = {t:.4g}")
        pixels, size = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
        canvas.figure.set_layout_engine("none")  # later frames keep the first one's layout
        frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB").quantize())
    with replacing(target) as file:
        frames[0].save(
            file, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0
        )
