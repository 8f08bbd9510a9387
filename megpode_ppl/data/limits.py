"""How large a study may be. Each limit is checked before the work that it bounds."""

from .population import DataError

LIMITS = {
    "bytes": 100_000_000,
    "bytes once unpacked": 250_000_000,
    "rows": 2_000_000,
    "columns": 1_000,
    "cells": 20_000_000,
    "subjects": 100_000,
    "doses": 5_000_000,
    "repeats of a dose": 100_000,
}
_ADVICE = {"doses": "That counts each ADDL repeat, for each subject: check that column."}


def check_limit(what: str, count: float) -> None:
    if count > LIMITS[what]:
        advice = _ADVICE.get(what, "Check that this is the table you meant, or split the study.")
        raise DataError(
            f"The table has at least {count:,.0f} {what}, and the limit is {LIMITS[what]:,}. "
            + advice
        )
