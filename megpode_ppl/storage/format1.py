"""A file of format 1, as format 2 would hold it. `docs/file-format.md` says what it lacks."""

import numpy as np
from numpy.typing import NDArray

from . import keys


def upgraded(arrays: dict[str, NDArray]) -> dict[str, NDArray]:
    """No dose had a rate or added to a steady state. Later columns of the grid have defaults."""
    for doses in (keys.tables(study)[1] for study in ("data", "basis")):
        if (time := arrays.get(str(doses.time))) is not None:
            blank = {doses.rate: np.zeros(time.size), doses.added: np.zeros(time.size, np.int64)}
            arrays = {str(key): column for key, column in blank.items()} | arrays
    return arrays
