"""How the numerical work is run: in float64, on all cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads its BLAS, for the controller to find)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_POOL = ThreadPoolExecutor(min(_CORES, 8), thread_name_prefix="megpode")
_BLAS = ThreadpoolController().select(user_api="blas")
_LIMITING = threading.Lock()


def _in_float64(function: Callable[..., Outcome], *args: Any) -> Outcome:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return function(*args)


@contextmanager
def working() -> Iterator[None]:
    """Float64, and one BLAS thread: on matrices this small, the others only spin and compete.

    A trial point or a draw may overflow. Results are tested for that, so NumPy need not warn of it.
    """
    with jax.enable_x64(True), np.errstate(all="ignore"), ExitStack() as undo:
        if _LIMITING.acquire(blocking=False):
            undo.callback(_LIMITING.release)
            undo.enter_context(_BLAS.limit(limits=1))
        yield


def side_by_side(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """As `each`, for whole fits, whose outcomes come in order as they are ready."""
    pool = ThreadPoolExecutor(min(_CORES, 8))
    try:
        with working():
            yield from pool.map(partial(_in_float64, function), items)
    finally:
        pool.shutdown(wait=False)  # so that Ctrl-C need not wait for those under way


def each(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Map over the machine's cores; kernels release the interpreter's lock."""
    items = list(items)
    with working():
        if len(items) == 1 or _CORES == 1:
            return [function(item) for item in items]
        return list(_POOL.map(partial(_in_float64, function), items))
