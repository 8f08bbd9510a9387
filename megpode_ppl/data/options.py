"""Command-line flags for the options of `read_data`."""

import argparse
from typing import Any


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _limit(text: str) -> str | float | dict[str, float]:
    if "=" in text:
        pairs = (pair.rpartition("=") for pair in _names(text))
        try:
            return {name.strip(): float(limit) for name, _, limit in pairs}
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected OUTPUT=NUMBER, not {text!r}") from None
    try:
        return float(text)
    except ValueError:
        return text


_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_COLUMNS: dict[str, Any] = {"metavar": "A,B", "type": _names, "action": "extend"}
_LABELS: dict[str, Any] = {"metavar": "COLUMN", "action": "append"}
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "id": ("the column of subject labels; repeat it if several label them together", _LABELS),
    "time": ("the column of times", _COLUMN),
    "day": ("the column of days, if the times are hours of the day", _COLUMN),
    "outputs": ("the columns to model, or the labels to keep of a long table", _COLUMNS),
    "covariates": ("columns that describe the subject", _COLUMNS),
    "categorical": ("covariates whose numbers are codes", _COLUMNS),
    "inputs": ("columns that change with time and drive the system", _COLUMNS),
    "ignore": ("columns to leave out", _COLUMNS),
    "where": ("the rows to keep, as in 'STUDY == 1'", {"metavar": "CONDITION"}),
    "value": ("the column of values (DV)", _COLUMN),
    "output_name": ("the column that names each value's output (DVID)", _COLUMN),
    "amount": ("the column of dose amounts (AMT)", _COLUMN),
    "censoring": ("the column of censoring codes (CENS)", _COLUMN),
    "lloq": (
        "the limit of quantification: a column, a number, or OUTPUT=NUMBER,...",
        {"metavar": "LIMIT", "type": _limit},
    ),
    "missing": (
        "codes for a missing value, as in --missing=-99,ND; with --missing= there are none",
        _COLUMNS | {"metavar": "CODES"},
    ),
    "separator": ("one character, 'tab' or 'space'", {"metavar": "CHARACTER"}),
    "decimal": ("the decimal mark, '.' or ','", {"metavar": "MARK", "choices": (".", ",")}),
    "encoding": ("the text encoding, such as cp1250", {"metavar": "NAME"}),
    "sheet": ("the sheet of a workbook", {"metavar": "NAME"}),
    "dayfirst": ("whether 01/02/2024 is 1 February", {"action": argparse.BooleanOptionalAction}),
}


def add_read_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the table")
    for option, (text, settings) in _FLAGS.items():
        group.add_argument("--" + option.replace("_", "-"), help=text, **settings)


def read_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given, as keyword arguments of `read_data`."""
    return {name: value for name in _FLAGS if (value := getattr(args, name)) is not None}
