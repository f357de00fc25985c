"""PNG and JPEG images.

Pillow's format classes are used directly, so that the size limit is ours and no other decoder
ever sees the file.
"""

import io
import struct
import zlib
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .limits import ReadError, check_size, decoding
from .options import Options, Reading
from .pixels import ORIENTATION_TAG, luminance, mark_no_data, scale, scaling_doubts, upright

if TYPE_CHECKING:
    from PIL.PngImagePlugin import PngImageFile

_GREY, _RGB, _PALETTE, _GREY_ALPHA, _RGBA = 0, 2, 3, 4, 6
_CHANNELS = {_GREY: 1, _RGB: 3, _PALETTE: 1, _GREY_ALPHA: 2, _RGBA: 4}
# The first row, the first column and the steps of each pass of an interlaced image.
_PASSES = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4)]
_PASSES += [(2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)]


def read_jpeg(stream: IO[bytes], raw: bool | None) -> Reading:
    """Read the luminance of a JPEG image, or with `raw` its grey or RGB samples."""
    from PIL.JpegImagePlugin import JpegImageFile

    with decoding("JPEG"):
        image = JpegImageFile(stream)
        check_size((image.height, image.width, len(image.getbands())))
        samples = np.asarray(image if image.mode == "L" else image.convert("RGB"))
        values = samples if raw else luminance(scale(samples))
        return Reading(upright(values, image.getexif().get(ORIENTATION_TAG)))


def read_png(stream: IO[bytes], options: Options) -> Reading:
    """Read the luminance of a PNG image at its full bit depth, or with `raw` its samples."""
    raw = options.raw
    with decoding("PNG"):
        width, height, depth, colour, interlaced = struct.unpack(">16xIIBB2xB", stream.read(29))
        check_size((height, width, 4 if colour == _PALETTE else _CHANNELS[colour]))
        _open_png(stream).verify()  # Decoding alone skips the checksums of the pixel data.
        data = _pixel_data(stream)
        _check_complete(data, height, width, depth * _CHANNELS[colour], interlaced)
        image = _open_png(stream)
        if image.n_frames > 1:
            raise ReadError(f"is an animation of {image.n_frames} frames; save a single frame")
        if colour == _PALETTE and not raw:
            samples = np.asarray(image.convert("RGBA"))
        elif depth < 16:
            samples = np.asarray(image)
        elif colour == _GREY:
            samples = np.asarray(image).astype(np.uint16)
        else:
            samples = _deep_samples(data, image.size, colour, interlaced)
        orientation = image.getexif().get(ORIENTATION_TAG)
        if raw:
            stretch = 255 // (2**depth - 1) if colour == _GREY and depth in (2, 4) else 1
            values = (samples // stretch).astype(np.float64)  # Pillow fills a byte.
            # GDAL writes its no-data value as the transparent grey.
            clear = image.info.get("transparency", -1) if colour == _GREY else -1
            doubts = mark_no_data(values, values == min(clear, 2**depth - 1), options)
            return Reading(upright(values, orientation), doubts)
        values = np.atleast_3d(scale(samples))
        if colour in (_GREY, _RGB) and "transparency" in image.info:
            clear = np.minimum(np.divide(image.info["transparency"], 2**depth - 1), 1)
            values[(values == clear).all(axis=2)] = 1
        doubts = scaling_doubts(samples) if raw is None and colour == _GREY else []
        return Reading(upright(luminance(values), orientation), doubts)


def _open_png(stream: IO[bytes]) -> "PngImageFile":
    from PIL.PngImagePlugin import PngImageFile

    stream.seek(0)
    return PngImageFile(stream)


def _pixel_data(stream: IO[bytes]) -> bytes:
    """Join the chunks that hold the compressed pixels."""
    parts: list[bytes] = []
    stream.seek(8)
    while True:
        size, kind = struct.unpack(">I4s", stream.read(8))
        if kind == b"IEND":
            return b"".join(parts)
        if kind == b"IDAT":
            parts.append(stream.read(size))
        stream.seek(4 if kind == b"IDAT" else size + 4, io.SEEK_CUR)


def _check_complete(data: bytes, height: int, width: int, bits: int, interlaced: int) -> None:
    """Refuse pixel data that end early, which Pillow would pad with black."""
    size = 0
    for top, left, down, across in _PASSES if interlaced else [(0, 0, 1, 1)]:
        if columns := len(range(left, width, across)):
            size += len(range(top, height, down)) * (1 + (columns * bits + 7) // 8)
    if len(zlib.decompressobj().decompress(data, size)) < size:
        raise ValueError("rows are missing")


def _deep_samples(
    data: bytes, size: tuple[int, int], colour: int, interlaced: int
) -> NDArray[np.uint16]:
    """Recover 16-bit channels, of which Pillow keeps only the high bytes."""
    from PIL import Image

    mode = "RGB" if colour == _RGB else "RGBA"

    def unpack(layout: str) -> NDArray[np.uint16]:
        image = Image.frombytes(mode, size, data, "zip", layout, interlaced)
        return np.asarray(image).astype(np.uint16)

    if colour == _GREY_ALPHA:
        octets = unpack("RGBA")
        high, low = octets[..., 0::2], octets[..., 1::2]
    else:
        # Claiming the opposite byte order makes Pillow keep the low bytes instead.
        high, low = unpack(f"{mode};16B"), unpack(f"{mode};16L")
    return (high << 8 | low).astype(np.uint16, copy=False)
