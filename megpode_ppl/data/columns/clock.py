"""The time column: numbers as they are; dates and clock times as time since the first record."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..formats.units import DAY, HOUR, conversion, seconds_in, stated_unit
from ..population import Floats, Integers
from ..vocabulary import TIME_UNIT_COLUMNS, USUAL
from .dates import clock_seconds, date_seconds, day_starts

_COUNTED_IN = {"hours": HOUR, "days": DAY}


class Times(NamedTuple):
    """`doubt` is why the rows cannot be sorted, should these times run backward in the file."""

    values: Floats
    unit: str | None
    doubt: str | None = None


def read_times(
    table: Table, roles: dict[str, str], subject: Integers, dayfirst: bool | None, unit: str | None
) -> Times:
    """Each row's time, or NaN. `unit` is the one to count dates in, if it is hours or days."""
    column, date = roles.get(names.TIME), roles.get(names.DATE)
    if column is None:
        return Times(np.full(len(table), np.nan), None)
    if date and (table.holds_numbers(column) or holds_clock_times(table, column)):
        return _days_and_hours(table, column, date, subject, dayfirst, unit)
    if table.holds_numbers(column) and not _holds_serial_dates(table, column):
        return Times(table.numbers(column), time_unit(table, column))
    doubt = None
    if holds_clock_times(table, column):
        seconds = clock_seconds(table.text(column))
        table.refuse(np.isnan(seconds) & table.filled(column), column, "is not a clock time")
        if np.nanmax(seconds) < DAY:
            doubt = "Add a DATE column if midnight has passed, or else sort the rows by time"
    elif table.holds_numbers(column):
        seconds = day_starts(table, column, dayfirst)
    else:
        seconds = date_seconds(table, column, dayfirst)
    if unit not in _COUNTED_IN:
        unit = "hours" if np.nansum(seconds % DAY) else "days"
    table.warn(f"Column {column!r} was read as {unit} since each subject's first record.")
    return Times(since_first(seconds, subject) / _COUNTED_IN[unit], unit, doubt)


def _days_and_hours(
    table: Table, column: str, date: str, subject: Integers, dayfirst: bool | None, unit: str | None
) -> Times:
    hours = read_spans(table, column, True, "hours")
    table.refuse(table.filled(column) & ~table.filled(date), date, "should be a date")
    days = np.where(np.isnan(hours), np.nan, day_starts(table, date, dayfirst) / DAY)
    if table.holds_numbers(date) and (days < 0).any() and (days > 0).any() and (days != 0).all():
        table.warn(f"Column {date!r} has no day 0, yet one was counted between days -1 and 1.")
    hours, origin = hours + 24 * since_first(days, subject), "hour 0 of each subject's first day"
    if holds_clock_times(table, column) or names.key(date) in USUAL[names.DATE]:
        hours, origin = since_first(hours, subject), "each subject's first record"
    unit = unit if unit in _COUNTED_IN else "hours"
    table.warn(f"Columns {date!r} and {column!r} were added, and read as {unit} since {origin}.")
    # Rounding keeps 9:10 less 8:10 at exactly one hour.
    return Times(np.round(hours * HOUR, 6) / _COUNTED_IN[unit], unit)


def since_first(values: Floats, subject: Integers) -> Floats:
    return values - pd.Series(values).groupby(subject).transform("min").to_numpy()


def time_unit(table: Table, column: str) -> str | None:
    """The unit of a numeric time, from its name, the row of units, or a column of units."""
    columns = (name for name in table.columns if names.key(name) in TIME_UNIT_COLUMNS)
    listed = {unit for name in columns for unit in table.text(name)[table.filled(name)]}
    agreed = len(set(map(seconds_in, listed))) == 1 and seconds_in(min(listed))
    return stated_unit(table, column) or (min(listed) if agreed else None)


def read_spans(table: Table, column: str | None, where: Flags | bool, unit: str | None) -> Floats:
    """Lengths of time, written as numbers or as 12:00, in `unit`. All but `where` is NaN."""
    if column is None:
        return np.full(len(table), np.nan)
    worded = where & table.filled(column) & np.isnan(table.parse(column))
    seconds = np.full(len(table), np.nan)
    if worded.any():
        seconds[worded] = clock_seconds(table.text(column)[worded])
    numbers = table.numbers(column, where & np.isnan(seconds))
    numbers = numbers * conversion(table, column, stated_unit(table, column), unit)
    return np.where(np.isnan(seconds), numbers, seconds / (seconds_in(unit) or HOUR))


def holds_clock_times(table: Table, column: str) -> bool:
    if table.holds_numbers(column):
        return False
    sample = table.text(column)[table.filled(column)][:100]
    return 2 * np.isfinite(clock_seconds(sample)).sum() > len(sample)


def _holds_serial_dates(table: Table, column: str) -> bool:
    """Whether a column of dates counts days, as a spreadsheet does when it loses their format."""
    return names.key(column) in USUAL[names.DATE] and bool(table.filled(column).any())
