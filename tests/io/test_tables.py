import codecs

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from nonlocal_ops.io import text
from nonlocal_ops.io.fields import read_field

TABLE = [[0.5, -1.25, 3.0], [4.0, 1500.75, 0.006]]
CLEAN = "0.5,-1.25,3\n4,1500.75,6e-3\n"
GERMAN = "0,5;-1,25;3\n4;1500,75;6E-03\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_field(path, **options).tolist()

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.replace(",", gap) for gap in ["\t", " ", "   ", ";", "|", ", ", " , ", ",\t"]),
        *(GERMAN.replace(";", gap) for gap in ["\t", " ", "; "]),
        *(CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", ",\n", "\n,,\n", "\n \n"]),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        "sep=;\n" + GERMAN,
        "# a, b; c\n% d\n// e\n########\n" + CLEAN + "# end\n",
        "```csv\n" + CLEAN + "```\n",
        "0.5 -1.25 3 # first\n4\t1500.75 0.006\n",
        "Run 5; depth, in m\n\nx,y,z\n[m],-,1/s\n" + CLEAN,
        "Run 5\n" + CLEAN.replace(",", " "),
        "Grid 2 wide\nx y z\n" + CLEAN.replace(",", " "),
        "nx,3\n2024-05-01\n" + CLEAN,
        '"two\nlines","a, b",c\n' + CLEAN,
        '"0.5" ,"-1.25","3"\n"4", "1,500.75","0.006"\n',
        '"0,5","-1,25",3\n4,"1500,75","0,006"\n',
        "0,5;−1,25;3\n4;1.500,75;0,006\n",
        "0,5\t-1,25\t3\n4\t1 500,75\t0,006\n",
        "0,5;-1,25;3\n4;1\u202f500,75;0,006\n",
        ".5 -1.25 +3.\n4 1.50075D+03 6d-3\n",
        ",,,\n,a,b,c\n,0.5,-1.25,3\n,4,1500.75,0.006\n",
        ",a,b,c\n0,0.5,-1.25,3\n1,4,1500.75,0.006\n",
        ",0,1,2\n0,0.5,-1.25,3\n1,4,1500.75,0.006\n",
        '"","V1","V2","V3"\n"1",0.5,-1.25,3\n"2",4,1500.75,0.006\n',
        ",a,b,c\ntop,0.5,-1.25,3\nbottom,4,1500.75,0.006\n",
    ],
)
def test_saved_forms_read_like_the_clean_table(read, content):
    assert read(content) == TABLE


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings(read, mark, encoding):
    assert read((mark + CLEAN).encode(encoding), "TABLE.CSV") == TABLE


@pytest.mark.parametrize(
    ("heading", "encoding"), [("Höhe…", "cp1252"), ("Глубина", "cp1251"), ("温度", "shift_jis")]
)
def test_code_pages(read, heading, encoding):
    assert read(f"{heading};b;c\n{GERMAN}".encode(encoding)) == TABLE


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1.5,2,3", {}, [1.5, 2, 3]),
        ("u\n1.5\n\n2\n", {}, [1.5, 2]),
        ("Run 5\n1.5\n2\n", {}, [1.5, 2]),
        ("7", {}, [7]),
        ("0,05\n1,5\n2\n", {}, [0.05, 1.5, 2]),
        ("1.234\t2.345\n", {}, [1.234, 2.345]),
        ("1,234;0,5\n", {}, [1.234, 0.5]),
        ("a,b\n1,5\n2,5\n", {}, [[1, 5], [2, 5]]),
        ("1,2,3\n4,5,6\n", {}, [[1, 2, 3], [4, 5, 6]]),
        ("1,5\n2,5\n", {"delimiter": ","}, [[1, 5], [2, 5]]),
        ("1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ("1,234;2\n", {"decimal": ","}, [1.234, 2]),
        ("1,234;2\n", {"decimal": "."}, [1234, 2]),
        ("1\t\t2\n", {"delimiter": " "}, [1, 2]),
        ("0,1,2\n" + CLEAN, {"skip_rows": 1}, TABLE),
        ("0,1,2\n" + CLEAN, {"skip_rows": 0}, [[0, 1, 2], *TABLE]),
        ("id,u\n1,0.5\n2,1.5\n", {"row_labels": True}, [0.5, 1.5]),
        ("id,u\n1,0.5\n2,1.5\n", {"row_labels": False}, [[1, 0.5], [2, 1.5]]),
        ("a,5,7\nb,3,4\n", {"row_labels": True}, [[5, 7], [3, 4]]),
        (",0.1,0.2\n0.5,1,2\n0.6,3,4\n", {"row_labels": True}, [[1, 2], [3, 4]]),
        ("y/x,0.1,0.2\n0.5,1,2\n0.6,3,4\n", {"row_labels": True}, [[1, 2], [3, 4]]),
        (CLEAN.encode("cp037"), {"encoding": "cp037"}, TABLE),
    ],
)
def test_shapes_and_options(read, content, options, expected):
    assert read(content, **options) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# c\n\n1,2,3\n4,5\n7,8,9\n", "row 4 has 2 cell.* row 3 has 3"),
        ("1,2,3\n4,5,6,7\n7,8,9\n", "row 2 has 4 cell"),
        ("1,2,3\n4,,6\n", "row 2, column 2 is empty"),
        ("1\t2\t3\n4\t5\t\n", "row 2, column 3 is empty"),
        (",1,2\n3,4,5\n", "row 1, column 1 is empty"),
        ("a,b,c\n1.5,2,\n4,5,\n", "row 2, column 3 is empty"),
        ('u\n1.5\n""\n2.5\n', "row 3, column 1 is empty"),
        ("1,x,3\n4,5,6\n", "row 1, column 2: 'x' is not a number"),
        ("NA,NA,NA\n4,5,6\n", "row 1, column 1: 'NA'"),
        ("u\nabout 0.5\n2\n", "row 2, column 1: 'about 0.5'"),
        ("1,2,3\n#N/A,5,6\n", "row 2, column 1: '#N/A'"),
        ("1\n#DIV/0!\n3\n", "row 2, column 1: '#DIV/0!'"),
        ("1,2,3\n4,5,1_0\n", "row 2, column 3: '1_0'"),
        ("nan,2,3\n4,5,6\n", "row 1, column 1: 'nan' is not finite"),
        ("1 2\n3 1e999\n", "row 2, column 2: '1e999' is not finite"),
        ("1,5\n2,5\n", "row 1: '1,5' is ambiguous"),
        ("2024-05-01\n1,5\n2,5\n", "row 2: '1,5' is ambiguous"),
        ("1 234,5\n2 345,5\n", "row 1: .* one number or several"),
        ("1,5, 2,5\n3,5, 4,5\n", "row 1 .* between and within"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "row 2 has 4 cells under 2 headings"),
        ("7\t1,234\n", "row 1, column 2: '1,234' is ambiguous"),
        ("0,5;1.234\n", "row 1, column 2: '1.234' is ambiguous"),
        ("0,5;2.5\n", "row 1, column 2: '2.5' does not fit"),
        ("0,1,2\n" + CLEAN, "row 1 counts up.*skip_rows=1"),
        ("2020,2021,2022\n0.5,1.5,2.5\n", "row 1 counts up"),
        ("0\n0.5\n1.5\n", "row 1 counts up"),
        ("0,0.5\n1,1.5\n2,2.5\n", "column 1 counts up.*row_labels"),
        ("#,a,b\n1,5,7\n2,3,4\n", "column 1 is headed '#'"),
        (",a,b\n10,5,7\n20,3,4\n", "column 1 has no heading"),
        ("a,5,7\nb,3,4\n", "column 1 holds text"),
        ('1,2,3\n"4,5,6\n7,8,9\n', "row 2 has an unmatched quote"),
        ("a,b,c\n", "no rows of numbers"),
        ("# only\n", "no rows of numbers"),
        (b"1,2,3\n4,5,\0\0\0", "binary or damaged"),
        (codecs.BOM_UTF16_LE + "1\n2".encode("utf-16-le")[:-1], "row 2 is not valid"),
    ],
)
def test_refusals_name_the_place_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"table\.csv: .*{message}") as caught:
        read(content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("delimiter", "ab"),
        ("decimal", ";"),
        ("decimal", ","),
        ("encoding", "none"),
        ("skip_rows", -1),
        ("row_labels", "yes"),
        ("key", "u"),
    ],
)
def test_bad_options(read, name, value):
    with pytest.raises(ValueError, match=f"{name}="):
        read(CLEAN, **{name: value})


@pytest.mark.parametrize("limit", ["MAX_TEXT_BYTES", "MAX_TEXT_VALUES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(text, limit, 5)
    with pytest.raises(ValueError, match="limit of 5 "):
        read(CLEAN)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    values=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, min_side=2, max_side=4),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    quote=st.sampled_from(["", '"']),
    top=st.sampled_from(["", "# note\n", "A title, with; marks\n\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_round_trip(tmp_path_factory, values, marks, quote, top, end, encoding):
    delimiter, decimal = marks
    rows = ([f"{quote}{x:.17e}{quote}".replace(".", decimal) for x in row] for row in values)
    content = top + "".join(delimiter.join(row) + "\n" for row in rows)
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    path.write_bytes(content.replace("\n", end).encode(encoding))
    np.testing.assert_array_equal(read_field(path), values)
