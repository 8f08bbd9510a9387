"""Columns that describe the subject: one value each, or an input that changes with time."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..formats.cells import Flags, Texts
from ..formats.table import Table
from ..names import look_alikes
from ..population import Floats, Inputs, Integers
from .placeholders import refuse_placeholder
from .roles import Roles
from .timeline import INPUT_STEP, Timeline, require_times

_LONGEST_LEVEL = 200
# Among genotypes such as AA, Aa and aa, letter case does tell levels apart.
_GENOTYPE = re.compile(r"([a-z])/?\1", re.IGNORECASE)


def is_category(table: Table, column: str) -> bool:
    """Numbers with a few words among them are numbers, and the words are then refused by row."""
    numeric, filled = np.isfinite(table.parse(column)), table.filled(column)
    if column in table.categorical or table.holds_numbers(column):
        return column in table.categorical
    return len(set(table.parse(column)[numeric])) <= len(set(table.text(column)[filled & ~numeric]))


def read_covariate(table: Table, column: str, subject: Integers, category: bool) -> NDArray:
    """One value per subject, from whichever of its rows give it."""
    filled = table.filled(column)
    _require_for_each_subject(table, column, subject)
    values = _levels(table, column) if category else _numbers(table, column)
    _, first = np.unique(subject[filled], return_index=True)
    chosen = values[filled][first]
    table.refuse(
        filled & (values != chosen[subject]),
        column,
        "differs from this subject's earlier rows. Only numeric inputs may change with time",
    )
    return chosen.astype(str) if category else chosen


def _numbers(table: Table, column: str) -> Floats:
    table.refuse(
        table.filled(column) & np.isnan(table.parse(column)),
        column,
        "is not a number, as this covariate's other values are. Correct it, or if they are all "
        "labels, name the column in categorical=",
    )
    refuse_placeholder(table, column, values := table.numbers(column))
    return values


def _levels(table: Table, column: str) -> Texts:
    labels = table.labels(column)
    distinct = pd.unique(labels)
    # A string array is as wide as its longest entry.
    long = [label for label in distinct if len(label) > _LONGEST_LEVEL]
    table.refuse(pd.Series(labels).isin(long).to_numpy(), column, "is too long to be a level")
    if not all(_GENOTYPE.fullmatch(label) for label in distinct if label):
        for first, *others in look_alikes(distinct):
            problem = f"looks like the level {first!r}. Spell each level in one way"
            table.refuse(pd.Series(labels).isin(others).to_numpy(), column, problem)
    return labels


def read_inputs(table: Table, roles: Roles, columns: Sequence[str], line: Timeline) -> Inputs:
    if not columns:
        return Inputs(*line.keys(np.empty(0, np.int64), INPUT_STEP), np.empty((0, 0)))
    for column in columns:
        _require_for_each_subject(table, column, line.subject)
        require_times(table, roles, line.time, table.filled(column))
    rows = np.lexsort((line.rank, line.time, line.path))
    rows = rows[np.isfinite(line.time[rows])]
    for column in columns:
        refuse_placeholder(table, column, table.coded(column))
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
