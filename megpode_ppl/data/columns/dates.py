"""Dates and clock times, as seconds."""

import re

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Texts
from ..formats.table import Table
from ..formats.units import DAY
from ..population import Floats
from ..vocabulary import DATE_ORDERS

_CLOCK = r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([AaPp])\.?[Mm]\.?)?"
_DATE_AND_CLOCK = re.compile(r"(.{6,30}?)(?:,?[ T:/](\d{1,2}:\d\d.*)|(?<=[A-Za-z\d]{6}):(\d\d))?")
_DAY_NUMBER = re.compile(r"d(?:ay)?[ _]?(-?\d{1,5})", re.IGNORECASE | re.ASCII)
_FIELDS = re.compile(r"(\d{1,4})[-/.](\d{1,2})(?:[-/.](\d{1,4}))?", re.ASCII)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d\d)")
_YEAR_FIRST = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d")
_WITH_MONTH_NAME = tuple(
    form.replace("%b", month).replace("%Y", year)
    for form in ("%d-%b-%Y", "%d %b %Y", "%d%b%Y", "%b %d, %Y", "%b %d %Y")
    for month in ("%b", "%B")
    for year in ("%y", "%Y")
)
_EPOCH = pd.Timestamp("2000-01-01", tz="UTC")


def clock_seconds(texts: Texts) -> Floats:
    codes, distinct = pd.factorize(texts)
    return np.array([_since_midnight(text) for text in distinct], dtype=float)[codes]


def _since_midnight(text: str) -> float:
    match = re.fullmatch(_CLOCK, text, re.ASCII)
    if not match or (match[4] and int(match[1]) > 12):
        return np.nan
    hour = int(match[1]) % 12 + 12 * (match[4] in "Pp") if match[4] else int(match[1])
    return 3600 * hour + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))


def day_starts(table: Table, column: str, dayfirst: bool | None) -> Floats:
    if table.holds_numbers(column):
        days = table.numbers(column)
        table.refuse(np.abs(days) > 1e5, column, "is not a day number. Write dates as 2024-01-31")
        return days * DAY
    codes, distinct = pd.factorize(table.text(column))
    numbered = [_DAY_NUMBER.fullmatch(text) for text in distinct]
    days = np.array([float(match[1]) if match else np.nan for match in numbered])[codes]
    if np.isfinite(days[table.filled(column)]).all():
        return days * DAY
    return date_seconds(table, column, dayfirst) // DAY * DAY


def date_seconds(table: Table, column: str, dayfirst: bool | None) -> Floats:
    texts, filled = table.text(column), table.filled(column)
    order = DATE_ORDERS.get(names.key(column))
    named = _in_named_order(texts, order, dayfirst)
    if named is not None and order == DATE_ORDERS["date"] and dayfirst is None:
        other = _in_named_order(texts, order, True)
        if other is not None and np.isfinite(other[filled]).all():
            _refuse_either_order(table, column, named, other)
            named = named if np.isfinite(named[filled]).all() else other
    if named is not None and np.isfinite(named[filled]).all():
        return named
    iso = np.array([bool(re.match(r"\d{4}-\d\d-\d\d|\d{8}T\d{4}", text)) for text in texts])
    seconds = _parse(np.where(iso, texts, ""), "ISO8601")
    rest = filled & np.isnan(seconds)
    if rest.any():
        parts = [_DATE_AND_CLOCK.fullmatch(text) for text in np.where(rest, texts, "")]
        days = np.array([part[1] if part else "" for part in parts], dtype=object)
        clocks = np.array([p[2] or f"{p[3] or 0}:00" if p else "" for p in parts], dtype=object)
        written = _written_days(table, column, days, dayfirst) + clock_seconds(clocks)
        seconds = np.where(rest, written, seconds)
    table.refuse(filled & np.isnan(seconds), column, "is not a number, a date or a clock time")
    return seconds


def _in_named_order(texts: Texts, order: str | None, dayfirst: bool | None) -> Floats | None:
    """Dates in the order that a name such as DAT2 stands for. They may lack the year."""
    if order is None:
        return None
    codes, distinct = pd.factorize(texts)
    found = [_FIELDS.fullmatch(text) for text in distinct]
    yearless = not any(match and match[3] for match in found)
    if order == DATE_ORDERS["date"] and not yearless:
        return None  # Any table may have a DATE, so there the cells decide.
    if dayfirst is not None:
        pair = "dm" if dayfirst else "md"
        order = order.replace("dm", pair).replace("md", pair)
    written = np.array(
        ["/".join(filter(None, match.groups())) if match else "" for match in found], dtype=object
    )
    form = "/".join(f"%{letter}" for letter in order if not (yearless and letter == "y"))
    if not yearless:
        return np.fmax(_parse(written, form), _parse(written, form.replace("y", "Y")))[codes]
    common, leap = (_parse(written + year, f"{form}/%Y") for year in ("/2001", "/2004"))
    return (leap if np.isfinite(leap).sum() > np.isfinite(common).sum() else common)[codes]


def _written_days(table: Table, column: str, days: Texts, dayfirst: bool | None) -> Floats:
    codes, distinct = pd.factorize(days)
    parts = [_YEAR_LAST.fullmatch(day) for day in distinct]
    seconds = np.full(len(distinct), np.nan)
    for form in _YEAR_FIRST + _WITH_MONTH_NAME:
        left = np.isnan(seconds) & (distinct != "") & np.array([not part for part in parts])
        if left.any():
            seconds[left] = _parse(distinct[left], form)
    slashed = np.array([f"{p[1]}/{p[3]}/{p[4]}" if p else "" for p in parts], dtype=object)
    day_first, month_first = (
        np.fmax(_parse(slashed, f"{form}/%y"), _parse(slashed, f"{form}/%Y"))
        for form in ("%d/%m", "%m/%d")
    )
    if dayfirst is None:
        lead = int(np.isfinite(day_first).sum() - np.isfinite(month_first).sum())
        dayfirst = lead >= 0
        if lead == 0 and not all(part[2] == "." for part in parts if part):
            _refuse_either_order(table, column, month_first[codes], day_first[codes])
            dayfirst = False
    return np.where(slashed != "", day_first if dayfirst else month_first, seconds)[codes]


def _refuse_either_order(table: Table, column: str, month_first: Floats, day_first: Floats) -> None:
    """Time counts from a subject's first record, so only the gaps between its dates matter."""
    if (np.isnan(month_first) != np.isnan(day_first)).any():
        return
    shift = pd.Series(day_first - month_first)
    first = shift.groupby(table.groups(table.subject_column)).transform("first")
    table.refuse(
        ((shift - first).abs() > 0).to_numpy(),
        column,
        "may have the day or the month first. Pass dayfirst=True or False",
    )


def _parse(texts: Texts, form: str) -> Floats:
    stamps = pd.to_datetime(pd.Series(texts, dtype=object), format=form, errors="coerce", utc=True)
    stamps = stamps.where(stamps.dt.year.between(1800, 2200))
    return (stamps - _EPOCH).dt.total_seconds().to_numpy(float, na_value=np.nan)
