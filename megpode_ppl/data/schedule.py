"""`read_schedule`: doses yet to be given, for subjects and routes that a study already has."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import names
from .columns.clock import Times
from .columns.dosing import read_doses
from .columns.events import Events, classify_rows
from .columns.roles import Roles, composed, find_roles, free_columns, read_subjects
from .columns.timeline import build_timeline
from .conform import dose_unit
from .formats.sources import UNNAMED, Source, load_table
from .formats.table import Table
from .formats.units import HOUR, seconds_in, stated_unit
from .limits import check_limit
from .names import listing
from .population import DataError, Doses, Integers, PopulationData, inputs_at, take
from .vocabulary import LIKELY, USUAL

_ROLES = (names.SUBJECT, names.TIME, names.AMOUNT, names.EVENT, names.COMPARTMENT)
_COLUMNS = "time and amt, and may have id, rate or dur, addl, ii, ss, cmt and per"
_PER = "per"


Schedule = Source | Mapping[str, Any]


def read_schedule(source: Schedule, subjects: Sequence[str], routes: Sequence[str]) -> Doses:
    """Read a dosing schedule from a path, a DataFrame, or a dict of columns or single values.

    The result indexes `subjects` and `routes`, and its occasion is 0. With no id column every
    subject gets the schedule. Times are numbers, on the study's own clock. A row of amount 0 is
    kept, since it too ends the recorded doses. What is doubtful raises a `UserWarning`.
    """
    table, roles = _load(source)
    table.refuse(np.full(len(table), True), roles.get(_PER), "needs a fit, to know each subject's")
    return _read(table, roles, subjects, routes, None)


def schedule_for(source: Schedule, data: PopulationData, *, stand_ins: bool = False) -> Doses:
    """A schedule in the study's units. With `stand_ins`, its subjects only stand for new ones."""
    table, roles = _load(source)
    column = roles.get(names.SUBJECT)
    if stand_ins and column and not set(table.text(column)) <= set(data.subjects):
        raise DataError(
            f"The schedule gives doses by {column!r}, but the typical subject and simulated ones "
            "are none of the study's. Leave that column out to give them all one schedule, or give "
            "simulate a table of covariates with the same labels."
        )
    own, wanted = stated_unit(table, roles[names.AMOUNT]), dose_unit(data)
    per = _per(table, roles)
    own = own and (own.partition("/")[0].strip() if per else own)
    if own and wanted and own.casefold() != wanted.casefold():
        raise DataError(
            f"The schedule's column {roles[names.AMOUNT]!r} is in {own!r}, but the study's doses "
            f"were in {wanted!r}. Convert the amounts, or for doses by weight add the column per."
        )
    doses = _read(table, roles, data.subjects, data.routes, data.units.get("time"))
    return doses if per is None else _scaled(doses, per, data)


def is_per(source: Schedule | None) -> str | None:
    """The covariate per unit of which a schedule gives its amounts and rates."""
    return None if source is None else _per(*_load(source))


def _per(table: Table, roles: Roles) -> str | None:
    if _PER not in roles or not len(table):
        return None
    given = table.text(roles[_PER])
    table.refuse(given != given[0], roles[_PER], "differs from the first row. Name one covariate")
    return str(given[0])


def _scaled(doses: Doses, per: str, data: PopulationData) -> Doses:
    known = {name: v[doses.subject] for name, v in {**data.attributes, **data.covariates}.items()}
    known |= dict(zip(data.input_names, inputs_at(data, doses).T, strict=True))
    known = {name: values for name, values in known.items() if values.dtype.kind == "f"}
    found = [per] if per in known else [n for n in known if names.key(n) == names.key(per)]
    if len(found) != 1 or not ((size := known[found[0]]) > 0).all():
        raise DataError(
            f"The schedule is per {per!r}, which must be a positive number for every subject. "
            f"Their numeric covariates are: {listing(known)}."
        )
    rate = np.where(doses.rate > 0, doses.rate * size, doses.rate)
    return doses._replace(amount=doses.amount * size, rate=rate)


def _read(
    table: Table, roles: Roles, subjects: Sequence[str], routes: Sequence[str], unit: str | None
) -> Doses:
    subject = _subject_indices(table, roles, subjects)
    times = _times(table, roles, unit)
    events = _dose_rows(table, roles, classify_rows(table, roles, subject, times.values))
    line = build_timeline(table, roles, subject, times, events, in_order=False)
    doses, _ = read_doses(table, roles, events, line, routes, keep_zeros=True)
    if names.SUBJECT not in roles:
        count = len(doses.time)
        check_limit("doses", count * len(subjects))
        everyone = np.repeat(np.arange(len(subjects), dtype=np.int64), count)
        doses = take(doses, np.tile(np.arange(count), len(subjects)))._replace(subject=everyone)
    for warning in table.warnings:
        warnings.warn(f"In the schedule: {warning}", UserWarning, stacklevel=3)
    return doses


def _load(source: Schedule) -> tuple[Table, Roles]:
    table = as_table(source, "schedule")
    amounts = free_columns(table, USUAL[names.AMOUNT] | LIKELY[names.AMOUNT], ())
    # Every row is a dose here, so a name such as `duration` cannot be a covariate's.
    given = {
        role: found[0]
        for role in names.DOSING_ROLES
        if (found := free_columns(table, USUAL[role] | LIKELY.get(role, frozenset()), ()))
    }
    roles = find_roles(table, given | ({names.AMOUNT: amounts[0]} if amounts else {}), ())
    roles = {role: c for role, c in roles.items() if role in _ROLES + names.DOSING_ROLES}
    if per := free_columns(table, [_PER], ()):
        roles[_PER] = per[0]
    # A misspelt ADDL or RATE would change the doses in silence, so nothing may be left over.
    unknown = [c for c in table.columns if c not in roles.values() and c != f"{UNNAMED}1"]
    if unknown or not {names.TIME, names.AMOUNT} <= roles.keys():
        left = f", of which {listing(unknown)} cannot be used" if unknown else ""
        raise DataError(
            f"A schedule has the columns {_COLUMNS}. This one has {listing(table.columns)}{left}."
        )
    if names.key(roles[names.TIME]) in USUAL[names.DATE]:
        raise DataError(
            f"The schedule's column {roles[names.TIME]!r} gives dates. Give times on the study's "
            "own clock, which counts from each subject's first record."
        )
    return table, roles


def as_table(source: Schedule, what: str) -> Table:
    """Of a file, a DataFrame, or a dict of columns or single values."""
    if not isinstance(source, Mapping):
        return load_table(source)
    single = not any(map(pd.api.types.is_list_like, source.values()))
    try:
        frame = pd.DataFrame(dict(source), index=[0] if single else None)
    except (TypeError, ValueError) as error:
        raise DataError(f"The {what}'s columns do not make a table: {error}.") from None
    return load_table(frame)


def _dose_rows(table: Table, roles: Roles, events: Events) -> Events:
    column = roles.get(names.EVENT)
    table.refuse(events.reset, column, "is a reset, which a schedule cannot hold")
    uncoded = ~table.filled(column) if column else np.ones(len(table), dtype=bool)
    table.refuse(
        uncoded & np.isnan(events.amount), roles[names.AMOUNT], "should be this dose's amount"
    )
    dose = events.dose | uncoded
    if not dose.all():
        table.warn(f"Rows skipped because column {column!r} says no dose: {(~dose).sum()}.")
    return events._replace(dose=dose, sample=np.zeros_like(dose))


def _times(table: Table, roles: Roles, unit: str | None) -> Times:
    """The times in the study's `unit`."""
    column = roles[names.TIME]
    values, stated = table.numbers(column), stated_unit(table, column)
    own, wanted = seconds_in(stated), seconds_in(unit)
    if stated is None or stated == unit or (own and own == wanted):
        return Times(values, unit)
    if own and wanted:
        for role, form in ((names.INTERVAL, "{}"), (names.DURATION, "{}"), (names.RATE, "1/{}")):
            other = roles.get(role)
            if other and table.is_set(other).any() and not stated_unit(table, other):
                table.units[other] = form.format(stated)
                table.warn(f"Column {other!r} was taken to count in {stated!r}, like {column!r}.")
        return Times(values * own / wanted, unit)
    if unit or own != HOUR:
        known = f"is {unit!r}" if unit else "is not known"
        raise DataError(
            f"The schedule's column {column!r} counts in {stated!r}, and the study's unit of time "
            f"{known}. Give the times in the study's unit, in a column named 'time'."
        )
    table.warn(f"Column {column!r} counts in hours, and the study is taken to do so too.")
    return Times(values, stated)


def _subject_indices(table: Table, roles: Roles, subjects: Sequence[str]) -> Integers:
    if names.SUBJECT not in roles:
        return np.zeros(len(table), dtype=np.int64)
    labels, codes = read_subjects(table, roles[names.SUBJECT])
    known = {composed(label): index for index, label in enumerate(subjects)}
    subject = np.array([known.get(composed(label), -1) for label in labels], dtype=np.int64)[codes]
    table.refuse(subject < 0, roles[names.SUBJECT], f"is none of the subjects {listing(subjects)}")
    return subject
