"""How GDAL, which writes most GeoTIFF files, records a scale and marks missing data."""

import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from tifffile import TiffPage

_TAGS = (33922, 34264, 34735, 42112, 42113)  # three of GeoTIFF, and GDAL's metadata and no-data
_VERTICAL_SYSTEM = 4096  # the key of a GeoTIFF that says what heights are measured from
_ITEM = re.compile(r"""<Item [^<>]*role=["'](?:scale|offset)["'][^<>]*>[^<>]+</Item>""")
_IN_SIDE_FILE = re.compile(rb"<Scale>(?!1<)|<Offset>(?!0<)|<NoDataValue\b")


def is_geotiff(page: "TiffPage") -> bool:
    """Tell whether a page has a place on a map, or a tag of GDAL."""
    return any(code in page.tags for code in _TAGS)


def no_data(page: "TiffPage") -> float | None:
    """Return the number that stands for a missing sample, if there is one."""
    try:
        return float(page.tags.valueof("GDAL_NODATA", "").replace(",", "."))
    except ValueError:
        return None


def calibration(page: "TiffPage") -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the scale and offset of each channel, whose values are ``scale * stored + offset``."""
    scale, offset = np.ones(page.samplesperpixel), np.zeros(page.samplesperpixel)
    steps = page.tags.valueof("ModelPixelScaleTag", ())[2:3]
    tie = page.tags.valueof("ModelTiepointTag", (0,) * 6)
    if any(steps) and _VERTICAL_SYSTEM in page.tags.valueof("GeoKeyDirectoryTag", ())[4::4]:
        scale[0], offset[0] = steps[0], tie[5] - tie[2] * steps[0]
    for text in _ITEM.findall(page.tags.valueof("GDAL_METADATA", "")):
        item = ElementTree.fromstring(text)
        (scale if item.get("role") == "scale" else offset)[int(item.get("sample", 0))] = item.text
    return scale, offset


def side_file_doubts(raster: Path) -> list[str]:
    """Return a warning for each file beside a raster in which GDAL keeps a mask or a scale."""
    mask, notes = Path(f"{raster}.msk"), Path(f"{raster}.aux.xml")
    found = [mask] * os.path.isfile(mask)
    with contextlib.suppress(OSError):
        found += [notes] * bool(_IN_SIDE_FILE.search(notes.read_bytes()))
    return [
        f"the scale or the marks of missing data in {file.name!r} were not read; copy both files "
        "into one GeoTIFF with gdal_translate --config GDAL_TIFF_INTERNAL_MASK YES"
        for file in found
    ]
