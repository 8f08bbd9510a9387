"""Excel workbooks: from bytes to numbered rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection
from contextlib import closing
from typing import Any

from ..limits import check_limit
from ..names import listing
from ..population import DataError
from .cells import as_text
from .delimited import Grid
from .header import SEARCHED_ROWS, find_header

_FORMULA_WITHOUT_RESULT = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_MOST_DAYS = 1000


def read_workbook(content: bytes, sheet: str | None, named: Collection[str]) -> Grid:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it skips, none of which holds data.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(content, sheet, named)
    except DataError:
        raise
    except Exception as error:
        # A damaged archive fails in zipfile, zlib, the XML parser or openpyxl, each in its own way.
        raise DataError(
            f"The file is not a readable .xlsx workbook ({type(error).__name__}). "
            "Save it again as .xlsx or CSV."
        ) from error


def _read(content: bytes, sheet: str | None, named: Collection[str]) -> Grid:
    import openpyxl

    notes = _inspect_archive(content)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    with closing(book):
        sheets = {page.title: page for page in book.worksheets}
        if sheet is None:
            sheet = _find_sheet(sheets, named)
            if len(sheets) > 1:
                notes.append(f"Of the sheets {listing(sheets)}, {sheet!r} was read.")
        if sheet not in sheets:
            raise DataError(f"sheet= names {sheet!r}, but the workbook has {listing(sheets)}.")
        return _grid(sheets[sheet])._replace(warnings=notes)


def _inspect_archive(content: bytes) -> list[str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_limit("bytes once unpacked", sum(entry.file_size for entry in archive.infolist()))
        pages = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        if any(_FORMULA_WITHOUT_RESULT.search(archive.read(name)) for name in pages):
            return [
                "Some formulas in the workbook have no stored result, and read as empty. "
                "If they should have one, open the workbook in a spreadsheet and save it."
            ]
    return []


def _find_sheet(sheets: dict[str, Any], named: Collection[str]) -> str:
    scores = {
        title: find_header(_grid(page, SEARCHED_ROWS).rows, named)[:2]
        for title, page in sheets.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise DataError(f"The study could be on any of the sheets {listing(best)}. Pass sheet=.")
    return best[0]


def _elapsed(cell: object, epoch: datetime.datetime) -> object:
    """A time past 24 hours comes as a date just after the workbook's epoch."""
    if not isinstance(cell, datetime.datetime) or not 0 <= (cell - epoch).days < _MOST_DAYS:
        return cell
    if epoch.year > 1900 or cell >= datetime.datetime(1900, 3, 1):
        return cell - epoch
    # Excel counts a 29 February 1900, so openpyxl gives two of its days as the 28th.
    return cell if (cell.month, cell.day) == (2, 28) else cell - epoch - datetime.timedelta(1)


def _grid(page: Any, last_row: int | None = None) -> Grid:
    grid, size = Grid([], [], []), 0
    page.reset_dimensions()  # Some programs declare a wrong size, which would cut the table short.
    for number, row in enumerate(page.iter_rows(max_row=last_row, values_only=True), start=1):
        size += len(row)
        check_limit("rows", number)
        check_limit("cells", size)
        texts = tuple(as_text(_elapsed(cell, page.parent.epoch)) for cell in row)
        if any(texts):
            grid.rows.append(texts)
            grid.numbers.append(number)
    width = max(map(len, grid.rows), default=0)
    check_limit("cells", width * len(grid.rows))
    return grid._replace(rows=[texts + ("",) * (width - len(texts)) for texts in grid.rows])
