"""TIFF images.

Pillow has no 64-bit floats, cuts 16-bit colour to 8 bits, and loses the sign, byte order or
polarity of some other layouts. So whole-byte grey and RGB samples are assembled here, and Pillow
only parses the tags and decompresses. It decodes the remaining layouts itself.
"""

import io
import itertools
import math
import struct
import warnings
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .limits import ReadError, check_size, decoding
from .pixels import ORIENTATION_TAG, luminance, scale, upright

_Tags = Mapping[int, Any]

_SUBFILE, _WIDTH, _HEIGHT, _BITS, _COMPRESSION, _PHOTOMETRIC = 254, 256, 257, 258, 259, 262
_FILL_ORDER, _STRIP_OFFSETS, _CHANNELS, _STRIP_HEIGHT, _STRIP_BYTES = 266, 273, 277, 278, 279
_PLANAR, _PREDICTOR, _EXTRA, _FORMAT = 284, 317, 338, 339
_TILE_WIDTH, _TILE_HEIGHT, _TILE_OFFSETS, _TILE_BYTES = 322, 323, 324, 325
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_RAW, _DEFLATE, _JPEG = 1, (8, 32946), (6, 7)
_MAX_PAGES = 10_000
_MAX_PADDING = 2**24  # Some writers fill the last strip to its full height.


def read_tiff(stream: IO[bytes], key: str | int | None) -> NDArray[np.float64]:
    """Read the luminance of page `key` of a TIFF image, or of its only page."""
    with decoding("TIFF"), np.errstate(invalid="ignore", over="ignore"):
        pages = _pages(stream)
        if key is None and len(pages) == 1:
            key = 0
        if key is None or isinstance(key, str) or not 0 <= key < len(pages):
            raise ReadError(
                f"has {len(pages)} page(s); pass key= with a number from 0 to {len(pages) - 1}"
            )
        frame, tags = pages[key]
        check_size((tags[_HEIGHT], tags[_WIDTH], tags.get(_CHANNELS, 1)))
        photometric = tags.get(_PHOTOMETRIC, _BLACK_IS_ZERO)
        if (
            photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB)
            or set(tags.get(_BITS, (1,))) not in ({8}, {16}, {32}, {64})
            or tags.get(_COMPRESSION) in _JPEG
            or tags.get(_FILL_ORDER, 1) != 1
        ):
            return _read_with_pillow(stream, frame, tags)

        samples = _samples(stream, tags)
        colours, extra = 3 if photometric == _RGB else 1, tags.get(_EXTRA, (2,))[0]
        if samples.shape[2] != colours and (samples.shape[2] != colours + 1 or extra == 0):
            raise ReadError(
                f"has {samples.shape[2]} channels that are not grey or RGB with alpha; "
                "save one channel, or save a volume as .npy"
            )
        values = scale(samples)
        if photometric == _WHITE_IS_ZERO and samples.dtype.kind != "f":
            values[..., 0] = 1 - values[..., 0]
        return upright(luminance(values, premultiplied=extra == 1), tags.get(ORIENTATION_TAG))


def _pages(stream: IO[bytes]) -> list[tuple[int, _Tags]]:
    """Return the frame number and the tags of each page that is not a thumbnail or a mask."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    header = stream.read(16)
    if header.startswith(b"MM\0+"):
        raise ReadError("is a big-endian BigTIFF, which is not read; save it as ordinary TIFF")
    header = header if header.startswith(b"II+") else header[:8]
    offset = ImageFileDirectory_v2(header).next
    frames: dict[int, _Tags] = {}
    while offset:
        if offset in frames or len(frames) == _MAX_PAGES:
            raise ValueError(f"its pages form a loop or number more than {_MAX_PAGES:,}")
        frames[offset] = tags = ImageFileDirectory_v2(header)
        stream.seek(offset)
        # Pillow only warns of a truncated directory, and goes on without the lost tags.
        with warnings.catch_warnings(action="error", category=UserWarning):
            tags.load(stream)
        offset = tags.next
    if not frames:
        raise ValueError("it has no pages")
    pages = list(enumerate(frames.values()))
    return [page for page in pages if not page[1].get(_SUBFILE, 0) & 0b101] or pages


def _read_with_pillow(stream: IO[bytes], frame: int, tags: _Tags) -> NDArray[np.float64]:
    from PIL.TiffImagePlugin import TiffImageFile

    stream.seek(0)
    image = TiffImageFile(stream)
    image.seek(frame)
    bits = max(tags.get(_BITS, (1,)))
    if image.mode == "I;16" and tags.get(_PHOTOMETRIC) == _BLACK_IS_ZERO:
        return np.asarray(image, np.float64) / float(2**bits - 1)
    if bits > 8 or image.mode == "LAB":
        raise ReadError(f"holds {bits}-bit {image.mode} pixels; save it as grey or RGB")
    # Pillow applies the orientation of a TIFF as it loads.
    return luminance(scale(np.asarray(image.convert("RGBA"))))


def _samples(stream: IO[bytes], tags: Any) -> NDArray[Any]:
    """Assemble strips or tiles into an array of shape (height, width, channels)."""
    height, width, channels = tags[_HEIGHT], tags[_WIDTH], tags.get(_CHANNELS, 1)
    kind = {1: "u", 2: "i", 3: "f"}.get(tags.get(_FORMAT, (1,))[0])
    if kind is None:
        raise ReadError("holds complex or untyped samples; save real numbers")
    dtype = np.dtype(f"{'<' if tags.prefix == b'II' else '>'}{kind}{tags[_BITS][0] // 8}")
    depth = 1 if tags.get(_PLANAR) == 2 else channels
    if _TILE_OFFSETS in tags:
        rows, columns = tags[_TILE_HEIGHT], tags[_TILE_WIDTH]
        blocks = zip(tags[_TILE_OFFSETS], tags[_TILE_BYTES], strict=True)
    else:
        rows, columns = min(tags.get(_STRIP_HEIGHT, height), height), width
        blocks = zip(tags[_STRIP_OFFSETS], tags[_STRIP_BYTES], strict=True)
    check_size((rows, columns, depth))
    compression, end = tags.get(_COMPRESSION, _RAW), stream.seek(0, io.SEEK_END)
    predictor = 1 if compression == _RAW else tags.get(_PREDICTOR, 1)

    samples = np.empty((height, width, channels), dtype)
    corners = itertools.product(
        range(0, channels, depth), range(0, height, rows), range(0, width, columns)
    )
    for (channel, top, left), (offset, size) in zip(corners, blocks, strict=True):
        if offset + size > end:
            raise ValueError("it is cut short")
        stream.seek(offset)
        stored_rows = rows if _TILE_OFFSETS in tags else min(rows, height - top)
        shape = (stored_rows, columns * depth * dtype.itemsize)
        octets = _decompress(stream.read(size), compression, shape)
        block = _undo_predictor(octets, predictor, dtype, depth)
        target = samples[top : top + rows, left : left + columns, channel : channel + depth]
        target[...] = block[: target.shape[0], : target.shape[1]]
    return samples


def _decompress(data: bytes, compression: int, shape: tuple[int, int]) -> NDArray[np.uint8]:
    """Return the rows of bytes of one strip or tile."""
    from PIL.TiffImagePlugin import TiffImageFile

    if compression in _DEFLATE:
        inflater = zlib.decompressobj()
        data = inflater.decompress(data, math.prod(shape) + _MAX_PADDING)
        if not inflater.eof:  # Only the end of the stream verifies the checksum.
            raise ValueError("the data do not match the declared shape")
    elif compression != _RAW:
        # Presented as an 8-bit grey image of its own, the block comes back byte for byte.
        tags = {_WIDTH: shape[1], _HEIGHT: shape[0], _BITS: 8, _COMPRESSION: compression}
        tags |= {_PHOTOMETRIC: _BLACK_IS_ZERO, _STRIP_OFFSETS: 8, _STRIP_BYTES: len(data)}
        entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
        header = struct.pack("<2sHI", b"II", 42, 8 + len(data))
        wrapped = header + data + struct.pack("<H", len(tags)) + entries + bytes(4)
        data = TiffImageFile(io.BytesIO(wrapped)).tobytes()
    return np.frombuffer(data, np.uint8, math.prod(shape)).reshape(shape)


def _undo_predictor(
    octets: NDArray[np.uint8], predictor: int, dtype: np.dtype[Any], depth: int
) -> NDArray[Any]:
    """Turn rows of bytes into samples of shape (rows, columns, depth)."""
    shape = (len(octets), -1, depth)
    if predictor == 1:
        return octets.view(dtype).reshape(shape)
    if predictor == 2:  # Differences between neighbouring words, modulo their range.
        word = np.dtype(f"u{dtype.itemsize}")
        steps = octets.view(word.newbyteorder(dtype.byteorder)).reshape(shape)
        return steps.cumsum(axis=1, dtype=word).view(dtype.newbyteorder("="))
    if predictor == 3:  # Differences between bytes, which each row sorts by significance.
        summed = octets.reshape(shape).cumsum(axis=1, dtype=np.uint8)
        words = summed.reshape(len(octets), dtype.itemsize, -1).transpose(0, 2, 1).copy()
        return words.view(dtype.newbyteorder(">")).reshape(shape)
    raise ValueError(f"unknown predictor {predictor}")
