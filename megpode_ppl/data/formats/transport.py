"""SAS transport files (.xpt), of versions 5 and 8: from bytes to a DataFrame.

The file is a series of 80-byte cards: headers, a description of each variable, and then the rows
end to end, filled out with blanks. pandas reads version 5 alone, turns zero into 5.4e-79, and
miscounts short rows that hold blank text. pyreadstat 1.3 can ask for gigabytes when a header is
damaged.
"""

import re
import struct
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..limits import check_limit
from ..population import DataError, Floats
from .cells import Texts
from .delimited import decode

SIGNATURES = (b"HEADER RECORD*******LIB", b"**COMPRESSED**")
_CARD = 80
_MEMBER, _COUNT, _VARIABLES = 3 * _CARD, 7 * _CARD, 8 * _CARD
_HEADER = b"HEADER RECORD*******"
_NEXT_MEMBER = re.compile(re.escape(_HEADER) + rb"MEMB(?:ER|V8)  HEADER RECORD!{7}")
_MISSING = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)
# Formats that make a number a time: its unit, and whether it counts from 1960.
_TIME_FORMATS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|[EBI]S?8601(D[NTXZ]|LX)": ("s", True),
    r"(NL|WORD|WEEK)DAT[A-Z]*|DATE|(DDMMYY|MMDDYY|YYMMDD)[A-Z]?|[EBI]S?8601DA": ("D", True),
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]*|[EBI]S?8601(T[MXZ]|LZ)": ("s", False),
}


class _Variable(NamedTuple):
    name: str
    numeric: bool
    width: int
    form: str


def read_transport(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The file's one data set, with rows numbered from 1, and any warnings."""
    if not content.startswith(SIGNATURES[0]):
        raise DataError("The file was written by SAS's PROC CPORT. Export it as XPORT or CSV.")
    _require(len(content) % _CARD == 0, "it ends in the middle of a record")
    variables, start = _read_header(content)
    if _NEXT_MEMBER.search(content, start):
        raise DataError("The SAS transport file holds several data sets. Export the study alone.")
    rows = _read_rows(content, start, sum(variable.width for variable in variables))
    check_limit("rows", len(rows))
    check_limit("cells", len(rows) * len(variables))
    columns, warnings, offset = [], [], 0
    for variable in variables:
        cells = rows[:, offset : offset + variable.width]
        offset += variable.width
        if variable.numeric:
            columns.append(_formatted(_numbers(cells), variable.form))
        else:
            texts, said = _texts(cells, encoding)
            columns.append(pd.Series(texts, dtype=object))
            warnings += said
    frame = pd.concat(columns, axis=1).set_axis([each.name for each in variables], axis=1)
    return frame.set_axis(pd.RangeIndex(1, len(rows) + 1)), list(dict.fromkeys(warnings))


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise DataError(f"The SAS transport file is damaged: {fault}. Export or copy it again.")


def _read_header(content: bytes) -> tuple[list[_Variable], int]:
    """The variables, and where the rows begin."""
    member, listing = (content[at : at + _CARD] for at in (_MEMBER, _COUNT))
    size, count = member[74:78], listing[48:58]
    _require(
        _NEXT_MEMBER.match(member) and size in (b"0136", b"0140") and count.isdigit(),
        "its header is not complete",
    )
    check_limit("columns", int(count))
    end = _VARIABLES + int(size) * int(count)
    start = content.find(_HEADER + b"OBS", end)
    _require(int(count) and start > 0 and start % _CARD == 0, "its list of variables has no end")
    variables: list[_Variable] = []
    for at in range(_VARIABLES, end, int(size)):
        kind, width, name, form, long_name = struct.unpack_from(">h2xh2x8s40x8s24x32s", content, at)
        _require(
            (kind == 1 and 2 <= width <= 8) or (kind == 2 and width > 0),
            f"variable {len(variables) + 1} has no valid type or width",
        )
        name = (long_name.strip(b" \0") if b"V8" in member else b"") or name
        name, form = (text.strip(b" \0").decode(errors="replace") for text in (name, form))
        variables.append(_Variable(name, kind == 1, width, form.upper()))
    # Only version 8 has anything, its long labels, between the variables and the rows.
    _require(start - end < _CARD or _HEADER + b"LABEL" in content[end:start], "variables are lost")
    return variables, start + _CARD


def _read_rows(content: bytes, start: int, width: int) -> NDArray[np.uint8]:
    """The bytes of the rows, as [row, byte]."""
    count, rest = divmod(len(content) - start, width)
    _require(not content[len(content) - rest :].strip(b" \0"), "its last row is cut short")
    padding = min(_CARD - 1, len(content) - len(content.rstrip(b" ")))
    count -= min(count, max(0, padding - rest) // width)
    return np.frombuffer(content, np.uint8, count * width, start).reshape(count, width)


def _numbers(cells: NDArray[np.uint8]) -> Floats:
    """IBM floats: a sign, a power of 16 offset by 64, and a fraction of up to 56 bits."""
    whole = np.zeros((len(cells), 8), np.uint8)
    whole[:, 1 : cells.shape[1]] = cells[:, 1:]
    fraction, first = whole.view(">u8")[:, 0].astype(float), cells[:, 0].astype(np.int32)
    values = np.where(first < 128, 1, -1) * np.ldexp(fraction, 4 * (first % 128 - 64) - 56)
    return np.where((fraction == 0) & np.isin(first, _MISSING), np.nan, values)


def _formatted(values: Floats, form: str) -> pd.Series:
    """Dates and clock times as such, where a format says that the numbers are."""
    for pattern, (unit, dated) in _TIME_FORMATS.items():
        seconds = values * (86400 if unit == "D" else 1)
        if re.fullmatch(pattern, form) and not (np.abs(seconds) > 7e9).any():
            spans = pd.Series(pd.to_timedelta(seconds, unit="s"))
            return spans + pd.Timestamp("1960-01-01") if dated else spans.astype(object)
    return pd.Series(values)


def _texts(cells: NDArray[np.uint8], encoding: str | None) -> tuple[Texts, list[str]]:
    codes, distinct = pd.factorize(cells.copy().view(f"S{cells.shape[1]}")[:, 0].astype(object))
    joined = b"\0".join(cell.replace(b"\0", b" ") for cell in distinct)
    text, warnings = decode(joined, encoding)
    texts = np.array(text.split("\0"), dtype=object)
    _require(len(texts) == max(len(distinct), 1), f"its text is not {encoding}")
    return texts[codes], warnings
