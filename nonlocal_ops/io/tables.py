"""Tables of numbers as text. The first lines show the form, and the rest is read in that form."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import IO

import attrs
import numpy as np
from numpy.typing import NDArray

from .body import Body
from .delimiters import check_cell_count, declared_delimiter, find_delimiter, split_rows
from .esri import read_esri, read_esri_header
from .headers import Frame, find_frame
from .layouts import arrange
from .limits import ReadError
from .numerals import DecimalComma, Numerals, is_missing, is_number
from .options import Options, Reading
from .text import Text, uncomment

# The form is judged from a glance, which costs little beside NumPy's reading of a small table.
# Where that leaves a doubt, a longer look takes a second at most. Each is (lines, characters).
_GLANCE, _LONG_LOOK = (32, 2**12), (2**15, 2**20)
_WORTH_READING_WHOLE = 2**20  # bytes; reading the first block again then costs a few per cent
_FEWEST_ROWS = 4  # however long they are: a header, and three rows to show a column of labels


def read_table(stream: IO[bytes], options: Options) -> Reading:
    """Read a table, or an Esri ASCII grid."""
    text = Text(stream, options.encoding)
    guesses = check_cell_count(text, options.delimiter)
    esri = read_esri_header(_lines(text, 0))
    if esri and options.skip_rows is None:
        return read_esri(text, esri, options)
    frame = _frame(text, options)
    if guesses - {frame.delimiter}:
        check_cell_count(text, frame.delimiter)
    numerals = Numerals(options.decimal, frame.delimiter, options.missing is not None)
    try:
        values, body = _body(text, frame, numerals)
    except DecimalComma:
        values, body = _body(text, frame, numerals)
    doubts = numerals.verdict()
    if esri and (values == esri.get("nodata_value")).any():
        doubts.append("its NODATA_value was read as data; leave out skip_rows= to have it missing")
    names = frame.header[frame.first : frame.width] if len(frame.header) >= frame.width else []
    if frame.first > frame.indent:  # The labels are gone, so no other column can be taken for them.
        options = attrs.evolve(options, row_labels=True)
    reading = arrange(values, options, names, body.gaps, body.captions)
    reading.doubts += doubts
    return reading


def _lines(text: Text, skip: int) -> Iterator[str]:
    return (line for block in text.blocks(skip) for line in block.lines)


def _body(text: Text, frame: Frame, numerals: Numerals) -> tuple[NDArray[np.float64], Body]:
    above = list(itertools.islice(_lines(text, 0), min(frame.skip, _LONG_LOOK[0])))
    body = Body(frame, numerals, above)
    body.add(next(text.blocks(frame.skip)))
    if text.size > _WORTH_READING_WHOLE and (values := body.read_whole(text)) is not None:
        return values, body
    for block in itertools.islice(text.blocks(frame.skip), 1, None):
        body.add(block)
    return body.values, body


def _frame(text: Text, options: Options) -> Frame:
    declared = declared_delimiter(next(_lines(text, 0), ""))
    skip = max(options.skip_rows or 0, int(declared is not None))

    def judge(lines: list[str]) -> Frame:
        delimiter = options.delimiter or declared or find_delimiter(lines, skip, options.decimal)
        return find_frame(lines, skip, delimiter, options)

    lines, whole = _head(text, skip, *_GLANCE)
    if whole:
        return judge(lines)
    with contextlib.suppress(ReadError):
        frame = judge(lines)
        # A long title can fill the glance, which must therefore end with numbers.
        for row in split_rows(lines[-1:], 0, frame.delimiter):
            cells = row.cells[frame.first : frame.width]
            if cells and all(is_number(cell) or is_missing(cell) for cell in (cells[0], cells[-1])):
                return frame
    return judge(_head(text, skip, *_LONG_LOOK)[0])


def _head(text: Text, skip: int, most_rows: int, most_characters: int) -> tuple[list[str], bool]:
    """Return the first lines after line `skip`, without comments, and whether they are all."""
    lines: list[str] = []
    rows = characters = 0
    for line in _lines(text, skip):
        if rows >= most_rows or (rows >= _FEWEST_ROWS and characters >= most_characters):
            return lines, False
        lines.append(line := uncomment(line))
        rows, characters = rows + bool(line.strip()), characters + len(line)
    return lines, True
