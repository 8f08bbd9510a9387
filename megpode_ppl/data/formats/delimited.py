"""Text files: from bytes to numbered rows of cells."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import chardet

from ..limits import check_limit
from ..population import DataError
from .header import SEARCHED_ROWS, find_header

SEPARATORS = ("\t", ";", ",", "|", " ")
# A table has too few letters to tell one code page from another, so only one is offered.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_ADVICE = "Pass encoding=, or save it as CSV in UTF-8 or as .xlsx."
_SEPARATOR_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


class Grid(NamedTuple):
    """The non-blank rows of a file, and the number of each as an editor shows it."""

    rows: list[tuple[str, ...]]
    numbers: list[int]
    warnings: list[str]
    separator: str | None = None


def read_delimited(
    content: bytes, separator: str | None, encoding: str | None, named: Collection[str]
) -> Grid:
    text, warnings = decode(content, encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise DataError(
            "The file is not a text table, an .xlsx workbook or a SAS transport file. "
            "Save it as CSV or .xlsx, or pass encoding= if it is text."
        )
    check_limit("rows", text.count("\n"))
    separator = _SEPARATOR_WORDS.get(separator or "", separator) or _find_separator(text, named)
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"separator= must be one character, 'tab' or 'space', not {separator!r}.")
    if separator == " ":
        text = "\n".join(_single_spaced(text.split("\n")))
    check_limit("cells", text.count(separator))
    grid = Grid([], [], warnings, separator)
    for number, row in _split(io.StringIO(text), separator, check_quotes='"' in text):
        grid.rows.append(row)
        grid.numbers.append(number)
    return grid


def decode(content: bytes, stated: str | None) -> tuple[str, list[str]]:
    """The text in the `stated` encoding, or else in the likeliest, and any warnings."""
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    encoding = stated or found["encoding"] or "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError:
        raise DataError(f"encoding= names {stated!r}, which is not a text encoding.") from None
    except UnicodeError as error:
        raise DataError(f"The file is not {encoding} text ({error}). {_ADVICE}") from None
    if stated or encoding != "Windows-1252" or content.isascii():
        return text, []
    if not content.decode("utf-8", errors="ignore").isascii():  # one name would be two subjects
        raise DataError(f"The file is only partly UTF-8. {_ADVICE}")
    return text, ["The file was read as Windows-1252. If names look wrong, pass encoding=."]


def _single_spaced(lines: Iterable[str]) -> Iterator[str]:
    return (" ".join(line.split()) for line in lines)


def _find_separator(text: str, named: Collection[str]) -> str:
    lines = list(islice(filter(str.strip, io.StringIO(text[:1_000_000])), SEARCHED_ROWS))

    def likelihood(separator: str) -> tuple[int, ...]:
        sample = _single_spaced(lines) if separator == " " else lines
        try:
            rows = [row for _, row in _split(sample, separator, check_quotes=False)]
        except DataError:
            return ()
        return find_header(rows, named)[:3]

    return max(SEPARATORS, key=likelihood)


def _split(
    lines: Iterable[str], separator: str, *, check_quotes: bool
) -> Iterator[tuple[int, tuple[str, ...]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if check_quotes and reader.line_num > number:
                _refuse_swallowed_rows(row, separator, number)
            if "".join(row).strip():
                yield number, tuple(row)
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Row {number} cannot be split ({error}). Check its quotes.") from None


def _refuse_swallowed_rows(row: list[str], separator: str, number: int) -> None:
    """A quoted cell may span lines, but not lines that are rows of the table themselves."""
    for cell in row:
        for line in cell.split("\n")[1:]:
            if line.count(separator) >= max(len(row) - 1, 2) and re.search(r"\d", line):
                raise DataError(f"Row {number} opens a quote that is not closed on that row.")
