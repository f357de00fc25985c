"""Numeric arrays in MATLAB files.

Versions 5 to 7 are parsed here because SciPy's compiled reader trusts the type codes and byte
counts in the file: a damaged one can crash the interpreter or allocate gigabytes.
"""

import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .hdf5 import read_matlab_hdf5
from .limits import ReadError, check_size, choose, decoding

_STORAGE = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORAGE |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_HEADER_BYTES = 1024  # Ample for the flags, the shape and the name of a variable.


class _Variable(NamedTuple):
    shape: tuple[int, ...]
    is_complex: bool
    position: int  # in the file
    data_offset: int  # in the inflated variable


def read_mat(stream: IO[bytes], key: str | int | None) -> NDArray[np.generic]:
    """Read the variable `key`, or the only numeric one; a row or a column becomes 1-D."""
    head = stream.read(128)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(head[124:])
    with decoding("MATLAB"):
        if 0 in head[:4]:
            array = _read_version_4(stream, key)
        elif order:
            array = _read_version_5(stream, order, key)
        elif head[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
            array = read_matlab_hdf5(stream, key)
        else:
            raise ReadError(
                "is not a MATLAB file of version 4 to 7.3 (Octave's text format is not read); "
                "write it with save(..., '-v7')"
            )
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _read_version_4(stream: IO[bytes], key: str | int | None) -> NDArray[np.generic]:
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, kind in whosmat(stream) if kind == "double"}
    name = choose(list(shapes), key)
    check_size([int(n) for n in shapes[name]])
    return np.asarray(loadmat(stream, variable_names=[name])[name])


def _read_version_5(stream: IO[bytes], order: str, key: str | int | None) -> NDArray[np.generic]:
    variables = dict(_variables(stream, order))
    shape, is_complex, position, offset = variables[choose(list(variables), key)]
    check_size(shape)
    count = 1 + is_complex
    most = offset + count * (8 * math.prod(shape) + 16)
    body = _body(stream, order, position, most, whole=True)
    parts = []
    for _ in range(count):
        kind, data, offset = _element(body, offset, order)
        if kind not in _STORAGE:
            raise ValueError(f"unknown number type {kind}")
        parts.append(np.frombuffer(data, order + _STORAGE[kind]).reshape(shape, order="F"))
    if not is_complex:
        return parts[0]
    array = parts[0].astype(complex)
    array.imag = parts[1]
    return array


def _variables(stream: IO[bytes], order: str) -> Iterator[tuple[str, _Variable]]:
    """List the dense numeric variables from their headers alone."""
    position, end = 128, stream.seek(0, os.SEEK_END)
    while position < end:
        stream.seek(position + 4)
        following = position + 8 + struct.unpack(order + "I", stream.read(4))[0]
        if following > end:
            raise ValueError("it is cut short")
        body = _body(stream, order, position, _HEADER_BYTES, whole=False)
        _, data, offset = _element(body, 8, order)
        (flags,) = struct.unpack_from(order + "I", data)
        if flags & 0xFF in _NUMERIC_CLASSES:
            _, sizes, offset = _element(body, offset, order)
            _, name, offset = _element(body, offset, order)
            shape = tuple(np.frombuffer(sizes, order + "i4").tolist())
            if name:  # The nameless variable is MATLAB's own workspace.
                variable = _Variable(shape, bool(flags & _COMPLEX_FLAG), position, offset)
                yield str(name, "latin-1"), variable
        position = following


def _body(stream: IO[bytes], order: str, position: int, most: int, *, whole: bool) -> memoryview:
    """Return up to `most` bytes of the variable at `position`, inflated and with its tag."""
    stream.seek(position)
    kind, size = struct.unpack(order + "II", stream.read(8))
    if kind == _MATRIX:
        stream.seek(position)
        return memoryview(stream.read(min(size + 8, most)))
    if kind != _COMPRESSED:
        raise ValueError(f"unknown element type {kind}")
    inflater = zlib.decompressobj()
    body = inflater.decompress(stream.read(min(size, 2 * most + _HEADER_BYTES)), most)
    if whole and not inflater.eof:  # Only the end of the stream verifies the checksum.
        raise ValueError("the data do not match the declared shape")
    return memoryview(body)


def _element(body: memoryview, offset: int, order: str) -> tuple[int, memoryview, int]:
    """Return the type and the data of an element, and the offset of the next."""
    kind, size = struct.unpack_from(order + "II", body, offset)
    if kind >> 16:  # Up to four bytes are packed into the tag itself.
        return kind & 0xFFFF, body[offset + 4 : offset + 4 + (kind >> 16)], offset + 8
    start = offset + 8
    return kind, body[start : start + size], start + size + -size % 8
