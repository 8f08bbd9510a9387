"""A table with named columns, whose cells are interpreted on demand and refused by row."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..names import key, listing, shorten
from ..population import DataError, Floats, Integers
from ..vocabulary import CODE_WORDS
from . import cells
from .cells import Flags, Texts

LARGEST = 1e100


@dataclass(eq=False)
class Table:
    """Each column is an array of numbers, or of stripped strings.

    `rows` holds what the user calls each row. `subject_column` is set once it is known, so that
    messages can name the subject. `missing` lists the user's codes for a missing value, if the user
    has said what they are.
    """

    columns: dict[str, NDArray]
    rows: NDArray
    row_word: str = "Row"
    decimal: str | None = None
    categorical: frozenset[str] = frozenset()
    units: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    subject_column: str | None = None
    separator: str | None = None
    missing: tuple[str, ...] | None = None
    _filled: dict[str, Flags] = field(default_factory=dict, init=False)
    _parsed: dict[str, Floats] = field(default_factory=dict, init=False)
    _marks: dict[str, set[str]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, rows: NDArray | slice) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[rows])

    def find(self, name: str) -> str | None:
        """The column of this name, in any letter case, with or without its unit."""
        if name in self.columns:
            return name
        # A name that states its unit must match it: conc (mg/L) is not conc (ng/mL).
        for fold in (str.casefold,) if name.endswith((")", "]")) else (str.casefold, key):
            matches = [column for column in self.columns if fold(column) == fold(name.strip())]
            if len(matches) == 1:
                return matches[0]
        return None

    def find_all(self, names: Iterable[str]) -> dict[str, str]:
        """The columns that these names find, each with its name. An exact name has first claim."""
        found: dict[str, str] = {}
        for name in names:
            column = self.find(name)
            if column is not None and (column not in found or column == name):
                found[column] = name
        return found

    def require(self, name: str, option: str) -> str:
        column = self.find(name)
        if column is None:
            raise DataError(
                f"{option}= names the column {name!r}, but the table has {listing(self.columns)}."
            )
        return column

    def is_text(self, column: str) -> bool:
        return self.columns[column].dtype == object

    def filled(self, column: str) -> Flags:
        if column not in self._filled:
            values = self.columns[column]
            missing = cells.is_missing(values) if self.is_text(column) else np.isnan(values)
            self._filled[column] = ~missing
        return self._filled[column]

    def text(self, column: str) -> Texts:
        values = self.columns[column]
        if self.is_text(column):
            return values
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        return np.array([cells.as_text(value) for value in distinct], dtype=object)[codes]

    def labels(self, column: str | None) -> Texts:
        """Codes or names as text, with "" where missing, and 1.0 the same as 1."""
        if column is None:
            return np.full(len(self), "", dtype=object)
        labels, values = np.where(self.filled(column), self.text(column), ""), self.parse(column)
        whole = (values == np.round(values)) & (np.abs(values) < 1e15)
        codes, distinct = pd.factorize(values[whole].astype(np.int64))
        labels[whole] = distinct.astype(str).astype(object)[codes]
        return labels

    def groups(self, column: str | None) -> Integers:
        """A number from 0 for each distinct value, the same for all missing cells."""
        if column is None:
            return np.zeros(len(self), dtype=np.int64)
        values, filled = self.parse(column), self.filled(column)
        if np.isnan(values[filled]).any():
            values = np.where(filled, self.text(column), "")
        return pd.factorize(values, use_na_sentinel=False)[0]

    def varies(self, column: str, subject: Integers, *, blanks: bool = False) -> bool:
        """Whether any subject has two different values here. With `blanks`, a blank is a value."""
        rows = self.filled(column) | blanks
        codes = pd.Series(self.groups(column)[rows]).groupby(subject[rows])
        return bool((codes.min() != codes.max()).any())

    def holds_numbers(self, column: str) -> bool:
        return 2 * np.isfinite(self.parse(column)).sum() >= self.filled(column).sum()

    def parse(self, column: str) -> Floats:
        """The column as numbers, with NaN for missing cells and for text."""
        if column not in self._parsed:
            values = self.columns[column]
            if self.is_text(column):
                values = cells.parse_numbers(values, self.filled(column), self.decimal_mark(column))
            self._parsed[column] = values.astype(float)
        return self._parsed[column]

    def numbers(
        self, column: str | None, where: Flags | bool = True, *, infinite: bool = False
    ) -> Floats:
        """The numbers in the rows `where`, refusing text there. All else is NaN."""
        if column is None:
            return np.full(len(self), np.nan)
        values = self.parse(column)
        self._check_grouping(column, where)
        self.refuse(
            where & np.isnan(values) & self.filled(column),
            column,
            "is not a number. Correct it, or leave the cell empty if it is missing",
        )
        if not infinite:
            self.refuse(where & (np.abs(values) > LARGEST), column, "is too large to be a value")
        return np.where(where, values, np.nan)

    def codes(self, column: str | None, allowed: tuple[int, ...], where: Flags | bool) -> Floats:
        """A column of flags or codes, with 0 where it is missing."""
        if column is None:
            return np.zeros(len(self))
        values = np.nan_to_num(self.coded(column, where))
        supported = ", ".join(map(str, allowed))
        self.refuse(~np.isin(values, allowed), column, f"is not a supported code ({supported})")
        return values

    def coded(self, column: str, where: Flags | bool = True) -> Floats:
        """As `numbers`, but a word such as yes or no stands for its code."""
        said = np.where(where, self._code_words(column), np.nan)
        return np.where(np.isnan(said), self.numbers(column, where & np.isnan(said)), said)

    def is_set(self, column: str) -> Flags:
        """The cells that are neither missing, nor 0, nor a word for no."""
        return self.filled(column) & (self.parse(column) != 0) & (self._code_words(column) != 0)

    def _code_words(self, column: str) -> Floats:
        worded = self.filled(column) & np.isnan(self.parse(column))
        said = np.full(len(self), np.nan)
        said[worded] = [CODE_WORDS.get(w.lower(), np.nan) for w in self.columns[column][worded]]
        return said

    def decimal_mark(self, column: str) -> str | None:
        """The mark that this column shows, else the one that the others agree on."""
        if self.decimal:
            return self.decimal
        shown = self._shown_marks(column)
        if not shown:
            shown = {mark for other in self.columns for mark in self._shown_marks(other)}
        return next(iter(shown)) if len(shown) == 1 else None

    def _shown_marks(self, column: str) -> set[str]:
        if column not in self._marks:
            texts: list[str] = self.columns[column].tolist() if self.is_text(column) else []
            joined = "".join(texts)
            self._marks[column] = {
                mark for mark in ".," if mark in joined and cells.shows_decimal_mark(texts, mark)
            }
        return self._marks[column]

    def _may_group(self, column: str) -> bool:
        """Whether a point may part thousands: beside semicolons, or beside hundreds with none."""
        hundreds = (len(cell) == 3 and cell.isdecimal() for cell in self.columns[column])
        return self.separator == ";" or any(hundreds)

    def _check_grouping(self, column: str, where: Flags | bool) -> None:
        """Never let 1,234 or 1.234 be off by a thousand in silence."""
        if self.decimal or not self.is_text(column):
            return
        mark, texts = self.decimal_mark(column), self.columns[column]
        groups = "." if mark == "," else ",." if mark is None and self._may_group(column) else ","
        if not any(group in "".join(texts) for group in groups):
            return
        doubtful = where & np.array([cells.is_ambiguous(c) and c[-4] in groups for c in texts])
        if mark is None:
            self.refuse(
                doubtful,
                column,
                "may hold a decimal mark or a thousands separator. Pass decimal=',' or '.'",
            )
        elif doubtful.any():
            row = int(doubtful.argmax())
            self.warn(
                f"{self.place(row, column)}: {texts[row]!r} was read as "
                f"{self.parse(column)[row]:g}, since other cells have the decimal mark {mark!r}."
            )

    def place(self, row: int, column: str) -> str:
        place = f"{self.row_word} {self.rows[row]}, column {shorten(column)!r}"
        if self.subject_column in (None, column):
            return place
        return f"{place}, subject {self._cell(row, str(self.subject_column))!r}"

    def _cell(self, row: int, column: str) -> str:
        return shorten(cells.as_text(self.columns[column][row]))

    def refuse(self, bad: Flags, column: str | None, problem: str) -> None:
        """Raise for the first of the `bad` rows, if any. `problem` follows the cell's text."""
        if column is None or not bad.any():
            return
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = self._cell(row, column)
        more = f" Rows with the same problem: {others} more." if others else ""
        shown = repr(cell) if cell else "the empty cell"
        raise DataError(f"{self.place(row, column)}: {shown} {problem}.{more}")

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
