"""Dose rows: boluses, infusions and steady states, with their repeats written out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import LARGEST, Table
from ..formats.units import conversion, stated_unit
from ..limits import LIMITS, check_limit
from ..population import MODELLED_DURATION, MODELLED_RATE, Doses, Floats, Integers, take
from ..vocabulary import dialect_of
from .clock import read_spans
from .events import Events
from .roles import Roles
from .routes import route_labels
from .timeline import DOSE_STEP, Timeline, only_dose


class Regimens(NamedTuple):
    """Per row: the number of further doses, their interval, and the SS code."""

    repeats: Floats
    interval: Floats
    steady: Floats


def read_doses(
    table: Table,
    roles: Roles,
    events: Events,
    line: Timeline,
    known: Sequence[str] | None,
    *,
    keep_zeros: bool = False,
) -> tuple[Doses, tuple[str, ...]]:
    """The doses and their routes, which must be among the `known` ones if those are given."""
    repeats, interval, steady = regimens = _regimens(table, roles, events, line)
    given = events.dose & ((events.amount > 0) | (steady > 0))
    rate, duration = _infusions(table, roles, events, regimens, line.unit)
    labels = route_labels(table, roles, events, given, known)
    routes = names.natural_order(labels[given]) if known is None else tuple(known)

    copies = np.where(given, repeats + 1, events.dose & keep_zeros).astype(np.int64)
    check_limit("doses", int(copies.sum()))
    rows = np.repeat(np.arange(len(table)), copies)
    number = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)
    subject, occasion, time, order = line.keys(rows, DOSE_STEP)
    later = number > 0
    if later.any():
        time[later], order[later] = _place_repeats(line, rows[later], number[later], interval)
    doses = Doses(
        subject,
        occasion,
        time,
        order,
        route=pd.Index(routes, dtype=object).get_indexer(labels).clip(0).astype(np.int64)[rows],
        amount=events.amount[rows],
        duration=duration[rows],
        interval=np.where((steady[rows] > 0) & ~later, interval[rows], 0.0),
        rate=rate[rows],
        added=((steady[rows] == 2) & ~later).astype(np.int64),
    )
    cancelled = np.minimum(_cut_off(line, events.reset), _next_steady_state(line, steady == 1))
    doses = take(doses, ~later | (time < cancelled[rows]))
    return take(doses, np.lexsort(doses[3::-1])), routes


def _infusions(
    table: Table, roles: Roles, events: Events, regimens: Regimens, unit: str | None
) -> tuple[Floats, Floats]:
    """Per row, the `rate` and `duration` of `Doses`."""
    rate_column, length_column = roles.get(names.RATE), roles.get(names.DURATION)
    rate = np.nan_to_num(table.numbers(rate_column, events.dose))
    if rate_column and "/" in (per := stated_unit(table, rate_column) or ""):
        rate[rate > 0] /= conversion(table, rate_column, per.rpartition("/")[2], unit)
    length = np.nan_to_num(read_spans(table, length_column, events.dose, unit))
    rate, length = np.where(events.rate > 0, events.rate, rate), np.fmax(length, events.length)
    modelled = np.isin(rate, (MODELLED_RATE, MODELLED_DURATION))
    endless, dosed = np.isinf(regimens.interval), events.amount > 0
    table.refuse((rate < 0) & ~modelled, rate_column, "is not a rate, nor the code -1 or -2")
    table.refuse(length < 0, length_column, "is a negative duration")
    table.refuse((rate > 0) & (rate < 1 / LARGEST), rate_column, "is too small to be a rate")
    table.refuse(endless & (rate == MODELLED_DURATION), rate_column, "needs a positive amount")
    if (modelled & (length > 0)).any():
        table.warn(
            f"Infusions with a RATE of -1 or -2 last as long as column {length_column!r} says. "
            "To leave that to the model, name the column in ignore=, covariates= or inputs=."
        )
    stated = np.where(modelled & (length == 0), rate, length)
    duration = np.divide(events.amount, rate, out=stated, where=rate > 0)
    table.refuse(
        dosed & (length > 0) & ~np.isclose(duration, length, rtol=1e-2, atol=0),
        length_column,
        "disagrees with this dose's rate. Give the rate or the duration",
    )
    table.refuse(
        (duration != 0) & np.isfinite(events.coded_compartment) & ~(events.length > 0),
        roles.get(names.EVENT),
        "is the code of a bolus, but the row describes an infusion. Use EVID 1",
    )
    if rate_column:
        table.refuse(
            (table.parse(rate_column) > 0) & ~dosed & ~endless & ~events.sample,
            rate_column,
            "is a rate with no amount. Give its amount, or SS 1 for an endless infusion",
        )
    for column in filter(None, (rate_column, length_column)):
        given = table.is_set(column)
        if given[dosed].any() and events.sample.any() and given[events.sample].all():
            table.warn(
                f"Column {column!r} made the doses infusions, though it is filled in for every "
                "sample too. If it means something else, name it in covariates= or ignore=."
            )
    unbroken = np.flatnonzero((regimens.steady > 0) & dosed & (rate > 0))
    exact = events.amount[unbroken] / regimens.interval[unbroken]
    rounded = _rounds_to(exact, rate[unbroken])
    unbroken = unbroken[rounded]
    rate[unbroken], duration[unbroken] = exact[rounded], regimens.interval[unbroken]
    return np.where(endless | (dosed & (rate > 0)), rate, 0.0), np.where(dosed, duration, 0.0)


def _rounds_to(exact: Floats, written: Floats) -> Flags:
    """Whether `written` is `exact`, cut or rounded to three or more digits."""
    last_digit = np.zeros(len(written))
    for places in range(12, -1, -1):
        last_digit[np.round(written, places) == written] = 10.0**-places
    return np.abs(written - exact) <= np.clip(last_digit, 1e-6 * exact, 5e-3 * exact)


def _regimens(table: Table, roles: Roles, events: Events, line: Timeline) -> Regimens:
    repeat_column, interval_column = roles.get(names.REPEATS), roles.get(names.INTERVAL)
    steady_column = roles.get(names.STEADY)
    repeats = np.nan_to_num(table.numbers(repeat_column, events.dose))
    interval = np.nan_to_num(read_spans(table, interval_column, events.dose, line.unit))
    table.refuse(interval < 0, interval_column, "is a negative interval")
    steady = np.where(events.dose, table.codes(steady_column, (0, 1, 2, 3), True), 0)
    steady[steady == 3] = 1  # SS 3 only gives NONMEM a first guess of the same steady state.
    marked = _marked_steady(table, roles, repeats, interval, only_dose(events, line))
    table.refuse(marked & (interval == 0), repeat_column, "needs a positive interval, II")
    # Tools that have no SS 2 add up the steady states that they list at one time.
    steady[marked], repeats[marked] = 1 + _follows_at_once(line, marked)[marked], 0
    if (replaces := (steady == 1) & _follows_at_once(line, steady > 0)).any():
        table.warn(
            f"{table.place(int(replaces.argmax()), str(steady_column))}: SS 1 replaces the steady "
            "state listed before it at the same time. To add the two, write SS 2 here."
        )
    table.refuse((repeats < 0) | (repeats % 1 != 0), repeat_column, "is not a count of doses")
    most = LIMITS["repeats of a dose"]
    table.refuse(
        repeats > most,
        repeat_column,
        f"is past the limit of {most:,} additional doses. Give only those up to the last time "
        "of interest, or use SS 1",
    )
    rate = np.nan_to_num(table.numbers(roles.get(names.RATE), events.dose))
    endless = (steady > 0) & (events.amount == 0) & ((rate != 0) | (interval == 0))
    table.refuse(endless & (repeats > 0), repeat_column, "cannot repeat an endless infusion")
    interval[endless] = np.inf
    table.refuse((repeats > 0) & (interval == 0), repeat_column, "needs a positive interval, II")
    table.refuse((steady > 0) & (interval == 0), steady_column, "needs a positive interval, II")
    return Regimens(repeats, interval, steady)


def _marked_steady(
    table: Table, roles: Roles, repeats: Floats, interval: Floats, alone: Flags
) -> Flags:
    """The doses that are at steady state by another tool's convention."""
    dialect, column = dialect_of(table.columns), roles.get(names.INTERVAL)
    if column and (interval > 0).any() and not roles.keys() & {names.REPEATS, names.STEADY}:
        if names.key(column) in dialect.steady_intervals:
            table.warn(
                f"Doses with a value in column {column!r} were read as steady states, as in nlme. "
                "If they are single doses, pass it in ignore=; if they repeat, add ADDL."
            )
            return interval > 0
        table.refuse(
            alone & (interval > 0),
            column,
            "is the interval of a dose that is listed only once. Add ADDL to repeat it, or SS for "
            f"its steady state. If it is a single dose, pass ignore={column!r}",
        )
    return repeats == (dialect.steady_repeats or np.nan)


def _follows_at_once(line: Timeline, rows: Flags) -> Flags:
    """Those of these rows that have another of them before them, at the same time on their path."""
    follows = np.zeros(len(rows), dtype=bool)
    follows[rows] = pd.DataFrame({"path": line.path, "time": line.time})[rows].duplicated()
    return follows


def _place_repeats(
    line: Timeline, rows: Integers, number: Integers, interval: Floats
) -> tuple[Floats, Integers]:
    """Time and order of repeats. Having no row, each follows every row that shares its time."""
    elapsed = number * interval[rows]
    time, order = line.time[rows] + elapsed, np.full(len(rows), DOSE_STEP)
    listed = pd.DataFrame({"path": line.path, "listed": line.time, "rank": line.rank}).dropna()
    listed = listed.groupby(["listed", "path"], as_index=False).max()
    by_time = np.argsort(time, kind="stable")
    nearest = (
        pd.merge_asof(
            pd.DataFrame({"path": line.path[rows][by_time], "time": time[by_time]}),
            listed,
            left_on="time",
            right_on="listed",
            by="path",
            direction="nearest",
        )
        .set_axis(by_time)
        .sort_index()
    )
    # Three times 0.1 is not 0.3, and that must not decide between a trough and a peak.
    tolerance = np.minimum(2e-6 * elapsed, 1e-5 * interval[rows]) + 2 * np.spacing(np.abs(time))
    tied = np.abs(nearest["listed"].to_numpy() - time) <= tolerance
    time[tied] = nearest["listed"].to_numpy()[tied]
    order[tied] += 3 * (nearest["rank"].to_numpy(np.int64)[tied] + 1)
    return time, order


def _cut_off(line: Timeline, reset: Flags) -> Floats:
    """Per row, the time of the reset that ends its path while the clock runs on, or infinity."""
    frame = pd.DataFrame(
        {"subject": line.subject, "time": line.time, "reset": np.where(reset, line.time, np.nan)}
    )
    first, last = frame.groupby(line.path).min(), frame.groupby(line.path).max()
    following = first.groupby("subject")["reset"].shift(-1)
    runs_on = (following >= last["time"]) & (following > first["time"])
    return following.where(runs_on, np.inf).to_numpy()[line.path]


def _next_steady_state(line: Timeline, replaces: Flags) -> Floats:
    """Per row, the time of the next row of its path that `replaces` the dosing, or infinity."""
    rows = np.lexsort((line.rank, line.time, line.path))
    times = pd.Series(np.where(replaces, line.time, np.nan)[rows], index=rows)
    following = times.groupby(line.path[rows]).shift(-1).groupby(line.path[rows]).bfill()
    return following.fillna(np.inf).sort_index().to_numpy()
