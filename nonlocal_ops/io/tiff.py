"""TIFF files: which pages form the field, and what their numbers mean."""

import contextlib
import contextvars
import logging
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, TiffPage

from .gdal import calibration, is_geotiff, no_data
from .limits import ReadError, check_size, decoding
from .options import Options, Reading
from .pixels import (
    NO_DATA,
    ORIENTATION_TAG,
    STORED_REMEDY,
    luminance,
    mark_no_data,
    scale,
    scaling_doubts,
    upright,
)
from .tiff_samples import (
    BLACK_IS_ZERO,
    PALETTE,
    RGB,
    WHITE_IS_ZERO,
    is_plain,
    naming_codec,
    open_picture,
    read_samples,
)

_MAX_PAGES = 10_000  # A damaged file can chain pages without end.
_THUMBNAIL, _MASK = 0b001, 0b100
_UNSPECIFIED, _PREMULTIPLIED, _ALPHA = 0, 1, 2  # the meanings of an extra channel
# Neighbouring entries of a colour map for display differ by less than this share of the range.
# Those of a photograph's palette are in no order.
_SMOOTH_COLOURS = 1 / 16
_INVERTED = f"declares that zero is white, and was inverted; {STORED_REMEDY}"
_CALIBRATED = (
    "its calibration from ImageJ was not applied; convert it to 32 bits in ImageJ, or "
    + STORED_REMEDY
)
_SCALED = "is in RGB colours, so the scale of its bands was not applied; " + STORED_REMEDY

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
        (pages, masks), doubts = _pages(file, stream), []
        count = len(pages) if len(pages) > 1 else _slices_behind(file, pages[0])
        if options.key is None:
            doubts += _check_volume(file, pages, count)
        if options.raw is None and "cf" in (file.imagej_metadata or {}):
            doubts.append(_CALIBRATED)
        if options.raw is None and not _holds_measurements(pages[0], options):
            factor, offset = calibration(pages[0])
            doubts += [_SCALED] * bool((factor != 1).any() or offset.any())
        chosen = range(count) if options.key is None else [_page_number(options.key, count)]
        check_size((len(chosen), *pages[min(chosen[0], len(pages) - 1)].shape))
        if count > len(pages):
            stack = _stack(pages[0], stream, chosen)
            slices = [_interpret(pages[0], samples, options) for samples in stack]
        else:
            slices = [_read_masked(pages[i], masks.get(i), stream, options) for i in chosen]
    if len(slices) == 1:
        return Reading(slices[0].values, doubts + slices[0].doubts)
    # A dark slice of a bright volume is no reason to warn.
    brightest = max(slices, key=lambda part: float(np.abs(part.values).max()))
    doubts += [doubt for doubt in brightest.doubts if doubt != NO_DATA]
    doubts += [NO_DATA] * any(NO_DATA in part.doubts for part in slices)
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


def _pages(file: TiffFile, stream: IO[bytes]) -> tuple[list[TiffPage], dict[int, TiffPage]]:
    """Return the pages that are not thumbnails or masks, and the masks by their pages' numbers."""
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
    # tifffile only logs this damage.
    if any("invalid value offset" in complaint for complaint in _complaints.get() or ()):
        raise ValueError("it is cut short")
    kept, masks = [], {}
    for page in pages.values():
        if not page.subfiletype & (_THUMBNAIL | _MASK):
            kept.append(page)
        elif page.subfiletype == _MASK and kept and page.shape == kept[-1].shaped[2:4]:
            masks[len(kept) - 1] = page
    return kept or list(pages.values()), masks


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
    as_stored = options.raw or _holds_measurements(page, options)
    as_array = photometric in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB) or _is_display_map(page)
    if is_plain(page) and (as_array or as_stored):
        return _interpret(page, read_samples(page, stream), options)
    if np.max(bits) > 16:
        raise ReadError(f"holds {bits}-bit pixels of a rare kind; save it as grey 32-bit floats")
    image = open_picture(page, stream)
    if (np.max(bits) > 8 and image.mode != "I;16") or image.mode == "LAB":
        raise ReadError(f"holds {bits}-bit {image.mode} pixels; save it as grey or RGB")
    if image.mode in ("1", "L", "I;16") or (as_stored and image.mode == "P"):
        levels = np.asarray(image.convert("L") if image.mode == "1" else image)
        if image.mode in ("1", "L"):
            # Pillow has stretched the numbers to a byte, and inverted them if white is zero.
            levels = (~levels if photometric == WHITE_IS_ZERO else levels) // (255 // (2**bits - 1))
        return _interpret(page, levels[None, None, :, :, None], options, is_upright=True)
    if options.raw:
        return Reading(np.asarray(image))
    reading = Reading(luminance(scale(np.asarray(image.convert("RGBA")))))
    if options.raw is None and photometric == PALETTE and np.ptp(_palette(page), axis=0).any():
        reading.doubts.append(
            f"was read as the brightness of its palette's colours; {STORED_REMEDY}"
        )
    return reading


def _read_masked(
    page: TiffPage, mask: TiffPage | None, stream: IO[bytes], options: Options
) -> Reading:
    """Read a page, whose pixels are missing where its mask is zero."""
    with naming_codec(page):
        reading = _read_page(page, stream, options)
    if mask is not None and reading.values.dtype.kind != "c":
        orientation = None if ORIENTATION_TAG in mask.tags else page.tags.valueof(ORIENTATION_TAG)
        absent = upright(_read_page(mask, stream, Options(raw=True)).values == 0, orientation)
        values = reading.values = reading.values.astype(np.float64)
        is_planar = values.ndim > 2 and page.shaped[0] > 1 and is_plain(page)
        reading.doubts += mark_no_data(
            np.moveaxis(values, 0, -1) if is_planar else values, absent, options
        )
    return reading


def _interpret(
    page: TiffPage, samples: NDArray[np.generic], options: Options, *, is_upright: bool = False
) -> Reading:
    """Turn the stored numbers of a page into a field."""
    if samples.dtype.kind == "c":
        return Reading(samples.reshape(page.shape))
    pixels = np.moveaxis(samples, 0, -1).reshape(*samples.shape[1:4], -1)
    channels, bits, doubts = pixels.shape[-1], page.bitspersample, []
    colours = 3 if _photometric(page) == RGB else 1
    extra = page.extrasamples[0] if page.extrasamples else _ALPHA
    is_picture = channels == colours or (channels == colours + 1 and extra != _UNSPECIFIED)
    if options.raw is None and channels > 1 and is_picture and _may_be_volume(page):
        # tifffile labels three or four slices as colours unless it is told otherwise.
        is_picture = page.planarconfig == 1 or samples.dtype.str[1:] in ("u1", "u2")
        doubts += [f"its {channels} channels were mixed as colours; {STORED_REMEDY}"] * is_picture

    values = pixels.astype(np.float64)
    if _holds_measurements(page, options):
        factor, offset = calibration(page)
        values *= factor
        values += offset
        if is_picture and channels == 2:  # GDAL takes a transparent pixel for a missing one.
            doubts += mark_no_data(values, pixels[..., 1] == 0, options)
            values, pixels = values[..., :1], pixels[..., :1]
    elif options.raw or (options.raw is None and _are_labels(page, pixels)):
        is_picture = False
    else:
        values = values / (2**bits - 1) if bits % 8 else scale(pixels)
        doubts += scaling_doubts(pixels) if options.raw is None and bits % 8 == 0 else []
        if _photometric(page) == WHITE_IS_ZERO and samples.dtype.kind != "f":
            values[..., 0] = 1 - values[..., 0]
            doubts += [_INVERTED] * (options.raw is None)
    if (marker := no_data(page)) is not None:
        absent = pixels == (np.array(marker, pixels.dtype) if pixels.dtype.kind == "f" else marker)
        doubts += mark_no_data(values, absent, options)

    orientation = None if is_upright else page.tags.valueof(ORIENTATION_TAG)
    if is_picture or channels == 1:
        planes = [luminance(plane, premultiplied=extra == _PREMULTIPLIED) for plane in values]
    else:
        planes = list(values)
    planes = [upright(plane, orientation) for plane in planes]
    field = planes[0] if len(planes) == 1 else np.stack(planes)
    is_planar = not is_picture and len(samples) > 1
    return Reading(np.moveaxis(field, -1, 0) if is_planar else field, doubts)


def _holds_measurements(page: TiffPage, options: Options) -> bool:
    """Tell whether a page is a GeoTIFF, other than a photograph in colour."""
    if options.raw is not None or not is_geotiff(page):
        return False
    return _photometric(page) in (WHITE_IS_ZERO, BLACK_IS_ZERO, PALETTE)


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


def _are_labels(page: TiffPage, pixels: NDArray[np.generic]) -> bool:
    """Tell whether pixels are a Boolean array, or 64-bit integers that scaling would round."""
    if page.bitspersample == 1:
        return _from_tifffile(page)
    return pixels.dtype.str[1:] == "i8" and pixels.min() >= -(2**53) and pixels.max() <= 2**53
