"""Excel workbooks. A sheet is written out as text, so that it is judged like any other table."""

import contextlib
import itertools
import tempfile
import zipfile
from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import attrs

from .limits import ReadError, choose, decoding, optional_module
from .numerals import is_number
from .options import Options, Reading
from .tables import read_table
from .text import check_bytes, check_count

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(stream: IO[bytes], options: Options) -> Reading:
    """Read the sheet ``options.key`` of an ``.xlsx`` file, or its only sheet with numbers."""
    openpyxl = optional_module("openpyxl", ".xlsx")
    with tempfile.TemporaryFile() as table:
        with decoding(".xlsx"), contextlib.ExitStack() as stack:
            with zipfile.ZipFile(stream) as archive:
                check_bytes(max(member.file_size for member in archive.infolist()))
            formulas, results = (
                stack.enter_context(
                    contextlib.closing(openpyxl.load_workbook(stream, True, data_only=cached))
                )
                for cached in (False, True)
            )
            names = [sheet.title for sheet in formulas.worksheets]
            if options.key is None and len(names) > 1:
                names = [name for name in names if _has_numbers(formulas[name])] or names
            name = choose(names, options.key, "sheet")
            cells = 0
            for row in _rows(formulas[name], results[name]):
                check_count(cells := cells + max(len(row), 1))
                line = "\t".join(_spell(value, options.decimal or ".") for value in row)
                table.write(line.encode() + b"\n")
        return read_table(table, attrs.evolve(options, delimiter="\t", encoding="utf-8"))


def _has_numbers(sheet: "Worksheet") -> bool:
    cells = (cell for row in sheet.iter_rows() for cell in row if cell.value is not None)
    return any(cell.data_type != "s" or is_number(cell.value) for cell in cells)


def _rows(formulas: "Worksheet", results: "Worksheet") -> Iterator[tuple[object, ...]]:
    """Yield the values of each row, with the stored result in the place of each formula."""
    width = formulas.max_column or 1
    check_count((formulas.max_row or 1) * width)
    for sheet in (formulas, results):
        sheet.reset_dimensions()  # Some writers declare too few rows or columns.
    stored, taken = results.iter_rows(), 0
    for number, row in enumerate(formulas.iter_rows(), 1):
        if any(cell.data_type == "f" for cell in row):  # Only now is the sheet parsed twice.
            computed, taken = next(itertools.islice(stored, number - taken - 1, None)), number
            for column, (cell, result) in enumerate(zip(row, computed, strict=True), 1):
                if cell.data_type == "f" and result.value is None and result.data_type == "n":
                    raise ReadError(
                        f"row {number}, column {column} has a formula but not its result; "
                        "open the file in a spreadsheet program and save it"
                    )
            row = computed
        width = max(width, len(row))
        yield tuple(cell.value for cell in row) + (None,) * (width - len(row))


def _spell(value: object, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, int):
        return f"{value:d}"
    if isinstance(value, float):  # With an exponent, the mark cannot pass for one of thousands.
        return f"{value:.16e}".replace(".", decimal)
    return '"' + str(value).replace("\n", " ").replace("\r", " ").replace('"', '""') + '"'
