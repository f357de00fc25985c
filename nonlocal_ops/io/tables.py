"""Tables of numbers: where the data begin, and whether they fill a rectangle."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import IO

import numpy as np
from numpy.typing import NDArray

from .delimiters import Row, split_rows
from .limits import ReadError
from .numerals import is_number, parse_numbers
from .text import read_lines

# What a spoilt or missing value looks like, as opposed to a heading.
_SPOILT = re.compile(r"[^\w\s]*\s?\d.*|#.+|[-?.]|n/?a|null|none|true|false|", re.I | re.S)
_WORD_AND_NUMBER = re.compile(r"\D+\s[-+]?\d+(?P<fraction>[.,]\d+)?")
_INTEGER = re.compile(r"[-+]?\d{1,18}")
_INDEX_NAME = re.compile(r"#|index|idx|id|row|n[or]\.?|unnamed: 0", re.I)


def read_table(
    stream: IO[bytes],
    *,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    skip_rows: int | None,
    row_labels: bool | None,
) -> NDArray[np.float64]:
    """Read a table; the options are those of `read_field`."""
    _check_options(delimiter, decimal, skip_rows, row_labels)
    rows, delimiter = split_rows(read_lines(stream, encoding), skip_rows or 0, delimiter, decimal)
    if not rows:
        raise ReadError("holds no rows of numbers; check that it is the right file")
    header: list[str] = []
    if skip_rows is None:
        header, rows = _split_header(rows, row_labels)
    # A table need not start in the first column of its sheet.
    first = min(_indent(cells) for cells in (header, *(row.cells for row in rows)) if cells)
    width = _common_width(rows)
    _check_rectangle(rows, width, header, delimiter)
    if row_labels is None:
        row_labels = width > first + 1 and _has_row_labels(header, rows, first, width)
    first += row_labels
    columns = width - first
    if columns < 1:
        raise ReadError("holds only row labels; check row_labels= and delimiter=")

    def place(index: int) -> str:
        return f"row {rows[index // columns].number}, column {first + index % columns + 1}"

    cells = [cell for row in rows for cell in row.cells[first:width]]
    values = parse_numbers(cells, decimal, place, semicolons=delimiter == ";")
    return values if 1 in (len(rows), columns) else values.reshape(len(rows), columns)


def _check_options(delimiter: object, decimal: object, skip_rows: object, labels: object) -> None:
    if delimiter is not None and not (
        isinstance(delimiter, str) and re.fullmatch(r'[^\w\r\n".+-]', delimiter)
    ):
        raise ReadError(f"delimiter={delimiter!r} is invalid; use one character such as ';'")
    if decimal not in (None, ".", ","):
        raise ReadError(f"decimal={decimal!r} is invalid; use '.' or ','")
    if skip_rows is not None and not (isinstance(skip_rows, int | np.integer) and skip_rows >= 0):
        raise ReadError(f"skip_rows={skip_rows!r} is invalid; use a whole number, 0 or more")
    if labels is not None and not isinstance(labels, bool):
        raise ReadError(f"row_labels={labels!r} is invalid; use True or False")


def _indent(cells: Sequence[str]) -> int:
    return next((i for i, cell in enumerate(cells) if cell), 0)


def _extent(cells: Sequence[str]) -> int:
    """Count the cells up to the last that is not empty."""
    return len(cells) - _indent(cells[::-1])


def _common_width(rows: Sequence[Row]) -> int:
    counts = Counter(_extent(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _counts_up(cells: Sequence[str], starts: Sequence[int] | None = None) -> bool:
    """Tell whether cells are consecutive integers that begin with one of `starts`."""
    if not cells or not _INTEGER.fullmatch(cells[0]):
        return False
    start = int(cells[0])
    return (starts is None or start in starts) and all(
        cell == str(n) for n, cell in enumerate(cells, start)
    )


def _is_spoilt(cell: str, below_heading: bool) -> bool:
    # "Run 5" is a likely title at the very top, but "about 0.5" is not.
    remark = _WORD_AND_NUMBER.fullmatch(cell)
    return bool(_SPOILT.fullmatch(cell) or (remark and (below_heading or remark["fraction"])))


def _split_header(rows: list[Row], row_labels: bool | None) -> tuple[list[str], list[Row]]:
    """Return the cells of the last heading and the data. Never skip what may be data."""
    width, start = _common_width(rows[len(rows) // 2 :]), 0
    doubtful = None
    for i, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        judged = filled[1:] if row_labels and cells[0] else filled
        numbers = sum(map(is_number, judged))
        if judged and numbers == len(judged):
            break
        if numbers:
            like_data = width in (_extent(cells), len(cells)) or 2 * numbers > len(judged)
            like_data &= numbers > 1 or len(judged) <= 2 or width == _extent(cells)
        else:
            like_data = _extent(cells) == width and all(_is_spoilt(c, i > 0) for c in judged)
        if like_data:
            doubtful = i if doubtful is None else doubtful
        elif not numbers and _extent(cells) == width:
            doubtful, start = None, i + 1  # All that precedes a full row of names is a title.
        elif doubtful is None:
            start = i + 1
    else:
        if start == len(rows):
            raise ReadError(
                f"holds no rows of numbers (row {rows[-1].number} begins with "
                f"{rows[-1].cells[0][:40]!r}); check the file, or pass delimiter="
            )
        doubtful = None  # With no clean row at all, the first bad cell is the better message.
    if doubtful is not None:
        number, cells = rows[doubtful]
        bad = [j for j, cell in enumerate(cells) if not is_number(cell)]
        column = next((j for j in bad if cells[j] and not (row_labels and j == 0)), bad[0])
        cause = f": {cells[column][:40]!r} is not a number" if cells[column] else " is empty"
        raise ReadError(
            f"row {number}, column {column + 1}{cause}; "
            f"correct it, or pass skip_rows={rows[i].number - 1} if the row is a heading"
        )
    header, rows = rows[start - 1].cells if start else [], rows[start:]
    if len(rows) > 1 and _extent(header) != width and _is_numeric_header(rows, row_labels):
        return rows[0].cells, rows[1:]
    return header, rows


def _is_numeric_header(rows: Sequence[Row], row_labels: bool | None) -> bool:
    """Recognise a first row of column numbers or coordinates, and refuse look-alikes."""
    number, cells = rows[0]
    corner, *names = cells[: _extent(cells)]
    labels = [row.cells[0] for row in rows[1:]]
    if not corner and all(labels):
        as_pandas = _counts_up(names, [0, 1]) and _counts_up(labels, [int(names[0])])
        if as_pandas or row_labels:
            return True
        raise ReadError(
            f"row {number}, column 1 is empty; fill in the missing value, or pass "
            "row_labels=True if this row and this column are labels"
        )
    if not row_labels:
        names = cells[_indent(cells) : _extent(cells)]
    elif not is_number(corner) and all(map(is_number, labels)):
        return True
    if not _counts_up(names):
        return False
    if len(names) > 1 and len(rows) > 1 and _counts_up([*names, *rows[1].cells[-len(names) :]]):
        return False  # the count runs on into the next row, so both are data
    single, from_zero = len(names) == 1, names[0] == "0"
    below = (cell for row in rows[1 : None if single else 2] for cell in row.cells[-len(names) :])
    fractions = not any(map(_INTEGER.fullmatch, below))
    if (from_zero and fractions) if single else (from_zero or fractions):
        raise ReadError(
            f"row {number} counts up from {names[0]}, so it may number the columns; pass "
            f"skip_rows={number} if it is a header or skip_rows={number - 1} if it is data"
        )
    return False


def _check_rectangle(rows: Sequence[Row], width: int, header: list[str], delimiter: str) -> None:
    for number, cells in rows:
        if len(cells) < width or _extent(cells) > width:
            model = next(row.number for row in rows if _extent(row.cells) == width)
            raise ReadError(
                f"row {number} has {_extent(cells)} cell(s) but row {model} has {width}; "
                "make the rows equally long, or pass skip_rows= to pass over a title"
            )
    number, cells = rows[0]
    if len(cells) >= _extent(header) > width and all(header[:width]):
        raise ReadError(f"row {number}, column {width + 1} is empty; fill in the missing value")
    doubled = delimiter == "," and len(header) > 1 and all(header) and width == 2 * len(header)
    if doubled and all(cell.isdigit() for row in rows for cell in row.cells[1:width:2]):
        raise ReadError(
            f"row {number} has {width} cells under {len(header)} headings, so commas may also mark "
            f"decimals; save it with semicolons, or pass skip_rows={number - 1} if they do not"
        )


def _has_row_labels(header: list[str], rows: Sequence[Row], first: int, width: int) -> bool:
    """Recognise the index column of pandas and R, and refuse look-alikes."""
    labels = [row.cells[first] for row in rows]
    name = header[first] if _extent(header) == width else None
    counts = _counts_up(labels, [0, 1])
    words = all(label and not is_number(label) for label in labels)
    if name == "" and (counts or words):
        return True
    fractions = (not _INTEGER.fullmatch(cell) for row in rows for cell in row.cells[first:width])
    if counts and name is not None and _INDEX_NAME.fullmatch(name):
        cause = f"is headed {name!r} and counts up"
    elif counts and len(rows) > 2 and (any(fractions) or _extent(header) == width - 1 > 1):
        cause = f"counts up from {labels[0]}"
    elif name == "" and all(labels):
        cause = "has no heading"
    elif words and len(rows) > 1 and is_number(rows[0].cells[first + 1]):
        cause = f"holds text such as {labels[0][:40]!r}"
    else:
        return False
    raise ReadError(
        f"column {first + 1} {cause} (row {rows[0].number} onwards), so it may label the rows; "
        "pass row_labels=True to drop it or row_labels=False if it is data"
    )
