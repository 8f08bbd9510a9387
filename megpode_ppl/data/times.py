"""The times at which a prediction is asked for."""

import numpy as np
from numpy.typing import ArrayLike

from .population import DataError, Floats

MOST_TIMES = 10_000


def as_times(times: ArrayLike) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise DataError(f"Times must be numbers, in the study's own unit, not {times!r}.") from None
    if values.ndim != 1 or not 0 < len(values) <= MOST_TIMES:
        raise DataError(f"Give a flat list of 1 to {MOST_TIMES:,} times, not shape {values.shape}.")
    if not np.isfinite(values).all():
        raise DataError(f"Times must be finite, but one is {values[~np.isfinite(values)][0]}.")
    return values
