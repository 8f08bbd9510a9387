"""The values of one column, and the interval that holds the truth of each."""

import re
from dataclasses import replace

import numpy as np

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..population import Floats
from .roles import Roles

CENSORING_ROLES = (names.CENSORING, names.BELOW, names.LLOQ)
CENSORED_CELL = re.compile(
    r"(?P<word>BLQ|BQL|BLOQ|< ?L?LOQ)|(?:(?P<below><=?|\u2264)|>=?|\u2265) ?(?P<limit>.+)",
    re.IGNORECASE,
)


def read_values(
    table: Table, roles: Roles, column: str, where: Flags, lloq: Floats
) -> tuple[Floats, Floats, Floats]:
    """Per row: value, lower and upper, all NaN where nothing was measured.

    `lloq` is each row's limit of quantification, or NaN.
    """
    value, side, unstated = _read_cells(table, column, where)
    code = table.codes(roles.get(names.CENSORING), (-1, 0, 1), where)
    flagged = table.codes(roles.get(names.BELOW), (0, 1), where) == 1
    table.refuse(side * code < 0, column, "contradicts this row's censoring code")
    if not roles.keys() & {names.CENSORING, names.BELOW}:
        flagged = (value < lloq) & (side == 0)
    # Beside a BLQ flag, a zero is a placeholder and not the limit.
    unstated |= (flagged & ~(value > 0) & (code == 0)) | ((code == 1) & np.isnan(value))
    value = np.where(unstated | (flagged & np.isfinite(lloq)), lloq, value)
    side = np.where(flagged, 1, np.where(code != 0, code, side))
    table.refuse(
        (side != 0) & np.isnan(value),
        column,
        "is censored, but no limit is given. Write the limit there (as <0.05), or pass lloq=",
    )
    limit_column = roles.get(names.LIMIT)
    other = table.numbers(limit_column, side != 0, infinite=True)
    table.refuse(side * (value - other) <= 0, limit_column, "leaves no room for the true value")
    lower = np.where(side == 1, np.where(np.isnan(other), -np.inf, other), value)
    upper = np.where(side == -1, np.where(np.isnan(other), np.inf, other), value)
    return value, lower, upper


def _read_cells(table: Table, column: str, where: Flags) -> tuple[Floats, Floats, Flags]:
    """Numbers; the side that `<` (1) or `>` (-1) gives; and the cells that say only BLQ."""
    side, unstated = np.zeros(len(table)), np.zeros(len(table), dtype=bool)
    worded = np.flatnonzero(where & table.filled(column) & np.isnan(table.parse(column)))
    if len(worded):
        texts = table.text(column).copy()
        for row in worded:
            if match := CENSORED_CELL.fullmatch(texts[row]):
                side[row] = 1 if match["word"] or match["below"] else -1
                unstated[row] = bool(match["word"])
                texts[row] = match["limit"] or ""
        table = replace(table, columns=table.columns | {column: texts})
    return table.numbers(column, where), side, unstated
