"""Read a field from an array file, an image or a table."""

import os
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .arrays import read_npy, read_npz
from .images import read_jpeg, read_png
from .limits import ReadError, as_field
from .matlab import read_mat
from .tables import read_table
from .tiff import read_tiff

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".tab", ".prn")
_SUFFIXES = (".npy", ".npz", ".mat", *IMAGE_SUFFIXES, *_TABLE_SUFFIXES)
_SIGNATURES = {
    ".npy": (b"\x93NUMPY",),
    ".npz": (b"PK\3\4", b"PK\5\6"),
    ".png": (b"\x89PNG",),
    ".jpg": (b"\xff\xd8\xff",),
    ".tif": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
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
) -> NDArray[np.float64]:
    """Read an array file, an image or a table of numbers.

    Rows are axis 0, top row first, and columns are axis 1. A single row or column of a table or
    a MATLAB file gives a 1-D array. Images give luminance, with integers scaled to [0, 1].
    The options are needed only for ambiguous files, and the error then says which to pass.

    Parameters
    ----------
    path : str or path-like
        An ``.npy``, ``.npz`` or ``.mat`` file; a PNG, TIFF or JPEG image; or a table named
        ``.csv``, ``.tsv``, ``.txt``, ``.dat``, ``.tab`` or ``.prn``.
    key : str or int, optional
        The name of an array in an ``.npz`` or ``.mat`` file, or a page of a TIFF, from 0.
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

    Returns
    -------
    numpy.ndarray
        Finite float64 values in 1 to 3 dimensions.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file is damaged, ambiguous or too large, or holds anything but finite real numbers.
        The limit is 2**28 values, or 2**23 cells and 128 MiB for a table.
    """
    file = Path(path).expanduser()
    table_options: dict[str, Any] = {
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "skip_rows": skip_rows,
        "row_labels": row_labels,
    }
    if not file.exists():
        raise FileNotFoundError(f"{file}: no such file; check the path")
    try:
        if not file.is_file():
            raise ReadError("is not a regular file; give the path of a file")
        with file.open("rb") as stream:
            return as_field(_read(stream, file.suffix.lower(), key, table_options))
    except ReadError as error:
        raise ValueError(f"{file}: {error}") from error.__cause__


def _read(
    stream: IO[bytes], suffix: str, key: str | int | None, table_options: dict[str, Any]
) -> NDArray[Any]:
    kind = _identify(stream, suffix)
    unused = {} if kind in _TABLE_SUFFIXES else dict(table_options)
    if kind not in (".npz", ".mat", ".tif"):
        unused["key"] = key
    for name, value in unused.items():
        if value is not None:
            raise ReadError(f"{name}= does not apply to a {kind} file; leave it out")
    match kind:
        case ".npy":
            return read_npy(stream)
        case ".npz":
            return read_npz(stream, key)
        case ".mat":
            return read_mat(stream, key)
        case ".png":
            return read_png(stream)
        case ".jpg":
            return read_jpeg(stream)
        case ".tif":
            return read_tiff(stream, key)
    return read_table(stream, **table_options)


def _identify(stream: IO[bytes], suffix: str) -> str:
    """Return the usual suffix of the format, trusting the content over the name."""
    head = stream.read(8)
    stream.seek(0)
    if not head:
        raise ReadError("is empty; copy or save it again")
    for kind, signatures in _SIGNATURES.items():
        if head.startswith(signatures) and (kind != ".npz" or suffix == kind):
            return kind
    if suffix in (".mat", *_TABLE_SUFFIXES):
        return suffix
    if suffix in _SUFFIXES:
        raise ReadError(f"is damaged or not a {suffix} file; save it again or correct its name")
    raise ReadError(f"has an unsupported extension; save it as one of {', '.join(_SUFFIXES)}")
