"""Read a field from an array file, an image or a table."""

import os
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .._base import checks
from . import text
from .arrays import read_npy, read_npz
from .compressed import decompressed
from .gdal import side_file_doubts
from .hdf5 import read_hdf5
from .images import read_jpeg, read_png
from .layouts import from_points, like_points
from .limits import MAX_FILE_BYTES, ReadError, as_field
from .matlab import read_mat
from .netcdf import read_classic_netcdf
from .options import Options, Reading
from .tables import read_table
from .workbook import read_workbook

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".prn", ".asc", ".xyz")
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".nc4")
_SUFFIXES = (*_ARRAY_SUFFIXES, *IMAGE_SUFFIXES, *_TABLE_SUFFIXES, ".xlsx", ".gz")
_ZIP, _GZIP, _HDF5 = (b"PK\3\4", b"PK\5\6"), b"\x1f\x8b", b"\x89HDF"
_SIGNATURES = {
    ".npy": (b"\x93NUMPY",),
    ".png": (b"\x89PNG",),
    ".jpg": (b"\xff\xd8\xff",),
    ".tif": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    ".h5": (_HDF5,),
    ".nc": (b"CDF\1", b"CDF\2"),
}
_SHEET_OPTIONS = ("decimal", "skip_rows", "row_labels", "layout")
# The options that each kind of file takes, beside `missing`.
_OPTIONS = {
    ".npy": ("layout",),
    **dict.fromkeys((".npz", ".mat", ".h5", ".nc"), ("key", "layout")),
    **dict.fromkeys((".png", ".jpg"), ("raw",)),
    ".tif": ("key", "raw"),
    ".xlsx": ("key", *_SHEET_OPTIONS),
    **dict.fromkeys(_TABLE_SUFFIXES, ("delimiter", "encoding", *_SHEET_OPTIONS)),
}


def read_field(
    path: str | os.PathLike[str],
    *,
    key: str | int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    row_labels: bool | None = None,
    layout: str | None = None,
    missing: float | None = None,
    raw: bool | None = None,
) -> NDArray[np.float64]:
    """Read an array file, an image or a table of numbers.

    Rows are axis 0, top row first, and columns are axis 1; in a volume, the slices come first.
    A single row or column of a table or a MATLAB file gives a 1-D array. Images give their
    brightness, with integers scaled to [0, 1], but a GeoTIFF gives its measurements. The options
    are needed only for ambiguous files, and an error or a warning then says which to pass.

    Parameters
    ----------
    path : str or path-like
        An array file (``.npy``, ``.npz``, ``.mat``, HDF5 or NetCDF); a PNG, TIFF or JPEG image;
        or a table named ``.csv``, ``.tsv``, ``.txt``, ``.dat``, ``.tab``, ``.prn``, ``.asc``,
        ``.xyz`` or ``.xlsx``. Any of them may be compressed with gzip, as in ``f.csv.gz``.
    key : str or int, optional
        The name of an array or a sheet in a file that has several, or a page of a TIFF, from 0.
        A saved solution gives ``u`` by default.
    delimiter : str, optional
        The character between the cells of a table; ``" "`` means any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark of a table. The other mark may then group thousands.
    encoding : str, optional
        The text encoding of a table.
    skip_rows : int, optional
        The number of lines above the data, comments and blank lines included. Giving it turns
        off the detection of titles and headers.
    row_labels : bool, optional
        Whether the first column of a table labels the rows, and so is dropped.
    layout : {"table", "points", "slices"}, optional
        What the rows mean. With "table" they are the rows of the field. With "points" each holds
        the coordinates of a node and then its value. With "slices", blank lines or comments
        part them into the slices of a volume.
    missing : float, optional
        The number to put where the file has NaN or marks a value as missing. It may be NaN.
    raw : bool, optional
        Whether an image gives the numbers that it stores, instead of their brightness.

    Returns
    -------
    numpy.ndarray
        Float64 values in 1 to 3 dimensions, which are finite unless `missing` is NaN.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ImportError
        If an HDF5, NetCDF-4, MATLAB 7.3 or ``.xlsx`` file is read without the ``files`` extra.
    ValueError
        If the file is damaged, ambiguous or too large, or holds anything but finite real numbers.
        The limit is 2**28 values, or 2**25 cells and 512 MiB for a table.

    Warns
    -----
    UserWarning
        If the file may well mean something else. The warning names the option that decides.
    """
    reading = read_file(
        path,
        key=key,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        skip_rows=skip_rows,
        row_labels=row_labels,
        layout=layout,
        missing=missing,
        raw=raw,
    )
    for doubt in reading.doubts:
        checks.warn(doubt)
    return np.asarray(reading.values, np.float64)


def read_file(path: str | os.PathLike[str], **choices: Any) -> Reading:
    """Do the work of `read_field`, and return the warnings instead of issuing them."""
    file = Path(os.path.expanduser(path))
    if not file.exists():
        raise FileNotFoundError(f"{file}: no such file; check the path")
    try:
        options = Options(**choices)
        if not file.is_file():
            raise ReadError("is not a regular file; give the path of a file")
        with file.open("rb") as stream:
            reading = _unpack_and_read(stream, file, options)
        while reading.values.ndim > 3 and 1 in reading.values.shape:  # such as a single time
            reading.values = reading.values.squeeze(reading.values.shape.index(1))
        if options.layout == "points":
            points = from_points(reading.values, options.missing)
            reading.values, reading.bounds = points.values, points.bounds
        reading.values = as_field(reading.values, options.missing)
        reading.doubts += side_file_doubts(file)
    except ReadError as error:
        raise ValueError(f"{file}: {error}") from error.__cause__
    reading.doubts = [f"{file}: {doubt}" for doubt in dict.fromkeys(reading.doubts)]
    return reading


def _unpack_and_read(stream: IO[bytes], file: Path, options: Options) -> Reading:
    suffix = file.suffix.lower()
    if suffix == ".gz":  # A browser may have unpacked it and kept its name.
        inner = Path(file.stem).suffix.lower()
        suffix = inner if inner in _SUFFIXES[:-1] else ".txt"
    if stream.read(len(_GZIP)) != _GZIP:
        return _read(stream, suffix, options)
    limit = text.MAX_TEXT_BYTES if suffix in _TABLE_SUFFIXES else MAX_FILE_BYTES
    with decompressed(stream, limit) as content:
        return _read(content, suffix, options)


def _read(stream: IO[bytes], suffix: str, options: Options) -> Reading:
    kind = _identify(stream, suffix)
    options.allow_only(("missing", *_OPTIONS[kind]), kind)
    if options.layout == "slices" and kind in _ARRAY_SUFFIXES:
        raise ReadError(f"layout='slices' does not apply to a {kind} file; leave it out")
    reading = _by_kind(stream, kind, options)
    if kind in _ARRAY_SUFFIXES and reading.values.dtype.kind in "iuf":
        reading.like_points = like_points(reading.values)
    return reading


def _by_kind(stream: IO[bytes], kind: str, options: Options) -> Reading:
    match kind:
        case ".npy":
            return Reading(read_npy(stream))
        case ".npz":
            return Reading(read_npz(stream, options.key))
        case ".mat":
            return Reading(read_mat(stream, options.key))
        case ".h5":
            return read_hdf5(stream, options)
        case ".nc":
            return read_classic_netcdf(stream, options)
        case ".png":
            return read_png(stream, options)
        case ".jpg":
            return read_jpeg(stream, options.raw)
        case ".tif":
            from .tiff import read_tiff  # tifffile and Pillow are slow to import.

            return read_tiff(stream, options)
        case ".xlsx":
            return read_workbook(stream, options)
    return read_table(stream, options)


def _identify(stream: IO[bytes], suffix: str) -> str:
    """Return the usual suffix of the format, trusting the content over the name."""
    stream.seek(0)
    head = stream.read(8)
    stream.seek(0)
    if not head:
        raise ReadError("is empty; copy or save it again")
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return kind
    if suffix in (".npz", ".xlsx") and head.startswith(_ZIP):
        return suffix
    if suffix in (".mat", *_TABLE_SUFFIXES):
        return suffix
    if suffix in (".h5", ".hdf5"):
        return ".h5"  # Its signature may follow a block of the user's own.
    if head.startswith(b"CDF\5"):
        raise ReadError("is NetCDF in the CDF-5 format, which is not read; save it as NetCDF-4")
    if suffix in _SUFFIXES:
        raise ReadError(f"is damaged or not a {suffix} file; save it again or correct its name")
    raise ReadError(f"has an unsupported extension; save it as one of {', '.join(_SUFFIXES)}")
