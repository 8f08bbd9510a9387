"""What the text of a cell means: nothing, or a number in one of two conventions."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..population import Floats

Flags = NDArray[np.bool_]
Texts = NDArray[np.object_]

_SPELLINGS = ("", ".", "-", "NA", "N/A", "NaN", "NaT", "NULL", "#N/A", "<NA>", "\\N", "\u2013")
MISSING = frozenset(form for word in _SPELLINGS for form in (word, word.lower(), word.upper()))

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_SPACERS = " '\u2019\u00a0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[+\-\u2212]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+){_EXPONENT}|[+-]?(?i:inf|infinity)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}\u2212dD", ".-ee", group + _SPACERS) for mark, group in (".,", ",.")
}
_NOT_PLAIN = {mark: re.compile(rf"[^0-9eE{mark}+-]") for mark in ".,"}
_GROUPED_OR_DECIMAL = re.compile(r"[+\-\u2212]?[1-9]\d{0,2}[.,]\d{3}")


def as_text(cell: object) -> str:
    """A typed cell of a workbook or a DataFrame, as a file would hold it."""
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        if cell.is_integer() and abs(float(cell)) < 1e18:
            return str(int(cell))
        text = "" if np.isnan(cell) else str(cell)
        # The extra zero keeps a true 1.234 from being taken for a thousand and more.
        return text + "0" if is_ambiguous(text) else text
    if isinstance(cell, datetime.timedelta) and cell >= datetime.timedelta(0):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def is_missing(cells: Texts) -> Flags:
    return np.fromiter(map(MISSING.__contains__, cells), bool, len(cells))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_ambiguous(cell: str) -> bool:
    """Whether the mark could be a decimal mark or a thousands separator, as in 1,234."""
    return _GROUPED_OR_DECIMAL.fullmatch(cell) is not None


def shows_decimal_mark(cells: Sequence[str], mark: str) -> bool:
    """Whether some cell is a number only if `mark` is the decimal mark."""
    this, other = _NUMBER[mark], _NUMBER["," if mark == "." else "."]
    return any(
        mark in cell and this.fullmatch(cell) and not other.fullmatch(cell) for cell in cells
    )


def parse_numbers(cells: Texts, filled: Flags, mark: str | None) -> Floats:
    """The cells as numbers, with NaN for whatever is not one."""
    values = np.full(len(cells), np.nan)
    mark = mark or "."
    given = cells[filled].tolist()
    if not _NOT_PLAIN[mark].search("".join(given)):
        with suppress(ValueError):
            values[filled] = [float(cell.replace(mark, ".")) for cell in given]
            return values
    codes, distinct = pd.factorize(cells[filled])
    number, table = _NUMBER[mark], _TO_PYTHON[mark]
    parsed = [float(c.translate(table)) if number.fullmatch(c) else np.nan for c in distinct]
    values[filled] = np.array(parsed, dtype=float)[codes]
    return values
