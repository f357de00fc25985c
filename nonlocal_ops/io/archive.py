"""The versioned ``.npz`` format of a saved solution, on which that of a trajectory builds."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any, BinaryIO

import numpy as np

from .._base.arrays import Array
from .._version import __version__
from ..solvers.solution import Solution
from ..space.geometry import MAX_NODES_IN_MEMORY, LevelSamples
from ..space.grid import Grid
from .arrays import read_member

FORMAT = 2  # the newest; a file takes the oldest version that holds it whole
MARKER = "nonlocal_ops_format"

_FACTS: dict[str, type | UnionType] = {
    "converged": bool,
    "iterations": int,
    "residual": float,
    "error_bound": float | None,
    "discretization_error": float | None,
    "solver": str,
    "method": str,
    "description": str,
}


def write_members(
    file: BinaryIO,
    kind: str,
    grid: Grid,
    arrays: Mapping[str, Array | None],
    metadata: dict[str, object],
) -> None:
    """Write the arrays as members, and all else as JSON text in the member ``metadata``."""
    given = {**arrays, "region": grid.inside if grid.level is None else grid.level}
    kept = {name: values for name, values in given.items() if values is not None}
    metadata = metadata | {"bounds": grid.bounds, "spacing": grid.spacing, "arrays": list(kept)}
    metadata |= {"kind": kind, "written_by": f"nonlocal_ops {__version__}"}
    if any(grid.__periodic__):
        metadata["periodic"] = grid.__periodic__
    members: Any = {
        MARKER: 2 if any(grid.__periodic__) else 1,
        "metadata": json.dumps(metadata),
        **kept,
    }
    np.savez(file, **members)


def write_archive(solution: Solution, file: BinaryIO) -> None:
    """Write a `Solution`."""
    arrays = {name: getattr(solution, name) for name in ("u", "history", "lower", "upper")}
    metadata = {name: np.asarray(getattr(solution, name)).item() for name in _FACTS}
    write_members(file, "solution", solution.grid, arrays, metadata)


def is_archive(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file is a saved solution."""
    path = os.path.expanduser(path)
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return f"{MARKER}.npy" in archive.namelist()


class _Unreadable(ValueError):
    """The file is sound, but not one that this release reads."""


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the fields of the `Solution` in a file."""
    if str(path).lower().endswith((".npy", ".csv", ".vti")):
        raise ValueError(f"{path} holds u alone; only .npz loads as a Solution (see read_field)")
    return read_members(path, "solution", _solution)


def read_members(
    path: str | os.PathLike[str], kind: str, interpret: Callable[..., dict[str, object]]
) -> dict[str, Any]:
    """Return ``interpret(grid, arrays, metadata)`` for a file; what that refuses is damage."""
    with open(os.path.expanduser(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _require_known_format(archive, kind)
                return interpret(*_contents(archive, kind))
        except _Unreadable as error:
            raise ValueError(f"{path} {error}") from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved {kind} ({error}); restore it from a copy, "
                "or solve again"
            ) from None


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _member(archive: zipfile.ZipFile, name: str) -> Any:
    return read_member(archive, name, limit=MAX_NODES_IN_MEMORY)


def _require_known_format(archive: zipfile.ZipFile, kind: str) -> None:
    if f"{MARKER}.npy" not in archive.namelist():
        raise _Unreadable(f"is not a saved {kind}; read a plain array with read_field")
    version = _member(archive, MARKER).item()
    if version > FORMAT:
        raise _Unreadable(
            f"has format version {version}, and this release reads up to version {FORMAT}; "
            "upgrade nonlocal_ops"
        )
    if version < 1:
        raise ValueError(f"format version {version}")


def _contents(archive: zipfile.ZipFile, kind: str) -> tuple[Grid, dict[str, Array], dict[str, Any]]:
    metadata = json.loads(_member(archive, "metadata").item())
    if (found := metadata.get("kind", "solution")) != kind:  # release 0.1.0 did not write it
        raise _Unreadable(f"holds a {found}, not a {kind}; read it with {str(found).title()}.load")
    arrays = {name: _member(archive, name) for name in metadata["arrays"]}
    shape, region = arrays["u"].shape[-len(metadata["bounds"]) :], arrays.pop("region", None)
    if region is not None and region.dtype != bool:
        region = LevelSamples(region)
    periodic = metadata["periodic"] if _member(archive, MARKER).item() > 1 else False
    grid = Grid(shape, metadata["bounds"], region=region, periodic=periodic)
    if list(grid.spacing) != metadata["spacing"]:  # it was given by that, and rounds otherwise
        grid = Grid(shape, spacing=metadata["spacing"], region=region, periodic=periodic)
    return grid, arrays, metadata


def require_arrays(arrays: dict[str, Array], shapes: dict[str, tuple[int, ...]]) -> None:
    """Require that each array is named in `shapes`, and holds floats of that shape."""
    for name, values in arrays.items():
        if (values.shape, values.dtype.kind) != (shapes.get(name), "f"):
            raise ValueError(f"{name} has shape {values.shape} and type {values.dtype}")


def state_shape(u: Array, grid: Grid, skip: int = 0) -> tuple[int, ...]:
    """Return the shape of one field or of coupled ones, as `u` has it after `skip` axes."""
    return (u.shape[skip], *grid.shape) if u.ndim > skip + grid.ndim else grid.shape


def _solution(
    grid: Grid, arrays: dict[str, Array], metadata: dict[str, object]
) -> dict[str, object]:
    metadata.setdefault("discretization_error", None)  # release 0.1.0 did not write it
    metadata.setdefault("method", "")  # and 0.2.0 did not write this
    for name, kind in _FACTS.items():
        if not isinstance(metadata[name], kind):
            raise ValueError(f"{name} is {metadata[name]!r}")
    shapes = dict.fromkeys(("u", "lower", "upper"), state_shape(arrays["u"], grid))
    require_arrays(arrays, shapes | {"history": (arrays["history"].size,)})
    return {"grid": grid, **arrays, **{name: metadata[name] for name in _FACTS}}
