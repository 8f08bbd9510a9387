"""The eigenvectors of symmetric matrices, on the host."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import linalg


def eigh(matrices: NDArray) -> tuple[NDArray, NDArray]:
    """As NumPy's, whose divide and conquer can fail on clustered eigenvalues where QR does not."""
    try:
        return np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        if not np.isfinite(matrices).all():
            raise
    return np.vectorize(partial(linalg.eigh, driver="ev"), signature="(n,n)->(n),(n,n)")(matrices)
