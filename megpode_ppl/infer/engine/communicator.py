"""The processes that share one fit, and the sums that pass between them.

Processes need not have chunks of like number or shape, since all that they run together is a sum.
"""

import io
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike, NDArray

from ...data.population import PopulationData
from ...data.transfer import joined, pack_data, unpack_data

_AXIS = "subjects"
Record = TypeVar("Record")


@cache
def _summing() -> tuple[NamedSharding, Any]:
    mesh, split = Mesh(np.array(jax.devices()), (_AXIS,)), PartitionSpec(_AXIS)
    total = jax.shard_map(
        lambda part: jax.lax.psum(part[0], _AXIS),
        mesh=mesh,
        in_specs=split,
        out_specs=PartitionSpec(),
    )
    return NamedSharding(mesh, split), jax.jit(total)


def _exchange(message: bytes) -> list[bytes]:
    """Every process's message, in their order."""
    sizes = multihost_utils.process_allgather(np.array([len(message)]), tiled=True)
    padded = np.frombuffer(message.ljust(sizes.max()), np.uint8)
    rows = multihost_utils.process_allgather(padded[None], tiled=True)
    return [row[:count].tobytes() for row, count in zip(rows, sizes, strict=True)]


def gather(record: Record) -> list[Record]:
    """Every process's record of arrays, which may differ in length."""
    leaves, structure = jax.tree.flatten(record)
    np.savez(buffer := io.BytesIO(), *leaves)
    files = (np.load(io.BytesIO(message)) for message in _exchange(buffer.getvalue()))
    return [jax.tree.unflatten(structure, list(file.values())) for file in files]


_OWN_SUBJECTS: WeakKeyDictionary[PopulationData, range] = WeakKeyDictionary()


def whole_study(own: PopulationData) -> tuple[PopulationData, range]:
    """The subjects of all processes as one study, and which of them are this process's.

    Scales, anchors and first guesses come from the whole, so that they do not depend on the split.
    """
    if jax.process_count() == 1 or own in _OWN_SUBJECTS:
        return own, _OWN_SUBJECTS.get(own, range(own.num_subjects))
    header, tables = pack_data(own)
    received = gather((np.array(json.dumps(header)), tables))
    parts = [unpack_data(json.loads(str(text)), tables) for text, tables in received]
    begin = sum(part.num_subjects for part in parts[: jax.process_index()])
    whole = joined(parts)
    _OWN_SUBJECTS[whole] = range(begin, begin + own.num_subjects)
    return whole, _OWN_SUBJECTS[whole]


@dataclass(frozen=True)
class Communicator:
    """`whole` is the study of all processes, if there are several; ours begin at `first`.

    In a sum, each subject counts `weight` times, so that a sample can stand for its study.
    """

    whole: PopulationData | None = None
    first: int = 0
    weight: float = 1.0

    def sum_chunks(self, parts: Sequence[ArrayLike]) -> NDArray:
        """The sum over every process's chunks."""
        own = np.array(parts, dtype=float).sum(0) * self.weight
        if self.whole is None or not own.size:
            return own
        by_device = np.zeros((jax.local_device_count(), *own.shape))
        by_device[0] = own
        with jax.enable_x64(True):
            sharding, total = _summing()
            spread = jax.make_array_from_process_local_data(sharding, by_device)
            return np.asarray(total(spread).addressable_data(0))

    def sum(self, own: ArrayLike) -> NDArray:
        return self.sum_chunks([own])

    def any(self, own: ArrayLike) -> bool:
        return bool(self.sum(np.any(own)))

    def mean(self, own: NDArray) -> NDArray:
        """Over the first axis."""
        return self.sum(own.sum(0)) / self.sum(len(own))
