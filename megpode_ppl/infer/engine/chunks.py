"""Subjects in small groups of like size, which bound memory and share compiled code."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ...data.population import PopulationData
from ...design.padding import Slots, bounds, padded_record, size_class, slots
from ...design.study import Study
from ...numerics.system import Record

_WIDTHS = (1, 4, 16)
# Padded node visits per sweep that are worth one more compilation to avoid.
_WORTH_COMPILING = 4000
# The least nodes of a subject. Equations usually get a finer grid in the course of a fit, and up to
# each number of subjects it costs less to pad to so many nodes for that than to compile again.
_LEAST_NODES, _ROOMY_NODES = 32, {32: 96, 256: 64}


class Batch(NamedTuple):
    """What compiled code sees of a chunk. `weight` is 0 for a subject that only pads it."""

    study: Study
    record: Record
    weight: NDArray


class Chunk(NamedTuple):
    subjects: NDArray
    count: int  # type: ignore[assignment]
    place: Slots
    batch: Batch

    @property
    def members(self) -> NDArray:
        return self.subjects[: self.count]


def _tiers(lengths: NDArray) -> list[NDArray]:
    """Subjects, longest first, split wherever padding to the longest would waste too much."""
    order = np.argsort(-lengths, kind="stable")
    ranked = lengths[order]
    saving = (ranked[0] - ranked) * np.arange(len(order), 0, -1)
    cut = int(np.argmax(saving))
    if saving[cut] < max(_WORTH_COMPILING, ranked[0] * len(order) // 3):
        return [order]
    return [order[:cut], *(order[cut:][tier] for tier in _tiers(ranked[cut:]))]


def make_chunks(
    data: PopulationData, study: Study, nodes: NDArray, devices: Sequence[Any], *, mechanistic: bool
) -> tuple[Chunk, ...]:
    """They are dealt to `devices` in turn, where None is JAX's default."""
    edges = bounds(nodes, data.num_subjects)
    lengths = np.diff(edges)
    values = np.bincount(data.observations.subject, minlength=data.num_subjects)
    roomy = [n for most, n in _ROOMY_NODES.items() if mechanistic and data.num_subjects <= most]
    least = max(roomy, default=_LEAST_NODES)
    chunks: list[Chunk] = []
    for tier in _tiers(lengths):
        width = next((w for w in _WIDTHS if len(tier) <= (2 * w if w > 1 else 1)), _WIDTHS[-1])
        length, rows = size_class(max(lengths[tier].max(), least)), size_class(values[tier].max())
        for begin in range(0, len(tier), width):
            members = tier[begin : begin + width]
            subjects = np.resize(members, width)
            place = slots(edges, subjects, length)
            record = padded_record(nodes, place, data, study.scaling, rows)
            batch = Batch(study.take(subjects), record, (np.arange(width) < len(members)) * 1.0)
            with jax.enable_x64(True):
                batch = jax.device_put(batch, devices[len(chunks) % len(devices)])
            chunks.append(Chunk(subjects, len(members), place, batch))
    return tuple(chunks)


def by_subject(chunks: Iterable[Chunk], parts: Iterable[Any], subjects: int) -> NDArray:
    """Join per-chunk arrays into one in the study's own order of subjects."""
    arrays = [np.asarray(part) for part in parts]
    joined = np.zeros((subjects, *arrays[0].shape[1:]), arrays[0].dtype)
    for chunk, array in zip(chunks, arrays, strict=True):
        joined[chunk.members] = array[: chunk.count]
    return joined


def by_node(chunks: Iterable[Chunk], parts: Iterable[Any], nodes: int) -> NDArray:
    """Join per-chunk (subject, node) arrays into one in the order of the table of nodes."""
    arrays = [np.asarray(part) for part in parts]
    joined = np.zeros((nodes, *arrays[0].shape[2:]), arrays[0].dtype)
    for chunk, array in zip(chunks, arrays, strict=True):
        real = chunk.place.real[: chunk.count]
        joined[chunk.place.rows[: chunk.count][real]] = array[: chunk.count][real]
    return joined
