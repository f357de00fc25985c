"""Pictures of a trajectory."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base import checks
from .._base.arrays import Array
from ..dynamics.trajectory import Trajectory
from .canvas import Panels, Plane, field_names, montage, several_axes
from .colours import colour_bar, colouring
from .fields import plot_field


def histories(trajectory: Trajectory) -> dict[str, Array]:
    """Return the label of each field, with its states at all the times."""
    u = trajectory.u
    fields = [u] if u.ndim == trajectory.grid.ndim + 1 else list(u.swapaxes(0, 1))
    return dict(zip(field_names(len(fields)), fields, strict=True))


def plot_trajectory(
    trajectory: Trajectory,
    *,
    ax: Panels = None,
    snapshots: int = 4,
    orientation: str = "image",
    **options: Any,
) -> Axes:
    """Draw space against time in 1-D, and otherwise evenly chosen snapshots.

    Parameters
    ----------
    trajectory : Trajectory
        In 3-D the snapshots show the middle plane across the last axis. Coupled fields get one
        panel, or one row of snapshots, each.
    snapshots : int
    ax, orientation
        As for `plot_field`.
    **options
        Passed to `pcolormesh` or `imshow`.
    """
    if not hasattr(trajectory, "times"):
        raise TypeError("trajectory must be what Evolution.run returns; a Solution has plot()")
    grid, times, fields = trajectory.grid, trajectory.times, histories(trajectory)
    if grid.ndim == 1 and len(times) == 1:
        return plot_field(grid, trajectory.u[0], ax=ax)
    if grid.ndim == 1:
        panels = several_axes(ax, len(fields), min(len(fields), 3), (6.0, 4.2))
        for panel, (name, u) in zip(panels, fields.items(), strict=True):
            style: dict[str, Any] = {"shading": "nearest", "rasterized": True} | colouring(
                [u], options
            )
            colour_bar(panel, panel.pcolormesh(grid.axes[0], times, u, **style), name)
            panel.set(xlabel="x", ylabel="t", ylim=(times[0], times[-1]))
        return panels[0]
    count = min(checks.integer(snapshots, "snapshots", 1), len(times))
    chosen = np.linspace(len(times) - 1, 0, count).round().astype(int)[::-1]
    panels = several_axes(ax, len(fields), 1, (1.6 + 2.4 * count, 3.1))
    for panel, (name, u) in zip(panels, fields.items(), strict=True):
        shots = [(f"t = {times[i]:.4g}", Plane.of(grid, u[i])) for i in chosen]
        style = colouring([plane.values for _, plane in shots], options)
        montage(panel, shots, orientation, name, **style)
    return panels[0]
