"""Rows that their author meant to be left out: commented out, or flagged."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from .. import names
from ..population import DataError
from ..vocabulary import USUAL
from .cells import Flags
from .table import Table

# NONMEM skips a row that starts with the letter of IGNORE=C, or with any letter under IGNORE=@.
_COMMENT = re.compile(r"[Cc](?:\W.*)?|[@;].*|[Cc](?P<label>\d+)")


def drop_commented(table: Table) -> Table:
    """NONMEM's comments are in the first column, though a column named C may have been moved."""
    first = next(iter(table.columns), "")
    for column in [c for c in table.columns if c in (first, "C") and table.is_text(c)]:
        cells = table.columns[column]
        if column != first:
            commented = (cells == "C") & ((cells == "C") == table.is_set(column)).all()
            commented &= not commented.all()
        elif first.upper() == "C":
            commented = np.array([cell[:1] in ("C", "c") for cell in cells], dtype=bool)
        else:
            commented = _commented_numbers(table, first)
        if commented.any():
            row = int(commented.argmax())
            table.warn(
                f"Rows skipped because column {column!r} comments them out: {commented.sum()}, "
                f"from {table.row_word.lower()} {table.rows[row]}."
            )
            table = table.keep(~commented)
    return table


def _commented_numbers(table: Table, column: str) -> Flags:
    """In a first column of numbers, the cells such as C or C12 among the rows of subject 12."""
    texts, none = table.columns[column], np.zeros(len(table), dtype=bool)
    if not any(map(_COMMENT.fullmatch, set(texts))):
        return none
    numeric = np.isfinite(table.parse(column))
    worded = table.filled(column) & ~numeric
    if not numeric.any() or not worded.any():
        return none
    found = {text: _COMMENT.fullmatch(text) for text in pd.unique(texts[worded])}
    if not all(found.values()):
        return none
    label = pd.Series(texts).map({text: match and match["label"] for text, match in found.items()})
    plain = pd.Series(texts).where(numeric)
    among = label.isna() | (label == plain.ffill()) | (label == plain.bfill())
    is_nonmem = any(names.key(name) in USUAL[names.VALUE] for name in table.columns)
    commented = worded & among.to_numpy() & is_nonmem
    if (kept := worded & ~commented).any():
        table.warn(
            f"Column {column!r} has {names.listing(pd.unique(texts[kept]))} among numbers, and "
            "their rows were read. To comment a row out, start it with #."
        )
    return commented


def drop_flagged(table: Table, reserved: Collection[str]) -> tuple[Table, list[str]]:
    """The table without the rows that a column such as IGNORE flags, and such columns."""
    flags = [c for c in table.columns if names.key(c) in USUAL[names.EXCLUDE] and c not in reserved]
    for column in flags:
        flagged = table.is_set(column)
        if flagged.all():
            raise DataError(
                f"Column {column!r} flags every row to be left out. If it means something else, "
                "name it in ignore= or covariates=."
            )
        if flagged.any():
            table.warn(
                f"Rows left out because column {column!r} flags them: {flagged.sum()}, from "
                f"{table.row_word.lower()} {table.rows[flagged.argmax()]}. "
                f"To read them, pass ignore={column!r}."
            )
            table = table.keep(~flagged)
        del table.columns[column]
    return table, flags
