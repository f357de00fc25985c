"""From the bytes of a text file to its lines, without comments."""

import codecs
import os
import re
from typing import IO

from .limits import ReadError

MAX_TEXT_BYTES = 2**27
MAX_TEXT_VALUES = 2**23

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"
_LINE_ENDS = ("\r\n", "\r", "\f", "\x85", "\u2028", "\u2029")
# Spreadsheets write failed cells as #N/A, #DIV/0!, #NAME? or ####. Skipping those as comments
# would drop a row, and "#,a,b" heads a column of row numbers.
_HASH = r"#(?!N/[AVD]\b|NV\b|[^\W\da-z][^\sa-z,;]*[!?](?![ ]*[^\W\d])|#*\"?[,;]|#+\t[-\d])"
_COMMENT_LINE = re.compile(rf"\s*\"?(?:{_HASH}|%|//|!|```)")
_COMMENT_TAIL = re.compile(rf"(?<=[\d.\"])[ \t]+{_HASH}(?!#+(?:\t|$)).*")


def read_lines(stream: IO[bytes], encoding: str | None) -> list[str]:
    """Decode a file into lines. Comments become empty lines, so row numbers are an editor's."""
    size = stream.seek(0, os.SEEK_END)
    if size > MAX_TEXT_BYTES:
        raise ReadError(
            f"has {size:,} bytes, above the limit of {MAX_TEXT_BYTES:,} for text; save it as .npy"
        )
    stream.seek(0)
    text = _decode(stream.read(), encoding).rstrip("\x1a")  # the end-of-file mark of DOS
    if "\0" in text:
        raise ReadError("is binary or damaged, not text; export it as CSV, or pass encoding=")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    for end in _LINE_ENDS:
        text = text.replace(end, "\n")
    check_count(text.count("\n"))
    return [_uncomment(line) for line in text.split("\n")]


def check_count(count: int) -> None:
    """Refuse more lines or cells than a table may have."""
    if count > MAX_TEXT_VALUES:
        raise ReadError(
            f"is above the limit of {MAX_TEXT_VALUES:,} cells or lines for text; save it as .npy"
        )


def _uncomment(line: str) -> str:
    if _COMMENT_LINE.match(line):
        return ""
    if "#" in line and (tail := _COMMENT_TAIL.search(line)):
        kept = line[: tail.start()]
        return line if kept.count('"') % 2 else kept
    return line


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ReadError(f"encoding={encoding!r} is unknown; use a name like 'cp1252'") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            # Code pages agree on digits and separators, so a wrong guess garbles only headings.
            return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        row = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ReadError(
            f"row {row} is not valid {encoding}; save it as UTF-8, or pass the right encoding="
        ) from None


def _wide_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32 by their mark, or by the zero bytes that pad ASCII."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    sample = data[:4096]
    zeros = tuple(sample[i::4].count(0) > len(sample) / 8 for i in range(4))
    patterns: dict[tuple[int, ...], str] = {
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
    }
    return patterns.get(zeros)
