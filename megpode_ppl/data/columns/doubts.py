"""Unused columns that might change what the doses, times or values mean."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..names import listing
from ..population import DataError, Integers
from ..vocabulary import (
    AMOUNT_WORDS,
    BOOKKEEPING,
    EXCLUDING_STEMS,
    FLAGS,
    FREQUENCIES,
    KINDS,
    LIKELY,
    MATTERS_IN_STUDY,
    MATTERS_IN_SUBJECT,
    PLACES,
    REGIMEN_STEMS,
    REMARKS,
    USUAL,
)
from .censoring import CENSORING_ROLES
from .events import Events
from .roles import Roles
from .timeline import Timeline, only_dose

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_MOST_CODES = 3
_ONCE = ("once", "single", "single dose", "sd", "stat", "1")
# STUDY_ID names a place, and STUDY_DAY does not.
_PLACE_WORDS = PLACES | {"id", "no", "nr", "num", "number", "name", "code"}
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
    """Refuse those `columns` that may change the reading. Warn of those that may matter otherwise,
    and return them. `measured` rows have a value.
    """
    columns = [column for column in columns if table.filled(column).any()]
    route = roles.get(names.ROUTE) or roles.get(names.COMPARTMENT)
    # Doses of one route are of a kind, as are the samples of one output.
    kind = np.where(events.dose, -1 - table.groups(route), table.groups(label_column))
    records = events.dose | measured
    fresh = [c for c in columns if not _repeats_a_role(table, c, roles.values(), measured, events)]
    apart = [c for c in fresh if _sets_apart(table, c, kind, line.subject, records)]
    # A second flag of censoring may be derived from the first. An only one must not be lost.
    kinds = KINDS if roles.keys() & set(CENSORING_ROLES) else KINDS | USUAL[names.BELOW]
    refused = {
        "may give doses, but would not be read as doses": (
            [c for c in fresh if _gives_other_doses(table, c, events, line, measured)],
            "Put all amounts in one column, on the rows of their doses, and pass it as amount=",
        ),
        "may say how a dose is given or repeated": (
            [c for c in fresh if _changes_doses(table, c, roles, events, line)],
            "Write that as RATE, TINF, II, ADDL or SS, or pass each in covariates= or inputs=",
        ),
        "tell apart records that would be pooled": (
            [c for c in apart if _words(c) & kinds and not _words(c) & FLAGS],
            "Give an output one unit, and name a route ADM; or pass each as output_name=, "
            "censoring= or inputs=",
        ),
        "tell apart samples that would be read as repeats at one time": (
            _separating(table, fresh, line, kind, measured),
            "If one names the output, pass output_name=. If it marks occasions, name it OCC. If "
            "subjects are numbered within it, pass both columns as id=",
        ),
    }
    for doubt, (suspects, remedy) in refused.items():
        if suspects:
            raise DataError(
                f"Columns that {doubt}: {listing(suspects)}. {remedy}. If they do not matter, "
                "pass them in ignore=."
            )
    found = {
        "may describe the doses, but were not used": (
            [c for c in fresh if _describes_doses(table, c, events, line.subject)],
            "Name each RATE, TINF, II, ADDL or SS, or pass it in covariates=, inputs= or ignore=",
        ),
        "may tell records apart or flag them, but were not used": (
            apart,
            "Pass each as inputs=, output_name=, censoring= or ignore=. A flag of rows to leave "
            "out is named IGNORE",
        ),
        "speak of leaving rows out, which was not done": (
            [c for c in fresh if _asks_to_leave_out(table, c)],
            "To leave rows out, give them a 1 in a column named IGNORE",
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


def _changes_doses(table: Table, column: str, roles: Roles, events: Events, line: Timeline) -> bool:
    """A frequency beside a subject's only dose, or the length or rate of doses read as boluses."""
    given, key = table.is_set(column) & events.dose, names.key(column)
    if key in FREQUENCIES:
        once = np.isin(np.char.lower(table.text(column).astype(str)), _ONCE)
        repeats = _any_set(table, roles, names.REPEATS, names.STEADY)
        return bool((given & ~once & only_dose(events, line) & ~repeats).any())
    alone = given.any() and not table.is_set(column)[~events.dose].any()
    infusion = any(stem in key for stem in ("inf", "dur", "rate")) and table.holds_numbers(column)
    return bool(
        alone and infusion and (given & ~_any_set(table, roles, names.RATE, names.DURATION)).any()
    )


def _any_set(table: Table, roles: Roles, *wanted: str) -> Flags:
    found = [table.is_set(roles[role]) for role in wanted if role in roles]
    return np.any([np.zeros(len(table), bool), *found], axis=0)


def refuse_reused_labels(table: Table, columns: Sequence[str], subject: Integers) -> None:
    """One label at two sites is most likely two subjects."""
    for column in columns:
        if _words(column) & PLACES and _words(column) <= _PLACE_WORDS | {names.key(column)}:
            place = pd.Series(table.groups(column)).where(table.filled(column))
            table.refuse(
                (place.notna() & (place != place.groupby(subject).transform("first"))).to_numpy(),
                column,
                f"differs from this subject's earlier rows. If subjects are numbered within it, "
                f"pass id={[column, table.subject_column]}; if not, pass ignore={column!r}",
            )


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
