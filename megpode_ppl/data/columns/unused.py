"""What became of the columns that the reader did not use, and of those that it did."""

from typing import NamedTuple

from numpy.typing import NDArray

from .. import names
from ..formats.table import Table
from ..names import listing
from ..population import DataError, Integers
from ..vocabulary import USUAL
from .covariates import is_category, read_covariate
from .events import Events
from .layout import Layout, is_bookkeeping
from .roles import Roles


class Unused(NamedTuple):
    """The attributes, each column's role, and why any static column is no attribute."""

    attributes: dict[str, NDArray]
    roles: dict[str, str]
    faults: dict[str, str]


def review_unused(
    table: Table, columns: list[str], subject: Integers, used: dict[str, str], questioned: set[str]
) -> Unused:
    """Some of these columns were `questioned` already."""
    attributes, found, faults, dropped = {}, {}, {}, []
    for column in columns:
        is_dose = names.key(column) == "dose"
        if not table.filled(column).any():
            found[column] = f"{names.IGNORED}: empty"
        elif table.varies(column, subject):
            found[column] = names.VARYING
            if column not in questioned and not is_bookkeeping(table, column):
                dropped.append(column)
        else:
            try:
                category = is_category(table, column)
                attributes[column] = read_covariate(table, column, subject, category)
                found[column] = names.ATTRIBUTE
            except DataError as fault:
                faults[column] = str(fault)
                found[column] = f"{names.IGNORED}: lacks a usable value for some subject"
        if is_dose and names.AMOUNT not in used.values() and table.filled(column).any():
            table.warn(
                f"Column {column!r} repeats on every row, so no doses were read from it. "
                "To give doses, put each amount on one row only."
            )
    # Beside a DV column, nothing else could have been meant as an output.
    if dropped and not any(names.key(column) in USUAL[names.VALUE] for column in used):
        table.warn(
            f"Columns that change with time but were not used: {listing(dropped)}. "
            "To use one, name it in outputs= or inputs=."
        )
    return Unused(attributes, found, faults)


def used_roles(table: Table, roles: Roles, layout: Layout, events: Events) -> dict[str, str]:
    """The role of each column that places a record, describes an event, or holds values."""
    used = {column: role for role, column in roles.items() if role != names.VALUE}
    if layout.label_column is None:
        return used | dict.fromkeys(layout.columns, names.OUTPUT)
    if layout.label_column == roles.get(names.COMPARTMENT):
        used[layout.label_column] = names.OBSERVED_COMPARTMENT
    if layout.outputs:
        others = set(table.labels(layout.label_column)[events.sample]) - {"", *layout.outputs}
        role = used[layout.label_column]
        used[layout.label_column] = names.leaving_out(role, names.natural_order(others))
    return used | dict.fromkeys(layout.columns, names.VALUE)
