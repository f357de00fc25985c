"""Write a solution in the format that a file's extension names."""

import base64
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..solvers.solution import Solution
from .archive import write_archive
from .atomic import replacing, writable


def _write_npy(solution: Solution, file: BinaryIO) -> None:
    np.save(file, solution.u)


def _write_csv(solution: Solution, file: BinaryIO) -> None:
    np.savetxt(file, solution.u, fmt="%.16e", delimiter=",")


def _write_vti(solution: Solution, file: BinaryIO) -> None:
    """Write VTK's XML image format, in which the first axis varies fastest."""
    grid, missing = solution.grid, 3 - solution.grid.ndim
    u = solution.u
    fields = {"u": u} if u.ndim == grid.ndim else {f"u{i}": field for i, field in enumerate(u)}
    extent = " ".join(f"0 {n - 1}" for n in grid.shape + (1,) * missing)
    origin = " ".join(repr(low) for low, _ in grid.bounds + ((0.0, 0.0),) * missing)
    spacing = " ".join(map(repr, grid.spacing + (1.0,) * missing))
    file.write(
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
        f'<Piece Extent="{extent}">\n<PointData Scalars="{next(iter(fields))}">\n'.encode()
    )
    for name, values in (*fields.items(), ("inside", grid.inside)):
        if values is not None:
            data = np.asarray(values, dtype="<f8").tobytes(order="F")
            file.write(f'<DataArray type="Float64" Name="{name}" format="binary">'.encode())
            file.write(base64.b64encode(len(data).to_bytes(8, "little") + data))
            file.write(b"</DataArray>\n")
    file.write(b"</PointData>\n</Piece>\n</ImageData>\n</VTKFile>\n")


WRITERS: dict[str, Callable[[Solution, BinaryIO], None]] = {
    ".npz": write_archive,
    ".npy": _write_npy,
    ".csv": _write_csv,
    ".vti": _write_vti,
}


def destination(path: str | os.PathLike[str], ndim: int, name: str = "path") -> Path:
    """Return `path` after checking that a solution with `ndim` axes can be saved there."""
    target = writable(path, WRITERS, name)
    if target.suffix.lower() == ".csv" and ndim > 2:
        raise ValueError(f"{name} is a .csv file, which holds two axes at most; use .npy or .vti")
    return target


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write `solution` to `path`, atomically."""
    if not isinstance(solution.u, np.ndarray):
        raise ValueError(
            "u is a Dask array; write it from the workers with solution.u.to_zarr(path)"
        )
    target = destination(path, solution.u.ndim)
    with replacing(target) as file:
        WRITERS[target.suffix.lower()](solution, file)
