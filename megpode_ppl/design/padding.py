"""From the flat table of nodes to rectangular arrays, in a few sizes so that code is reused."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.population import PopulationData
from ..numerics.likelihood import Measured
from ..numerics.schedule import Schedule
from ..numerics.system import Record
from .grid import fitting_grid
from .node_table import GridOptions, group_ids, group_max
from .scaling import Scaling, guess_outputs
from .study import Gridded


class Slots(NamedTuple):
    """The table's row in each (subject, node) slot. Padding repeats a subject's last row."""

    rows: NDArray
    real: NDArray


def size_class(size: int, least: int = 8) -> int:
    """The next of 8, 10, 12, 14, 16, 20, ... that holds `size`: four to each doubling."""
    step = 1 << max((int(size) - 1).bit_length() - 3, 0)
    return max(-(-int(size) // step) * step, least)


def bounds(nodes: NDArray, subjects: int) -> NDArray:
    """Subject i owns the rows from bounds[i] to bounds[i + 1]."""
    return np.searchsorted(nodes["subject"], np.arange(subjects + 1))


def slots(edges: NDArray, subjects: NDArray, size: int) -> Slots:
    rows = edges[subjects, None] + np.arange(size)
    ends = edges[subjects + 1, None]
    return Slots(np.minimum(rows, ends - 1), rows < ends)


def padded_schedule(nodes: NDArray, place: Slots, data: PopulationData) -> Schedule:
    own, real = nodes[place.rows], place.real
    flat = own.reshape(-1)
    position = np.tile(np.arange(real.shape[1]), len(real))
    segments = group_ids(flat, "segment") + np.repeat(np.arange(len(real)), real.shape[1])
    segments = np.unique(segments, return_inverse=True)[1]
    closing = group_max(np.where(flat["closes"] & real.ravel(), position, -1), segments)
    inputs = data.inputs.value if len(data.inputs.value) else np.zeros((1, len(data.input_names)))
    return Schedule(
        time=own["time"].copy(),
        segment=own["segment"].copy(),
        first=own["first"] & real,
        occasion=own["occasion"].copy(),
        action=np.where(real, own["action"], 0).astype(np.int32),
        route=np.where(real, own["route"], -1).astype(np.int32),
        amount=own["amount"].copy(),
        duration=own["duration"].copy(),
        at_end=own["at_end"] & real,
        stretches=own["stretches"].copy(),
        period=own["period"].copy(),
        turn=own["turn"].copy(),
        cycle_end=np.where(own["first"] & real, closing.reshape(real.shape), -1).astype(np.int32),
        source=np.where(real, own["source"], -1).astype(np.int32),
        epoch=np.where(real, own["epoch"], 0).astype(np.int32),
        inputs=inputs[own["input_row"]],
        given_time=own["given_time"].copy(),
        given_inputs=inputs[own["given_row"]],
    )


def padded_cells(nodes: NDArray, place: Slots) -> NDArray:
    """The row of the observation in each (subject, node, output) cell, or -1."""
    return np.where(place.real[..., None], nodes["cell"][place.rows], -1)


def padded_record(
    nodes: NDArray, place: Slots, data: PopulationData, scaling: Scaling, rows: int
) -> Record:
    cells, seen = padded_cells(nodes, place), data.observations
    present = cells >= 0
    filler = np.maximum(scaling.outputs.mean, scaling.least)
    values = (
        np.where(present, np.append(column, 0.0)[cells], filler)
        for column in (seen.value, seen.lower, seen.upper)
    )
    flat = np.pad(present.reshape(len(cells), -1), ((0, 0), (0, rows)))
    listed = np.argsort(~flat, axis=1, kind="stable")[:, :rows]
    listed = np.where(np.take_along_axis(flat, listed, 1), listed, present[0].size)
    measured = Measured(*values, present)  # type: ignore[call-arg]
    return Record(padded_schedule(nodes, place, data), measured, listed.astype(np.int32))


def guess_at(nodes: NDArray, data: PopulationData, scaling: Scaling) -> NDArray:
    time = scaling.origin + nodes["time"] * scaling.time_unit
    return guess_outputs(data, nodes["subject"], nodes["occasion"], time, scaling.outputs.mean)


def grid_study(data: PopulationData, scaling: Scaling, options: GridOptions) -> Gridded:
    """All subjects in one rectangle, as NumPyro's own algorithms need them."""
    nodes = fitting_grid(data, scaling, options)
    edges = bounds(nodes, data.num_subjects)
    place = slots(edges, np.arange(data.num_subjects), int(np.diff(edges).max()))
    cells = padded_cells(nodes, place)
    where = np.flatnonzero(cells >= 0)
    return Gridded(
        record=padded_record(nodes, place, data, scaling, int((cells >= 0).sum((1, 2)).max())),
        cells=where[np.argsort(cells.ravel()[where])],
        guess=guess_at(nodes, data, scaling)[place.rows],
    )
