"""What kind of event each row is: a sample, a dose, a reset, or none of these."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..population import MODELLED_RATE, Floats, Integers
from .roles import Roles

_OTHER_CODES = {
    5: "is rxode2's code to replace a compartment's amount",
    6: "is rxode2's code to multiply a compartment's amount",
    7: "is rxode2's code of a phantom dose, for transit compartments",
}


class Events(NamedTuple):
    """Per row. `sample` says that a value there counts.

    The rest are NaN but for rxode2's classic codes, which give a dose's compartment, and with a
    second row the `length` of an infusion, and its `rate` if it is given by that.
    """

    sample: Flags
    dose: Flags
    reset: Flags
    amount: Floats
    coded_compartment: Floats
    rate: Floats
    length: Floats


def classify_rows(table: Table, roles: Roles, subject: Integers, time: Floats) -> Events:
    event_column, amount_column = roles.get(names.EVENT), roles.get(names.AMOUNT)
    amount, code = table.numbers(amount_column), table.numbers(event_column)
    classic = (code % 100 == 1) & (code % 10_000 > 100) & (code > 0) & (code < 30_000)
    infusion = classic & (code > 10_000)
    table.refuse((amount < 0) & ~infusion, amount_column, "is a negative dose")
    endless = _endless_infusions(table, roles, amount)
    amount = np.where(endless, 0.0, amount)
    code = np.where(np.isnan(code), (amount > 0) | endless, code)
    for other, meaning in _OTHER_CODES.items():
        table.refuse(code == other, event_column, f"{meaning}, which is not supported")
    table.refuse(
        ~classic & ~np.isin(code, range(5)),
        event_column,
        "is not a supported event code: 0 to 4, or rxode2's 101, 201 and so on for a bolus, and "
        "10101 or 20101 for an infusion. Write other doses with EVID 1, and RATE, II and SS",
    )
    stops = infusion & (amount < 0)
    dose = (classic & ~stops) | (code == 1) | (code == 4)
    if amount_column is None:
        table.refuse(dose, event_column, "is a dose, but no column holds amounts. Pass amount=")
    table.refuse(dose & np.isnan(amount), amount_column, "should be the amount of this dose")
    if amount_column and names.key(amount_column) != "dose":
        table.refuse(~dose & (amount > 0), amount_column, "is an amount, but EVID says no dose")
    rate = np.where(infusion & (amount != 0), amount, np.nan)
    length = _lengths(
        table, event_column, pd.DataFrame({"subject": subject, "code": code}), rate, time
    )
    return Events(
        sample=(code == 0) & ~skipped(table, roles),
        dose=dose,
        reset=(code == 3) | (code == 4),
        amount=np.where(stops, np.nan, np.where(length > 0, rate * length, amount)),
        coded_compartment=np.where(classic, code % 10_000 // 100, np.nan),
        rate=np.where(code < 20_000, rate, np.nan),
        length=length,
    )


def _lengths(
    table: Table, column: str | None, kinds: pd.DataFrame, rate: Floats, time: Floats
) -> Floats:
    """A classic infusion has its rate as the amount, and ends at a row with the negative of it."""
    length = np.full(len(rate), np.nan)
    rows = kinds.assign(size=np.abs(rate), starts=rate > 0).dropna()
    rows["turn"] = rows.groupby(list(rows)).cumcount()
    same = ["subject", "code", "size", "turn"]
    pairs = pd.merge(
        *(rows[rows["starts"] == each].reset_index() for each in (True, False)), on=same
    )
    starts, stops = pairs["index_x"].to_numpy(), pairs["index_y"].to_numpy()
    length[starts] = time[stops] - time[starts]
    alone = np.isfinite(rate) & ~(length > 0)
    alone[stops] = False
    table.refuse(
        alone,
        column,
        "is rxode2's code of an infusion, which needs a row with its rate as the amount, and a "
        "later one with the negative of that. Or use EVID 1, with the amount and a RATE",
    )
    return length


def skipped(table: Table, roles: Roles) -> Flags:
    """The rows whose value MDV leaves out of the fit, as its 100 and 101 do too."""
    return table.codes(roles.get(names.SKIP), (0, 1, 100, 101), True) > 0


def _endless_infusions(table: Table, roles: Roles, amount: Floats) -> Flags:
    """The rows with a steady state and a rate, but no amount."""
    if not {names.STEADY, names.RATE} <= roles.keys():
        return np.zeros(len(table), dtype=bool)
    rate, steady = table.parse(roles[names.RATE]), table.parse(roles[names.STEADY])
    return (steady > 0) & ((rate > 0) | (rate == MODELLED_RATE)) & ~(amount > 0)
