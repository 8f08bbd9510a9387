"""How a kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# A product and a sum may be fused. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable, **options: Any) -> Any:
    """Compiled at its first call, and kept on disk if there is a folder that can be written."""
    try:
        return numba.njit(function, cache=True, **_OPTIONS | options)
    except RuntimeError:
        return numba.njit(function, **_OPTIONS | options)


def summing_kernel(function: Callable) -> Any:
    """One whose sums may be taken in any order, and so in vectors."""
    return kernel(function, fastmath={"contract", "reassoc"})
