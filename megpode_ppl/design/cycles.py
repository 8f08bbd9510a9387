"""The nodes of steady-state doses. `numerics.schedule` and `numerics.steady` say what they do."""

import numpy as np
from numpy.typing import NDArray

from ..numerics.schedule import ENDLESS_OFF, INFUSION_ON, RUNNING, STEADY
from .node_table import (
    ASIDE,
    FIRST,
    LAST,
    GridOptions,
    changed,
    check_size,
    counting,
    group_ids,
    group_max,
    join,
    plain,
)
from .scaling import Scaling

# At one time, a segment starts, then reaches its steady state, and then gains those that add.
_CLOSING, _ADDING = FIRST / 4, FIRST / 8
_BEFORE_SAMPLES = -1.5


def marks(doses: NDArray) -> NDArray:
    """Where a new segment takes over, for each steady state that replaces what was there.

    A sample listed before the dose is that steady state's trough. But if the dosing on record runs
    on to it, with less than two intervals' break, it is the trough of those doses.
    """
    follows = np.diff(group_ids(doses, "subject", "occasion"), prepend=-1) == 0
    pause = doses["time"] - np.roll(doses["time"] + _given_length(doses), 1)
    interval = np.where(doses["action"] == ENDLESS_OFF, 0.0, doses["interval"])
    unbroken = follows & (pause <= (2 - 1e-6) * interval)
    order = np.where(unbroken, doses["order"] - 0.5, _BEFORE_SAMPLES)
    return plain(doses, order=order, closes=True)[(doses["interval"] > 0) & ~doses["added"]]


def _given_length(doses: NDArray) -> NDArray:
    return np.where(doses["action"] == INFUSION_ON, doses["duration"].clip(0), 0.0)


def _running(doses: NDArray) -> NDArray:
    """The infusions that are under way when each of these doses is due."""
    infused = (doses["action"] == INFUSION_ON) & (doses["period"] > 0)
    doses = doses[infused | (doses["action"] == ENDLESS_OFF)]
    return changed(doses, action=RUNNING, at_end=True)


def _bounds(doses: NDArray) -> list[NDArray]:
    """The first and last nodes of the cycle that leads up to each dose."""
    begin, inputs = doses["time"] - doses["interval"], doses["input_row"]
    return [
        plain(doses, time=begin, order=FIRST, first=True, input_row=inputs),
        plain(doses, order=_CLOSING, closes=True, action=STEADY, input_row=inputs),
    ]


def _cycles(doses: NDArray) -> list[NDArray]:
    earlier = changed(doses, time=doses["time"] - doses["interval"], order=FIRST / 2, turn=-1)
    repeated = earlier[earlier["action"] != ENDLESS_OFF]
    return [*_bounds(doses), _running(earlier), repeated]


def _aside(doses: NDArray, order: NDArray) -> list[NDArray]:
    """Cycles aside from the path, and the node, in this order, that takes their steady state.

    A dose that adds has a second cycle without it, and the path gains their difference.
    """
    source, added = ASIDE + 2 * counting(np.bincount(doses["subject"])), doses["added"]
    taken = plain(doses, order=order, action=STEADY, source=source, epoch=doses["epoch"] * ~added)
    return [
        *_cycles(changed(doses, segment=source)),
        *_bounds(changed(doses, segment=source + 1)[added]),
        taken,
        _running(changed(doses, order=order)),
    ]


def _later_turns(doses: NDArray, until: NDArray, known: NDArray, scaling: Scaling) -> NDArray:
    """A copy in each later period in which the dose may still act, as far as it is `known` to."""
    turns = np.floor((until - doses["time"]) / doses["interval"] + 1e-6)
    turns = np.where(
        known, np.minimum(turns, np.ceil(doses["duration"] / doses["interval"])), turns
    )
    turns = np.where(doses["period"] > 0, turns, 0)
    check_size(doses["subject"], 2 * turns, scaling)
    copies, turn = np.repeat(doses, turns.astype(int)), 1 + counting(turns.astype(int))
    time = copies["time"] + turn * copies["period"]
    return changed(copies, time=time, order=LAST / 2, turn=turn, input_row=-1)


def write_out(nodes: NDArray, until: NDArray, scaling: Scaling, options: GridOptions) -> NDArray:
    """The records, with marks replaced by cycles. Each node's segment is needed `until` then."""
    given, order = nodes["route"] >= 0, np.full(len(nodes), _ADDING)
    if options.continued:
        replaces = (nodes["interval"] > 0) & ~nodes["added"]
        nodes = changed(nodes, epoch=np.cumsum(replaces) * given)
        order[replaces] = marks(nodes[given])["order"]
        latest = group_max(order, group_ids(nodes, "subject", "segment", "time"))
        order = np.where(replaces, order, latest + 0.1)
    steady = (nodes["interval"] > 0) & (nodes["time"] <= until)
    doses = nodes[steady]
    aside = doses["added"] | options.continued
    known = (
        ~np.isin(doses["route"], options.lagged) & (doses["duration"] >= 0) & ~doses["stretches"]
    )
    within = (known & (doses["duration"] <= doses["interval"])) | (doses["action"] == ENDLESS_OFF)
    doses["period"] = np.where(within, 0.0, doses["interval"])
    nodes = nodes.copy()
    nodes[steady] = doses
    return join(
        [
            nodes[~nodes["closes"]],
            *_cycles(doses[~aside]),
            *_aside(doses[aside], order[steady][aside]),
            _later_turns(doses, until[steady], known, scaling),
        ]
    )
