"""The covariates of subjects who are only imagined: one set of values, or a table of them."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import names
from .columns.roles import free_columns, read_subjects
from .formats.table import Table
from .names import listing
from .schedule import Schedule, as_table
from .vocabulary import USUAL

Covariates: TypeAlias = Schedule
# A column's levels: None for a number, and empty if any label will do.
Kinds: TypeAlias = Mapping[str, tuple[str, ...] | None]


class Cohort(NamedTuple):
    """`values` go by the study's own name for a column, if it has one. `rows` is 0 for a dict of
    single values, which hold for everyone."""

    values: dict[str, NDArray]
    rows: int = 0
    labels: tuple[str, ...] = ()


def _column(table: Table, column: str, levels: tuple[str, ...] | None) -> NDArray:
    table.refuse(~table.filled(column), column, "should hold this covariate's value")
    if levels is None:
        return table.coded(column)
    labels = table.labels(column).astype(str)
    if levels:
        problem = f"is none of the fitted levels {listing(levels)}"
        table.refuse(~np.isin(labels, levels), column, problem)
    return labels


def read_cohort(source: Covariates | None, kinds: Kinds) -> Cohort:
    if source is None or (isinstance(source, Mapping) and not source):
        return Cohort({})
    table = as_table(source, "covariate table")
    single = isinstance(source, Mapping) and not any(
        map(pd.api.types.is_list_like, source.values())
    )
    known, values = table.find_all(kinds), {}
    labels: tuple[str, ...] = ()
    ids = [] if single else free_columns(table, USUAL[names.SUBJECT], known)[:1]
    for column in ids:
        labels, codes = read_subjects(table, column)
        table.refuse(pd.Index(codes).duplicated(), column, "comes twice. Give each subject one row")
    for column in table.columns:
        if column in known:
            values[known[column]] = _column(table, column, kinds[known[column]])
        elif column not in ids:
            numeric = table.holds_numbers(column)
            values[column] = table.parse(column) if numeric else table.labels(column).astype(str)
    return Cohort(values, 0 if single else len(table), labels)
