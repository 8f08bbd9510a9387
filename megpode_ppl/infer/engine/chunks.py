"""Subjects in groups of like size, which bound memory and give each thread its work."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.population import PopulationData
from ...design.padding import Slots, bounds, padded_record, size_class, slots
from ...design.study import Study
from ...native.vectors import WIDTH
from ...numerics.system import Record

# A chunk has so many subjects if it is to hold draws. A search takes many more, up to a number of
# entries that stays in the processor's cache. A small part of that is worth a second thread,
# unless all the subjects fit in one vector.
NARROW, _WIDE, _ENTRIES = 16, 256, 600_000
# Empty slots that are worth another chunk to avoid.
_WORTH_SPLITTING = 4000


class Chunk(NamedTuple):
    """Arrays are rectangles, of which each subject uses the first `lengths["n"]` nodes."""

    subjects: NDArray
    place: Slots
    study: Study
    record: Record
    lengths: dict[str, NDArray]


def _tiers(lengths: NDArray) -> list[NDArray]:
    """Subjects, longest first, split wherever a rectangle would be too empty."""
    order = np.argsort(-lengths, kind="stable")
    ranked = lengths[order]
    saving = (ranked[0] - ranked) * np.arange(len(order), 0, -1)
    cut = int(np.argmax(saving))
    if saving[cut] < max(_WORTH_SPLITTING, ranked[0] * len(order) // 3):
        return [order]
    return [order[:cut], *(order[cut:][tier] for tier in _tiers(ranked[cut:]))]


def _shared_out(subjects: NDArray, count: int) -> list[NDArray]:
    """In so many parts, of whole vectors if there are enough subjects."""
    unit = WIDTH if len(subjects) >= WIDTH * count // 2 else 1
    units = -(-len(subjects) // unit)
    count = min(count, units)
    return np.split(subjects, unit * (np.arange(1, count) * units // count))


def make_chunks(
    data: PopulationData, study: Study, nodes: NDArray, entries: tuple[int, int] | None
) -> tuple[Chunk, ...]:
    """Narrow ones, unless a search's `entries` for each node and each subject are given."""
    edges = bounds(nodes, data.num_subjects)
    lengths = np.diff(edges)
    values = np.bincount(data.observations.subject, minlength=data.num_subjects)
    chunks: list[Chunk] = []
    for tier in _tiers(lengths):
        # A few sizes, so that a model that falls back on `jax.jit` is compiled only a few times.
        length, rows = size_class(lengths[tier].max()), size_class(values[tier].max())
        count = -(-len(tier) // NARROW)
        if entries is not None:
            total = len(tier) * (entries[0] * length + entries[1])
            shared_out = total > _ENTRIES // 15 and len(tier) > WIDTH
            count = max(-(-total // _ENTRIES), -(-len(tier) // _WIDE), 1 + shared_out)
        for subjects in _shared_out(tier, count):
            place = slots(edges, subjects, length)
            record = padded_record(nodes, place, data, study.scaling, rows)
            chunks.append(
                Chunk(subjects, place, study.take(subjects), record, {"n": lengths[subjects]})
            )
    return tuple(chunks)


def by_subject(chunks: Iterable[Chunk], parts: Iterable[Any], subjects: int) -> NDArray:
    """Join per-chunk arrays into one in the study's own order of subjects."""
    arrays = list(parts)
    joined = np.zeros((subjects, *arrays[0].shape[1:]), arrays[0].dtype)
    for chunk, array in zip(chunks, arrays, strict=True):
        joined[chunk.subjects] = array
    return joined


def by_node(chunks: Iterable[Chunk], parts: Iterable[Any], nodes: int) -> NDArray:
    """Join per-chunk (subject, node) arrays into one in the order of the table of nodes."""
    arrays = list(parts)
    joined = np.zeros((nodes, *arrays[0].shape[2:]), arrays[0].dtype)
    for chunk, array in zip(chunks, arrays, strict=True):
        joined[chunk.place.rows[chunk.place.real]] = array[chunk.place.real]
    return joined
