"""Unused columns that might change what the doses, times or values mean."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..names import listing
from ..population import Integers
from ..vocabulary import (
    AMOUNT_WORDS,
    BOOKKEEPING,
    EXCLUDING_STEMS,
    FREQUENCIES,
    LIKELY,
    MATTERS_IN_STUDY,
    MATTERS_IN_SUBJECT,
    REGIMEN_STEMS,
    REMARKS,
    USUAL,
)
from .events import Events
from .roles import Roles
from .timeline import Timeline

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_MOST_CODES = 3
_REGIMEN = FREQUENCIES.union(
    *(by.get(role, ()) for by in (USUAL, LIKELY) for role in names.DOSING_ROLES)
)
_REPLICATES = BOOKKEEPING.difference(LIKELY[names.DATE], LIKELY[names.OCCASION], {"visit", "week"})


def _words(column: str) -> set[str]:
    return {names.key(column), *(word.casefold() for word in _WORD.findall(column))}


def holds_codes_or_doses(table: Table, column: str) -> bool:
    """Whether both its name and its cells say that a column is not something measured."""
    words = _words(column)
    if not words & (MATTERS_IN_STUDY | MATTERS_IN_SUBJECT | AMOUNT_WORDS):
        return False
    values = table.parse(column)[table.filled(column)]
    distinct = len(pd.unique(values))
    few = distinct <= _MOST_CODES and (distinct < len(values) or set(values) <= {0, 1})
    return few or bool(words & AMOUNT_WORDS and 2 * table.is_set(column).sum() <= len(table))


def question_unused(
    table: Table,
    columns: Sequence[str],
    roles: Roles,
    events: Events,
    line: Timeline,
    measured: Flags,
    label_column: str | None,
) -> set[str]:
    """Warn of those `columns` that may matter, and return them. `measured` rows have a value."""
    columns = [column for column in columns if table.filled(column).any()]
    route = roles.get(names.ROUTE) or roles.get(names.COMPARTMENT)
    # Doses of one route are of a kind, as are the samples of one output.
    kind = np.where(events.dose, -1 - table.groups(route), table.groups(label_column))
    records = events.dose | measured
    fresh = [c for c in columns if not _repeats_a_role(table, c, roles.values(), measured, events)]
    found = {
        "may give doses, but were not read as doses": (
            [c for c in fresh if _gives_other_doses(table, c, events, line, measured)],
            "Put all amounts in one column, on the rows of their doses, and pass it as amount=",
        ),
        "may describe the doses, but were not used": (
            [c for c in fresh if _describes_doses(table, c, events, line.subject)],
            "Name each RATE, TINF, II, ADDL or SS, or pass it in covariates=, inputs= or ignore=",
        ),
        "may tell records apart or flag them, but were not used": (
            [c for c in fresh if _sets_apart(table, c, kind, line.subject, records)],
            "Pass each as inputs=, output_name=, censoring= or ignore=. A route is named ADM, "
            "and a flag of rows to leave out IGNORE",
        ),
        "speak of leaving rows out, which was not done": (
            [c for c in fresh if _asks_to_leave_out(table, c)],
            "To leave rows out, give them a 1 in a column named IGNORE",
        ),
        "tell apart samples that were read as repeats at one time": (
            _separating(table, fresh, line, kind, measured),
            "If one names the output, pass output_name=. If it marks occasions, name it OCC",
        ),
    }
    said: set[str] = set()
    for doubt, (suspects, remedy) in found.items():
        if new := [column for column in suspects if column not in said]:
            table.warn(f"Columns that {doubt}: {listing(new)}. {remedy}.")
            said.update(new)
    return said


def _repeats_a_role(
    table: Table, column: str, used: Collection[str], measured: Flags, events: Events
) -> bool:
    """Whether a column says again what one of a like name says, as BLQFN does beside BLQFL."""
    rows = measured | events.dose
    return any(
        np.array_equal(table.is_set(column)[rows], table.is_set(other)[rows])
        for role, words in LIKELY.items()
        if names.key(column) in words
        for other in used
        if names.key(other) in words | USUAL[role]
    )


def _gives_other_doses(
    table: Table, column: str, events: Events, line: Timeline, measured: Flags
) -> bool:
    """Amounts on rows that are no doses, unless they only repeat the dose beside each sample."""
    given, named = table.parse(column) > 0, bool(_words(column) & AMOUNT_WORDS)
    if names.key(column) == "dose" and not events.dose.any():
        return False  # It repeats on every row, which has a warning of its own.
    if not events.dose.any():
        alone = given.any() and measured.any() and not given[measured].any()
        return table.varies(column, line.subject, blanks=True) and bool(
            (named and given.any()) or (alone and names.key(column) not in BOOKKEEPING)
        )
    if not named:
        return False
    return bool(
        (given & ~events.dose & ~measured).any() and 2 * given[measured].sum() <= measured.sum()
    )


def _describes_doses(table: Table, column: str, events: Events, subject: Integers) -> bool:
    """By its name, or because it is filled in for doses alone and differs between a subject's."""
    given, key = table.is_set(column), names.key(column)
    if not given[events.dose].any():
        return False
    if key in _REGIMEN:
        return True
    if given[~events.dose].any() or _words(column) & (AMOUNT_WORDS | MATTERS_IN_STUDY):
        return False
    levels = pd.Series(table.groups(column)[given]).groupby(subject[given]).nunique()
    return any(stem in key for stem in REGIMEN_STEMS) or bool((levels > 1).any())


def _asks_to_leave_out(table: Table, column: str) -> bool:
    if not _words(column) & REMARKS:
        return False
    remarks = "\n".join(pd.unique(table.text(column))).casefold()
    return any(stem in remarks for stem in EXCLUDING_STEMS)


def _sets_apart(
    table: Table, column: str, kind: Integers, subject: Integers, records: Flags
) -> bool:
    """Whether a column with a telling name differs among records of one `kind`."""
    words = _words(column)
    in_study = bool(words & MATTERS_IN_STUDY) or (
        column == "C" == next(iter(table.columns)) and len(set(table.groups(column))) == 2
    )
    if not in_study and not words & MATTERS_IN_SUBJECT:
        return False
    # A flag is often blank where it is not raised, but a covariate where it is not repeated.
    label = table.groups(column)
    if not in_study or len(set(label[table.filled(column)])) > 1:
        records = records & table.filled(column)
    groups = [kind[records]] if in_study else [kind[records], subject[records]]
    return bool((pd.Series(label[records]).groupby(groups).nunique() > 1).any())


def _separating(
    table: Table, columns: Sequence[str], line: Timeline, kind: Integers, measured: Flags
) -> list[str]:
    """Where most samples share their time with another, the columns of labels that part them."""
    columns = [column for column in columns if names.key(column) not in _REPLICATES]
    if not columns:
        return []
    samples = pd.DataFrame({"path": line.path, "time": line.time, "kind": kind})[measured]
    repeated = samples.duplicated().sum()
    if not repeated or 4 * repeated < len(samples):
        return []
    return [
        column
        for column in columns
        if 2 * len(set(label := table.groups(column)[measured])) <= len(label)
        and 2 * samples.assign(label=label).duplicated().sum() < repeated
    ]
