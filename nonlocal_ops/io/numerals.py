"""The ways in which tables spell numbers."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from .limits import ReadError


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*"
    mantissa = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{mantissa})(?:[eEdD][-+]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TWO_MARKS = re.compile(r"[.,].*[.,]")
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity|∞)", re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[^-+.\deE]")
_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009，．", "--   ,.")
_TO_FLOAT = {
    ".": str.maketrans("dD", "ee", ", '’"),
    ",": str.maketrans("dD,", "ee.", ". '’"),
}


def _tidy(cell: str) -> str:
    # Spreadsheets protect text as ="1.5" or '1.5.
    return cell.translate(_TYPOGRAPHY).removeprefix("=").strip("\"'“”‘’ ")


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, finite or not, with either decimal mark."""
    cell = _tidy(cell)
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), _NOT_FINITE))


def parse_numbers(
    cells: Sequence[str], decimal: str | None, place: Callable[[int], str], *, semicolons: bool
) -> NDArray[np.float64]:
    """Convert cells that share one decimal mark.

    Parameters
    ----------
    cells : sequence of str
        All cells of a table.
    decimal : {".", ",", None}
        The decimal mark, or None to find it.
    place : callable
        Gives the row and column of a cell, for messages, from its index.
    semicolons : bool
        Whether semicolons separate the cells, which makes ``1.234`` doubtful as well.
    """
    points = decimal == "." or (decimal is None and not semicolons)
    if points and not _NOT_PLAIN.search("".join(cells)):
        with contextlib.suppress(ValueError):  # The slow path below finds the cell at fault.
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            if np.isfinite(values).all():
                return values

    cells = [_tidy(cell) for cell in cells]
    decimal = decimal or _find_decimal(cells, place, semicolons)
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        valid = _NUMBER[decimal].fullmatch(cell)
        values[i] = value = float(cell.translate(_TO_FLOAT[decimal])) if valid else math.nan
        if math.isfinite(value):
            continue
        if not cell:
            raise ReadError(f"{place(i)} is empty; fill in the missing value")
        if valid or _NOT_FINITE.fullmatch(cell):
            cause = "is not finite; replace it with a number"
        elif is_number(cell):
            cause = f"does not fit the decimal mark {decimal!r}; use one mark throughout"
        else:
            cause = "is not a number; correct or remove it"
        raise ReadError(f"{place(i)}: {cell[:40]!r} {cause}")
    return values


def _find_decimal(cells: Sequence[str], place: Callable[[int], str], semicolons: bool) -> str:
    """Take the mark from the first cell that allows only one, and refuse what stays in doubt."""
    fits = ([mark for mark in ".," if _NUMBER[mark].fullmatch(cell)] for cell in cells)
    decimal = next((marks[0] for marks in fits if len(marks) == 1), None)
    # Beside 0.5, the cell 1,234 may be a slip. Only a cell like 1,234.5 proves grouping.
    if decimal and any(_TWO_MARKS.search(cell) and is_number(cell) for cell in cells):
        return decimal
    trusted = decimal or (None if semicolons else ".")
    for i, cell in enumerate(cells):
        if _EITHER_WAY.fullmatch(cell) and cell[-4] != trusted:
            raise ReadError(
                f"{place(i)}: {cell!r} is ambiguous, as {cell[-4]!r} may mark decimals or "
                "thousands; pass decimal='.' or decimal=','"
            )
    return decimal or "."
