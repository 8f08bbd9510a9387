"""$INPUT and $DATA: the data records, by NM-TRAN's rules for reading them."""

import operator
import re
from collections.abc import Callable, Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.limits import check_limit
from ..data.population import DataError
from .records import Line, Option, Record, lines_of, number, options

_RESERVED = (
    "ID",
    "L1",
    "DV",
    "MDV",
    "EVID",
    "TIME",
    "AMT",
    "RATE",
    "SS",
    "II",
    "ADDL",
    "CMT",
    "PCMT",
)
_REFUSED = ("L2", "CONT", "CALL", "RAW_", "MRG_", "RPT_")
# The order of the parts of a date under each label.
_DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
_TESTS: dict[str, Callable] = {
    **dict.fromkeys(("EQ", "EQN", "==", "=", ""), operator.eq),
    **dict.fromkeys(("NE", "NEN", "/="), operator.ne),
    **{"LT": operator.lt, "LE": operator.le, "GT": operator.gt, "GE": operator.ge},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_CONDITION = re.compile(r"(\w+)\s*(?:\.([A-Z]{2,3})\.|(==|/=|<=|>=|[=<>])|\s)\s*(\S.*)", re.I)
_IDLE = ("NOWIDE", "WIDE", "CHECKOUT", "CHECKDATA", "REWIND", "NOREWIND", "LRECL", "BLANKOK")


class Item(NamedTuple):
    """A column. Its first name is the reserved one, if it has one."""

    names: tuple[str, ...]
    dropped: bool


class Table(NamedTuple):
    """The numbers in each item that is not dropped, by the line of the file."""

    rows: pd.DataFrame
    synonyms: dict[str, str]
    path: Path


def _items(lines: list[Line]) -> list[Item]:
    found: list[Item] = []
    for line, key, value in options(lines):
        given = [name.upper() for name in (key, value.rstrip(",")) if name]
        names = [name for name in given if name not in ("DROP", "SKIP")]
        names = ["ID" if name == "L1" else name for name in names]
        found.append(
            Item(tuple(sorted(names, key=lambda n: n not in _RESERVED)), len(names) < len(given))
        )
        for name in () if found[-1].dropped else names:
            if not re.fullmatch(r"[A-Z][A-Z0-9_]{0,39}", name):
                raise line.refusal(f"{name[:40]!r} is not a label.")
            if name in _REFUSED:
                raise line.refusal(f"the data item {name} is not supported.")
            if any(name in item.names for item in found[:-1] if not item.dropped):
                raise line.refusal(f"{name} is listed twice.")
    return found


def _cells(text: str, width: int, comment: str) -> pd.DataFrame:
    """Commas, tabs and runs of spaces part the cells. Two commas have an empty one between them."""
    rows = {}
    for place, row in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1):
        first = row.lstrip(" \t")[:1]
        worded = comment == "@" and (first.isalpha() or first in "@#")
        if first and not (worded or row[0] == comment):
            rows[place] = (
                re.split(r" *[,\t] *| +", row.strip(" "), maxsplit=width) + [""] * width
            )[:width]
    return pd.DataFrame.from_dict(rows, "index", dtype=object, columns=range(width))


def _numbers(cells: pd.Series, name: str, null: float, read: Callable = number) -> pd.Series:
    known = {"": null, ".": null, "+": 0.0, "-": 0.0}
    for text in cells.unique():
        try:
            known[text] = known[text] if text in known else read(text)
            if not np.isfinite(known[text]):
                raise ValueError
        except (ValueError, OverflowError):
            raise DataError(
                f"Line {cells.index[cells == text][0]} of the data file has {name} = "
                f"{text[:30]!r}, which cannot be read. Leave it out with DROP or IGNORE."
            ) from None
    return cells.map(known).astype(float)


def _matching(cells: pd.DataFrame, items: list[Item], line: Line, condition: str) -> pd.Series:
    """.EQ. and .NE. compare text, and the others numbers."""
    found = _CONDITION.fullmatch(condition.strip())
    sign = (found[2] or found[3] or "").upper() if found else None
    if not found or sign not in _TESTS:
        raise line.refusal(f"cannot read the condition {condition[:40]!r}.")
    name, value = found[1].upper(), found[4].strip("'\" ")
    places = [k for k, item in enumerate(items) if name in item.names]
    if not places:
        raise line.refusal(f"{name[:40]} is not in $INPUT.")
    column = cells[min(places, key=lambda k: items[k].dropped)]
    if sign in ("EQ", "NE", "==", "=", "/=", ""):
        return _TESTS[sign](column.replace("", "."), value)
    try:
        limit = number(value)
    except ValueError:
        raise line.refusal(f"{value[:40]!r} is not a number.") from None
    return _TESTS[sign](_numbers(column, name, 0.0), limit)


def _filtered(cells: pd.DataFrame, items: list[Item], lists: list[Option]) -> pd.DataFrame:
    """A record that meets any condition is ignored, or accepted."""
    left = cells
    for option in lists:
        if option.means("ACCEPT") != lists[0].means("ACCEPT"):
            raise option.line.refusal("ACCEPT and IGNORE lists cannot be combined.")
        for condition in filter(str.strip, re.split(r"(?i),|\.OR\.", option.value[1:-1])):
            if ".AND." in condition.upper():
                raise option.line.refusal("conditions cannot be joined by .AND.")
            left = left[~_matching(left, items, option.line, condition).astype(bool)]
    return cells.drop(left.index) if lists and lists[0].means("ACCEPT") else left


def _hours(text: str) -> float:
    return sum(number(part or "0") / 60**k for k, part in enumerate(text.split(":")))


def _day(text: str, order: str, last_of_century: int) -> float:
    if len(parts := re.split(r"(?<=\d)[^\d.]", text)) == 1:
        return number(text)
    given = dict(
        zip(order if len(parts) == 3 else order.replace("y", ""), map(int, parts), strict=True)
    )
    year = given.get("y", 1)
    year += 0 if year > 99 else 2000 if year <= last_of_century else 1900
    return date(year, given["m"], given["d"]).toordinal()


def individuals(rows: pd.DataFrame) -> pd.Series:
    """Each record's individual, from 0. One begins wherever ID changes."""
    return (rows["ID"] != rows["ID"].shift()).cumsum() - 1


def _settings(lines: list[Line]) -> Iterator[Line]:
    """IGNORE may have its character after a space, or a sign straight after it."""
    bare = re.compile(r"(?i)(?<!\S)(IGN[A-Z]*)(?: +|(?=[@#]))(?=[^\s=(](\s|$))")
    for line in lines:
        yield line._replace(text=bare.sub(r"\1=", line.text))


def read_table(records: list[Record], folder: Path) -> Table:
    lines, items = lines_of(records, "DATA"), _items(lines_of(records, "INPUT"))
    given = list(options(_settings(lines)))
    if not given:
        raise lines[0].refusal("it names no file.")
    comment, null, count, century, lists, divided = "#", 0.0, None, 50, [], {}
    for option in given[1:]:
        value = option.value.strip("'\"") if len(option.value) > 1 else option.value
        if option.means("IGNORE", "ACCEPT") and value.startswith("("):
            lists.append(option)
        elif option.means("IGNORE") and len(value) == 1:
            comment = value
        elif option.means("NULL") and re.fullmatch(r"[0-9. ]", value):
            null = float(value) if value.isdigit() else 0.0
        elif option.means("RECORDS", "NRECS", "RECS", "NRECORDS") and re.fullmatch(
            "[0-9]{1,9}", value
        ):
            count = int(value)
        elif option.means("LAST20") and re.fullmatch("-?[0-9]{1,2}", value):
            century = int(value)
        elif option.means("TRANSLATE") and re.search(r"(?i)(TIME|II)/[0-9]", value):
            pattern = r"(TIME|II)/([0-9]+\.?([0-9]*))(?:/([0-9]))?"
            for name, by, decimals, digits in re.findall(pattern, value.upper()):
                divided[name] = float(by) or 1.0, int(digits or len(decimals) or 2)
        elif not option.means(*_IDLE):
            raise option.line.refusal(f"the option {option.key[:30]} is not supported as given.")
    written = given[0].key.strip("'\"").replace("\\", "/")
    if (
        "\0" in written
        or len(written) > 1000
        or max(map(len, written.encode().split(b"/"))) > 255
        or not (path := folder / written).is_file()
    ):
        raise given[0].line.refusal(f"there is no data file {written[:200]!r} from {folder}.")
    check_limit("bytes", path.stat().st_size)
    text = path.read_text("utf-8-sig", errors="replace")
    check_limit("cells", len(items) * text.count("\n"))
    cells = _filtered(_cells(text, len(items), comment)[:count], items, lists)
    rows, clocked = pd.DataFrame(index=cells.index), False
    for place, item in enumerate(items):
        name = item.names[0] if item.names else ""
        if name in _DATES:
            read = lambda text, order=_DATES[name]: _day(text, order, century)  # noqa: E731
            rows["DATE"], clocked = _numbers(cells[place], name, null, read), True
        elif not item.dropped:
            rows[name] = _numbers(
                cells[place], name, null, _hours if name in ("TIME", "II") else number
            )
            clocked |= name == "TIME" and bool(cells[place].astype(str).str.contains(":").any())
    for name in (each for each in ("ID", "DV") if each not in rows):
        raise lines_of(records, "INPUT")[0].refusal(f"it lists no {name}.")
    if rows.empty:
        raise lines[0].refusal("no data record is left.")
    if clocked and "TIME" in rows:
        rows["TIME"] += 24 * rows.pop("DATE") if "DATE" in rows else 0
        afresh = individuals(rows) + rows.get("EVID", 0 * rows["ID"]).isin([3, 4]).cumsum()
        rows["TIME"] = (rows["TIME"] - rows["TIME"].groupby(afresh).transform("first")).round(2)
    for name in divided.keys() & set(rows):
        rows[name] = (rows[name] / divided[name][0]).round(divided[name][1])
    synonyms = {name: item.names[0] for item in items if not item.dropped for name in item.names}
    return Table(rows, {k: v for k, v in synonyms.items() if v in rows}, path)
