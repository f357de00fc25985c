"""Excel workbooks. A sheet is written out as text, so that it is judged like any other table."""

import contextlib
import itertools
import re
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

# A writer that cannot calculate stores 0 for each formula, and sets this flag.
_STALE = re.compile(rb"fullCalcOnLoad=.(1|true)")
_CALCULATE = "open the file in a spreadsheet program, recalculate it and save it"


def read_workbook(stream: IO[bytes], options: Options) -> Reading:
    """Read the sheet ``options.key`` of an ``.xlsx`` file, or its only sheet with numbers."""
    openpyxl = optional_module("openpyxl", ".xlsx")
    with contextlib.ExitStack() as stack:
        ragged, table = (stack.enter_context(tempfile.TemporaryFile()) for _ in range(2))
        with decoding(".xlsx"):
            with zipfile.ZipFile(stream) as archive:
                check_bytes(max(member.file_size for member in archive.infolist()))
                books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
                is_stale = any(_STALE.search(archive.read(name)) for name in books)
            formulas, results = (
                stack.enter_context(
                    contextlib.closing(openpyxl.load_workbook(stream, True, data_only=cached))
                )
                for cached in (False, True)
            )
            for sheet in (*formulas.worksheets, *results.worksheets):
                sheet.reset_dimensions()  # They may be too small, or include formatted empty cells.
            names = [sheet.title for sheet in formulas.worksheets]
            if options.key is None and len(names) > 1:
                names = [name for name in names if _has_numbers(formulas[name])] or names
            name, width, height, zero = choose(names, options.key, "sheet"), 0, 0, ""
            for number, row, zeros in _rows(formulas[name], results[name]):
                line = "\t".join(_spell(value, options.decimal or ".") for value in row)
                if line := line.rstrip("\t"):
                    check_count(number * (width := max(width, line.count("\t") + 1)))
                    ragged.write(b"\n" * (number - height - 1) + line.encode() + b"\n")
                    height, zero = number, zero or next(iter(zeros), "")
        ragged.seek(0)
        table.writelines(x[:-1] + b"\t" * (width - 1 - x.count(b"\t")) + b"\n" for x in ragged)
        reading = read_table(table, attrs.evolve(options, delimiter="\t", encoding="utf-8"))
    if is_stale and zero:
        reading.doubts.append(
            f"its formulas await calculation, so the 0 in cell {zero} may only stand in for a "
            f"result; {_CALCULATE}"
        )
    return reading


def _has_numbers(sheet: "Worksheet") -> bool:
    cells = (cell for row in sheet.iter_rows() for cell in row if cell.value is not None)
    return any(cell.data_type != "s" or is_number(cell.value) for cell in cells)


def _rows(
    formulas: "Worksheet", results: "Worksheet"
) -> Iterator[tuple[int, list[object], list[str]]]:
    """Yield each row's number, its values or stored results, and its formulas that stored 0."""
    stored, taken = results.iter_rows(), 0
    for number, row in enumerate(formulas.iter_rows(), 1):
        check_count(number)
        if columns := [j for j, cell in enumerate(row) if cell.data_type == "f"]:
            # Only now is the sheet parsed twice.
            row, taken = next(itertools.islice(stored, number - taken - 1, None)), number
        for j in columns:
            if row[j].value is None and row[j].data_type == "n":
                raise ReadError(
                    f"row {number}, column {j + 1} has a formula but not its result; {_CALCULATE}"
                )
        if row:
            zeros = [row[j].coordinate for j in columns if row[j].value == 0]
            yield number, [cell.value for cell in row], zeros


def _spell(value: object, decimal: str) -> str:
    if value is None:
        return ""
    if isinstance(value, int):
        return f"{value:d}"
    if isinstance(value, float):  # With an exponent, the mark cannot pass for one of thousands.
        return f"{value:.16e}".replace(".", decimal)
    return '"' + re.sub(r"[\t\n\r]", " ", str(value)).replace('"', '""') + '"'
