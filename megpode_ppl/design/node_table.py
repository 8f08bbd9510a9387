"""The flat table that holds every subject's nodes: its columns, and operations on its rows.

`numerics.schedule` explains pairs of nodes, segments and steady-state cycles. Times in the table
are standardised. `cell` holds, per output, the row of the observation at the node, or -1.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.population import DataError
from .scaling import Scaling

MOST_NODES = 100_000
MOST_NODES_IN_ALL = 20_000_000
FIRST, LAST = -1e18, 1e18
# Segments from this number on are not parts of a path, but cycles of steady states that add to it.
ASIDE = 1 << 30
_FIELDS: dict[str, tuple[type, Any]] = {
    "subject": (np.int32, 0),
    "occasion": (np.int32, 0),
    "segment": (np.int32, 0),
    "time": (float, 0.0),
    "order": (float, 0.0),
    "first": (bool, False),
    "closes": (bool, False),
    "action": (np.int8, 0),
    "route": (np.int16, -1),
    "amount": (float, 0.0),
    "duration": (float, 0.0),
    "interval": (float, 0.0),
    "at_end": (bool, False),
    "stretches": (bool, False),
    "added": (bool, False),
    "period": (float, 0.0),
    "turn": (np.int32, 0),
    "source": (np.int32, -1),
    "epoch": (np.int32, 0),
    "given_time": (float, 0.0),
    "given_row": (np.int32, -1),
    "input_row": (np.int32, -1),
    "anchor": (np.int32, -1),
    "target": (np.int32, -1),
    "back": (float, 0.0),
}


class GridOptions(NamedTuple):
    """`steps` bounds a step by the study's length over it. `start` is in the data's own time.

    `lagged` lists the routes with a lag, and `stretched` those whose bioavailability scales the
    length of an infusion. A `continued` path runs on through each steady-state dose, which sets
    only the states that have a steady state.
    """

    steps: int = 24
    start: float | None = None
    known_start: bool = False
    lagged: tuple[int, ...] = ()
    stretched: tuple[int, ...] = ()
    continued: bool = False


def doses_move(options: GridOptions, description: Any) -> bool:
    """Whether the model, and not the table alone, decides when some dose begins or ends."""
    return any((options.lagged, options.stretched, description.modelled, description.overlapping))


def blank(count: int, outputs: int, **columns: Any) -> NDArray:
    fields: list = [(name, kind) for name, (kind, _) in _FIELDS.items()]
    row = (*(default for _, default in _FIELDS.values()), -1)
    nodes = np.repeat(np.array([row], dtype=[*fields, ("cell", np.int32, (outputs,))]), count)
    return changed(nodes, **columns)


def changed(nodes: NDArray, **columns: Any) -> NDArray:
    nodes = nodes.copy()
    for name, values in columns.items():
        nodes[name] = values
    return nodes


def join(parts: list[NDArray]) -> NDArray:
    """Concatenate as raw bytes, which is far quicker than field by field."""
    return np.concatenate([np.ascontiguousarray(p).view(np.uint8) for p in parts]).view(
        parts[0].dtype
    )


def plain(like: NDArray, **columns: Any) -> NDArray:
    """Nodes at which nothing happens, in the same segments as `like`."""
    kept = {name: like[name] for name in ("subject", "occasion", "segment", "time", "order")}
    return blank(len(like), like.dtype["cell"].shape[0], **(kept | columns))


def sort_keys(nodes: NDArray, *, within: str = "segment") -> NDArray:
    return np.lexsort((nodes["order"], nodes["time"], nodes[within], nodes["subject"]))


def in_order(parts: list[NDArray]) -> NDArray:
    nodes = join(parts)
    return nodes[sort_keys(nodes)]


def group_ids(nodes: NDArray, *names: str) -> NDArray:
    """Number the runs of sorted nodes that agree in these columns."""
    differs = np.zeros(len(nodes), dtype=bool)
    for name in names:
        differs[1:] |= nodes[name][1:] != nodes[name][:-1]
    return np.cumsum(differs)


def group_max(values: NDArray, groups: NDArray) -> NDArray:
    """Each run's greatest value, repeated over the run."""
    return np.maximum.reduceat(values, np.flatnonzero(np.diff(groups, prepend=-1)))[groups]


def counting(counts: NDArray) -> NDArray:
    """0 to n - 1 for each n, joined."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def carry_inputs(nodes: NDArray) -> NDArray:
    source = np.maximum.accumulate(np.where(nodes["input_row"] >= 0, np.arange(len(nodes)), 0))
    nodes["input_row"] = nodes["input_row"][source]
    return nodes


def check_size(subject: NDArray, pieces: NDArray, scaling: Scaling) -> None:
    """Refuse to make this many nodes for these subjects, if they are too many."""
    most = np.bincount(subject, pieces).max(initial=0)
    if most > MOST_NODES or pieces.sum() > MOST_NODES_IN_ALL:
        raise DataError(
            f"These times need {most:.3g} steps for one subject and {pieces.sum():.3g} in all; "
            f"the limits are {MOST_NODES:,} and {MOST_NODES_IN_ALL:,}. The fitted study lasted "
            f"{float(scaling.span * scaling.time_unit):g}: check the times and their units."
        )
