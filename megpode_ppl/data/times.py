"""The times at which a prediction is asked for."""

import datetime

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .formats.units import seconds_in
from .names import shorten
from .population import DataError, Floats, PopulationData

MOST_TIMES = 10_000


def as_times(times: ArrayLike, data: PopulationData) -> Floats:
    """Numbers on the study's clock. Durations are converted to its unit, if that is known."""
    unit = data.units.get("time")
    try:
        given = np.atleast_1d(np.asarray(times))
    except (TypeError, ValueError):
        raise _not_numbers(times) from None
    if given.ndim != 1 or not 0 < len(given) <= MOST_TIMES:
        raise DataError(f"Give a flat list of 1 to {MOST_TIMES:,} times, not shape {given.shape}.")
    if any(isinstance(each, datetime.date | datetime.time | np.datetime64) for each in given):
        raise DataError(
            f"Times must be numbers, not dates or clock times such as {given[0]}: each subject's "
            f"clock is its own. Give {unit or 'times'} on that clock, as `describe` shows them."
        )
    if any(isinstance(each, datetime.timedelta | np.timedelta64) for each in given):
        given = _counted(given, unit)
    try:
        values = given.astype(float, casting="same_kind" if given.dtype.kind == "c" else "unsafe")
    except (TypeError, ValueError):
        raise _not_numbers(times) from None
    if not np.isfinite(values).all():
        raise DataError(f"Times must be finite, but one is {values[~np.isfinite(values)][0]}.")
    return values


def _counted(spans: NDArray, unit: str | None) -> Floats:
    seconds = seconds_in(unit)
    if seconds is None:
        raise DataError(
            "Times given as timedelta values cannot be converted, since the study's unit of time "
            "is not known. Give numbers, or state the unit in the table, as in 'Time (h)'."
        )
    if not all(isinstance(each, datetime.timedelta | np.timedelta64) for each in spans):
        raise _not_numbers(spans)
    try:
        return pd.to_timedelta(spans).total_seconds().to_numpy() / seconds
    except (ValueError, OverflowError):
        raise _not_numbers(spans) from None


def _not_numbers(times: object) -> DataError:
    return DataError(f"Times must be numbers, in the study's own unit, not {shorten(repr(times))}.")
