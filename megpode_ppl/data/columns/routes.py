"""The route of each dose: from ADM or CMT, from the event code, or from the amount's column."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags, Texts
from ..formats.table import Table
from ..vocabulary import LIKELY, dialect_of
from .events import Events
from .roles import Roles, free_columns


def route_labels(
    table: Table, roles: Roles, events: Events, given: Flags, known: Sequence[str] | None
) -> Texts:
    """Per row. Those of the `given` doses must be among the `known` ones, if there are any."""
    compartment, route = roles.get(names.COMPARTMENT), roles.get(names.ROUTE)
    coded, stated = events.coded_compartment, table.labels(route)
    labels = table.labels(compartment)
    if compartment:
        number, used = table.parse(compartment), given & (stated == "")
        table.refuse(
            (number < 0) | (used & (np.nan_to_num(number, posinf=0.5) % 1 != 0)),
            compartment,
            "is not a compartment. They count from 1, and cannot be switched off",
        )
        labels[number == 0] = ""  # NONMEM's default compartment
        if (used & (number == 0)).any() and (used & (labels != "")).any():
            table.warn(f"Doses with 0 in column {compartment!r} were given by the default route.")
        table.refuse(
            (number != 0) & (np.abs(number - coded) > 0),
            compartment,
            "is not the one that EVID doses",
        )
    from_code = (labels == "") & np.isfinite(coded)
    labels[from_code] = coded[from_code].astype(int).astype(str)
    labels = np.where(stated != "", stated, labels)
    column = route or compartment or roles.get(names.AMOUNT)
    options = names.natural_order(labels[given & (labels != "")]) if known is None else known
    if len(options) > 1:
        table.refuse(
            given & (labels == ""),
            column,
            f"leaves the dose's route open. Give one of {names.listing(options)} as its CMT",
        )
    labels[labels == ""] = known[0] if known else "1"
    if known is not None:
        table.refuse(
            given & ~pd.Series(labels, dtype=object).isin(known).to_numpy(),
            column,
            f"doses a route that the study did not have. Its routes are {names.listing(known)}",
        )
    return labels


def merge_dose_columns(
    table: Table, taken: Collection[str], known: Sequence[str]
) -> tuple[Roles, dict[str, str]]:
    """Make one column of amounts from those of several routes, such as Phoenix's Aa and A1.

    Returns the roles of the columns that it adds to the table, and what became of the old ones.
    """
    words = dialect_of(table.columns).columns.get(names.AMOUNT, frozenset())
    amounts = free_columns(table, words, taken)
    if len(amounts) < 2 and not set(amounts) & set(known):
        return {}, {}
    route = np.full(len(table), "", dtype=object)
    for column in amounts:
        dosed = np.abs(table.numbers(column)) > 0
        table.refuse(dosed & (route != ""), column, "is the row's second dose. Give it its own row")
        route[dosed] = column
    roles, merged = {names.ROUTE: f"route ({' or '.join(amounts)})"}, {}
    table.columns[roles[names.ROUTE]] = route
    for role in (names.AMOUNT, names.RATE, names.DURATION):
        values, parts = np.full(len(table), np.nan), []
        for amount in amounts:
            own = {word for word in LIKELY[role] if word.startswith(names.key(amount))}
            for column in [amount] if role == names.AMOUNT else free_columns(table, own, taken):
                values = np.where(route == amount, table.numbers(column), values)
                merged[column] = f"{role} of route {amount}"
                parts.append(column)
        if parts:
            roles[role] = f"{role} ({' or '.join(parts)})"
            table.columns[roles[role]] = values
    for column in merged:
        del table.columns[column]
    return roles, merged
