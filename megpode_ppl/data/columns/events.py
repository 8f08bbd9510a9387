"""What kind of event each row is: a sample, a dose, a reset, or none of these."""

from typing import NamedTuple

import numpy as np

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..population import MODELLED_RATE, Floats
from .roles import Roles


class Events(NamedTuple):
    """Per row. `sample` says that a value there counts; `coded_compartment` is NaN but for 101s."""

    sample: Flags
    dose: Flags
    reset: Flags
    amount: Floats
    coded_compartment: Floats


def classify_rows(table: Table, roles: Roles) -> Events:
    event_column, amount_column = roles.get(names.EVENT), roles.get(names.AMOUNT)
    amount = table.numbers(amount_column)
    table.refuse(amount < 0, amount_column, "is a negative dose")
    endless = _endless_infusions(table, roles, amount)
    amount = np.where(endless, 0.0, amount)
    code = table.numbers(event_column)
    code = np.where(np.isnan(code), (amount > 0) | endless, code)
    classic = (code % 100 == 1) & (code > 100) & (code < 10_000)
    table.refuse(
        ~classic & ~np.isin(code, range(5)),
        event_column,
        "is not a supported event code (0 to 4, or 101, 201 and so on for a bolus)",
    )
    dose = classic | (code == 1) | (code == 4)
    if amount_column is None:
        table.refuse(dose, event_column, "is a dose, but no column holds amounts. Pass amount=")
    table.refuse(dose & np.isnan(amount), amount_column, "should be the amount of this dose")
    if amount_column and names.key(amount_column) != "dose":
        table.refuse(~dose & (amount > 0), amount_column, "is an amount, but EVID says no dose")
    return Events(
        sample=(code == 0) & ~skipped(table, roles),
        dose=dose,
        reset=(code == 3) | (code == 4),
        amount=amount,
        coded_compartment=np.where(classic, code // 100, np.nan),
    )


def skipped(table: Table, roles: Roles) -> Flags:
    """The rows whose value MDV leaves out of the fit, as its 100 and 101 do too."""
    return table.codes(roles.get(names.SKIP), (0, 1, 100, 101), True) > 0


def _endless_infusions(table: Table, roles: Roles, amount: Floats) -> Flags:
    """The rows with a steady state and a rate, but no amount."""
    if not {names.STEADY, names.RATE} <= roles.keys():
        return np.zeros(len(table), dtype=bool)
    rate, steady = table.parse(roles[names.RATE]), table.parse(roles[names.STEADY])
    return (steady > 0) & ((rate > 0) | (rate == MODELLED_RATE)) & ~(amount > 0)
