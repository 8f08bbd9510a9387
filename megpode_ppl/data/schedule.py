"""`read_schedule`: doses yet to be given, for subjects and routes that a study already has."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import names
from .clock import Times
from .dosing import read_doses
from .events import classify_rows
from .limits import check_limit
from .names import listing
from .population import DataError, Doses, Integers, take
from .roles import Roles, find_roles, read_subjects
from .sources import UNNAMED, Source, load_table
from .table import Table
from .timeline import build_timeline

_ROLES = (names.SUBJECT, names.TIME, names.AMOUNT, names.EVENT, names.COMPARTMENT)
_COLUMNS = "time and amt, and may have id, rate or dur, addl, ii, ss and cmt"


def read_schedule(
    source: Source | Mapping[str, Any], subjects: Sequence[str], routes: Sequence[str]
) -> Doses:
    """Read a dosing schedule from a path, a DataFrame, or a dict of columns or single values.

    The result indexes `subjects` and `routes`, and its occasion is 0. With no id column every
    subject gets the schedule. Times are numbers, on the study's own clock. A row of amount 0 is
    kept, since it too ends the recorded doses.
    """
    table = load_table(_as_frame(source) if isinstance(source, Mapping) else source)
    roles = _schedule_roles(table)
    subject = _subject_indices(table, roles, subjects)
    events = classify_rows(table, roles)
    table.refuse(events.reset, roles.get(names.EVENT), "is a reset, which a schedule cannot hold")
    if names.EVENT not in roles:
        table.refuse(np.isnan(events.amount), roles[names.AMOUNT], "should be this dose's amount")
        events = events._replace(dose=np.ones(len(table), dtype=bool))
    times = Times(table.numbers(roles[names.TIME]), None)
    line = build_timeline(table, roles, subject, times, events)
    doses, _ = read_doses(table, roles, events, line, routes, keep_zeros=True)
    if names.SUBJECT in roles:
        return doses
    count = len(doses.time)
    check_limit("doses", count * len(subjects))
    everyone = np.repeat(np.arange(len(subjects), dtype=np.int64), count)
    return take(doses, np.tile(np.arange(count), len(subjects)))._replace(subject=everyone)


def _as_frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    single = not any(map(pd.api.types.is_list_like, columns.values()))
    try:
        return pd.DataFrame(dict(columns), index=[0] if single else None)
    except (TypeError, ValueError) as error:
        raise DataError(f"The schedule's columns do not make a table: {error}.") from None


def _schedule_roles(table: Table) -> Roles:
    usual = names.USUAL[names.AMOUNT] | names.OTHER_AMOUNTS
    amounts = [column for column in table.columns if names.key(column) in usual]
    roles = find_roles(table, {names.AMOUNT: amounts[0]} if amounts else {}, ())
    roles = {role: c for role, c in roles.items() if role in _ROLES + names.DOSING_ROLES}
    # A misspelt ADDL or RATE would change the doses in silence, so nothing may be left over.
    unknown = [c for c in table.columns if c not in roles.values() and not c.startswith(UNNAMED)]
    if unknown or not {names.TIME, names.AMOUNT} <= roles.keys():
        raise DataError(
            f"A schedule has the columns {_COLUMNS}. This one has {listing(table.columns)}."
        )
    return roles


def _subject_indices(table: Table, roles: Roles, subjects: Sequence[str]) -> Integers:
    if names.SUBJECT not in roles:
        return np.zeros(len(table), dtype=np.int64)
    labels, codes = read_subjects(table, roles[names.SUBJECT])
    known = {label: index for index, label in enumerate(subjects)}
    subject = np.array([known.get(label, -1) for label in labels], dtype=np.int64)[codes]
    table.refuse(subject < 0, roles[names.SUBJECT], f"is none of the subjects {listing(subjects)}")
    return subject
