"""From a path or a DataFrame to a Table, without the titles, comments and units around it."""

import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..limits import LIMITS, check_limit
from ..names import listing
from ..population import DataError
from . import cells
from .delimited import Grid, read_delimited
from .exclusions import drop_commented
from .header import MARKS, column_names, find_header
from .table import Table
from .transport import SIGNATURES, read_transport
from .workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
UNNAMED = "unnamed column "
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|sd):?", re.IGNORECASE)
_TABLE_NUMBER = re.compile(r"\s*TABLE NO\.")
_NUMBERED_DATE = re.compile(r"\d[-/.]\w+[-/.]\d|\d:\d")


def load_table(
    source: Source,
    *,
    named: Collection[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """`named` are columns that the user named, which help to find the header."""
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal= must be '.' or ',', not {decimal!r}.")
    options = {"separator": separator, "encoding": encoding, "sheet": sheet}
    if isinstance(source, pd.DataFrame):
        table, kind, used = _from_frame(source), "a DataFrame", ""
    elif (content := _read_bytes(source)).startswith(b"PK\x03\x04"):
        table = _from_grid(read_workbook(content, sheet, named), named)
        kind, used = "a workbook", "sheet"
    elif content.startswith(SIGNATURES):
        frame, warnings = read_transport(content, encoding)
        table = replace(_from_frame(frame), warnings=warnings)
        kind, used = "a SAS transport file", "encoding"
    else:
        table = _from_grid(read_delimited(content, separator, encoding, named), named)
        kind, used = "a text file", "separator encoding"
    for option, value in options.items():
        if value is not None and option not in used:
            table.warn(f"{option}= has no effect on {kind}.")
    table = _take_units(_drop_footer(drop_commented(_drop_blank(table))))
    if not len(table):
        raise DataError(f"The table has the columns {listing(table.columns)}, but no rows.")
    return replace(table, decimal=decimal)


def _read_bytes(path: object) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected a path or a pandas DataFrame, not {type(path).__name__}.")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            content = b"" if size > LIMITS["bytes"] else file.read(LIMITS["bytes"] + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise DataError(f"Cannot read {os.fspath(path)!r}: {reason}.") from None
    check_limit("bytes", max(size, len(content)))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("The file is an .xls or locked workbook. Save it as plain .xlsx or CSV.")
    return content


def _from_frame(frame: pd.DataFrame) -> Table:
    check_limit("rows", len(frame))
    check_limit("columns", frame.shape[1])
    check_limit("cells", frame.size)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    header = column_names([str(name) for name in frame.columns])
    series = [frame.iloc[:, position] for position in range(frame.shape[1])]
    kinds = list(zip(header, (column.dtype for column in series), strict=True))
    by_label = frame.index.is_unique
    return Table(
        _name_columns(header, [_frame_column(column) for column in series]),
        frame.index.to_numpy() if by_label else np.arange(len(frame)),
        row_word="Row" if by_label else "Row at position",
        categorical=frozenset(name for name, kind in kinds if kind == "category"),
        units={name: "hours" for name, kind in kinds if kind.kind == "m"},
    )


def _frame_column(column: pd.Series) -> NDArray:
    kind = column.dtype.kind
    if kind == "m":
        return column.dt.total_seconds().to_numpy(float, na_value=np.nan) / 3600
    if kind in "iu" and not column.hasnans:
        return column.to_numpy(np.int64 if kind == "i" else np.uint64)
    if kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    return np.array([cells.as_text(cell) for cell in column.tolist()], dtype=object)


def _from_grid(grid: Grid, named: Collection[str]) -> Table:
    if not grid.rows:
        raise DataError("The file is empty.")
    start = find_header(grid.rows, named).position
    above = grid.rows[:start]
    if any(sum(map(cells.is_number, row)) > 1 and not row[0].startswith("#") for row in above):
        grid.warnings.append(f"Numbers above the header, row {grid.numbers[start]}, were skipped.")
    written = grid.rows[start]
    check_limit("columns", len(written))
    marked = grid.separator == " " and written[0] in MARKS
    header = column_names(written[1:] if marked else written)
    body = _body(grid, start)
    if _has_row_names(header, body.rows):
        header = ["", *header]
    check_limit("cells", len(header) * len(body.rows))
    rows = _squared(body, len(header))
    columns = [
        np.array([row[position].strip() for row in rows], dtype=object)
        for position in range(len(header))
    ]
    table = Table(_name_columns(header, columns), np.array(body.numbers), warnings=body.warnings)
    return replace(table, separator=grid.separator)


def _body(grid: Grid, start: int) -> Grid:
    """The rows below the header, without comments and repeats of the header."""
    header = grid.rows[start]
    for row in grid.rows[start + 1 : start + 2]:
        if row[0].startswith("#@"):  # Phoenix's row of units
            grid.rows[start + 1] = (row[0][2:], *row[1:])
    last = header[-1].strip().casefold()
    kept = [
        n
        for n, row in enumerate(grid.rows[start + 1 :], start + 1)
        if row[-1].strip().casefold() != last or not _same_names(row, header)
    ]
    if len(kept) < len(grid.rows) - start - 1:
        # Where tables were joined, their titles come again too, as NONMEM's numbered ones do.
        titles = set(grid.rows[:start])
        kept = [
            n
            for n in kept
            if grid.rows[n] not in titles and not _TABLE_NUMBER.match(" ".join(grid.rows[n][:2]))
        ]
    plain = [n for n in kept if not grid.rows[n][0].startswith("#")]
    if 0 < len(plain) < len(kept):  # Where every row starts with #, it is part of the labels.
        grid.warnings.append(f"Rows skipped because they start with #: {len(kept) - len(plain)}.")
        kept = plain
    while len(kept) > 1 and len(header) > 1 and len(grid.rows[kept[-1]]) == 1:
        grid.warnings.append(
            f"Row {grid.numbers[kept.pop()]} was skipped as a note below the table."
        )
    return grid._replace(rows=[grid.rows[n] for n in kept], numbers=[grid.numbers[n] for n in kept])


def _same_names(row: Sequence[str], header: Sequence[str]) -> bool:
    return len(row) == len(header) and all(
        cell.strip("#@ ").casefold() == name.strip("#@ ").casefold()
        for cell, name in zip(row, header, strict=True)
    )


def _has_row_names(header: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """R's write.table starts each row with a name, for which the header has no cell."""
    return (
        all(len(row) == len(header) + 1 for row in rows)
        and any(row[-1].strip() for row in rows)
        and len({row[0] for row in rows}) == len(rows) > 1
    )


def _squared(body: Grid, width: int) -> list[tuple[str, ...]]:
    """Fill out the rows that leave off their last cells, and refuse those that cannot be placed."""
    rows, short = list(body.rows), []
    for position, (row, number) in enumerate(zip(body.rows, body.numbers, strict=True)):
        if len(row) == width:
            continue
        if body.separator == " " or "".join(row[width:]).strip():
            raise DataError(
                f"Row {number} has {len(row)} cells, but the header has {width}: {listing(row)}. "
                "Write . in empty cells, quote those that hold the separator, or pass separator=."
            )
        if len(row) < width:
            rows[position] += ("",) * (width - len(row))
            short.append(number)
    if short:
        body.warnings.append(
            f"Rows with fewer cells than the header: {len(short)}, from row {short[0]}. "
            "Their last cells were taken as empty."
        )
    return rows


def _name_columns(header: Sequence[str], columns: Sequence[NDArray]) -> dict[str, NDArray]:
    repeated = [name for name, count in Counter(header).items() if name and count > 1]
    if repeated:
        raise DataError(f"More than one column is named {listing(repeated)}. Rename or remove one.")
    return {
        name or f"{UNNAMED}{position}": column
        for position, (name, column) in enumerate(zip(header, columns, strict=True), start=1)
        if name or not (pd.isna(column) | (column.astype(object) == "")).all()
    }


def _drop_blank(table: Table) -> Table:
    for column in table.columns:
        if table.filled(column).all():
            return table
    filled = [table.filled(column) for column in table.columns]
    return table.keep(np.any([np.zeros(len(table), dtype=bool), *filled], axis=0))


def _drop_footer(table: Table) -> Table:
    """Leave out a spreadsheet's last rows of totals, and sentences that stand alone below them."""
    end = len(table)
    while end > max(1, len(table) - 20):
        first, *rest = (cells.as_text(column[end - 1]) for column in table.columns.values())
        is_note = len(first.split()) > 2 and not any(rest)
        if not (is_note or _SUMMARY.fullmatch(first)):
            break
        if (next(iter(table.columns.values())) == first).sum() > 1:
            break
        end -= 1
        table.warn(f"{table.row_word} {table.rows[end]} was skipped as a footer.")
    return table if end == len(table) else table.keep(slice(end))


def _take_units(table: Table) -> Table:
    """A first row is one of units if it holds no number or date, and words stand above numbers."""
    if len(table) < 2:
        return table
    first = {name: cells.as_text(column[0]) for name, column in table.columns.items()}
    words = {name: cell for name, cell in first.items() if cell not in cells.MISSING}
    if any(cells.is_number(cell) or _NUMBERED_DATE.search(cell) for cell in words.values()):
        return table
    if next(iter(first)) not in words:
        # A remark that was filled down a whole column does not make this row a record.
        words = {name: cell for name, cell in words.items() if set(table.columns[name]) != {cell}}
    if any(cell in table.columns[name][1:] for name, cell in words.items()):
        return table
    below = (cells.as_text(cell) for name in words for cell in table.columns[name][1:20])
    if not any(cell[:1].isdigit() for cell in below):
        return table
    units = {name: re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for name, cell in words.items()}
    return replace(table.keep(slice(1, None)), units=units)
