"""Images that hold measurements, labels or volumes."""

import struct
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from nonlocal_ops import read_field

VOLUME = np.arange(210, dtype=np.float32).reshape(5, 6, 7)
LABELS = np.arange(12).reshape(3, 4)
RED = np.outer([1, 0, 0], np.arange(256) * 257).astype(np.uint16)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.mark.parametrize("options", [{}, {"metadata": None}, {"compression": "zlib"}])
def test_a_boolean_mask_is_not_inverted(path, options):
    tifffile.imwrite(path, np.eye(4, dtype=bool), **options)
    assert_array_equal(read_field(path), np.eye(4))
    assert_array_equal(read_field(path, raw=True), np.eye(4))


def test_white_is_zero_from_another_writer_is_kept_with_a_warning(path):
    tifffile.imwrite(path, np.eye(4, dtype=bool), metadata=None, software="scanner")
    with pytest.warns(UserWarning, match="inverted; pass raw=True"):
        assert_array_equal(read_field(path), 1 - np.eye(4))


def test_64_bit_labels_keep_their_values(path):
    tifffile.imwrite(path, LABELS.astype(np.int64))
    assert_array_equal(read_field(path), LABELS)


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i4", "u4", "u8"])
def test_narrower_labels_are_scaled_with_a_warning(path, dtype):
    tifffile.imwrite(path, LABELS.astype(dtype))
    low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    with pytest.warns(UserWarning, match="scaled.*raw=True"):
        assert_allclose(read_field(path), (LABELS - low) / (high - low))
    assert_allclose(read_field(path, raw=False), (LABELS - low) / (high - low))
    assert_array_equal(read_field(path, raw=True), LABELS)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB"])
def test_raw_gives_the_stored_numbers(tmp_path, name, mode):
    image = Image.fromarray(np.uint8(20 * LABELS)).convert(mode)
    image.save(tmp_path / name)
    assert_array_equal(read_field(tmp_path / name, raw=True), np.asarray(image))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"imagej": True},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"truncate": True},
        {"ome": True},
        {"metadata": None, "compression": "zlib"},
        {"bigtiff": True, "byteorder": ">"},
        {"volumetric": True, "tile": (16, 16, 16)},
    ],
)
def test_a_stack_is_a_volume(path, options):
    tifffile.imwrite(path, VOLUME, **options)
    assert_array_equal(read_field(path), VOLUME)
    if "volumetric" not in options:
        assert_array_equal(read_field(path, key=3), VOLUME[3])


@pytest.mark.parametrize("options", [{"metadata": None}, {"imagej": True, "truncate": True}])
def test_a_stack_that_is_cut_short_is_never_a_smaller_one(path, options, caplog):
    tifffile.imwrite(path, VOLUME, **options)
    good = path.read_bytes()
    for size in range(8, len(good) - 40, 29):
        path.write_bytes(good[:size])
        with pytest.raises((ValueError, UserWarning), match=r"damaged|cut short"):
            read_field(path)
    assert not caplog.records


@pytest.mark.parametrize("slices", [3, 4])
def test_a_few_slices_are_not_colours(path, slices):
    tifffile.imwrite(path, VOLUME[:slices], photometric="rgb", planarconfig="separate")
    assert_array_equal(read_field(path), VOLUME[:slices])


@pytest.mark.parametrize(
    ("stored", "planes"), [(np.uint8(VOLUME[:3]), "separate"), (VOLUME[..., :3], "contig")]
)
def test_what_may_be_colours_is_mixed_with_a_warning(path, stored, planes):
    tifffile.imwrite(path, stored, photometric="rgb", planarconfig=planes)
    with pytest.warns(UserWarning, match="mixed as colours; pass raw=True"):
        assert read_field(path).ndim == 2
    assert_array_equal(read_field(path, raw=True), stored)


def test_pages_that_form_no_volume(path):
    tifffile.imwrite(path, np.stack([VOLUME, -VOLUME]), imagej=True)
    with pytest.raises(ValueError, match=r"shape \(2, 5, 6, 7\); pass key="):
        read_field(path)
    assert_array_equal(read_field(path, key=6), -VOLUME[1])
    tifffile.imwrite(path, VOLUME[0])
    tifffile.imwrite(path, VOLUME[0, :2], append=True)
    with pytest.raises(ValueError, match="differ in size or type; pass key="):
        read_field(path)


def test_the_colour_map_of_imagej_is_for_display_only(path):
    stored = np.uint8([[255, 51]])
    tifffile.imwrite(path, stored, imagej=True, colormap=RED)
    assert read_field(path).tolist() == [[1, 0.2]]
    tifffile.imwrite(path, stored, colormap=RED)
    with pytest.warns(UserWarning, match="palette.*raw=True"):
        assert_allclose(read_field(path), [[0.299, 0.2 * 0.299]])


def test_the_no_data_value_of_a_geotiff(path):
    tifffile.imwrite(path, np.float32([[1.5, -9999]]), extratags=[(42113, "s", 0, "-9999", True)])
    with pytest.warns(UserWarning, match="no-data.*missing="):
        assert read_field(path).tolist() == [[1.5, -9999]]
    assert read_field(path, missing=0).tolist() == [[1.5, 0]]


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits"])
def test_codecs_that_tifffile_lacks_keep_every_bit(path, compression):
    stored = np.random.default_rng(0).random((6, 7))
    Image.fromarray(stored.view(np.uint8)).save(path, compression=compression)
    with tifffile.TiffFile(path, mode="r+b") as file:  # The same bytes, now as 64-bit floats.
        tags = file.pages[0].tags
        tags["ImageWidth"].overwrite(7)
        tags["BitsPerSample"].overwrite(64)
        file.filehandle.seek(tags["PlanarConfiguration"].offset)
        file.filehandle.write(struct.pack("<HHII", 339, 3, 1, 3))
    assert_array_equal(read_field(path), stored)


def test_jpeg_within_tiff(path):
    Image.fromarray(np.uint8(VOLUME[4])).convert("RGB").save(path, compression="jpeg", quality=100)
    assert_allclose(read_field(path), VOLUME[4] / 255, atol=0.01)


def test_reads_in_threads_never_touch_the_warning_filters(path, monkeypatch):
    tifffile.imwrite(path, VOLUME)
    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        for name in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, name, None)
        fields = list(pool.map(read_field, [path] * 16))
    assert_array_equal(fields, [VOLUME] * 16)
    assert warnings.filters == before


def test_a_boolean_volume_in_tiles(path):
    tifffile.imwrite(path, mask := VOLUME % 3 == 0, volumetric=True, tile=(16, 16, 16))
    assert_array_equal(read_field(path), mask)
