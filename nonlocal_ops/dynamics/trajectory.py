"""The result of an evolution."""

import os
from typing import TYPE_CHECKING, Any

import attrs

from .._base.arrays import Array
from ..space.grid import Grid
from ..space.labelled import to_xarray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray

    from ..plotting.animation import Animation
    from ..plotting.canvas import Panels


@attrs.frozen(eq=False, repr=False)
class Trajectory:
    """States at a sequence of times.

    Attributes
    ----------
    grid : Grid
    times : ndarray
    u : ndarray
        ``u[i]`` is the grid-shaped state at ``times[i]``, boundary included. For coupled fields,
        ``u[i, j]`` is that of field j.
    steps : int
        The number of time steps in the run that gave the last state.
    error_estimates : ndarray or None
        For each state, an estimate of the relative error that the time steps have caused. It does
        not include the error of the grid. It is NaN after a run with a fixed `step`.
    """

    grid: Grid
    times: Array
    u: Array
    steps: int
    error_estimates: Array | None = None

    def plot(self, ax: "Panels" = None, **options: Any) -> "Axes":
        """Draw space against time in 1-D, and otherwise snapshots; return the axes.

        See `nonlocal_ops.plotting.plot_trajectory`.
        """
        from ..plotting import plot_trajectory

        return plot_trajectory(self, ax=ax, **options)

    def animate(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        fps: float = 10,
        orientation: str = "image",
        **options: object,
    ) -> "Animation":
        """Make a GIF with one frame per state, and return it as an object that a notebook shows.

        Parameters
        ----------
        path : str or path, optional
            A ``.gif`` file, which is written atomically.
        fps : float
            Frames per second.
        orientation, **options
            As for `nonlocal_ops.plotting.plot_field`; `cmap` chooses the colour map.
        """
        from ..plotting.animation import animate

        return animate(self, path, fps, orientation, options)

    def to_xarray(self) -> "DataArray":
        """Return a copy of `u` as an `xarray.DataArray` with dims t, x, y and z; it needs xarray.

        Coupled fields lie along the dim ``field``, after t. The error estimates become the
        coordinate ``error_estimate``, and a region the boolean coordinate ``inside``.
        """
        array = to_xarray(self.u, self.grid, {"t": self.times}, {"steps": self.steps})
        if self.error_estimates is None:
            return array
        return array.assign_coords(error_estimate=("t", self.error_estimates.copy()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file, atomically: ``.npz`` keeps everything, and ``.npy`` holds `u` alone."""
        from ..io.trajectories import save_trajectory

        save_trajectory(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Trajectory":
        """Read a ``.npz`` file that `save` wrote. It needs no custom class and no pickle."""
        from ..io.trajectories import read_trajectory

        return cls(**read_trajectory(path))

    def __repr__(self) -> str:
        span = f" from t={self.times[0]:g} to {self.times[-1]:g}" if len(self.times) else ""
        return f"Trajectory({len(self.times)} × {self.u.shape[1:]}{span})"
