"""Tables that span many blocks, and properties of the reader."""

import gzip
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from nonlocal_ops import read_field
from nonlocal_ops.io import body, tables, text

TABLES = arrays(
    float,
    array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=40).filter(lambda s: s[1] < 9),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)
MARKS = st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."])
BLOCKS = st.sampled_from([7, 64, 500, 2**16])
AS_TABLE = {"layout": "table", "row_labels": False}


def spell(values, decimal=".", quote=""):
    return [[f"{quote}{x:.17e}{quote}".replace(".", decimal) for x in row] for row in values]


def read_in_blocks(folder, data, size, **options):
    path = folder.getbasetemp() / "property.csv"
    path.write_bytes(data)
    with (
        mock.patch.object(text, "BLOCK_BYTES", size),
        mock.patch.object(tables, "_WORTH_READING_WHOLE", size),
    ):
        return read_field(path, **options)


@given(
    values=TABLES,
    marks=MARKS,
    quote=st.sampled_from(["", '"']),
    top=st.sampled_from(["", "# note\n", "A title, with; marks\n\n", "Höhe\n" * 50, "a\fb\n"]),
    comments=st.sets(st.integers(0, 39), max_size=2),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress]),
    size=BLOCKS,
)
def test_every_form_reads_back_exactly(
    tmp_path_factory, values, marks, quote, top, comments, end, encoding, pack, size
):
    rows = enumerate(spell(values, marks[1], quote))
    content = top + "".join("% a\n\n" * (i in comments) + marks[0].join(r) + "\n" for i, r in rows)
    data = pack(content.replace("\n", end).encode(encoding))
    assert_array_equal(read_in_blocks(tmp_path_factory, data, size, **AS_TABLE), values)


@given(
    values=TABLES,
    marks=MARKS,
    spoilt=st.sampled_from(["********", "########", "#N/A", "nan", "1e999", "1_0", "1.#INF"]),
    size=BLOCKS,
    data=st.data(),
)
def test_a_spoilt_cell_is_refused_with_its_row(tmp_path_factory, values, marks, spoilt, size, data):
    rows = spell(values, marks[1])
    i, j = (data.draw(st.integers(0, n - 1)) for n in values.shape)
    rows[i][j] = spoilt
    content = "".join(marks[0].join(row) + "\n" for row in rows).encode()
    with pytest.raises(ValueError, match=rf"row {i + 1}\b"):
        read_in_blocks(tmp_path_factory, content, size, delimiter=marks[0], **AS_TABLE)


@pytest.mark.parametrize("delimiter", ["|", ":", "&"])
@pytest.mark.parametrize("row", [0, 1, 2])
def test_an_overflowed_first_cell_is_no_comment_with_any_delimiter(tmp_path, delimiter, row):
    lines = [delimiter.join(["####" if i == row else "1.5", "-2.5"]) for i in range(3)]
    (tmp_path / "a.txt").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=rf"row {row + 1}\b"):
        read_field(tmp_path / "a.txt", delimiter=delimiter)


@given(content=st.text('0123456789.,;-+e \t\n\n"#*xD%', max_size=60), size=BLOCKS)
def test_any_text_gives_numbers_or_one_line_whatever_the_blocks(tmp_path_factory, content, size):
    def outcome(size):
        try:
            field = read_in_blocks(
                tmp_path_factory, content.encode(), size, decimal=".", **AS_TABLE
            )
        except ValueError as error:
            assert "\n" not in str(error) and "; " in str(error)
            return None
        assert np.isfinite(field).all()
        return field.tolist()

    assert outcome(size) == outcome(2**16)


@pytest.mark.parametrize("row", ["1.5\n", "1.5,2.5\n", "1,5;2,5\n", "1.5D+00 2.5D+00\n"])
def test_clean_tables_are_left_to_numpy_and_held_once(tmp_path, monkeypatch, row):
    path, count = tmp_path / "a.csv", 2**19
    path.write_text("Title\n" + row * count)
    by_cell = mock.Mock(side_effect=body.Body._by_cell)
    monkeypatch.setattr(body.Body, "_by_cell", lambda *arguments: by_cell(*arguments))
    tracemalloc.start()
    field = read_field(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(field) == count and (field.reshape(count, -1)[:, 0] == 1.5).all()
    # From NumPy 2.5 on, tracemalloc counts the array twice while loadtxt enlarges it.
    plain = [" ".join(["1.5"] * (field.size // count))] * count
    tracemalloc.start()
    np.loadtxt(plain)
    least = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert by_cell.call_count <= 1 and peak < max(1.5 * field.nbytes, 1.05 * least)


def test_evidence_far_down_still_counts(read):
    zeros = "0\t0\n" * 2**19
    assert read(zeros + "0,5\t1,234\n")[-1] == [0.5, 1.234]
    with pytest.raises(ValueError, match=r"'1\.200' is ambiguous"):
        read(zeros + "1.200\t17\n31\t5\n")
    with pytest.raises(ValueError, match=f"row {2**19 + 1} has 1 cell"):
        read(zeros + "7\n")


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("", "1.5,2.5\n"),
        ("", " 1.5  2.5\n"),
        ("", "1,5;2,5\n"),
        ("a,b\n", "1,5\n"),
        ("", "1.5\t2\n"),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_is_exact_and_comes_before_any_conversion(read, monkeypatch, top, row, pack):
    monkeypatch.setattr(text, "MAX_TEXT_VALUES", 200)
    content = top + row * (100 - bool(top))
    assert np.size(read(pack(content.encode()))) == 200 - 2 * bool(top)
    monkeypatch.setattr(tables, "Body", None)
    with pytest.raises(ValueError, match="limit of 200 cells"):
        read(pack((content + row).encode()))


def test_the_largest_common_grid_is_within_the_limit():
    widest = len(f"{-1e-100:.18e},")
    assert text.MAX_TEXT_VALUES >= 4097**2 and widest * 4097**2 <= text.MAX_TEXT_BYTES
