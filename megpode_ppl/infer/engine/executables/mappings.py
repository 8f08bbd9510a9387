"""Keeping compiled code within the number of memory mappings that Linux allows a process.

A model's programs take about 2,000 of the usual 65,530. JAX keeps them all, and its compiler
crashes when none is left, so a process could not otherwise fit more than some thirty models.
"""

from pathlib import Path

import jax

_LIMIT, _OWN = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
_USABLE = 0.7


def allowed() -> int:
    return int(_LIMIT.read_text())


def in_use() -> int:
    return _OWN.read_bytes().count(b"\n")


class Mappings:
    """Counting takes milliseconds, so it waits until something has been `compiled`."""

    def __init__(self) -> None:
        self.compiled = False
        self._not_ours = 0

    def make_room(self) -> None:
        """Forget all compiled code if it fills most of the room. What is needed is built again."""
        if not self.compiled:
            return
        self.compiled = False
        try:
            crowded = in_use() - self._not_ours > _USABLE * (allowed() - self._not_ours)
        except OSError:  # other systems have no such limit
            return
        if crowded:
            jax.clear_caches()
            self._not_ours = in_use()
