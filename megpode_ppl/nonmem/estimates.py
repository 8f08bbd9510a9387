"""$THETA, $OMEGA and $SIGMA, and the final estimates of an .ext file in their place."""

import math
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lark import Lark, LarkError, Token, Tree
from numpy.typing import NDArray

from ..primitives.sites import ModelError
from .records import Line, Record, number

MOST_ESTIMATES, MOST_EFFECTS = 1000, 100
_GRAMMAR = r"""
start: (entry | label | setting | WORD | ",")*
entry: NUMBER | "(" (NUMBER | WORD | COMMA)+ ")" [REPEAT]
label: LABEL
setting: SETTING (NUMBER | WORD | ",")+ ")"
SETTING.3: /(BLO[A-Z]*|DIA[A-Z]*|SAME|VAL[A-Z]*|NAMES?|NUM[A-Z]*)\s*=?\s*\(/i
LABEL.3: /[A-Z][A-Z0-9_]*\s*=/i
REPEAT.3: /X\s*[0-9]{1,4}\b/i
NUMBER.2: /[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([ED][+-]?[0-9]+)?|INF(INITY)?\b)/i
WORD: /[A-Z][A-Z0-9_]*/i
COMMA: ","
%ignore /\s+/
"""
# NONMEM's own stand-in for no bound, and the iteration at which an .ext file has its estimates.
_UNBOUNDED, _FINAL = 1e6, -1_000_000_000
_WORDS = {"FIX": "FIX", "UNI": "", "SD": "SD", "STA": "SD", "VAR": "", "COV": "", "COR": "COR"}
_WORDS |= {"CHO": "CHO", "SAM": "SAME", "NOA": "", "ABO": "", "BLO": "BLOCK"}


class Theta(NamedTuple):
    label: str
    value: float
    lower: float
    upper: float
    fixed: bool


class Block(NamedTuple):
    """Effects that are correlated. One that is the `same` as an earlier block has its place."""

    labels: tuple[str, ...]
    covariance: NDArray
    fixed: bool
    same: int | None = None


class _Entry(NamedTuple):
    """The numbers in one pair of brackets, with None for one that is left out."""

    line: Line
    numbers: list[float | None]
    words: set[str]
    label: str


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr")


def _label(comment: str) -> str:
    """The first name in a comment, past any numbering, and but for marks such as [P]."""
    plain = re.sub(
        r"(?i)\[[PAFL]\]|^\W*(th(eta)?|om(ega)?|sigma|eta|eps)?[ (]*\d+\W+", " ", comment
    )
    first = re.split(r"[;,:]|\s{2,}|\s[(\[]", plain.strip(" \t;-[]"))[0]
    label = "_".join(re.findall(r"[A-Za-z0-9_]+", first)[:4])[:32]
    return label if label[:1].isalpha() else ""


def _word(token: Token, line: Line) -> str:
    if token.upper()[:3] not in _WORDS:
        raise line.refusal(f"the option {token[:20]} is not supported.")
    return _WORDS[token.upper()[:3]]


def _numbers(tokens: list[Token]) -> list[float | None]:
    found: list[float | None] = []
    for before, token in zip([None, *tokens], tokens, strict=False):
        if token.type == "NUMBER":
            found.append(float(token) if "I" in token.upper() else number(token))
        elif token.type == "COMMA" and (before is None or before.type == "COMMA"):
            found.append(None)
    return found


def _entries(record: Record) -> tuple[list[_Entry], set[str], dict[str, list]]:
    """With the record's loose words and its settings. A loose word also marks the entry before."""
    lines, entries, words, settings, named = record.lines, [], set(), {}, ""  # type: ignore[var-annotated]
    try:
        items = _parser().parse("\n".join(line.text for line in lines)).children
    except LarkError as error:
        line = lines[min(max(getattr(error, "line", 1), 1), len(lines)) - 1]
        raise line.refusal(f"cannot read {line.text[:80]!r}.") from None
    for item in items:
        tokens: list = [t for t in item.children if t] if isinstance(item, Tree) else [item]
        line = lines[tokens[-1].line - 1]
        if not isinstance(item, Tree):
            words.add(word := _word(tokens[0], line))
            for entry in entries[-1:]:
                entry.words.add(word)
        elif item.data == "label":
            named = tokens[0].rstrip("= \t\n")[:32]
        elif item.data == "setting":
            settings[tokens[0].upper()[:3]] = tokens[1:]
        else:
            own = {_word(token, line) for token in tokens if token.type == "WORD"}
            times = int(tokens[-1][1:]) if tokens[-1].type == "REPEAT" else 1
            entries += [_Entry(line, _numbers(tokens), own, named)] * times
            named = ""
        if len(entries) > MOST_ESTIMATES:
            raise line.refusal(f"a record may hold {MOST_ESTIMATES:,} values.")
    last = {entry.line: k for k, entry in enumerate(entries)}
    for line, k in last.items():
        entries[k] = entries[k]._replace(label=entries[k].label or _label(line.comment))
    return entries, words, settings


def read_thetas(records: list[Record]) -> list[Theta]:
    found = []
    for record in (each for each in records if each.name == "THETA"):
        entries, _, settings = _entries(record)
        given = iter(settings.get("NAM", ()))
        for line, numbers, words, label in entries:
            padded = [*[None] * (len(numbers) == 1), *numbers, None, None, None]
            lower, value, upper = padded[:3]
            lower = -math.inf if lower is None or lower <= -_UNBOUNDED else lower
            upper = math.inf if upper is None or upper >= _UNBOUNDED else upper
            value = (lower + upper) / 2 if value is None else value
            fixed = "FIX" in words or lower == value == upper
            if any(padded[3:]) or not math.isfinite(value) or not (fixed or lower < value < upper):
                raise line.refusal("an initial estimate is one number, between any bounds.")
            found.append(Theta(str(next(given, label))[:32], value, lower, upper, fixed))
    return found


def _count(tokens: list[Token], line: Line) -> int:
    if len(tokens) != 1 or not tokens[0].isdigit() or not 0 < float(tokens[0]) <= MOST_EFFECTS:
        raise line.refusal(f"a size must be a whole number from 1 to {MOST_EFFECTS}.")
    return int(tokens[0])


def _covariance(values: list, size: int, words: set[str]) -> NDArray:
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = values
    if "CHO" in words:
        return lower @ lower.T
    variance = np.diag(lower) ** (1 + ("SD" in words))
    lower = np.tril(lower, -1) * (np.sqrt(np.outer(variance, variance)) if "COR" in words else 1)
    return lower + lower.T + np.diag(variance)


def _blocks(record: Record, before: list[Block]) -> Iterator[Block]:
    (entries, words, settings), line = _entries(record), record.lines[0]
    if "SAME" in words or "SAM" in settings:
        if not before:
            raise line.refusal("SAME needs a block before it.")
        first = len(before) - 1 if before[-1].same is None else before[-1].same
        labels = (_label(record.lines[-1].comment),) * len(before[-1].labels)
        same = before[-1]._replace(labels=labels, same=first)
        yield from [same] * (_count(settings["SAM"], line) if "SAM" in settings else 1)
        return
    values = [(entry, x) for entry in entries for x in entry.numbers if x is not None]
    if "BLO" not in settings:
        loose = words & {"SD"} if entries and not any("SD" in e.words for e in entries) else set()
        for entry, x in values:
            covariance = _covariance([x], 1, entry.words | loose)
            yield Block((entry.label,), covariance, "FIX" in entry.words)
        return
    size, numbers = _count(settings["BLO"], line), [x for _, x in values]
    diagonal = np.equal(*np.tril_indices(size))
    labels = tuple(entry.label for (entry, _), on in zip(values, diagonal, strict=False) if on)
    if len(pair := _numbers(settings.get("VAL", []))) == 2 and not numbers:
        numbers, labels = [(pair[0] if on else pair[1]) or 0.0 for on in diagonal], ("",) * size
    if len(numbers) != len(diagonal):
        raise line.refusal(f"BLOCK({size}) needs {len(diagonal)} values, not {len(numbers)}.")
    if len(settings.get("NAM", ())) == size:
        labels = tuple(str(name)[:32] for name in settings["NAM"])
    words = words.union(*(entry.words for entry in entries))
    yield Block(labels, _covariance(numbers, size, words), "FIX" in words)


def _fault(block: Block) -> str | None:
    matrix = block.covariance
    if not np.isfinite(matrix).all():
        return "its values must be finite, and its variances not negative."
    if not (block.fixed and not matrix.any()) and np.linalg.eigvalsh(matrix)[0] <= 0:
        return "a variance must be above zero, or 0 FIX, and a block positive definite."
    if not block.fixed and len(matrix) < np.count_nonzero(matrix) < matrix.size:
        return "a band matrix, whose zeros stay zero, is not supported. Use separate blocks."
    return None


def read_blocks(records: list[Record], name: str) -> list[Block]:
    found: list[Block] = []
    for record in (each for each in records if each.name == name):
        with np.errstate(all="ignore"):
            more = list(_blocks(record, found))
        if sum(len(block.labels) for block in (*found, *more)) > MOST_EFFECTS:
            raise record.lines[0].refusal(f"a stream may have {MOST_EFFECTS} effects of a kind.")
        for reason in filter(None, map(_fault, more)):
            raise record.lines[0].refusal(reason)
        found += more
    return found


class Estimates(NamedTuple):
    thetas: list[Theta]
    omegas: list[Block]
    sigmas: list[Block]

    def held_at(self, path: Path) -> "Estimates":
        """Fixed at the last final estimates of an .ext file."""
        header: list[str] = []
        final = None
        for row in path.read_text("latin1").splitlines():
            cells = re.findall(r"[A-Z]+\(\d+,\d+\)|[^\s,]+", row)
            header = cells if cells[:1] == ["ITERATION"] else header
            final = dict(zip(header, cells, strict=False)) if cells[:1] == [str(_FINAL)] else final

        def value(name: str) -> float:
            try:
                return number((final or {})[name])
            except (KeyError, ValueError):
                raise ModelError(f"{path} holds no final estimate of {name}.") from None

        def held(kind: str, blocks: list[Block]) -> Iterator[Block]:
            end = 1
            for block in blocks:
                own = range(end, end := end + len(block.labels))
                matrix = [[value(f"{kind}({max(i, j)},{min(i, j)})") for i in own] for j in own]
                yield Block(block.labels, np.array(matrix), True)

        if (final or {}).keys() & {f"THETA{len(self.thetas) + 1}"}:
            raise ModelError(f"{path} has more THETAs than the stream, so it is of another run.")
        thetas = [
            t._replace(value=value(f"THETA{k}"), fixed=True) for k, t in enumerate(self.thetas, 1)
        ]
        return Estimates(thetas, list(held("OMEGA", self.omegas)), list(held("SIGMA", self.sigmas)))
