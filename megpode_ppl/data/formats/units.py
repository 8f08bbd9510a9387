"""Units of time, as a column's name or a row of units states them."""

from .. import names
from ..population import DataError
from .table import Table

HOUR, DAY = 3600.0, 86400.0
_SECONDS = {
    word: seconds
    for seconds, words in (
        (1e-3, "ms msec millisecond"),
        (1.0, "s sec second"),
        (60.0, "min minute"),
        (HOUR, "h hr hour"),
        (DAY, "d day"),
        (7 * DAY, "w wk week"),
        (365.25 * DAY / 12, "mo month"),
        (365.25 * DAY, "y yr year"),
    )
    for word in words.split()
}


def seconds_in(unit: str | None) -> float | None:
    """The length of a unit of time, or None if it is not one that we know."""
    word = (unit or "").strip(" .").casefold()
    return _SECONDS.get(word) or _SECONDS.get(word.removesuffix("s"))


def stated_unit(table: Table, column: str) -> str | None:
    key = names.key(column)
    is_unit = len(key) > 1 and seconds_in(key)
    return table.units.get(column) or names.unit(column) or (key if is_unit else None)


def conversion(table: Table, column: str, stated: str | None, unit: str | None) -> float:
    """What turns this column's `stated` unit into the study's `unit`, or 1 if either is unknown."""
    own, wanted = seconds_in(stated), seconds_in(unit)
    if own and wanted:
        return own / wanted
    if own and own != HOUR:
        raise DataError(
            f"Column {column!r} counts in {stated!r}, but the unit of time is not stated. "
            f"State it, as in 'Time (h)' or 'Time ({stated})'."
        )
    return 1.0
