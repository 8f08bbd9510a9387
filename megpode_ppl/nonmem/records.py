"""A control stream as records of numbered lines, and a record as options."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..primitives.sites import ModelError

MOST_BYTES, MOST_LINES = 500_000, 10_000
_READ = "PROBLEM INPUT DATA SUBROUTINES MODEL PK DES ERROR PRED MIX THETA OMEGA SIGMA ESTIMATION"
# These ask for output, or only steer NONMEM's own search.
PASSED_OVER = ("COVARIANCE", "TABLE", "SCATTERPLOT", "SIZES", "TOL", "WARNINGS", "ETAS", "PHIS")
_KNOWN = (*_READ.split(), "ABBREVIATED", *PASSED_OVER)
_ALIASES = {"INFILE": "DATA", "ESTIMATE": "ESTIMATION", "ESTM": "ESTIMATION", "COVR": "COVARIANCE"}
_ALIASES |= {"SUBS": "SUBROUTINES", "THTA": "THETA", "THETAS": "THETA", "SCATTERS": "SCATTERPLOT"}
_ALIASES |= {"OMEGAS": "OMEGA", "SIGMAS": "SIGMA", "TABLES": "TABLE", "INPT": "INPUT"}
_QUOTED = r"""'[^']*'|"[^"]*\""""
_BRACKETED = r"\((?:[^()]|\([^()]*\))*+\)"
_OPTION = re.compile(
    rf"({_QUOTED}|[^\s,=()]+|{_BRACKETED})(?:\s*=?\s*({_BRACKETED})|\s*=\s*({_QUOTED}|[^\s(]+))?"
)


class Line(NamedTuple):
    record: str
    number: int
    text: str
    comment: str = ""

    def refusal(self, reason: str) -> ModelError:
        return ModelError(f"${self.record}, line {self.number}: {reason}")


class Record(NamedTuple):
    name: str
    lines: list[Line]


class Option(NamedTuple):
    """A `key` as written, and its value with any brackets or quotes."""

    line: Line
    key: str
    value: str

    def means(self, *names: str, least: int = 3) -> bool:
        key = self.key.upper()
        return any(name.startswith(key) and len(key) >= min(least, len(name)) for name in names)


def _full_name(written: str) -> str | None:
    alike = (name for name in _KNOWN if name.startswith(written) and len(written) >= 3)
    return written if written in _KNOWN else _ALIASES.get(written) or next(alike, None)


def _joined(lines: list[Line]) -> list[Line]:
    """Without blank lines, and with each that ends in & joined to the next."""
    found: list[Line] = []
    for line in (each for each in lines if each.text):
        if found and found[-1].text.endswith("&"):
            text = found[-1].text[:-1] + " " + line.text.removeprefix("&")
            found[-1] = found[-1]._replace(text=text, comment=line.comment)
        else:
            found.append(line)
    return found or lines[:1]


def split_records(text: str) -> list[Record]:
    rows = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    if len(rows) > MOST_LINES:
        raise ModelError(f"The control stream has over {MOST_LINES:,} lines, which is the limit.")
    records: list[Record] = []
    for number, row in enumerate(rows, 1):
        code, _, comment = (part.strip() for part in row.partition(";"))
        if begun := re.match(r"\$([A-Za-z0-9_]*)", code):
            written = Line(begun[1].upper()[:20], number, code)
            if (name := _full_name(written.record)) is None:
                raise written.refusal("this record is not supported.")
            if name == "PROBLEM" and any(each.name == name for each in records):
                raise written.refusal("a stream may hold only one problem.")
            records.append(Record(name, []))
            code = code[begun.end() :].strip()
        elif code and not records:
            raise ModelError(f"Line {number} comes before any record. Is this a control stream?")
        if records:
            records[-1].lines.append(Line(records[-1].name, number, code, comment))
    return [each._replace(lines=_joined(each.lines)) for each in records]


def lines_of(records: Iterable[Record], name: str) -> list[Line]:
    return [line for record in records if record.name == name for line in record.lines]


def options(lines: Iterable[Line]) -> Iterator[Option]:
    """Brackets may run over several lines."""
    begun: Line | None = None
    for line in lines:
        begun = line if begun is None else begun._replace(text=f"{begun.text} {line.text}")
        if begun.text.count("(") <= begun.text.count(")"):
            for found in _OPTION.finditer(begun.text):
                yield Option(begun, found[1], found[2] or found[3] or "")
            begun = None
    if begun is not None:
        raise begun.refusal("a bracket is never closed.")


def number(text: str) -> float:
    """As Fortran writes one. Anything else raises a ValueError."""
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([EeDd]?[+-]\d+|[EeDd]\d+)?", text, re.ASCII):
        raise ValueError(text)
    return float(re.sub(r"(?<=[\d.])[Dd]?(?=[+-])|[Dd]", "e", text))
