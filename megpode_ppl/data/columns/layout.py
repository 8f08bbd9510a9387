"""Which columns hold the measurements, and where their outputs' names come from."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .. import names
from ..formats.sources import UNNAMED
from ..formats.table import Table
from ..names import left_out_labels, listing
from ..population import DataError, Integers, PopulationData
from ..vocabulary import ANSWERS, BOOKKEEPING, OTHER_VALUES, USUAL, dialect_of
from .censoring import CENSORED_CELL
from .doubts import holds_codes_or_doses
from .events import Events
from .roles import Roles


class Layout(NamedTuple):
    """`columns` maps each value column to its output, unless `label_column` names it by row.

    `outputs` are those that the user or an earlier study fixed, in order. Other labels are left
    out, unless `left_out` lists the only ones that may be.
    """

    columns: dict[str, str]
    label_column: str | None
    outputs: tuple[str, ...] | None
    left_out: tuple[str, ...] | None = None


def find_layout(
    table: Table,
    roles: Roles,
    subject: Integers,
    events: Events,
    *,
    reserved: Collection[str],
    outputs: Sequence[str] | None,
    like: PopulationData | None,
) -> Layout:
    wanted = like.outputs if like else tuple(outputs or ())
    named = table.find_all(wanted)
    for column in named.keys() & set(roles.values()) - {roles.get(names.VALUE)}:
        raise DataError(f"Column {column!r} cannot be an output as well as have another role.")
    if like is None and named and len(named) == len(wanted):
        return _labelled(table, roles, events, {column: column for column in named}, None, like)

    taken = {*roles.values(), *reserved}
    if like is not None:
        measured = (names.OUTPUT, names.VALUE)
        taken.update(table.find_all(n for n, role in like.roles.items() if role not in measured))
    free = [column for column in table.columns if column not in taken]
    found = _value_columns(table, roles, subject, events, free, required=not wanted)
    layout = _labelled(table, roles, events, {c: c for c in found}, wanted or None, like)
    if not wanted or (layout.label_column and not named):
        return layout
    labels = _observed_labels(table, events, found[0], layout.label_column) if found else set()
    if len(labels) > 1:
        raise unexpected_outputs(names.natural_order(labels), wanted)
    extra = [column for column in found if column not in named and table.filled(column).any()]
    if extra or (like is None and any(table.filled(column).any() for column in named)):
        raise unexpected_outputs([*named, *extra], wanted)
    return Layout(named, None, wanted)


def unexpected_outputs(found: Sequence[str], expected: Sequence[str]) -> DataError:
    return DataError(
        f"The table has the outputs {listing(found)}, but {listing(expected)} were expected. "
        "Rename or remove what differs."
    )


def _labelled(
    table: Table,
    roles: Roles,
    events: Events,
    columns: dict[str, str],
    outputs: tuple[str, ...] | None,
    like: PopulationData | None,
) -> Layout:
    """The layout of these value columns: long if there is one, and another column labels it."""
    label_column, compartment = roles.get(names.OUTPUT_NAME), roles.get(names.COMPARTMENT)
    if len(columns) != 1:
        if columns and label_column and len(set(table.labels(label_column)) - {""}) > 1:
            raise DataError(
                f"Column {label_column!r} names the outputs, but the values could be in any of "
                f"{listing(columns)}. Pass value=."
            )
        return Layout(columns, None, outputs)
    if label_column is None and compartment:
        observed = _observed_labels(table, events, next(iter(columns)), compartment)
        if events.dose.any() and len(observed) == 2 and "0" in observed - set(outputs or ()):
            observed.remove("0")
            table.warn(
                f"Samples with 0 in column {compartment!r} were read as the same output as those "
                f"with {listing(observed)}. If they differ, pass output_name={compartment!r}."
            )
        was_label = like is not None and names.OBSERVED_COMPARTMENT in map(
            names.bare, like.roles.values()
        )
        if len(observed) > 1 or was_label or observed & set(outputs or ()):
            label_column = compartment
    return Layout(columns, label_column, outputs, left_out_labels(like.roles) if like else None)


def _observed_labels(table: Table, events: Events, values: str, labels: str | None) -> set[str]:
    return set(table.labels(labels)[events.sample & table.filled(values)]) - {""}


def _value_columns(
    table: Table, roles: Roles, subject: Integers, events: Events, free: list[str], required: bool
) -> list[str]:
    if names.VALUE in roles:
        return [roles[names.VALUE]]
    if standard := [column for column in free if names.key(column) in USUAL[names.VALUE]]:
        return standard
    numeric = [c for c in free if not is_bookkeeping(table, c) and _holds_values(table, c)]
    numeric = [column for column in numeric if not holds_codes_or_doses(table, column)]
    usual = [column for column in numeric if names.key(column) in OTHER_VALUES]
    varying = [column for column in numeric if table.varies(column, subject)]
    if names.OUTPUT_NAME in roles and len(usual) == 1:
        return usual
    if events.dose.any():
        # What is recorded on dose rows too, such as a changing weight, is seldom a measurement.
        blank = [column for column in varying if not table.filled(column)[events.dose].any()]
        found = [column for column in numeric if column in usual or column in blank]
        candidates = varying or numeric
    else:
        found, candidates = varying or usual, numeric
    if found or not required:
        return found or varying
    if len(candidates) == 1:
        return candidates
    if candidates:
        raise DataError(f"The outputs could be any of {listing(candidates)}. Pass outputs=.")
    raise DataError(
        f"No column holds measurements: the table has {listing(table.columns)}. "
        "If that is intended, name the outputs with outputs=."
    )


def is_bookkeeping(table: Table, column: str) -> bool:
    """Row numbers, visit numbers and the like."""
    if column.startswith(UNNAMED) or names.key(column) in BOOKKEEPING:
        return True
    if names.key(column) in dialect_of(table.columns).not_measured:
        return True
    if column != next(iter(table.columns)) or len(table) < 5:
        return False
    return names.key(column) not in OTHER_VALUES and np.array_equal(
        table.parse(column), np.arange(1, len(table) + 1)
    )


def _holds_values(table: Table, column: str) -> bool:
    """Mostly numbers. The rest is then refused by row, instead of losing the column in silence."""
    filled = table.filled(column)
    if not table.is_text(column) or not filled.any():
        return bool(filled.any())
    texts = table.text(column)[filled & np.isnan(table.parse(column))]
    if all(text.lower() in ANSWERS for text in set(texts)):
        return True
    words = sum(not re.fullmatch(CENSORED_CELL, text) for text in texts)
    return column not in table.categorical and 2 * words <= int(filled.sum())
