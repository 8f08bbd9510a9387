"""Columns that describe the subject: one value each, or an input that changes with time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..formats.cells import Flags
from ..formats.table import LARGEST, Table
from ..population import Inputs, Integers
from .roles import Roles
from .timeline import INPUT_STEP, Timeline, require_times


def is_category(table: Table, column: str) -> bool:
    return column in table.categorical or not table.holds_numbers(column)


def read_covariate(table: Table, column: str, subject: Integers, category: bool) -> NDArray:
    """One value per subject, from whichever of its rows give it."""
    filled = table.filled(column)
    _require_for_each_subject(table, column, subject)
    values = table.labels(column) if category else table.numbers(column)
    _, first = np.unique(subject[filled], return_index=True)
    chosen = values[filled][first]
    table.refuse(
        filled & (values != chosen[subject]),
        column,
        "differs from this subject's earlier rows. Only numeric inputs may change with time",
    )
    return chosen.astype(str) if category else chosen


def read_attribute(table: Table, column: str, subject: Integers) -> NDArray | None:
    """A static column that nobody asked for, unless it is incomplete. It is never refused."""
    filled = table.filled(column)
    if _without_value(filled, subject).any():
        return None
    rows = np.flatnonzero(filled)[np.unique(subject[filled], return_index=True)[1]]
    numbers = table.parse(column)[rows]
    if column not in table.categorical and (np.abs(numbers) <= LARGEST).all():
        return numbers
    labels = table.labels(column)[rows]
    # A string array is as wide as its longest entry, and free text is no attribute.
    return labels.astype(str) if max(map(len, labels)) <= 200 else None


def read_inputs(table: Table, roles: Roles, columns: Sequence[str], line: Timeline) -> Inputs:
    if not columns:
        return Inputs(*line.keys(np.empty(0, np.int64), INPUT_STEP), np.empty((0, 0)))
    for column in columns:
        _require_for_each_subject(table, column, line.subject)
        require_times(table, roles, line.time, table.filled(column))
    rows = np.lexsort((line.rank, line.time, line.path))
    rows = rows[np.isfinite(line.time[rows])]
    frame = pd.DataFrame(np.column_stack([table.coded(column)[rows] for column in columns]))
    for group in (line.path[rows], line.subject[rows]):
        frame = frame.groupby(group).ffill().groupby(group).bfill()
    value = frame.to_numpy(float)
    changes = (np.diff(line.path[rows]) != 0) | (np.diff(value, axis=0) != 0).any(axis=1)
    kept = np.concatenate([[True], changes])
    return Inputs(*line.keys(rows[kept], INPUT_STEP), value[kept])


def _without_value(filled: Flags, subject: Integers) -> Flags:
    """The first row of each subject that has no filled cell."""
    return (np.bincount(subject, filled) == 0)[subject] & ~pd.Index(subject).duplicated()


def _require_for_each_subject(table: Table, column: str, subject: Integers) -> None:
    table.refuse(
        _without_value(table.filled(column), subject),
        column,
        "is missing, as on all this subject's rows. Fill it in, or leave the column out",
    )
