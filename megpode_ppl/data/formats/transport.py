"""SAS transport files (.xpt), of versions 5 and 8: from bytes to a DataFrame."""

import io
import re

import numpy as np
import pandas as pd

from ..limits import check_limit
from ..population import DataError, Floats
from .delimited import decode

SIGNATURES = (b"HEADER RECORD*******LIB", b"**COMPRESSED**")
_CARD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}")
_COLUMNS = re.compile(rb"NAM(?:ESTR|STV8) HEADER RECORD!{7}(\d{10})")
_ROWS = b"HEADER RECORD*******OBS"
# Formats that make a number a time: its unit, and whether it counts from 1960.
_TIME_FORMATS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|[EBI]S?8601(D[NTXZ]|LX)": ("s", True),
    r"(NL|WORD|WEEK)DAT[A-Z]*|DATE|(DDMMYY|MMDDYY|YYMMDD)[A-Z]?|[EBI]S?8601DA": ("D", True),
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM[A-Z]*|[EBI]S?8601(T[MXZ]|LZ)": ("s", False),
}


def read_transport(content: bytes, encoding: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The file's one data set, with rows numbered from 1, and any warnings."""
    import pyreadstat

    if not content.startswith(SIGNATURES[0]):
        raise DataError("The file was written by SAS's PROC CPORT. Export it as XPORT or CSV.")
    if len(_MEMBER.findall(content)) > 1:
        raise DataError("The SAS transport file holds several data sets. Export the study alone.")
    if not (count := _COLUMNS.search(content)):
        raise _damaged("its header is not complete")
    check_limit("columns", int(count[1]))  # pyreadstat sets memory aside for as many as it is told
    try:
        header = pyreadstat.read_xport(io.BytesIO(content), metadataonly=True, encoding="latin1")[1]
        _check_size(content, list(header.variable_storage_width.values()))
        # Latin-1 keeps every byte of text. pyreadstat's own clock times would wrap at 24 hours.
        frame, _ = pyreadstat.read_xport(
            io.BytesIO(content), encoding="latin1", disable_datetime_conversion=True
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise _damaged(str(error).lower()) from None
    warnings = []
    for name in frame:
        if header.readstat_variable_types[name] == "string":
            codes, distinct = pd.factorize(frame[name])
            text, said = decode("\t\n".join(distinct).encode("latin1"), encoding)
            frame[name] = pd.Series(np.array(text.split("\t\n"), object)[codes], dtype=object)
            warnings += said
        else:
            form = (header.original_variable_types[name] or "").upper().rstrip("0123456789.")
            frame[name] = _formatted(frame[name].to_numpy(float), form)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), list(dict.fromkeys(warnings))


def _damaged(fault: str) -> DataError:
    return DataError(f"The SAS transport file is damaged: {fault}. Export or copy it again.")


def _check_size(content: bytes, widths: list[int]) -> None:
    """The rows lie end to end, filled out with blanks. pyreadstat drops a partial one."""
    count, rest = divmod(len(content) - content.find(_ROWS) - _CARD, max(sum(widths), 1))
    if len(content) % _CARD or content[len(content) - rest :].strip(b" \0"):
        raise _damaged("it is cut short")
    check_limit("rows", count)
    check_limit("cells", count * len(widths))


def _formatted(values: Floats, form: str) -> pd.Series:
    """Dates and clock times as such, where a format says that the numbers are."""
    for pattern, (unit, dated) in _TIME_FORMATS.items():
        seconds = values * (86400 if unit == "D" else 1)
        if re.fullmatch(pattern, form) and not (np.abs(seconds) > 7e9).any():
            spans = pd.Series(pd.to_timedelta(seconds, unit="s"))
            return spans + pd.Timestamp("1960-01-01") if dated else spans.astype(object)
    return pd.Series(values)
