"""Importing JAX and tracing a model make a million objects that live on.

Python's collector would search them all for garbage, several times over, which takes a second.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SELDOM = (100_000, 10, 10)
_CHANGING = threading.Lock()


@contextmanager
def seldom_collected() -> Iterator[None]:
    """The collector's thresholds are put back when the first to enter this leaves it."""
    if not _CHANGING.acquire(blocking=False):
        yield
        return
    usual = gc.get_threshold()
    gc.set_threshold(*_SELDOM if usual[0] else usual)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
        _CHANGING.release()
