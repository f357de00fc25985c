"""From stored image samples to one upright grey value per pixel."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .limits import FILL_REMEDY
from .options import Options

ORIENTATION_TAG = 274
NO_DATA = f"its no-data value, or a pixel that it masks, was read as data; {FILL_REMEDY}"
STORED_REMEDY = "pass raw=True for the stored numbers, or raw=False to keep this reading"
# Samples that all stay below this share of their range are counts or labels, not a picture.
_DARK = 1 / 16
_Sample = TypeVar("_Sample", bound=np.generic)


def scale(samples: NDArray[np.generic]) -> NDArray[np.float64]:
    """Map the full range of an integer type to [0, 1]; keep other values as they are."""
    values = samples.astype(np.float64)
    if samples.dtype.kind in "iu":
        limits = np.iinfo(samples.dtype.name)
        values -= float(limits.min)
        values /= float(limits.max - limits.min)
    return values


def scaling_doubts(samples: NDArray[np.generic]) -> list[str]:
    """Return a warning if integers look like measurements, which `scale` would disguise."""
    if samples.dtype.kind not in "iu":
        return []
    limits = np.iinfo(samples.dtype.name)
    if limits.min == 0 and limits.bits <= 16 and not 0 < samples.max() < _DARK * limits.max:
        return []
    return [
        f"its integers were scaled from [{limits.min}, {limits.max}] to [0, 1]; {STORED_REMEDY}"
    ]


def mark_no_data(
    values: NDArray[np.float64], absent: NDArray[np.bool_], options: Options
) -> list[str]:
    """Put NaN where samples are absent, or return a warning if ``options.missing`` is not set."""
    if options.missing is None:
        return [NO_DATA] * bool(absent.any())
    values[absent] = np.nan
    return []


def luminance(values: NDArray[np.float64], *, premultiplied: bool = False) -> NDArray[np.float64]:
    """Reduce grey or RGB channels, with or without alpha, to luminance on a white background."""
    values = np.atleast_3d(values)
    grey = values[..., 0]
    if values.shape[2] >= 3:
        red, green, blue = (values[..., i] for i in range(3))
        # The BT.601 weights, arranged so that equal channels give exactly that value.
        grey = green + 0.299 * (red - green) + 0.114 * (blue - green)
    if values.shape[2] in (2, 4):
        alpha = values[..., -1]
        grey = (grey if premultiplied else grey * alpha) + (1 - alpha)
    return grey


def upright(grey: NDArray[_Sample], orientation: object) -> NDArray[_Sample]:
    """Apply an EXIF orientation; viewers ignore values outside 1 to 8, and so does this."""
    if orientation in (5, 6, 7, 8):
        grey = grey.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        grey = grey[::-1]
    if orientation in (2, 3, 6, 7):
        grey = grey[:, ::-1]
    return grey
