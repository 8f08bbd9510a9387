"""The words for the roles of columns, and how names are compared and listed.

The role words are stored in `PopulationData.roles`, and read back from saved fits by `like=`.
"""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

SUBJECT, TIME, DATE, OCCASION = "subject", "time", "date", "occasion"
EVENT, SKIP, EXCLUDE = "event code", "missing-value flag", "flag of rows to leave out"
AMOUNT, RATE, DURATION = "dose amount", "infusion rate", "infusion duration"
REPEATS, INTERVAL, STEADY = "additional doses", "dosing interval", "steady-state flag"
COMPARTMENT, ROUTE = "compartment", "dose route"
OUTPUT, VALUE, OUTPUT_NAME = "output", "value", "output name"
OBSERVED_COMPARTMENT = "compartment and output name"
CENSORING, LIMIT = "censoring code", "other end of a censored value"
BELOW, LLOQ = "below-limit flag", "limit of quantification"
COVARIATE, INPUT, ATTRIBUTE = "covariate", "time-varying input", "attribute (not asked for)"
KEPT = "attribute (kept by name)"
IGNORED = "ignored"
VARYING = "ignored: changes with time, and was not asked for"

DOSING_ROLES = (RATE, DURATION, REPEATS, INTERVAL, STEADY, ROUTE)

_LEAVING_OUT = ", leaving out "
_NUMBER = re.compile(r"0*(\d+?)(?:\.0*)?", re.ASCII)
_BRACKETED = re.compile(r"(?<=\S) ?[(\[]([^()\[\]]+)[)\]]$")
_WITH_UNIT = re.compile(
    r"(?:(?:time|dur|duration|tinf|ii|interval)(?=[ _.]+(?:in[ _.])?"
    r"(?:s|secs?|seconds|mins?|minutes|h|hrs?|hours?|d|days?|weeks?|months?|years?)\.?$)"
    r"|(?:amt|dose)(?=[ _.]+(?:in[ _.])?(?:[mun\u00b5]?(?:g|mol)|mcg|iu)(?:[_./]?kg)?\.?$))",
    re.IGNORECASE,
)


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A column's name without case, punctuation or unit: `Time (h)` gives `time`."""
    stem = match[0] if (match := _WITH_UNIT.match(name)) else _BRACKETED.sub("", name)
    return re.sub(r"[\s_.#!-]", "", stem).casefold()


def unit(name: str) -> str | None:
    """The unit that a column's name states, as in `Time (h)` or `dose_mg`."""
    if match := _WITH_UNIT.match(name):
        return re.sub(r"(?i)^[ _.]+(in[ _.])?|\.$", "", name[match.end() :])
    return match[1] if (match := _BRACKETED.search(name)) else None


def leaving_out(role: str, labels: Sequence[str]) -> str:
    """The role of a label column, noting the labels whose rows were not asked for."""
    return role + _LEAVING_OUT + json.dumps(labels, ensure_ascii=False) if labels else role


def bare(role: str) -> str:
    return role.partition(_LEAVING_OUT)[0]


def left_out_labels(roles: Mapping[str, str]) -> tuple[str, ...]:
    notes = (role.partition(_LEAVING_OUT)[2] for role in roles.values())
    return tuple(label for note in notes if note for label in json.loads(note))


def shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def listing(names: Iterable[str]) -> str:
    """Names for a message: quoted, and not too many."""
    quoted = [repr(shorten(str(name))) for name in names]
    more = f" and {len(quoted) - 20} more" if len(quoted) > 20 else ""
    return (", ".join(quoted[:20]) or "none") + more


def look_alikes(labels: Iterable[str]) -> list[list[str]]:
    """Groups of labels that differ only in case, spacing, a stray mark, or a number's spelling."""
    groups = defaultdict(list)
    for label in labels:
        folded = "".join(unicodedata.normalize("NFKC", label).casefold().split()).strip(".,;*'")
        number = _NUMBER.fullmatch(folded) if len(folded) < 40 else None
        groups[number[1] if number else folded].append(label)
    return [group for group in groups.values() if len(group) > 1]


def natural_order(labels: Iterable[str]) -> tuple[str, ...]:
    """Distinct labels, sorted so that 2 comes before 10."""

    def padded(label: str) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label

    return tuple(sorted(set(labels), key=padded))
