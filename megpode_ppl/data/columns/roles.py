"""Which column identifies the subject, gives the time, and describes each part of an event."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..limits import check_limit
from ..names import listing
from ..population import DataError, Integers
from ..vocabulary import (
    HOURS,
    LIKELY,
    NOMINAL_TIMES,
    OTHER_OUTPUT_NAMES,
    OTHER_TIMES,
    USUAL,
    dialect_of,
)

Roles = dict[str, str]  # role -> column
JOINED = "/"
OPTIONS = {
    names.SUBJECT: "id",
    names.TIME: "time",
    names.DATE: "day",
    names.VALUE: "value",
    names.OUTPUT_NAME: "output_name",
    names.AMOUNT: "amount",
    names.CENSORING: "censoring",
    names.LLOQ: "lloq",
}
_PLAIN_ROLES = (
    names.OCCASION,
    names.EVENT,
    names.SKIP,
    names.COMPARTMENT,
    names.VALUE,
    names.OUTPUT_NAME,
    names.CENSORING,
    names.BELOW,
    names.LLOQ,
)


def find_roles(table: Table, given: Mapping[str, str], reserved: Collection[str]) -> Roles:
    """The `given` roles and those of the usual names. `reserved` columns have another use."""
    roles = dict(given)
    for column in roles.values():
        uses = [role for role in roles if roles[role] == column]
        if len(uses) > 1:
            raise DataError(f"Column {column!r} cannot be both the {uses[0]} and the {uses[1]}.")

    dialect = dialect_of(table.columns)

    def free(words: Collection[str]) -> list[str]:
        return free_columns(table, words, {*roles.values(), *reserved})

    def assign(role: str, candidates: list[str]) -> None:
        if role not in roles and candidates:
            roles[role] = only(role, candidates)

    def usual(role: str) -> list[str]:
        return free(USUAL[role]) or free(dialect.columns.get(role, ()))

    def likely(role: str) -> list[str]:
        return free(LIKELY.get(role, ()))

    assign(names.SUBJECT, _distinct_groupings(table, usual(names.SUBJECT) or likely(names.SUBJECT)))
    assign(
        names.TIME,
        usual(names.TIME)
        or likely(names.TIME)[:1]
        or _without_day_of_hour(free(OTHER_TIMES))
        or usual(names.DATE)
        or free(NOMINAL_TIMES),
    )
    for role in _PLAIN_ROLES:
        assign(role, usual(role))
    for role in (names.BELOW, names.LLOQ):
        assign(role, _distinct_flags(table, likely(role)))
    assign(names.AMOUNT, free(USUAL[names.AMOUNT]))
    for amounts in (likely(names.AMOUNT), usual(names.AMOUNT)):
        assign(names.AMOUNT, [column for column in amounts if _holds_doses(table, column, roles)])
    dosed = table.parse(roles[names.AMOUNT]) > 0 if names.AMOUNT in roles else None
    assign(names.OUTPUT_NAME, [c for c in free(OTHER_OUTPUT_NAMES) if not table.holds_numbers(c)])
    labels = [c for c in likely(names.OUTPUT_NAME) if _names_outputs(table, c, roles, dosed)]
    assign(names.OUTPUT_NAME, labels[:1])
    # Without doses or censoring, RATE, SS or LIMIT may well be something that was measured.
    if dosed is not None:
        for role in names.DOSING_ROLES:
            assign(role, [c for c in usual(role) if not _is_measured(table, c, role, roles, dosed)])
            assign(role, [c for c in likely(role) if not table.is_set(c)[~dosed].any()])
    if roles.keys() & {names.CENSORING, names.BELOW, names.LLOQ}:
        assign(names.LIMIT, usual(names.LIMIT))
    return roles


def free_columns(table: Table, words: Collection[str], taken: Collection[str]) -> list[str]:
    return [name for name in table.columns if name not in taken and names.key(name) in words]


def only(role: str, candidates: list[str]) -> str:
    if len(candidates) > 1:
        remedy = f"Pass {OPTIONS[role]}=" if role in OPTIONS else "Pass all but one in ignore="
        raise DataError(f"The {role} could be in any of {listing(candidates)}. {remedy}.")
    return candidates[0]


def find_companions(table: Table, reserved: Collection[str]) -> dict[str, Roles]:
    """For each column, those that apply to it alone, as CObsBQL to CObs or LLOQ_cp to cp."""
    keys = {names.key(column): column for column in table.columns}
    plain = frozenset().union(*USUAL.values(), LIKELY[names.LLOQ])
    found: dict[str, Roles] = {}
    for role in (names.BELOW, names.CENSORING, names.LLOQ, names.SKIP):
        for word, (key, column) in product(sorted(USUAL[role]), keys.items()):
            for flag in {key + word, word + key, f"{key}{word}flag"} & keys.keys() - plain:
                if keys[flag] not in reserved:
                    found.setdefault(column, {})[role] = keys[flag]
    return found


def _without_day_of_hour(candidates: list[str]) -> list[str]:
    """DAY beside HOUR is not a second choice of time, but the other half of one."""
    rest = [column for column in candidates if names.key(column) not in LIKELY[names.DATE]]
    return rest if len(rest) == 1 and names.key(rest[0]) in HOURS else candidates


def _distinct_groupings(table: Table, candidates: list[str]) -> list[str]:
    """ID and SUBJID are one choice if they group the rows alike; then ID gives the labels."""
    candidates = sorted(candidates, key=lambda column: names.key(column) != "id")
    groupings = {pd.factorize(table.columns[column])[0].tobytes() for column in candidates}
    if len(groupings) == 1:
        return candidates[:1]
    # CDISC's SUBJID is unique only within a study or a site.
    unique = {names.key(column).removeprefix("u") for column in candidates if column[0] in "Uu"}
    return [column for column in candidates if names.key(column) not in unique]


def _distinct_flags(table: Table, candidates: list[str]) -> list[str]:
    """BLQFL and BLQFN are one choice if they flag the same rows."""
    candidates = [column for column in candidates if table.filled(column).any()] or candidates
    flags = {table.is_set(column).tobytes() for column in candidates}
    return candidates[:1] if len(flags) == 1 else candidates


def _names_outputs(table: Table, column: str, roles: Roles, dosed: Flags | None) -> bool:
    """Whether a column such as OBSID sorts the samples into kinds, rather than numbering them."""
    rows = table.filled(column) & (True if dosed is None else ~dosed)
    if names.EVENT in roles:
        rows &= ~(table.parse(roles[names.EVENT]) > 0)
    keys = (column, roles.get(names.SUBJECT), roles.get(names.TIME))
    label, subject, time = (table.groups(key)[rows] for key in keys)
    samples = pd.DataFrame({"label": label, "subject": subject, "time": time})
    recurs = samples.duplicated(["label", "subject"]).any()
    side_by_side = samples.duplicated(["subject", "time"]).mean() >= 0.5
    return len(set(label)) > 1 and bool(recurs or side_by_side)


def _is_measured(table: Table, column: str, role: str, roles: Roles, dosed: Flags) -> bool:
    """Whether a RATE or DUR has several values, none of them on the row of a dose."""
    if role not in (names.RATE, names.DURATION) or roles.keys() & {names.EVENT, names.VALUE}:
        return False
    steady = free_columns(table, USUAL[names.STEADY], ())
    given = table.is_set(column)
    return not steady and not given[dosed].any() and len(set(table.groups(column)[given])) > 1


def _holds_doses(table: Table, column: str, roles: Roles) -> bool:
    """Whether a DOSE column lists events, rather than repeating the subject's dose on each row."""
    if not table.holds_numbers(column):
        return False
    if names.EVENT in roles:
        return bool((table.parse(roles[names.EVENT]) > 0).any())
    subject = table.text(roles[names.SUBJECT]) if names.SUBJECT in roles else np.zeros(len(table))
    dosed = pd.Series(table.parse(column) > 0).groupby(subject)
    return bool((dosed.any() & ~dosed.all()).any())


def missing_role(table: Table, role: str, roles: Roles) -> DataError:
    candidates = [column for column in table.columns if column not in roles.values()]
    return DataError(
        f"No column has a usual name for the {role}. The candidates are {listing(candidates)}. "
        f"Pass {OPTIONS[role]}=, or add the column."
    )


def join_labels(table: Table, columns: Sequence[str]) -> str:
    """Add a column that labels subjects by several, such as a site and a number within it."""
    found = [table.require(name, "id") for name in columns]
    for column in found:
        table.refuse(~table.filled(column), column, "should name the subject")
    parts = pd.DataFrame({column: table.text(column) for column in found})
    labels = parts[found[0]].str.cat(parts[found[1:]], sep=JOINED)
    table.refuse(
        (labels.duplicated() & ~parts.duplicated()).to_numpy(),
        found[0],
        f"holds {JOINED!r}, which gives two subjects one label. Put the labels in one column",
    )
    table.columns[name := JOINED.join(found)] = labels.to_numpy(object)
    return name


def composed(label: str) -> str:
    return unicodedata.normalize("NFC", label)


def read_subjects(table: Table, column: str) -> tuple[tuple[str, ...], Integers]:
    """The labels in order of first appearance, and each row's index into them."""
    texts = table.text(column)
    table.refuse((texts == "") | (texts == "."), column, "should name the subject")
    codes, labels = pd.factorize(texts)
    check_limit("subjects", len(labels))
    # The same letters may be encoded in two ways. The first spelling stands for both.
    same = pd.factorize(np.array([composed(label) for label in labels], dtype=object))[0]
    codes, labels = same[codes], labels[np.unique(same, return_index=True)[1]]
    garbled = np.array([re.search(r"[\x00-\x1f]", label) is not None for label in labels])
    table.refuse(garbled[codes], column, "holds a line break or another control character")
    table.subject_column = column
    doubtful = ~table.filled(column)
    if doubtful.any():
        row = int(doubtful.argmax())
        table.warn(f"{table.place(row, column)}: {texts[row]!r} was read as a subject's label.")
    return tuple(labels), codes.astype(np.int64)
