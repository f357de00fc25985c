"""NumPy's ``.npy`` and ``.npz`` files, read without pickle."""

import math
import os
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .limits import MAX_VALUES, ReadError, check_size, choose, decoding

_MAX_HEADER_BYTES = 10_000
_WIDEST_NUMBER = 16  # bytes


def read_npy(stream: IO[bytes]) -> NDArray[np.generic]:
    """Read the array of an ``.npy`` file."""
    with decoding(".npy"):
        return _read_array(stream, stream.seek(0, os.SEEK_END), MAX_VALUES)


def read_npz(stream: IO[bytes], key: str | int | None) -> NDArray[np.generic]:
    """Read the array `key` of an ``.npz`` file, its only array, or a saved solution's ``u``."""
    with decoding(".npz"), zipfile.ZipFile(stream) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        if key is None and {"u", "nonlocal_ops_format"} <= set(names):
            key = "u"
        return read_member(archive, choose(names, key))


def read_member(
    archive: zipfile.ZipFile, name: str, *, limit: int = MAX_VALUES
) -> NDArray[np.generic]:
    """Read one array of an open ``.npz`` archive, checking its header before allocating.

    Parameters
    ----------
    archive : zipfile.ZipFile
        The archive, open for reading.
    name : str
        The name of the array, without ``.npy``.
    limit : int, optional
        The most values to accept. Text and records count one value per 16 bytes.

    Returns
    -------
    numpy.ndarray
        The array with its stored shape and type, which may be text.

    Raises
    ------
    ValueError
        If the member is missing, damaged, too large or pickled. The message leaves the name
        of the file to the caller.
    """
    if f"{name}.npy" not in archive.namelist():
        raise ReadError(f"has no array {name!r}; save it again")
    member = archive.getinfo(f"{name}.npy")
    with decoding(".npz"), archive.open(member) as stream:
        return _read_array(stream, member.file_size, limit)


def _read_array(stream: IO[bytes], size: int, limit: int) -> NDArray[np.generic]:
    stream.seek(0)
    old = npy.read_magic(stream) == (1, 0)
    # NumPy reads the whole header before it looks at its length.
    if int.from_bytes(stream.read(2 if old else 4), "little") > _MAX_HEADER_BYTES:
        raise ValueError("the header is too long")
    stream.seek(npy.MAGIC_LEN)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ReadError("holds pickled objects, which are never loaded; save a numeric array")
    check_size(shape, limit)
    declared, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if declared > limit * _WIDEST_NUMBER:
        raise ReadError(
            f"declares {declared:,} bytes, above the limit of {limit * _WIDEST_NUMBER:,}; "
            "save a smaller array"
        )
    # Surplus bytes are a second array or a damaged shape, and would bypass the zip checksum.
    if declared != present:
        raise ValueError(f"{declared:,} bytes of data declared, {present:,} present")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
