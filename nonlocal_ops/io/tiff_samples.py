"""The numbers in a page of a TIFF file.

tifffile decodes them where it can. For LZW and some other codecs it needs a package that is not
a dependency, so Pillow lends its decoders.
"""

import contextlib
import io
import itertools
import math
import struct
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.typing import NDArray
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, TIFF, TiffPage

from .gdal import no_data
from .limits import ReadError, check_size

WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE = 0, 1, 2, 3
_UNCOMPRESSED, _DEFLATE, _LZMA = 1, 8, 34925
# tifffile's own PackBits is written in Python, and is far slower than Pillow's.
_DECODED_BY_TIFFFILE = (_UNCOMPRESSED, _DEFLATE, 32946, _LZMA)
_PICTURE_CODECS = (2, 3, 4, 6, 7, 32771, 50001)  # fax, JPEG and WebP, which know about pixels
_ALWAYS_DECODED = (*_DECODED_BY_TIFFFILE, 2, 3, 4, 5, 7, 32773)  # with fax, LZW, JPEG and PackBits
_NO_PREDICTOR, _DIFFERENCES, _FLOAT_DIFFERENCES = 1, 2, 3
_WHOLE_BYTES = (8, 16, 32, 64, 128)


def is_plain(page: TiffPage) -> bool:
    """Tell whether a page is a compressed array of bytes, rather than a coded picture."""
    is_packed = page.bitspersample in range(1, 16) and page.sampleformat == page.predictor == 1
    return (
        (page.bitspersample in _WHOLE_BYTES or is_packed)
        and page.compression not in _PICTURE_CODECS
        and page.fillorder == 1
        and not page.is_subsampled
    )


def read_samples(page: TiffPage, stream: IO[bytes]) -> NDArray[np.generic]:
    """Return the stored numbers of a plain page, with the shape ``page.shaped``."""
    if page.dtype is None:
        raise ReadError("holds untyped samples; save real numbers")
    check_size(page.chunks)
    end = stream.seek(0, io.SEEK_END)
    blocks = zip(page.dataoffsets, page.databytecounts, strict=True)
    # tifffile would fill the place of a block that is not listed with zeros.
    if len(page.dataoffsets) < math.prod(page.chunked) or max(map(sum, blocks)) > end:
        raise ValueError("it is cut short")
    # For an absent block, tifffile may miss the no-data value, or read the header as samples.
    if page.bitspersample not in (1, *_WHOLE_BYTES) or 0 in page.dataoffsets:
        return _assemble(page, stream)
    if page.compression == _UNCOMPRESSED and page.predictor != _NO_PREDICTOR:
        return _assemble(page, stream)  # The tag is stale, and tifffile would apply it.
    # tifffile sums differences of floats as floats, but libtiff takes them between their bits.
    summable = page.predictor == _DIFFERENCES and page.dtype.kind in "iu"
    if page.compression in _DECODED_BY_TIFFFILE and (page.predictor == _NO_PREDICTOR or summable):
        return np.reshape(page.asarray(maxworkers=1), page.shaped)
    return _assemble(page, stream)


@contextlib.contextmanager
def naming_codec(page: TiffPage) -> Iterator[None]:
    """Blame a failure on the page's codec, if it is one that Pillow may lack."""
    try:
        yield
    except (KeyError, OSError, SyntaxError) as error:
        if page.compression in _ALWAYS_DECODED or not isinstance(page.compression, COMPRESSION):
            raise
        raise ReadError(
            f"is compressed with {page.compression.name}, which could not be decoded here; save it "
            "with deflate compression, or load it with tifffile and the package imagecodecs"
        ) from error


def open_picture(page: TiffPage, stream: IO[bytes]) -> TiffImageFile:
    """Return a page as an image of Pillow, which turns it upright as it loads."""
    stream.seek(0)
    image = TiffImageFile(stream)
    image.seek(page.index)
    return image


def _assemble(page: TiffPage, stream: IO[bytes]) -> NDArray[np.generic]:
    """Decompress the strips or tiles of a page, and put each in its place."""
    planes, depth, height, width, channels = page.shaped
    rows, columns = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, width)
    )
    dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
    predictor = _NO_PREDICTOR if page.compression == _UNCOMPRESSED else page.predictor
    samples, bits = np.empty(page.shaped, dtype), page.bitspersample
    corners = itertools.product(
        range(planes), range(depth), range(0, height, rows), range(0, width, columns)
    )
    for (plane, z, top, left), offset, size in zip(
        corners, page.dataoffsets, page.databytecounts, strict=True
    ):
        stream.seek(offset)
        stored_rows = rows if page.is_tiled else min(rows, height - top)
        target = samples[plane, z, top : top + rows, left : left + columns]
        if size == 0 == offset:  # GDAL leaves out a block without data.
            target[...] = no_data(page) or 0
            continue
        shape = (stored_rows, -(-columns * channels * bits // 8))
        octets = _decompress(stream.read(size), page.compression, shape)
        if bits in _WHOLE_BYTES:
            block = _undo_predictor(octets, predictor, dtype, channels)
        else:
            digits = np.unpackbits(octets, axis=1, count=columns * channels * bits)
            block = (
                digits.reshape(-1, columns, channels, bits)
                @ (2 ** np.arange(bits, dtype="u2"))[::-1]
            )
        target[...] = block[: target.shape[0], : target.shape[1]]
    return samples


def _decompress(data: bytes, compression: int, shape: tuple[int, int]) -> NDArray[np.uint8]:
    """Return the rows of bytes of one strip or tile."""
    if compression in _DECODED_BY_TIFFFILE:
        data = TIFF.DECOMPRESSORS[compression](data)
    else:
        # Pillow has no 64-bit floats and cuts 16-bit colour to 8 bits. Presented as an 8-bit
        # grey image of its own, the block comes back byte for byte.
        values = {"ImageWidth": shape[1], "ImageLength": shape[0], "BitsPerSample": 8}
        values |= {"Compression": compression, "PhotometricInterpretation": BLACK_IS_ZERO}
        values |= {"StripOffsets": 8, "StripByteCounts": len(data)}
        codes = TIFF.TAGS
        tags = b"".join(struct.pack("<HHII", codes[name], 4, 1, n) for name, n in values.items())
        header = struct.pack("<2sHI", b"II", 42, 8 + len(data))
        wrapped = header + data + struct.pack("<H", len(values)) + tags + bytes(4)
        data = TiffImageFile(io.BytesIO(wrapped)).tobytes()
    return np.frombuffer(data, np.uint8, math.prod(shape)).reshape(shape)


def _undo_predictor(
    octets: NDArray[np.uint8], predictor: int, dtype: np.dtype[np.generic], depth: int
) -> NDArray[np.generic]:
    """Turn rows of bytes into samples of shape (rows, columns, depth)."""
    shape = (len(octets), -1, depth)
    if predictor == _NO_PREDICTOR:
        return octets.view(dtype).reshape(shape)
    if predictor == _DIFFERENCES:  # Differences between neighbouring words, modulo their range.
        word = np.dtype(f"u{dtype.itemsize}")
        steps = octets.view(word.newbyteorder(dtype.byteorder)).reshape(shape)
        return steps.cumsum(axis=1, dtype=word).view(dtype.newbyteorder("="))
    if predictor == _FLOAT_DIFFERENCES:  # Each row sorts its bytes by significance first.
        summed = octets.reshape(shape).cumsum(axis=1, dtype=np.uint8)
        words = summed.reshape(len(octets), dtype.itemsize, -1).transpose(0, 2, 1).copy()
        return words.view(dtype.newbyteorder(">")).reshape(shape)
    raise ValueError(f"unknown predictor {predictor}")
