"""Whether a column of days must be added to the time, or only stands beside a running clock."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from .. import names
from ..formats.table import Table
from ..formats.units import DAY, HOUR, seconds_in
from ..population import DataError, Floats, Integers
from ..vocabulary import LIKELY, USUAL
from .clock import holds_clock_times, read_spans, since_first, time_unit
from .dates import day_starts
from .roles import Roles, free_columns, only

_LONG_UNITS = ("day", "week", "month", "year")
# A share of days this small may be slips of the pen, and decides nothing.
_FEW = 0.1


def find_day(
    table: Table, roles: Roles, reserved: Collection[str], subject: Integers, dayfirst: bool | None
) -> Roles:
    """The role of the column that gives the day of each time, if the time needs one."""
    column, taken = roles.get(names.TIME), {*roles.values(), *reserved}
    dates = free_columns(table, USUAL[names.DATE], taken) or free_columns(
        table, LIKELY[names.DATE], taken
    )
    if column is None or names.DATE in roles or not dates:
        return {}
    clock = holds_clock_times(table, column)
    if not clock and not (
        table.holds_numbers(column)
        and names.key(column) not in USUAL[names.DATE] | LIKELY[names.TIME]
        and seconds_in(time_unit(table, column)) in (None, HOUR)
    ):
        return {}
    hours = read_spans(table, column, True, "hours")
    if clock and not (hours >= 24).any():
        return {names.DATE: only(names.DATE, dates)}
    add, sure = _judge(subject, _day_numbers(table, dates[0], dayfirst), hours)
    if not sure:
        raise DataError(
            f"Column {column!r} may be the hour of the day in {dates[0]!r}, or may run on from day "
            f"to day. For the hour of the day, pass day={dates[0]!r}; otherwise pass "
            f"ignore={dates[0]!r}."
        )
    return {names.DATE: dates[0]} if add else {}


def _day_numbers(table: Table, column: str, dayfirst: bool | None) -> Floats:
    """Dates that cannot be read count as successive days: they may well not be needed."""
    said = list(table.warnings)
    try:
        return day_starts(table, column, dayfirst) / DAY
    except DataError:
        return np.where(table.filled(column), pd.factorize(table.text(column))[0], np.nan)
    finally:
        table.warnings[:] = said


def _judge(subject: Integers, day: Floats, hours: Floats) -> tuple[bool, bool]:
    """Whether to add the days to the hours, and whether the other reading can be ruled out."""
    both = np.isfinite(day) & np.isfinite(hours)
    subject, hours = subject[both], hours[both]
    day = since_first(day[both], subject)
    spans = pd.Series(hours).groupby([subject, day]).agg(["min", "max"])
    before = spans.groupby(level=0).shift()
    later = before["min"].notna()
    if not later.any():
        return False, True
    falls = ((spans["min"] < before["max"]) | (spans["min"] == before["min"]))[later].mean()
    if (spans["min"][later] >= 24).mean() > max(_FEW, falls / 2):
        return False, bool(falls <= _FEW)
    if falls > _FEW:
        return True, True
    # The time rises from day to day, but slowly: it counts in longer units, or it is the hour.
    elapsed, from_zero = since_first(hours, subject), (spans["min"][~later] <= 1).all()
    slack = 1 + day / 4 if from_zero else np.maximum(1, day / 5)
    for unit in _LONG_UNITS:
        miss = np.abs(elapsed * (seconds_in(unit) or DAY) / DAY - day)
        if (miss < slack).mean() >= 1 - _FEW:
            return False, bool(from_zero or not miss.any() or (hours >= 24).any())
    runs_overnight = from_zero and (day <= 1 + elapsed / 24).all()
    counts_visits = (spans["min"] == spans["max"]).all() and (from_zero or (hours > 24).any())
    either = runs_overnight and not counts_visits and (hours < 24).all()
    return not (runs_overnight or counts_visits), not either
