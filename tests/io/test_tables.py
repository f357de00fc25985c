import codecs

import pytest

from nonlocal_ops.io import text

TABLE = [[0.5, -1.25, 3.0], [4.0, 1500.75, 0.006]]
CLEAN = "0.5,-1.25,3\n4,1500.75,6e-3\n"
GERMAN = "0,5;-1,25;3\n4;1500,75;6E-03\n"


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
        ("1\t2\n", {"delimiter": r"\t"}, [1, 2]),
        (CLEAN.encode("utf-16-le"), {"encoding": "utf-16"}, TABLE),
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
        ("layout", "xyz"),
        ("missing", "zero"),
        ("raw", True),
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


@pytest.mark.parametrize(
    ("content", "row"),
    [
        ("  ********  ********\n    1.5000    2.5000\n", 1),
        ("x y\n****************\n  1.5000  2.5000\n", 2),
        ("****************  3.5000\n  1.5000  2.5000  3.5000\n", 1),
        ("** **\n15 25\n", 1),
        ("-1.5000E+00-2.5000E+00\n 1.0 2.0\n", 1),
        ("x y\n100.500200.250\n  1.500  2.250\n", 2),
        ("*****\n1.5\n2.5\n", 1),
        ("1.5 2.5\n**** ****\n", 2),
        ("1.5\n########\n2.5\n3.5\n", 2),
        ("u\n####\n####\n2.5\n", 2),
        ("1.5 2.5\n#### 3.5\n", 2),
        ("1.5\t2.5\n####\t####\n", 2),
    ],
)
def test_an_overflowed_row_is_never_dropped(read, content, row):
    with pytest.raises(ValueError, match=f"row {row}[:,].* too wide for its column"):
        read(content)


@pytest.mark.parametrize("top", ["######\n# Title\n######\n", "***\nTitle\n***\n", "#" * 70 + "\n"])
def test_a_rule_is_no_overflow(read, top):
    assert read(top + "1.5\n2.5\n") == [1.5, 2.5]


@pytest.mark.parametrize("top", ["21.12.2026\n", "2026-12-21\n", "-------\n"])
def test_a_date_or_a_line_of_dashes_is_a_title(read, top):
    assert read(top + "1.5 2.5\n4.5 3.5\n") == [[1.5, 2.5], [4.5, 3.5]]


def test_fortran_exponents_of_three_digits(read):
    assert read(" 1.5000-101 -.2500+300\n 1.0000E+00 2.0D0\n") == [[1.5e-101, -2.5e299], [1, 2]]
    with pytest.raises(ValueError, match="'10-101' is not a number"):
        read("1 2\n3 10-101\n")


def test_points_that_may_group_thousands(read):
    content = "a\tb\n1.200\t17\n31\t9.100\n"
    with pytest.raises(ValueError, match=r"row 2, column 1: '1\.200' is ambiguous"):
        read(content)
    assert read(content, decimal=",") == [[1200, 17], [31, 9100]]
    assert read(content, decimal=".") == [[1.2, 17], [31, 9.1]]
    assert read(content + "0.5\t2\n")[0] == read(content.replace("\t", ","))[0] == [1.2, 17]
    with pytest.warns(UserWarning, match="among whole numbers; pass decimal=','"):
        assert read("1.234\t17\n31\t9.125\n") == [[1.234, 17], [31, 9.125]]


@pytest.mark.parametrize("word", ["NaN", "NA", "#N/A", "null"])
def test_missing_values(read, word):
    content = f"{word},2.5\n3.5,{word}\n7,8\n"
    with pytest.raises(ValueError, match=r"row 1, column 1.*pass missing="):
        read(content)
    assert read(content, missing=-1) == [[-1, 2.5], [3.5, -1], [7, 8]]


@pytest.mark.parametrize("name", ["rownames", "row.names", '"Row Labels"', "row_name"])
@pytest.mark.parametrize("labels", ["123", "374", "abc"])
def test_a_column_that_is_headed_as_row_names_is_dropped(read, name, labels):
    content = f"{name},a,b\n" + "".join(f"{x},{i + 5},{i * i}\n" for i, x in enumerate(labels))
    assert read(content) == [[5, 0], [6, 1], [7, 4]]


@pytest.mark.parametrize("name", ["rowid", "row_number", "OBJECTID", "fid", "...1"])
def test_a_count_that_is_headed_like_an_index_draws_a_warning(read, name):
    content = f"{name},a,b\n1,5,0\n2,6,1\n3,7,4\n"
    with pytest.warns(UserWarning, match="row_labels=True"):
        assert read(content)[2] == [3, 7, 4]
    assert read(content, row_labels=True)[2] == [7, 4]
