"""Scales and marks of missing data in TIFF files, as GDAL writes them."""

import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from nonlocal_ops import read_field

HEIGHTS = np.arange(4200, 4212, dtype=np.uint16).reshape(3, 4)
KEPT = np.arange(12).reshape(3, 4) % 5 != 1
PLACED = (34735, "H", 4, (1, 1, 0, 0), False)

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def write(path, stored, *tags, **options):
    options = {"photometric": "minisblack", "metadata": None, "software": False} | options
    tifffile.imwrite(path, stored, extratags=tags, **options)


def retag(path, **values):
    with tifffile.TiffFile(path, mode="r+b") as file:
        for name, value in values.items():
            file.pages[0].tags[name].overwrite(value)


def no_data(value):
    return (42113, "s", 0, str(value), False)


def metadata(*items):
    body = "".join(f'<Item name="N" sample="{i}" role="{role}">{x}</Item>' for i, role, x in items)
    return (42112, "s", 0, f"<GDALMetadata>{body}</GDALMetadata>", False)


def assert_gaps(path, stored, kept, **options):
    with pytest.warns(UserWarning, match="no-data.*missing="):
        assert_array_equal(read_field(path, **options), stored)
    assert_array_equal(read_field(path, missing=-1, **options), np.where(kept, 1.0 * stored, -1))


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4"])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_a_geotiff_holds_measurements(path, dtype, photometric):
    write(path, stored := HEIGHTS.astype(dtype), PLACED, photometric=photometric)
    assert_array_equal(read_field(path), stored)
    assert 0 <= read_field(path, raw=False).min() < read_field(path, raw=False).max() <= 1


def test_classes_are_numbers_and_a_photograph_is_brightness(path):
    colours = np.outer([1, 0, 2], np.arange(256) * 100).astype("u2")
    write(path, np.uint8([[3, 7]]), PLACED, photometric="palette", colormap=colours)
    assert read_field(path).tolist() == [[3, 7]]
    write(path, np.full((1, 2, 3), 51, "u1"), PLACED, photometric="rgb")
    assert read_field(path).tolist() == [[0.2, 0.2]]


def test_scale_and_offset(path):
    write(path, HEIGHTS, metadata((0, "scale", 0.25), (0, "offset", -50)), no_data(4200))
    assert read_field(path, missing=0)[0].tolist() == [0, 1000.25, 1000.5, 1000.75]
    assert read_field(path, missing=0, raw=True)[0].tolist() == [0, 4201, 4202, 4203]
    write(path, np.stack([HEIGHTS] * 2), metadata((1, "scale", 2)), planarconfig="separate")
    assert_array_equal(read_field(path), [HEIGHTS, 2 * HEIGHTS])


@pytest.mark.parametrize(("key", "expected"), [(4096, HEIGHTS / 2 + 7), (2048, HEIGHTS)])
def test_the_vertical_scale_counts_with_a_vertical_coordinate_system(path, key, expected):
    keys = (34735, "H", 8, (1, 1, 0, 1, key, 0, 1, 5773), False)
    steps, tie = (33550, "d", 3, (1, 1, 0.5), False), (33922, "d", 6, (0, 0, 0, 0, 0, 7), False)
    write(path, HEIGHTS, keys, steps, tie)
    assert_array_equal(read_field(path), expected)


@pytest.mark.parametrize("bits", [1, 2, 4, 5, 10, 12, 15])
def test_samples_of_a_few_bits(path, bits):
    stored = np.random.default_rng(bits).integers(0, 2**bits, (4, 7))
    rows = ["".join(f"{n:0{bits}b}" for n in row) + "0" * (-7 * bits % 8) for row in stored]
    octets = np.uint8([list(int(row, 2).to_bytes(len(row) // 8, "big")) for row in rows])
    write(path, octets, no_data(stored[1, 1]))
    retag(path, ImageWidth=7, BitsPerSample=bits)
    assert_gaps(path, stored, stored != stored[1, 1])
    assert_allclose(
        read_field(path, raw=False, missing=stored[1, 1] / (2**bits - 1)), stored / (2**bits - 1)
    )


def test_no_data_in_a_coded_picture(path):
    stored = np.kron(np.uint8([[0, 200]]), np.ones((8, 8), "u1"))
    Image.fromarray(stored).save(path, compression="jpeg", quality=100, tiffinfo={42113: "0"})
    assert_gaps(path, stored, stored > 0)


@pytest.mark.parametrize("layout", ["one band", "contig", "separate"])
def test_a_mask_page(path, layout):
    axis = {"contig": -1, "separate": 0}.get(layout)
    stored, kept = (x if axis is None else np.stack([x] * 3, axis) for x in (HEIGHTS, KEPT))
    bands = {} if axis is None else {"planarconfig": layout, "extrasamples": [0, 0]}
    write(path, stored, PLACED, **bands)
    write(path, KEPT, photometric="mask", subfiletype=4, compression="zlib", append=True)
    assert_gaps(path, stored, kept)


def test_an_alpha_band_is_a_mask(path):
    write(path, np.dstack([HEIGHTS, np.uint16(65535 * KEPT)]), PLACED, extrasamples=[2])
    assert_gaps(path, HEIGHTS, KEPT)


@pytest.mark.parametrize("marker", [None, -9999, float(np.finfo("f4").min)])
@pytest.mark.parametrize("compression", ["tiff_lzw", "tiff_adobe_deflate", "raw"])
@pytest.mark.parametrize("rows", [1, 3])
def test_a_block_that_is_left_out_has_no_data(path, compression, marker, rows):
    tags = {278: rows} | ({42113: str(marker)} if marker else {})
    picture = Image.fromarray(np.float32(HEIGHTS))
    picture.save(path, compression=compression, tiffinfo=tags, strip_size=16 * rows)
    with tifffile.TiffFile(path) as file:
        page = file.pages[0]
        offsets, counts, rows = page.dataoffsets, page.databytecounts, page.rowsperstrip
    retag(path, StripOffsets=(0, *offsets[1:]), StripByteCounts=(0, *counts[1:]))
    expected = [[-1 if marker else 0] * 4] * rows + HEIGHTS[rows:].tolist()
    assert_array_equal(read_field(path, missing=-1), expected)


@pytest.mark.parametrize(
    ("code", "name"), [(34887, "LERC"), (34712, "JPEG2000"), (50002, "JPEGXL")]
)
def test_a_codec_that_is_lacking_is_named(path, code, name):
    write(path, HEIGHTS)
    retag(path, Compression=code)
    with pytest.raises(ValueError, match=f"tif: is compressed with {name}, .*imagecodecs"):
        read_field(path)


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_side_files_that_change_the_meaning_are_reported(tmp_path, name):
    Image.fromarray(np.uint8([[51, 255]])).save(path := tmp_path / name)
    (notes := tmp_path / f"{name}.aux.xml").write_text("<PAMDataset><Histograms/></PAMDataset>")
    assert read_field(path).tolist() == [[0.2, 1]]
    notes.write_text("<PAMDataset><PAMRasterBand><Scale>2</Scale></PAMRasterBand></PAMDataset>")
    with pytest.warns(UserWarning, match="aux.xml' were not read.*gdal_translate"):
        read_field(path)
    notes.rename(tmp_path / f"{name}.msk")
    with pytest.warns(UserWarning, match="msk' were not read"):
        read_field(path)


def test_a_calibration_of_imagej_is_reported(path):
    tifffile.imwrite(path, HEIGHTS, imagej=True, metadata={"cf": 0, "c0": -32768, "c1": 1})
    with pytest.warns(UserWarning, match="calibration"):
        read_field(path)
    assert_array_equal(read_field(path, raw=True), HEIGHTS)


def test_the_scale_of_colour_bands_is_reported(path):
    write(path, np.uint8([[[51] * 3, [255] * 3]]), metadata((1, "scale", 2)), photometric="rgb")
    with pytest.warns(UserWarning, match="scale of its bands was not applied; pass raw=True"):
        assert read_field(path).tolist() == [[0.2, 1]]
    assert read_field(path, raw=True).tolist() == [[[51] * 3, [255] * 3]]


def test_the_transparent_grey_of_a_png_is_no_data(tmp_path):
    stored = np.where(KEPT, HEIGHTS, 9).astype("u2")
    Image.fromarray(stored).save(path := tmp_path / "a.png")
    # Older releases of Pillow cannot write this chunk at 16 bits. It follows the header.
    chunk, data = b"tRNS" + (9).to_bytes(2), path.read_bytes()
    path.write_bytes(
        data[:33] + (2).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) + data[33:]
    )
    assert_gaps(path, stored, KEPT, raw=True)


def test_a_scale_beside_an_esri_grid_is_reported_unless_it_is_one(tmp_path):
    header = "ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
    (path := tmp_path / "a.asc").write_text(header + "3 4\n")
    (notes := tmp_path / "a.asc.aux.xml").write_text("<Offset>0</Offset><Scale>1</Scale>")
    assert read_field(path).ravel().tolist() == [3, 4]
    notes.write_text("<Offset>0</Offset><Scale>10</Scale>")
    with pytest.warns(UserWarning, match="aux.xml' were not read"):
        read_field(path)
