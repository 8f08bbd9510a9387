"""Numbers such as -99 that stand for a missing value: declared by `missing=`, or refused."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..formats.cells import Flags, as_text, is_number
from ..formats.table import Table
from ..population import Floats
from ..vocabulary import PLACEHOLDERS

Missing = float | str | Sequence[float | str] | None


def as_codes(missing: Missing) -> tuple[str, ...] | None:
    if missing is None:
        return None
    return tuple(map(as_text, [missing] if isinstance(missing, str | float | int) else missing))


def _declared(table: Table, column: str) -> Flags:
    codes = table.missing or ()
    numbers = [float(code.replace(",", ".")) for code in codes if is_number(code)]
    found = np.isin(table.parse(column), numbers)
    return found | np.isin(table.text(column), codes) if table.is_text(column) else found


def blanked(table: Table, columns: Iterable[str]) -> Table:
    """With the declared codes in these columns made empty cells."""
    if not table.missing:
        return table
    emptied = {
        name: np.where(
            _declared(table, name), "" if table.is_text(name) else np.nan, table.columns[name]
        )
        for name in columns
    }
    return replace(table, columns=table.columns | emptied)


def placeholder(values: Floats) -> float | None:
    """A usual code, if it is among the values and no other value comes near it."""
    for code in PLACEHOLDERS:
        rest = values[values != code]
        if not 0 < len(rest) < len(values):
            continue
        if code > 0:
            apart = np.abs(rest[rest < 999]).max(initial=0) < code / 5
            apart &= np.isin(rest[rest >= 999], PLACEHOLDERS).all() or rest.max() < code / 5
        elif code == -1:
            # Whole numbers such as -1, 0 and 1 are a usual coding of groups.
            plain = rest[~np.isin(rest, PLACEHOLDERS)]
            measured = (plain % 1).any() or (plain.all() and len(set(plain)) > 1)
            apart = measured and plain.min() >= 0
        else:
            apart = rest[~np.isin(rest, PLACEHOLDERS)].min(initial=0) > code / 10
        if apart:
            return code
    return None


def refuse_placeholder(table: Table, column: str, values: Floats) -> None:
    """`values` are by row, and NaN where they do not count."""
    if table.missing is None and (code := placeholder(values[np.isfinite(values)])) is not None:
        table.refuse(
            values == code,
            column,
            f"is far from the column's other values. If it stands for a missing value, pass "
            f"missing={code:g}; if it is a real one, pass missing=[]",
        )


def refuse_missing_times(table: Table, column: str | None) -> None:
    """A small negative time is usual before a dose, so only -99 and below can be a code."""
    if column is None or not table.holds_numbers(column):
        return
    time = table.parse(column)
    refuse_placeholder(table, column, np.where(np.isin(time, (-1, -9)), 0.0, time.clip(max=0)))
    table.refuse(_declared(table, column) & (time <= -99), column, "should be this row's time")
