"""Where the numbers of a table lie: below its titles and header, and right of its row labels."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .delimiters import Row, split_rows
from .layouts import evenly_spaced
from .limits import FILL_REMEDY, ReadError
from .numerals import OVERFLOW, count_numbers, is_missing, is_number, rough_values
from .options import Options

# What a spoilt or missing value looks like, as opposed to a heading.
_SPOILT = re.compile(
    r"[^\w\s]*\s?\d.*|#.+|[-.]|\?+|n/?a|-?nan\(\w*\)|null|none|true|false|", re.I | re.S
)
_FORTRAN_OUTPUT = re.compile(r"[-+.,;\s\deED*]*")
_TOUCHING = re.compile(r"\d-\d*\.\d")
_WORD_AND_NUMBER = re.compile(r"\D+\s[-+]?\d+(?P<fraction>[.,]\d+)?")
_INTEGER = re.compile(r"[-+]?\d{1,18}")
_INDEX_NAME = re.compile(r"#|index|idx|id|row|n[or]\.?|unnamed: 0", re.I)
_ROW_NAMES = re.compile(r"row[ ._]?(name|label)s?", re.I)
_QUOTED_LABEL = re.compile(r'"[^"]*"[^"]+')


class Frame(NamedTuple):
    """The part of a table that holds numbers. Columns are counted from 0."""

    delimiter: str
    skip: int  # the lines above the data
    header: list[str]
    indent: int  # the empty columns on the left
    first: int  # the first column of numbers
    width: int  # the column after the last that holds numbers
    model: Row  # a row of the right width, with any empty cells on its right

    def check_width(self, row: Row) -> None:
        """Refuse a row that does not fit."""
        number, cells = row
        if len(cells) < self.width or any(cells[self.width :]):
            raise ReadError(
                f"row {number} has {_extent(cells)} cell(s) but row {self.model.number} has "
                f"{self.width}; make the rows equally long, or pass skip_rows= to pass over a title"
            )
        if any(cells[: self.indent]):
            raise ReadError(
                f"row {self.model.number}, column {_indent(cells) + 1} is empty; "
                "fill in the missing value"
            )


def find_frame(lines: Sequence[str], skip: int, delimiter: str, options: Options) -> Frame:
    """Find the frame from the first `lines` after line `skip`, which are free of comments."""
    rows = every = split_rows(lines, skip, delimiter)
    if not rows:
        raise ReadError("holds no rows of numbers; check that it is the right file")
    if options.missing is not None:
        for _, cells in rows:
            cells[:] = ["nan" if is_missing(cell) else cell for cell in cells]
    source = dict(enumerate(lines, skip + 1))
    labelled = options.row_labels
    header: list[str] = []
    if options.skip_rows is None:
        if (start := _start_of_r_table(rows, source)) is not None:
            header, rows, labelled = (
                ["", *rows[0].cells] * start,
                rows[start:],
                labelled is not False,
            )
        else:
            header, rows, labelled = _split_header(rows, labelled)
        if above := every[: len(every) - len(rows)]:
            _check_overflow(above, rows[0], source)
            skip = above[-1].number + "".join(above[-1].cells).count("\n")
            skip = next(n for n in range(rows[0].number - 1, 0, -1) if n <= skip or source[n])
    # A table need not start in the first column of its sheet.
    indent = min(_indent(cells) for cells in (header, *(row.cells for row in rows)) if cells)
    width = _common_width(rows)
    model = next(row for row in rows if _extent(row.cells) == width)
    frame = Frame(delimiter, skip, header, indent, indent, width, model)
    for row in rows:
        frame.check_width(row)
    _check_header(rows, width, header, delimiter)
    if labelled is None:
        labelled = width > indent + 1 and _has_row_labels(header, rows, indent, width)
    if indent + labelled >= width:
        raise ReadError("holds only row labels; check row_labels= and delimiter=")
    return frame._replace(first=indent + labelled)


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


def _start_of_r_table(rows: Sequence[Row], source: dict[int, str]) -> int | None:
    """Recognise R's ``write.table``, which names the rows and gives that column no heading."""
    top, width = rows[0].cells, len(rows[-1].cells)
    start = int(len(top) == width - 1)
    body = rows[start:]
    labels = [row.cells[0] for row in body]
    quoted = all(_QUOTED_LABEL.fullmatch(source[row.number]) for row in body)
    if width < 2 or not all(len(row.cells) == width and row.cells[-1] for row in body):
        return None
    if not start:
        return 0 if quoted and len(body) > 1 and _counts_up(labels, [1]) else None
    if quoted and source[rows[0].number].count('"') == 2 * len(top):
        return 1
    default_names = top == [f"V{j}" for j in range(1, width)]
    return 1 if default_names and (_counts_up(labels, [1]) or not count_numbers(labels)) else None


def _split_header(
    rows: list[Row], row_labels: bool | None
) -> tuple[list[str], list[Row], bool | None]:
    """Return the last heading, the data, and whether the rows have labels, if that is known.

    What may be data is never skipped.
    """
    width, start = _common_width(rows[len(rows) // 2 :]), 0
    doubtful = None
    for i, (_, cells) in enumerate(rows):
        filled = [cell for cell in cells if cell]
        judged = filled[1:] if row_labels and cells[0] else filled
        numbers = count_numbers(judged)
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
        cells = rows[doubtful].cells
        cornered = row_labels is None and doubtful == i - 1 and _has_corner(cells, width)
        if cornered and _is_pivot(rows[doubtful:]):
            return cells, rows[i:], True
        raise _neither_data_nor_heading(rows[doubtful], rows[i].number - 1, row_labels, cornered)
    header, rows = rows[start - 1].cells if start else [], rows[start:]
    if len(rows) > 1 and _extent(header) != width:
        if row_labels is None and not rows[0].cells[0] and _is_pivot(rows):
            return rows[0].cells, rows[1:], True
        if _is_numeric_header(rows, row_labels):
            return rows[0].cells, rows[1:], row_labels
    return header, rows, row_labels


def _has_corner(cells: Sequence[str], width: int) -> bool:
    """Tell whether a row is a name followed by numbers, as at the top of a pivot table."""
    return not _is_spoilt(cells[0], True) and count_numbers(cells[1:]) == width - 1 > 0


def _is_pivot(rows: Sequence[Row]) -> bool:
    """Tell whether the first row and the first column hold the coordinates of a grid."""
    across, down = rows[0].cells[1 : _extent(rows[0].cells)], [row.cells[0] for row in rows[1:]]
    # In a table of consecutive numbers with a spoilt corner, the next row is as regular.
    second = rows[1].cells[: len(across) + 1]
    return [evenly_spaced(rough_values(c)) for c in (across, down, second)] == [True, True, False]


def _neither_data_nor_heading(
    row: Row, skip: int, row_labels: bool | None, cornered: bool
) -> ReadError:
    number, cells = row
    bad = [j for j, cell in enumerate(cells) if not is_number(cell)]
    column = next((j for j in bad if cells[j] and not (row_labels and j == 0)), bad[0])
    cause = f": {cells[column][:40]!r} is not a number" if cells[column] else " is empty"
    remedy = f"correct it, or pass skip_rows={skip} if the row is a heading"
    if cornered:
        remedy = "correct it, or pass row_labels=True if this row and this column are labels"
        remedy += f", or both skip_rows={skip} and row_labels=False if only the row is"
    elif is_missing(cells[column]):
        remedy = f"{FILL_REMEDY}, or skip_rows={skip} if the row is a heading"
    return ReadError(f"row {number}, column {column + 1}{cause}; {remedy}")


def _check_overflow(above: Sequence[Row], data: Row, source: dict[int, str]) -> None:
    """Refuse a row that passes for the end of a title because its numbers outgrew their columns.

    Fortran writes such numbers as stars, or with no space between them.
    """
    lines = [source[row.number].rstrip() for row in above]
    model, top = source[data.number].rstrip(), len(lines)
    while top and _FORTRAN_OUTPUT.fullmatch(lines[top - 1]):
        top -= 1
    for (number, cells), line in zip(above[top:], lines[top:], strict=True):
        as_long = len(line) == len(model)
        if "**" in line:
            is_data = as_long or len(cells) == len(data.cells) or any(map(str.isdigit, line))
        else:
            touching = as_long or bool(_TOUCHING.search(line))
            is_data = touching and line.count(".") == model.count(".") > 1
        if is_data and line not in lines[:top]:
            raise ReadError(
                f"row {number}: {line.strip()[:40]!r} {OVERFLOW}, or pass "
                f"skip_rows={data.number - 1} if the row is part of a title"
            )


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


def _check_header(rows: Sequence[Row], width: int, header: list[str], delimiter: str) -> None:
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
    from_zero = counts and labels[0] == "0" and len(rows) > 2
    words = all(label and not is_number(label) for label in labels)
    if (name == "" and (counts or words)) or _ROW_NAMES.fullmatch(name or ""):
        return True
    fractions = (not _INTEGER.fullmatch(cell) for row in rows for cell in row.cells[first:width])
    if counts and name is not None and _INDEX_NAME.fullmatch(name):
        cause = f"is headed {name!r} and counts up"
    elif counts and len(rows) > 2 and (any(fractions) or _extent(header) == width - 1 > 1):
        cause = f"counts up from {labels[0]}"
    elif from_zero and not name and not _is_ramp(rows, first, width):
        cause = "counts up from 0"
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


def _is_ramp(rows: Sequence[Row], first: int, width: int) -> bool:
    """Tell whether every column counts up, or every row has equal steps, as in ``i + j``."""
    values = np.array([rough_values(row.cells[first:width]) for row in rows])
    bends = np.diff(values, 2)
    return bool((np.diff(values, axis=0) == 1).all() or (bends.size and not bends.any()))
