"""gzip, NetCDF, HDF5, MATLAB 7.3 and Excel."""

import bz2
import gzip
import io
import itertools
import re
import subprocess
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy.io import netcdf_file

from nonlocal_ops import read_field
from nonlocal_ops.io import text

VOLUME = np.arange(24.0).reshape(2, 3, 4)
TABLE = [[0.5, -1.25, 3], [1.2, 17, 1 / 3]]


def test_gzip(read, monkeypatch):
    packed = gzip.compress(b"0.5,1\n") + gzip.compress(b"2,3\n")
    for name in ("a.csv.gz", "a.GZ", "a.csv"):
        assert read(packed, name) == [[0.5, 1], [2, 3]]
    assert read("0.5,1\n" * 2**18, "unpacked.csv.gz") == [[0.5, 1]] * 2**18
    for name, save in [("a.npy.gz", np.save), ("a.tif.gz", tifffile.imwrite)]:
        save(stream := io.BytesIO(), VOLUME[0])
        assert read(gzip.compress(stream.getvalue()), name) == VOLUME[0].tolist()
    for size in range(2, 25):
        with pytest.raises(ValueError, match=r"damaged|cut short"):
            read(packed[:size], "a.csv.gz")
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 7)
    with pytest.raises(ValueError, match="limit of 7 bytes"):
        read(packed, "a.csv.gz")


def test_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=512) as file:
        file["run/u"], file["note"], file["step"], file["x"] = VOLUME, "text", 0.1, [0.0, 1.0]
        file["x"].make_scale()
    assert_array_equal(read_field(path), VOLUME)
    assert read_field(path, key="/x").tolist() == [0, 1]
    with h5py.File(path, "a") as file:
        file.create_dataset("huge", (2**15, 2**15), "f8", chunks=True)
    with pytest.raises(ValueError, match="key= with one of 'huge', 'run/u'"):
        read_field(path)
    with pytest.raises(ValueError, match="above the limit"):
        read_field(path, key="huge")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        read_field(path)


def write_netcdf4(path, stored, attributes):
    with h5py.File(path, "w") as file:
        file["u"], file["x"] = stored, np.arange(stored.shape[-1])
        file["x"].make_scale()
        file["u"].dims[stored.ndim - 1].attach_scale(file["x"])
        file["u"].attrs.update(attributes)


def write_classic(path, stored, attributes):
    with netcdf_file(path, "w") as file:
        axes = "tzyx"[-stored.ndim :]
        for axis, size in zip(axes, stored.shape, strict=True):
            file.createDimension(axis, size)
            file.createVariable(axis, "d", (axis,))[:] = np.arange(size)
        variable = file.createVariable("u", stored.dtype, tuple(axes))
        variable[:] = stored
        for name, value in attributes.items():
            setattr(variable, name, value)


@pytest.mark.parametrize("write", [write_netcdf4, write_classic])
@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (
            np.int16([2, -99, 4]),
            {"_FillValue": np.int16(-99), "scale_factor": 0.5, "add_offset": 10.0},
            [11, 0, 12],
        ),
        (np.float32([2, 1e20, 4]), {"missing_value": np.float64(1e20)}, [2, 0, 4]),
        (np.float32([2, 9.969209968386869e36, 4]), {}, [2, 0, 4]),
        (np.float64([2, np.nan, 4]), {"_FillValue": np.nan}, [2, 0, 4]),
        (np.int8([2, -1, -2]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [2, 0, 254]),
        (np.float64([2, 7, 4]), {"valid_range": np.float64([0, 5])}, [2, 0, 4]),
        (np.int8([2, 7, -2]), {"valid_range": np.int16([0, 255]), "missing_value": 7}, [2, 0, 254]),
        (np.int8([2, -101, -2]), {"valid_range": np.int16([-100, 255])}, [2, 0, -2]),
        (np.int16([2, 0, 4]), {"valid_range": [0.4, 4.6]}, [2, 0, 4]),
        (np.int16([2, -5, 4]), {"valid_range": np.int32([0, 40000])}, [2, 0, 4]),
        (np.float64([2, 7, 4]), {"missing_value": "none", "valid_max": "5"}, [2, 0, 4]),
        *(  # A range of floats is in unpacked units, unless it makes sense only in packed ones.
            (np.int16(stored), {"scale_factor": scale, "add_offset": offset} | limits, expected)
            for stored, scale, offset, limits, expected in [
                ([-400, 9, -200], 0.5, 400.0, {"valid_range": [200.0, 300.0]}, [200, 0, 300]),
                ([400, 9, 200], -0.5, 400.0, {"valid_range": [200.0, 300.0]}, [200, 0, 300]),
                ([0, 500, 400], 0.25, 0.0, {"valid_max": 100.0}, [0, 0, 100]),
                ([-8, -4000, -16], 0.125, 300.0, {"valid_range": [0.0, 1e6]}, [299, 0, 298]),
                ([64, 30000, 128], 1 / 64, 0.0, {"valid_range": [0.0, 1e4]}, [1, 0, 2]),
            ]
        ),
    ],
)
def test_netcdf_gaps_and_packing(tmp_path, write, stored, attributes, expected):
    write(path := tmp_path / "a.nc", stored, attributes)
    with pytest.raises(ValueError, match=r"index \[1\] .*pass missing="):
        read_field(path)
    assert read_field(path, missing=0).tolist() == expected


@pytest.mark.parametrize("write", [write_netcdf4, write_classic])
def test_what_may_be_data_or_a_gap_in_netcdf_draws_a_warning(tmp_path, write):
    write(path := tmp_path / "a.nc", np.int16([2, -32767, -2]), {"_Unsigned": "true"})
    with pytest.warns(UserWarning, match="fill value 32769 was read as data; pass missing="):
        assert read_field(path).tolist() == [2, 32769, 65534]
    assert read_field(path, missing=0).tolist() == [2, 0, 65534]
    write(path, np.int16([2, 150, 4]), {"scale_factor": 0.5, "valid_max": 100.0})
    with pytest.warns(UserWarning, match="unpacked units, although 1 more"):
        assert read_field(path).tolist() == [1, 75, 2]


@pytest.mark.parametrize("scale", ["none", [1.0, 2.0]])
def test_a_scale_that_is_no_number_is_named(tmp_path, scale):
    write_netcdf4(path := tmp_path / "a.nc", np.int16([1, 2]), {"scale_factor": scale})
    with pytest.raises(ValueError, match=r"its scale_factor is .*, not one number"):
        read_field(path)


@pytest.mark.parametrize("write", [write_netcdf4, write_classic])
def test_netcdf_volume_at_a_single_time(tmp_path, write):
    write(path := tmp_path / "a.nc", VOLUME[None], {})
    assert_array_equal(read_field(path), VOLUME)


@pytest.mark.parametrize(("dtype", "fill"), [("i8", 2 - 2**63), ("u8", 2**64 - 2)])
def test_the_default_fill_of_long_integers(tmp_path, dtype, fill):
    write_netcdf4(path := tmp_path / "a.nc", np.array([5, fill, fill + 1], dtype), {})
    assert read_field(path, missing=0).tolist() == [5, 0, float(fill + 1)]


def test_a_damaged_netcdf_header_allocates_nothing(tmp_path):
    write_classic(path := tmp_path / "a.nc", VOLUME[0], {"units": "m"})
    good, refused = path.read_bytes(), 0
    tracemalloc.start()
    for position in range(4, len(good) - VOLUME[0].nbytes, 4):
        path.write_bytes(good[:position] + b"\x08" + good[position + 1 :])
        try:
            read_field(path)
        except ValueError:
            refused += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > 20
    assert peak < 1e7


def test_the_fill_value_of_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("gaps", (3,), "i2", fillvalue=-7)[1:] = [0, 2]
        file.create_dataset("zeros", (3,), "f8", fillvalue=0)[1:] = [0, 2]
    with pytest.warns(UserWarning, match="fill value -7 was read as data; pass missing="):
        assert read_field(path, key="gaps").tolist() == [-7, 0, 2]
    assert read_field(path, key="gaps", missing=9).tolist() == [9, 0, 2]
    assert read_field(path, key="zeros", missing=9).tolist() == [0, 0, 2]


def test_links(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["a/u"] = VOLUME
        file["b/hard"], file["a/near"] = file["a/u"], h5py.SoftLink("u")
        file["group"], file["b/soft"] = h5py.SoftLink("/a"), h5py.SoftLink("/group/near")
        file["far"], file["to_far"] = h5py.ExternalLink("b.h5", "/a"), h5py.SoftLink("/far/u")
        file["broken"] = h5py.SoftLink("/nothing")
    for key in (None, "b/hard", "/b/soft", "group/u", "a/./near"):
        assert_array_equal(read_field(path, key=key), VOLUME)
    for key in ("far/u", "to_far"):
        with pytest.raises(ValueError, match=r"'far' links to '/a' in 'b\.h5'; read that file"):
            read_field(path, key=key)
    for key in ("broken", "broken/u", "a", "a/u/v", ""):
        with pytest.raises(ValueError, match=r"no numeric array .* one of 'a/u'$"):
            read_field(path, key=key)
    with h5py.File(path, "w") as file:
        file["far"] = h5py.ExternalLink("b.h5", "/a")
    with pytest.raises(ValueError, match="'far' links to"):
        read_field(path)


@pytest.mark.parametrize("rows", [2, h5py.h5s.UNLIMITED])
def test_virtual_datasets(tmp_path, rows):
    sources = {
        "here": (".", "u"),
        "named": (str(tmp_path / "a.h5"), "u"),
        "nested": (".", "here"),
        "far": ("b.h5", "far"),
        "lost": (".", "x"),
        "loop": (".", "loop"),
    }
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", data=VOLUME, maxshape=(None, 3, 4))
        for name, place in sources.items():
            layout = h5py.VirtualLayout(VOLUME.shape, "f8", (None, 3, 4))
            layout[:rows] = h5py.VirtualSource(*place, VOLUME.shape, maxshape=(None, 3, 4))[:rows]
            file.create_virtual_dataset(name, layout)
    for key in ("u", "here", "named", "nested"):
        assert_array_equal(read_field(path, key=key), VOLUME)
    for key in ("far", "lost", "loop"):
        with pytest.raises(ValueError, match=f"'/{key}' is a virtual dataset.*read that source"):
            read_field(path, key=key)


def test_what_a_sound_hdf5_file_needs_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        coded = file.create_dataset("u", (4,), "f8", compression=307, allow_unknown_filter=True)
        coded.id.write_direct_chunk((0,), bz2.compress(np.ones(4).tobytes()))
        file.create_dataset("v", (4,), "f8", external=[("values.bin", 0, 32)])
    with pytest.raises(ValueError, match=r"filter bzip2, .*pip install hdf5plugin"):
        read_field(path, key="u")
    with pytest.raises(ValueError, match=r"keeps its values in 'values\.bin'"):
        read_field(path, key="v")
    monkeypatch.chdir(tmp_path)
    np.ones(4).tofile("values.bin")
    assert read_field(path, key="v").tolist() == [1] * 4


def test_axes_of_length_one_make_room_in_any_array_file(tmp_path):
    np.save(tmp_path / "a.npy", VOLUME[None, :, None])
    assert_array_equal(read_field(tmp_path / "a.npy"), VOLUME)


def test_matlab_hdf5(tmp_path):
    variables = {"u": (VOLUME, "double"), "row": (np.uint8([[1, 0]]), "logical")}
    variables["note"] = (np.uint16([[104, 105]]), "char")
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        for name, (values, kind) in variables.items():
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_array_equal(read_field(path, key="u"), VOLUME)
    assert read_field(path, key="row").tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"one of 'row', 'u'$"):
        read_field(path)


def write_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "rows",
    [
        TABLE,
        [["Survey"], [], [None, "a", "b\nc", "d"], *([None, *row] for row in TABLE)],
        [[None, 0, 1, 2], *([i, *row] for i, row in enumerate(TABLE))],
        [["0.5", "-1.25", 3], TABLE[1]],
    ],
)
def test_workbook(tmp_path, rows):
    path = write_workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows)
    assert read_field(path).tolist() == TABLE


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 2], [], [3, "#DIV/0!"]], "row 3, column 2: '#DIV/0!'"),
        ([[1, 2], [3, None], [5, 6]], "row 2, column 2 is empty"),
        ([["a", "b", "c"], [1, 2], [3, 4]], "row 2, column 3 is empty"),
        ([[1, "=A1"], [3, "=A2"]], "row 1, column 2 has a formula but not its result"),
    ],
)
def test_faults_of_a_workbook(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        read_field(write_workbook(tmp_path / "a.xlsx", data=rows))


def test_sheets_and_the_results_of_formulas(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", one=TABLE, two=[[5, 2], [3, "=A2*3"]])
    with pytest.raises(ValueError, match="2 sheets; pass key= with one of 'one', 'two'"):
        read_field(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>9</v>", old.read(name)))
    assert read_field(tmp_path / "b.xlsx", key="two").tolist() == [[5, 2], [3, 9]]


@pytest.mark.filterwarnings("error")
def test_a_zero_that_stands_in_for_a_result(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", data=[[5, 2], [3, "=A2-3"]])

    def saved_with(flag):
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
            for name in old.namelist():
                content = re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name))
                new.writestr(name, content.replace(b'fullCalcOnLoad="1"', flag))
        return read_field(tmp_path / "b.xlsx").tolist()

    with pytest.warns(UserWarning, match="0 in cell B2 .*recalculate"):
        saved_with(b'fullCalcOnLoad="true"')
    assert saved_with(b"") == [[5, 2], [3, 0]]


def test_only_cells_with_values_count_towards_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_VALUES", 10_000)
    book = openpyxl.load_workbook(write_workbook(path := tmp_path / "a.xlsx", data=TABLE))
    for sheet, cell in itertools.product(book, ("XFD1", "Z9000")):
        sheet[cell].number_format = "0.00"
    book.save(path)
    assert read_field(path).tolist() == TABLE
    book["data"]["Z9000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="above the limit"):
        read_field(path)


@pytest.mark.parametrize(
    ("name", "start", "package"), [("a.nc", b"\x89HDF", "h5py"), ("a.xlsx", b"PK\3\4", "openpyxl")]
)
def test_an_absent_extra_is_named(read, monkeypatch, name, start, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf'{package}.*pip install "\.\[files\]"'):
        read(start, name)


def test_importing_the_package_loads_no_reader():
    script = "import sys, nonlocal_ops; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert not loaded & {"PIL", "tifffile", "h5py", "openpyxl", "matplotlib", "tqdm"}
