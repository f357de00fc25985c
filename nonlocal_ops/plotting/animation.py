"""A trajectory as an animated GIF."""

import base64
import io
import os
from collections.abc import Callable
from typing import Any

import attrs
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .._base import checks
from .._base.arrays import Array
from ..dynamics.trajectory import Trajectory
from ..io.atomic import replacing, writable
from ..space.grid import Grid
from .canvas import Plane, picture
from .colours import colouring
from .trajectories import histories

MAX_FRAMES = 2_000


@attrs.frozen(repr=False)
class Animation:
    """An animation that a notebook shows; `data` holds the bytes of its GIF file."""

    data: bytes

    def _repr_html_(self) -> str:
        encoded = base64.b64encode(self.data).decode()
        return f'<img src="data:image/gif;base64,{encoded}" alt="animation of a trajectory">'

    def __repr__(self) -> str:
        return f"<animated GIF of {len(self.data):,} bytes>"


def animate(
    trajectory: Trajectory,
    path: str | os.PathLike[str] | None,
    fps: float,
    orientation: str,
    options: dict[str, object],
) -> Animation:
    """Draw one frame per state, and write the result to `path` if there is one."""
    target = None if path is None else writable(path, [".gif"])
    duration = 1000 / checks.positive(fps, "fps")
    times, fields = trajectory.times, histories(trajectory)
    if len(times) > MAX_FRAMES:
        raise ValueError(
            f"{len(times):,} states are past the limit of {MAX_FRAMES:,} frames; keep fewer"
        )
    figure = Figure(figsize=(4.8 * len(fields), 3.8), dpi=90, layout="constrained")
    canvas, panels = FigureCanvasAgg(figure), figure.subplots(1, len(fields), squeeze=False)[0]
    updates = [
        _start(ax, trajectory.grid, u, name, orientation, options)
        for ax, (name, u) in zip(panels, fields.items(), strict=True)
    ]
    frames = []
    for i, t in enumerate(times):
        for update in updates:
            update(i, f"t = {t:.4g}")
        pixels, size = canvas.print_to_buffer()  # type: ignore[no-untyped-call]
        figure.set_layout_engine("none")  # later frames keep the first one's layout
        frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB").quantize())
    gif = io.BytesIO()
    frames[0].save(gif, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)
    if target is not None:
        with replacing(target) as file:
            file.write(gif.getbuffer())
    return Animation(gif.getvalue())


def _start(
    ax: Axes, grid: Grid, u: Array, name: str, orientation: str, options: dict[str, Any]
) -> Callable[[int, str], None]:
    """Draw a field on a scale that holds all its states; return the function that shows state i."""
    if grid.ndim == 1:
        style = {key: value for key, value in options.items() if key != "cmap"}
        (curve,) = ax.plot(grid.axes[0], u[0], **style)
        ax.update_datalim([(grid.axes[0][0], u.min()), (grid.axes[0][0], u.max())])
        ax.set(xlabel="x", ylabel=name)

        def move(i: int, title: str) -> None:
            curve.set_ydata(u[i])
            ax.set_title(title)

        return move
    planes = [Plane.of(grid, state) for state in u]
    style = colouring([plane.values for plane in planes], options)
    image = picture(ax, planes[0], orientation, name, **style)

    def repaint(i: int, title: str) -> None:
        image.set_data(planes[i].layout(orientation)[0])
        ax.set_title(planes[i].title(title))

    return repaint
