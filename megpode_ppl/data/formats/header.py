"""Finding the header among the first rows of a file, below any title and comments."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .. import names
from ..vocabulary import LIKELY, OTHER_TIMES, OTHER_VALUES, USUAL
from . import cells

SEARCHED_ROWS = 200
_KNOWN = OTHER_TIMES.union(OTHER_VALUES, *USUAL.values(), *LIKELY.values())
MARKS = ("#", "##", "@")


class Header(NamedTuple):
    """How much a row looks like the header. Tuples compare, and the greater is the likelier."""

    splits: bool
    known_names: int
    fits_body: bool
    uncommented: bool
    words: int
    earliness: int

    @property
    def position(self) -> int:
        return -self.earliness


def find_header(rows: Sequence[Sequence[str]], named: Collection[str]) -> Header:
    """The likeliest header of these non-blank rows. `named` are columns that the user named."""
    known = _KNOWN | {names.key(name) for name in named}
    rows = rows[:SEARCHED_ROWS]
    widths = [len(row) for row in rows]
    best = Header(False, 0, False, False, 0, 0)
    for position, row in enumerate(rows):
        filled = [cell.strip()[:100] for cell in row[:100] if cell.strip()]
        words = [cell for cell in filled if not cells.is_number(cell)]
        below = Counter(widths[position + 1 :] or [len(row)]).most_common(1)[0][0]
        found = Header(
            splits=len(words) > 1 and below > 1,
            known_names=min(len({names.key(word) for word in words} & known), 2),
            fits_body=below - len(row) in (0, 1) or (row[0] in MARKS and below == len(row) - 1),
            uncommented=not row[0].lstrip().startswith("#"),
            words=len(words),
            earliness=-position,
        )
        best = max(best, found)
    return best


def column_names(header: Sequence[str]) -> list[str]:
    """The names in a header row, with "" for the placeholders that pandas and R invent."""
    found = [" ".join(name.replace("\ufeff", "").split()) for name in header]
    if found:
        found[0] = found[0].lstrip("#@ ")
    return ["" if re.fullmatch(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+", name) else name for name in found]
