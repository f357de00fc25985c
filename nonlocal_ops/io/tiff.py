"""TIFF files: which pages form the field, and what their numbers mean."""

import contextlib
import contextvars
import logging
import math
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, TiffPage

from .limits import ReadError, check_size, decoding
from .options import Options, Reading
from .pixels import ORIENTATION_TAG, STORED_REMEDY, luminance, scale, scaling_doubts, upright
from .tiff_samples import (
    BLACK_IS_ZERO,
    PALETTE,
    RGB,
    WHITE_IS_ZERO,
    is_plain,
    open_picture,
    read_samples,
)

_MAX_PAGES = 10_000  # A damaged file can chain pages without end.
_THUMBNAIL_OR_MASK = 0b101
_UNSPECIFIED, _PREMULTIPLIED, _ALPHA = 0, 1, 2  # the meanings of an extra channel
# Neighbouring entries of a colour map for display differ by less than this share of the range.
# Those of a photograph's palette are in no order.
_SMOOTH_COLOURS = 1 / 16
_INVERTED = f"declares that zero is white, and was inverted; {STORED_REMEDY}"
_NO_DATA = "its no-data value was read as data; pass missing= with the number to put in its place"

_complaints: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("log", default=None)


def read_tiff(stream: IO[bytes], options: Options) -> Reading:
    """Read the page ``options.key`` of a TIFF file, or all its pages as a volume."""
    with (
        decoding("TIFF"),
        np.errstate(invalid="ignore", over="ignore"),
        _hearing_complaints(),
        # The name spares tifffile from asking a temporary file for one.
        TiffFile(stream, name="image.tif") as file,
    ):
        pages, doubts = _pages(file, stream), []
        count = len(pages) if len(pages) > 1 else _slices_behind(file, pages[0])
        if options.key is None:
            doubts += _check_volume(file, pages, count)
        chosen = range(count) if options.key is None else [_page_number(options.key, count)]
        check_size((len(chosen), *pages[min(chosen[0], len(pages) - 1)].shape))
        if count > len(pages):
            stack = _stack(pages[0], stream, chosen)
            slices = [_interpret(pages[0], samples, options) for samples in stack]
        else:
            slices = [_read_page(pages[i], stream, options) for i in chosen]
    if len(slices) == 1:
        return Reading(slices[0].values, doubts + slices[0].doubts)
    # A dark slice of a bright volume is no reason to warn.
    brightest = max(slices, key=lambda part: float(np.abs(part.values).max()))
    doubts += [doubt for doubt in brightest.doubts if doubt != _NO_DATA]
    doubts += [_NO_DATA] * any(_NO_DATA in part.doubts for part in slices)
    if slices[0].values.ndim > 2:
        raise _ask_for_page(count, "with several channels each")
    return Reading(np.stack([part.values for part in slices]), doubts)


def _divert(record: logging.LogRecord) -> bool:
    if (heard := _complaints.get()) is not None:
        heard.append(record.getMessage())
    return heard is None


@contextlib.contextmanager
def _hearing_complaints() -> Iterator[None]:
    """Keep tifffile's log off the screen during this read, and in this thread alone."""
    logging.getLogger("tifffile").addFilter(_divert)  # Adding it again changes nothing.
    token = _complaints.set([])
    try:
        yield
    finally:
        _complaints.reset(token)


def _pages(file: TiffFile, stream: IO[bytes]) -> list[TiffPage]:
    """Return the pages that are not thumbnails or masks. tifffile only logs a file's damage."""
    pages: dict[int, TiffPage] = {}
    for page in file.pages:
        if page.offset in pages or len(pages) == _MAX_PAGES:
            raise ValueError(f"its pages form a loop or number more than {_MAX_PAGES:,}")
        pages[page.offset] = page.aspage()
    if not pages:
        raise ValueError("it has no pages")
    stream.seek(file.pages.next_page_offset or 0)
    if stream.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise ValueError("it is cut short")
    if any("invalid value offset" in complaint for complaint in _complaints.get() or ()):
        raise ValueError("it is cut short")
    kept = [page for page in pages.values() if not page.subfiletype & _THUMBNAIL_OR_MASK]
    return kept or list(pages.values())


def _slices_behind(file: TiffFile, page: TiffPage) -> int:
    """Count the slices of a single page; ImageJ and others describe only the first of a stack."""
    if (file.is_imagej or file.is_shaped or file.is_stk) and page.is_final:
        return max(int(file.series[0].size // page.size), 1)
    return 1


def _stack(page: TiffPage, stream: IO[bytes], chosen: Sequence[int]) -> NDArray[np.generic]:
    stream.seek(page.dataoffsets[0] + chosen[0] * page.nbytes)
    data = stream.read(len(chosen) * page.nbytes)
    dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
    return np.frombuffer(data, dtype).reshape(len(chosen), *page.shaped)


def _ask_for_page(count: int, cause: str) -> ReadError:
    return ReadError(f"has {count} page(s) {cause}; pass key= with a number from 0 to {count - 1}")


def _page_number(key: str | int, count: int) -> int:
    number = int(key) if isinstance(key, str) and key.isdecimal() else key
    if not isinstance(number, int | np.integer) or not 0 <= number < count:
        raise _ask_for_page(count, f"and no page {key!r}")
    return int(number)


def _check_volume(file: TiffFile, pages: list[TiffPage], count: int) -> list[str]:
    """Refuse pages that do not form one volume, and warn of slices that are absent."""
    if len({(page.shape, page.dtype) for page in pages}) > 1:
        raise _ask_for_page(count, "that differ in size or type")
    if count > 1:
        series = file.series[0]
        sizes = [n for n in series.shape if n > 1]
        if len(sizes) - sum(n > 1 for n in pages[0].shape) > 1:
            raise _ask_for_page(count, f"that form an array of shape {series.shape}")
    declared = (file.imagej_metadata or {}).get("images", 0)
    if isinstance(declared, int) and declared > count * pages[0].samplesperpixel:
        return [
            f"describes {declared} slices but holds {count}, so it may be cut short; copy it "
            "again, or pass key= to read one slice"
        ]
    return []


def _read_page(page: TiffPage, stream: IO[bytes], options: Options) -> Reading:
    photometric, bits = _photometric(page), page.bitspersample
    as_array = photometric in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB) or _is_display_map(page)
    if is_plain(page) and (as_array or options.raw):
        return _interpret(page, read_samples(page, stream), options)
    is_mask = bits == 1 and _from_tifffile(page) and options.raw is None
    if is_mask and page.compression in (1, 8, 32946):
        return Reading(upright(page.asarray(maxworkers=1), page.tags.valueof(ORIENTATION_TAG)))
    image = open_picture(page, stream)
    if image.mode == "I;16" and photometric == BLACK_IS_ZERO:
        return Reading(np.asarray(image, np.float64) / (1 if options.raw else 2**bits - 1))
    if np.max(bits) > 8 or image.mode == "LAB":
        raise ReadError(f"holds {bits}-bit {image.mode} pixels; save it as grey or RGB")
    if (options.raw or is_mask) and image.mode in ("1", "L"):
        # Pillow has stretched the numbers to a byte, and inverted them if white is zero.
        levels = np.asarray(image.convert("L")) // (255 // (2**bits - 1))
        return Reading(2**bits - 1 - levels if photometric == WHITE_IS_ZERO else levels)
    if options.raw:
        return Reading(np.asarray(image))
    reading = Reading(luminance(scale(np.asarray(image.convert("RGBA")))))
    if options.raw is None and photometric == WHITE_IS_ZERO:
        reading.doubts.append(_INVERTED)
    if options.raw is None and photometric == PALETTE and np.ptp(_palette(page), axis=0).any():
        reading.doubts.append(
            f"was read as the brightness of its palette's colours; {STORED_REMEDY}"
        )
    return reading


def _interpret(page: TiffPage, samples: NDArray[np.generic], options: Options) -> Reading:
    """Turn the stored numbers of a page into a field."""
    if samples.dtype.kind == "c":
        return Reading(samples.reshape(page.shape))
    pixels = np.moveaxis(samples, 0, -1).reshape(*samples.shape[1:4], -1)
    channels, doubts = pixels.shape[-1], []
    colours = 3 if _photometric(page) == RGB else 1
    extra = page.extrasamples[0] if page.extrasamples else _ALPHA
    is_picture = channels == colours or (channels == colours + 1 and extra != _UNSPECIFIED)
    if options.raw is None and channels > 1 and is_picture and _may_be_volume(page):
        # tifffile labels three or four slices as colours unless it is told otherwise.
        is_picture = page.planarconfig == 1 or samples.dtype.str[1:] in ("u1", "u2")
        doubts += [f"its {channels} channels were mixed as colours; {STORED_REMEDY}"] * is_picture

    if options.raw or (options.raw is None and _are_labels(pixels)):
        values, is_picture = pixels.astype(np.float64), False
    else:
        values = scale(pixels)
        doubts += scaling_doubts(pixels) if options.raw is None else []
        if _photometric(page) == WHITE_IS_ZERO and samples.dtype.kind != "f":
            values[..., 0] = 1 - values[..., 0]
            doubts += [_INVERTED] * (options.raw is None)
    if (absent := _without_data(page, pixels)).any():
        if options.missing is None:
            doubts.append(_NO_DATA)
        else:
            values[absent] = np.nan

    orientation = page.tags.valueof(ORIENTATION_TAG)
    if is_picture or channels == 1:
        planes = [luminance(plane, premultiplied=extra == _PREMULTIPLIED) for plane in values]
    else:
        planes = list(values)
    planes = [upright(plane, orientation) for plane in planes]
    field = planes[0] if len(planes) == 1 else np.stack(planes)
    is_planar = not is_picture and len(samples) > 1
    return Reading(np.moveaxis(field, -1, 0) if is_planar else field, doubts)


def _photometric(page: TiffPage) -> int:
    return int(page.tags.valueof("PhotometricInterpretation", BLACK_IS_ZERO))


def _from_tifffile(page: TiffPage) -> bool:
    return bool(page.parent.is_shaped or page.parent.pages.first.software == "tifffile.py")


def _may_be_volume(page: TiffPage) -> bool:
    """Tell whether tifffile may have taken an axis of a plain array for colours."""
    if not _from_tifffile(page) or _photometric(page) != RGB or '"axes"' in page.description:
        return False
    return bool(page.planarconfig != 1 or np.dtype(page.dtype).str[1:] not in ("u1", "u2"))


def _palette(page: TiffPage) -> NDArray[np.float64]:
    return np.asarray(page.colormap, np.float64)


def _is_display_map(page: TiffPage) -> bool:
    """Tell whether a palette is ImageJ's colour map, which only colours the screen."""
    if not page.parent.is_imagej or _photometric(page) != PALETTE:
        return False
    colours = _palette(page)
    return bool(np.abs(np.diff(colours)).mean() <= _SMOOTH_COLOURS * colours.max())


def _are_labels(pixels: NDArray[np.generic]) -> bool:
    """Tell whether scaling would round 64-bit integers, such as labels, to nearly one value."""
    return pixels.dtype.str[1:] == "i8" and pixels.min() >= -(2**53) and pixels.max() <= 2**53


def _without_data(page: TiffPage, pixels: NDArray[np.generic]) -> NDArray[np.bool_]:
    """Mark the samples that equal the no-data value of a GeoTIFF."""
    try:
        marker = float(page.tags.valueof("GDAL_NODATA", math.nan))
    except ValueError:
        marker = math.nan
    return np.asarray(pixels == (pixels.dtype.type(marker) if pixels.dtype.kind == "f" else marker))
