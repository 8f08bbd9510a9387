"""Every subject's grid in one table of nodes, built without a loop over subjects."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.population import PopulationData
from ..numerics.schedule import (
    BOLUS,
    ENDLESS_OFF,
    INFUSION_OFF,
    INFUSION_ON,
    INPUT_CHANGE,
    RATE_FROM_MODEL,
    RUNNING,
)
from . import cycles
from .node_table import (
    ASIDE,
    FIRST,
    LAST,
    GridOptions,
    blank,
    carry_inputs,
    changed,
    check_size,
    counting,
    group_ids,
    group_max,
    in_order,
    join,
    plain,
    sort_keys,
)
from .scaling import Scaling


def standardise(time: NDArray | float, scaling: Scaling) -> NDArray:
    return (time - scaling.origin) / scaling.time_unit


def located(table: Any, data: PopulationData, scaling: Scaling, **columns: Any) -> NDArray:
    """One node per row of a record table."""
    place = {"subject": table.subject, "occasion": table.occasion, "order": table.order}
    time = standardise(table.time, scaling)
    return blank(len(time), len(data.outputs), time=time, **(place | columns))


def common_start(scaling: Scaling, options: GridOptions) -> float:
    """When paths begin, in the data's time: the first record, or 0 if the state is known there."""
    if options.start is not None:
        return options.start
    near_zero = 0 < scaling.origin <= scaling.span * scaling.time_unit
    return 0.0 if options.known_start and near_zero else float(scaling.origin)


def _doses(data: PopulationData, scaling: Scaling, options: GridOptions) -> NDArray:
    doses, unit = data.doses, scaling.time_unit
    given = located(
        doses,
        data,
        scaling,
        action=np.where(doses.duration == 0, BOLUS, INFUSION_ON),
        route=doses.route,
        amount=doses.amount,
        duration=np.where(doses.duration > 0, doses.duration / unit, doses.duration),
        interval=doses.interval / unit,
        added=doses.added,
    )
    # An endless infusion is steady over any interval, and gives its rate in each unit of time.
    endless = np.isinf(doses.interval)
    rate = doses.rate[endless]
    given[endless] = changed(
        given[endless],
        action=ENDLESS_OFF,
        amount=np.where(rate > 0, rate * unit, 1.0),
        duration=np.where(rate > 0, 1.0, RATE_FROM_MODEL),
        interval=scaling.span / options.steps,
    )
    by_rate = (doses.rate > 0) | (given["duration"] == RATE_FROM_MODEL)
    given["stretches"] = by_rate & np.isin(doses.route, options.stretched)
    return given


def events(data: PopulationData, scaling: Scaling, options: GridOptions) -> list[NDArray]:
    """The starts of paths, the doses, the marks before steady-state doses, and input changes."""
    paths, doses, inputs = data.occasions, data.doses, data.inputs
    begins, stride = common_start(scaling, options), paths.occasion.max() + 1
    keys = paths.subject * stride + paths.occasion
    earliest = np.full(len(keys), np.inf)
    for table in (data.observations, doses):
        own = np.searchsorted(keys, table.subject * stride + table.occasion)
        np.minimum.at(earliest, own, table.time)
    time = np.fmin(np.where(paths.occasion == 0, begins, paths.time), earliest)
    input_keys = inputs.subject * stride + inputs.occasion
    starts = blank(
        len(keys),
        len(data.outputs),
        subject=paths.subject,
        occasion=paths.occasion,
        time=standardise(np.where(np.isfinite(time), time, begins), scaling),
        order=FIRST,
        first=True,
        input_row=np.minimum(np.searchsorted(input_keys, keys), len(input_keys) - 1),
    )
    given = _doses(data, scaling, options)
    changes = located(
        inputs, data, scaling, action=INPUT_CHANGE, input_row=np.arange(len(input_keys))
    )
    changes["order"] -= 0.25
    changes["time"] = np.maximum(changes["time"], starts["time"][np.searchsorted(keys, input_keys)])
    marks = cycles.marks(given[:0] if options.continued else given)
    return [starts, given, marks, changes[np.diff(input_keys, prepend=-1) == 0]]


def number_segments(parts: list[NDArray]) -> NDArray:
    """Sort the records, and give each its segment and the inputs then in force."""
    nodes = join(parts)
    nodes = nodes[sort_keys(nodes, within="occasion")]
    count = np.cumsum(nodes["first"] | nodes["closes"])
    nodes["segment"] = count + group_max(-count, group_ids(nodes, "subject"))
    return carry_inputs(nodes)


def _last_needed(nodes: NDArray, needed: NDArray, column: NDArray) -> NDArray:
    """For each node, `column` at the last needed node of its segment, or minus infinity."""
    return group_max(np.where(needed, column, -np.inf), group_ids(nodes, "subject", "segment"))


def _infusion_ends(nodes: NDArray) -> NDArray:
    on = nodes[nodes["action"] == INFUSION_ON]
    fixed = (on["duration"] > 0) & ~on["stretches"] & (on["period"] == 0)
    return changed(
        on,
        action=INFUSION_OFF,
        time=on["time"] + np.where(fixed, on["duration"], 0.0),
        order=np.where(fixed, -2.0, on["order"]),
        at_end=~fixed,
        input_row=-1,
    )


def _paired(nodes: NDArray) -> NDArray:
    """Each change, with a node before it that moves as it does and changes nothing."""
    acts = nodes["action"] > 0
    doubled, before = np.repeat(nodes, 1 + acts), (np.cumsum(1 + acts) - 2)[acts]
    route = np.where(nodes["action"] < RUNNING, nodes["route"], -1)[acts]
    doubled[before] = changed(
        nodes[acts], action=0, route=route, input_row=-1, closes=False, source=-1
    )
    return doubled


def spell_out(
    nodes: NDArray, needed: Callable[[NDArray], NDArray], scaling: Scaling, options: GridOptions
) -> NDArray:
    """From records in order to all that happens, up to each segment's last `needed` node."""
    nodes = changed(nodes, given_time=nodes["time"], given_row=nodes["input_row"])
    until = _last_needed(nodes, needed(nodes), nodes["time"])
    nodes = cycles.write_out(nodes, until, scaling, options)
    nodes = carry_inputs(_paired(in_order([nodes, _infusion_ends(nodes)])))
    index, aside = np.arange(len(nodes)), nodes["closes"] & (nodes["segment"] >= ASIDE)
    return nodes[index <= _last_needed(nodes, needed(nodes) | aside, index)]


def _after_doses(nodes: NDArray, first_step: float, longest: float) -> NDArray:
    """Nodes that follow each dose at doubling distances, where the path changes fastest."""
    waits = first_step * 2.0 ** np.arange(6)
    waits = waits[waits < 0.99 * longest]
    dosed = np.isin(nodes["action"], (BOLUS, INFUSION_ON, INFUSION_OFF, ENDLESS_OFF))
    index = np.flatnonzero(dosed & (nodes["turn"] <= 0))
    segments = group_ids(nodes, "subject", "segment")
    following = np.append(nodes["time"][index[1:]], np.inf)[: len(index)]
    following[np.diff(segments[index], append=-1) != 0] = np.inf
    room = np.minimum(following, group_max(nodes["time"], segments)[index]) - nodes["time"][index]
    dose, wait = np.nonzero(1.26 * waits < room[:, None])
    return plain(nodes[index[dose]], time=nodes["time"][index[dose]] + waits[wait], order=LAST)


def fill(
    nodes: NDArray, scaling: Scaling, options: GridOptions, *, forecast: bool = False
) -> NDArray:
    """Add plain nodes until no step is too long. A forecast needs none before an anchor."""
    longest = float(scaling.span) / options.steps
    if not forecast:
        close = _after_doses(nodes, max(float(scaling.onset), longest / 32), longest)
        nodes = in_order([nodes, close])
    gap = np.where(nodes["first"], 0.0, np.diff(nodes["time"], prepend=0.0))
    if forecast:
        index, segments = np.arange(len(nodes)), group_ids(nodes, "subject", "segment")
        gap[index <= group_max(np.where(nodes["anchor"] >= 0, index, -1), segments)] = 0.0
    pieces = np.maximum(np.ceil(gap / longest - 1e-6), 1)
    check_size(nodes["subject"], pieces, scaling)
    extra = pieces.astype(int) - 1
    ends = np.repeat(np.arange(len(nodes)), extra)
    time = nodes["time"][ends] - gap[ends] * (1 + counting(extra)) / pieces[ends]
    return carry_inputs(in_order([nodes, plain(nodes[ends], time=time, order=LAST)]))


def _merge_samples(nodes: NDArray) -> NDArray:
    """Let different outputs sampled at one moment share a node; replicates keep their own."""
    sampled = nodes["cell"].max(1) >= 0
    moment = group_ids(nodes, "subject", "segment", "time") + np.cumsum(~sampled)
    samples, moment = nodes[sampled], moment[sampled]
    output = samples["cell"].argmax(1)
    order = np.lexsort((output, moment))
    samples, moment, output = samples[order], moment[order], output[order]
    runs = np.unique(moment * nodes["cell"].shape[1] + output, return_counts=True)[1]
    replicate = counting(runs)
    key = moment * (replicate.max(initial=0) + 1) + replicate
    _, leader, node = np.unique(key, return_index=True, return_inverse=True)
    merged = samples[leader]
    merged["cell"][node, output] = samples["cell"].max(1)
    return in_order([nodes[~sampled], merged])


def fitting_grid(
    data: PopulationData, scaling: Scaling, options: GridOptions, *, exact: bool = False
) -> NDArray:
    """The grid of a fit: each segment that was measured, up to its last measurement.

    Steps that are `exact` need no nodes between the records.
    """
    seen = data.observations
    samples = located(seen, data, scaling)
    samples["cell"][np.arange(len(samples)), seen.output] = np.arange(len(samples))
    nodes = _merge_samples(number_segments([*events(data, scaling, options), samples]))

    def needed(nodes: NDArray) -> NDArray:
        begins = (nodes["segment"] == 0) & nodes["first"]
        return (nodes["cell"].max(1) >= 0) | (begins & ~np.isin(nodes["subject"], seen.subject))

    nodes = spell_out(nodes, needed, scaling, options)
    filled = fill(nodes, scaling, options)  # It also refuses times in the wrong unit.
    return nodes if exact else filled


def insert(nodes: NDArray, rows: NDArray, time: NDArray) -> tuple[NDArray, NDArray]:
    """The table with plain nodes at `time` in the segments of `rows`, and the sort that it took."""
    both = join([nodes, plain(nodes[rows], time=time, order=LAST)])
    order = sort_keys(both)
    return carry_inputs(both[order]), order
