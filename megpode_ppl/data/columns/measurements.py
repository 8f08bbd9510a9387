"""The measured values of a table, one record each."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags, Texts
from ..formats.table import Table
from ..names import listing
from ..population import DataError, Floats, Integers, Observations, take
from ..vocabulary import ANSWERS, LIKELY, dialect_of
from .censoring import CENSORING_ROLES, read_values
from .events import Events, skipped
from .layout import Layout, unexpected_outputs
from .placeholders import refuse_placeholder
from .roles import Roles
from .timeline import SAMPLE_STEP, Timeline, require_times

Quantification = float | Mapping[str, float] | None


def read_observations(
    table: Table,
    roles: Roles,
    layout: Layout,
    events: Events,
    line: Timeline,
    lloq: Quantification,
    companions: Mapping[str, Roles],
) -> tuple[Observations, tuple[str, ...], Integers]:
    """The records, the outputs' names, and the row of each record."""
    _check_censoring_columns(roles, layout, lloq)
    parts = [(np.empty(0, np.int64), np.empty(0, object), *np.empty((3, 0)))]
    for column, name in layout.columns.items():
        labels = table.labels(layout.label_column)
        own = roles | companions.get(column, {})
        where = _counted_rows(table, own, events, column)
        if layout.label_column is None:
            labels[:] = name
        elif layout.outputs:
            where &= _wanted_rows(labels, where, layout)
        limits = _limits(table, own, labels, where, lloq)
        values = read_values(_answered(table, column, labels, where), own, column, where, limits)
        measured, exact = np.isfinite(values[0]), values[1] == values[2]
        for label in pd.unique(labels[exact]):
            refuse_placeholder(
                table, column, np.where(exact & (labels == label), values[0], np.nan)
            )
        table.refuse(measured & (labels == ""), layout.label_column, "should name the output")
        require_times(table, roles, line.time, measured)
        parts.append((np.flatnonzero(measured), labels[measured], *(v[measured] for v in values)))
    rows, labels, value, lower, upper = (np.concatenate(part) for part in zip(*parts, strict=True))
    outputs = _output_names(layout, labels)
    if isinstance(lloq, Mapping) and not lloq.keys() <= set(outputs):
        raise DataError(f"lloq= names {listing(lloq)}, but the outputs are {listing(outputs)}.")
    output = pd.Index(outputs, dtype=object).get_indexer(labels).astype(np.int64)
    records = Observations(*line.keys(rows, SAMPLE_STEP), output, value, lower, upper)
    counted = np.bincount(rows, minlength=len(table)) > 0
    _check_compartments(table, roles, layout, counted)
    order = np.lexsort(records[4::-1])
    return take(records, order), outputs, rows[order]


def _answered(table: Table, column: str, labels: Texts, where: Flags) -> Table:
    """With 1 and 0 for the words of each output that holds nothing but yes and no."""
    rows = where & table.filled(column)
    if not np.isnan(table.parse(column)[rows]).any():
        return table
    texts = table.text(column).copy()
    answers = pd.Series(texts[rows], dtype=object).str.lower().map(ANSWERS | {"0": "0", "1": "1"})
    whole = answers.notna().groupby(labels[rows]).transform("all")
    texts[rows] = answers.where(whole, texts[rows])
    return replace(table, columns=table.columns | {column: texts})


def _check_compartments(table: Table, roles: Roles, layout: Layout, counted: Flags) -> None:
    compartment = roles.get(names.COMPARTMENT)
    if not compartment or layout.label_column in (None, compartment):
        return
    rows = counted & table.is_set(compartment)
    found = pd.Series(table.groups(compartment)[rows])
    if (found.groupby(table.groups(layout.label_column)[rows]).nunique() > 1).any():
        raise DataError(
            f"Column {layout.label_column!r} makes one output of samples that differ in "
            f"{compartment!r}. To keep them apart, pass output_name={compartment!r}. If they are "
            "one output, give them one compartment."
        )


def _check_censoring_columns(roles: Roles, layout: Layout, lloq: Quantification) -> None:
    shared = [roles[role] for role in CENSORING_ROLES if role in roles]
    if len(layout.columns) > 1 and shared:
        raise DataError(
            f"{listing(shared)} could apply to any of {listing(layout.columns)}. Use the long "
            "layout, or write censored cells as <0.05 and pass these columns in ignore=."
        )


def _counted_rows(table: Table, roles: Roles, events: Events, column: str) -> Flags:
    value, left_out = table.parse(column), skipped(table, roles)
    present = value != (dialect_of(table.columns).missing_value or np.nan)
    with_dose = events.dose & table.filled(column) & (value != 0) & present & ~left_out
    if not roles.keys() & {names.EVENT, names.SKIP}:
        return (events.sample & present) | with_dose
    if flag := roles.get(names.BELOW) or roles.get(names.CENSORING):
        lost = left_out & ~events.dose & table.is_set(flag)
        if lost.any():
            table.warn(
                f"Samples that column {flag!r} censors, but {roles[names.SKIP]!r} leaves out: "
                f"{lost.sum()}. To use them as censored values, give them an MDV of 0."
            )
    if with_dose.any():
        table.warn(
            f"{table.place(int(with_dose.argmax()), column)}: values on dose rows were not "
            f"counted ({with_dose.sum()} in all). A sample needs a row of its own."
        )
    return events.sample & present & ~left_out


def _wanted_rows(labels: Texts, where: Flags, layout: Layout) -> Flags:
    """The rows of a long table that count. Those with an unexpected label are refused later."""
    outputs = layout.outputs or ()
    if layout.left_out is not None:
        return ~pd.Series(labels, dtype=object).isin(layout.left_out).to_numpy()
    present = set(labels[where]) - {""}
    if present and not set(outputs) <= set(labels):
        raise unexpected_outputs(names.natural_order(present), outputs)
    return pd.Series(labels, dtype=object).isin([*outputs, ""]).to_numpy()


def _limits(
    table: Table, roles: Roles, labels: Texts, where: Flags, lloq: Quantification
) -> Floats:
    limits = table.numbers(roles.get(names.LLOQ), where)
    if isinstance(lloq, Mapping):
        for name, limit in lloq.items():
            limits[labels == name] = limit
    elif lloq is not None:
        limits[:] = lloq
    return limits


def check_dose_column(
    table: Table,
    roles: Roles,
    events: Events,
    layout: Layout,
    subject: Integers,
    amount_was_named: bool,
) -> None:
    """A DOSE beside most samples may be the subject's dose, repeated with gaps, and no event."""
    column = roles.get(names.AMOUNT)
    if column is None or names.EVENT in roles or not layout.columns:
        return
    measured = np.any([np.abs(table.parse(name)) > 0 for name in layout.columns], axis=0)
    both = int((measured & events.dose).sum())
    if both > max(0.5 * measured.sum(), 1):
        found = (
            f"Column {column!r} gives a dose on {both} of the {measured.sum()} rows with a sample."
        )
        remedy = "If it only repeats the subject's dose, name it in covariates= or ignore=."
        copied = events.dose.all() and not table.varies(column, subject)
        if (copied or names.key(column) in LIKELY[names.AMOUNT]) and not amount_was_named:
            raise DataError(f"{found} If each is a new dose, pass amount={column!r}. {remedy}")
        table.warn(f"{found} {remedy}")


def _output_names(layout: Layout, labels: Texts) -> tuple[str, ...]:
    if layout.label_column is None:
        return layout.outputs or tuple(layout.columns.values())
    found = names.natural_order(labels)
    if layout.outputs and not set(found) <= set(layout.outputs):
        raise unexpected_outputs(found, layout.outputs)
    return layout.outputs or found
