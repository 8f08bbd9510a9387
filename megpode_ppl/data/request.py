"""What the caller, or an earlier study, says about the columns, matched to those of the table."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from . import names
from .columns.roles import OPTIONS, Roles
from .formats.table import Table
from .population import DataError, PopulationData
from .vocabulary import USUAL

Names = str | Sequence[str] | None


class Request(NamedTuple):
    """`covariates` and `inputs` map a column to the name that the result gives it."""

    roles: Roles
    covariates: dict[str, str]
    categorical: frozenset[str]
    inputs: dict[str, str]

    @property
    def reserved(self) -> set[str]:
        return {*self.covariates, *self.inputs}


def as_names(given: Names) -> list[str]:
    listed = [] if given is None else [given] if isinstance(given, str) else given
    return list(dict.fromkeys(map(str, listed)))


def match_request(
    table: Table,
    roles: Mapping[str, str | None],
    lists: Mapping[str, list[str]],
    like: PopulationData | None,
) -> Request:
    """`lists` holds the options that name several columns."""
    given = {
        role: table.require(str(name), OPTIONS[role])
        for role, name in roles.items()
        if name is not None
    }
    if like is not None:
        for option in ("outputs", "covariates", "categorical", "inputs"):
            if lists[option]:
                raise DataError(f"{option}= cannot be combined with like=, which fixes them.")
        return _as_before(table, given, like)
    covariates, categorical, inputs = (
        {column: column for column in (table.require(name, option) for name in lists[option])}
        for option in ("covariates", "categorical", "inputs")
    )
    covariates = {c: c for c in covariates | categorical if c not in inputs}
    return Request(given, covariates, frozenset(categorical), inputs)


def _as_before(table: Table, given: Roles, like: PopulationData) -> Request:
    for name, role in like.roles.items():
        role = names.bare(role)
        role = names.COMPARTMENT if role == names.OBSERVED_COMPARTMENT else role
        column = table.find(name)
        if role in USUAL and role != names.EXCLUDE and column and column not in given.values():
            given.setdefault(role, column)
    covariates, inputs = (
        {table.require(name, "like"): name for name in group}
        for group in (like.covariates, like.input_names)
    )
    categorical = (c for c, name in covariates.items() if like.covariates[name].dtype.kind != "f")
    return Request(given, covariates, frozenset(categorical), inputs)
