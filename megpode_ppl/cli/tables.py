"""CSV files that are safe to open in a spreadsheet."""

import csv
import re

import pandas as pd

from ..files import replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def _as_text(label: str) -> str:
    """A label that a spreadsheet will not run as a formula."""
    return f"'{label}" if _FORMULA.match(label) and not _NUMBER.fullmatch(label) else label


def write_table(table: pd.DataFrame, path: str) -> None:
    texts = {name: table[name].unique() for name in table.select_dtypes(exclude=["number", "bool"])}
    safe = {name: table[name].map({x: _as_text(x) for x in own}) for name, own in texts.items()}
    # Some Pythons leave a lone carriage return unquoted, and what follows it would begin a row.
    broken = any("\r" in label for own in (*texts.values(), table.columns) for label in own)
    quoting = csv.QUOTE_NONNUMERIC if broken else csv.QUOTE_MINIMAL
    with replacing(path) as temporary:
        table.assign(**safe).rename(columns=_as_text).to_csv(
            temporary, index=False, quoting=quoting
        )
    print(f"Wrote {path}")


def read_table(path: str) -> pd.DataFrame:
    """One that `write_table` wrote."""
    return pd.read_csv(path).rename(columns=lambda name: name.removeprefix("'"))
