"""The options of `read_field`, and what a reader hands back."""

import numbers
import re
from collections.abc import Collection

import attrs
import numpy as np
from numpy.typing import NDArray

from .limits import ReadError

LAYOUTS = ("table", "points", "slices")


def _unescape(delimiter: str | None) -> str | None:
    # A shell passes '\t' as two characters.
    return "\t" if delimiter == r"\t" else delimiter


@attrs.frozen(kw_only=True)
class Options:
    """How to read a file; `read_field` describes each attribute."""

    key: str | int | None = None
    delimiter: str | None = attrs.field(default=None, converter=_unescape)
    decimal: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    row_labels: bool | None = None
    layout: str | None = None
    missing: float | None = None
    raw: bool | None = None

    def __attrs_post_init__(self) -> None:
        delimiter, skip, missing = self.delimiter, self.skip_rows, self.missing
        separates = isinstance(delimiter, str) and re.fullmatch(r'[^\w\r\n".+-]', delimiter)
        fills = isinstance(missing, numbers.Real) and not isinstance(missing, bool)
        for name, valid, remedy in (
            ("delimiter", separates, "one character such as ';'"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("skip_rows", isinstance(skip, int | np.integer) and skip >= 0, "a count, 0 or more"),
            ("row_labels", isinstance(self.row_labels, bool), "True or False"),
            ("layout", self.layout in LAYOUTS, "'table', 'points' or 'slices'"),
            ("missing", fills and missing not in (np.inf, -np.inf), "a finite number or NaN"),
            ("raw", isinstance(self.raw, bool), "True or False"),
        ):
            if (value := getattr(self, name)) is not None and not valid:
                raise ReadError(f"{name}={value!r} is invalid; use {remedy}")

    def allow_only(self, names: Collection[str], kind: str) -> None:
        """Refuse an option that a file of this kind would ignore."""
        for name, value in attrs.asdict(self, recurse=False).items():
            if value is not None and name not in names:
                raise ReadError(f"{name}= does not apply to a {kind} file; leave it out")


@attrs.define
class Reading:
    """The content of a file.

    Attributes
    ----------
    values : numpy.ndarray
        The numbers, with NaN for a missing one.
    doubts : list of str
        Warnings, each of which names the option that gives another reading.
    is_table : bool
        Whether the numbers come from text or a spreadsheet.
    like_points : bool
        Whether the rows seem to list the coordinates and values of points.
    bounds : list of (float, float), optional
        The extent of each axis, if a list of points gave it.
    """

    values: NDArray[np.generic]
    doubts: list[str] = attrs.Factory(list)
    is_table: bool = False
    like_points: bool = False
    bounds: list[tuple[float, float]] | None = None
