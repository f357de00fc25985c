"""A trajectory in the versioned ``.npz`` format of `archive`."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arrays import Array
from ..space.grid import Grid
from .archive import read_members, require_arrays, state_shape, write_members
from .atomic import replacing, writable

if TYPE_CHECKING:
    from ..dynamics.trajectory import Trajectory


def save_trajectory(trajectory: "Trajectory", path: str | os.PathLike[str]) -> None:
    """Write `trajectory` to `path`, atomically."""
    target = writable(path, (".npz", ".npy"))
    given = {
        "u": trajectory.u,
        "times": trajectory.times,
        "error_estimates": trajectory.error_estimates,
    }
    arrays = {name: np.asarray(x, float) for name, x in given.items() if x is not None}
    with replacing(target) as file:
        if target.suffix.lower() == ".npy":
            np.save(file, arrays["u"])
        else:
            write_members(
                file, "trajectory", trajectory.grid, arrays, {"steps": int(trajectory.steps)}
            )


def read_trajectory(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the fields of the `Trajectory` in a file."""
    if str(path).lower().endswith(".npy"):
        raise ValueError(f"{path} holds u alone; only .npz loads as a Trajectory (see numpy.load)")
    return read_members(path, "trajectory", _trajectory)


def _trajectory(
    grid: Grid, arrays: dict[str, Array], metadata: dict[str, object]
) -> dict[str, object]:
    count, steps = arrays["times"].size, metadata["steps"]
    states = (count, *state_shape(arrays["u"], grid, skip=1))
    require_arrays(arrays, {"u": states, "times": (count,), "error_estimates": (count,)})
    if not isinstance(steps, int):
        raise ValueError(f"steps is {steps!r}")
    return {"grid": grid, "steps": steps, **arrays}
