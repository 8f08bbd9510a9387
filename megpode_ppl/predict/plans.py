"""From the times that are asked for to a roll-out for each subject."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.population import DataError, Doses, PopulationData, places, take
from ..design import grid as table
from ..design.node_table import ASIDE
from ..design.padding import bounds
from ..infer.engine.problem import Problem

_BEFORE_DOSES = -1.0
MOST_TARGETS = 20_000_000


class Targets(NamedTuple):
    """Moments to predict, sorted by subject. `order` ranks one among the records at its time."""

    subject: NDArray
    occasion: NDArray
    time: NDArray
    order: NDArray


class Plans(NamedTuple):
    """The roll-outs' nodes; and each target's segment, time and inputs, and its node or -1."""

    nodes: NDArray
    segment: NDArray
    time: NDArray
    input_row: NDArray
    row: NDArray


def stacked(first: Any, second: Any) -> Any:
    return type(first)(*map(np.concatenate, zip(first, second, strict=True)))


def last_occasions(data: PopulationData) -> NDArray:
    return np.bincount(data.occasions.subject, minlength=data.num_subjects) - 1


def lacking(data: PopulationData, occasion: int | None) -> NDArray:
    """Whether each subject lacks this occasion, from 1. Some subject must have it."""
    counts = last_occasions(data) + 1
    if occasion is not None and occasion not in range(1, counts.max() + 1):
        raise DataError(
            f"There is no occasion {occasion!r}: they run from 1 to {counts.max()}. "
            'For one that is yet to come, pass occasion="new".'
        )
    return counts < (occasion or 1)


def at_times(data: PopulationData, times: NDArray, occasion: int | None = None) -> Targets:
    """These times for every subject, in the occasion named, from 1, or failing that its last."""
    if data.num_subjects * len(times) > MOST_TARGETS:
        raise DataError(
            f"Cannot predict {data.num_subjects:,} subjects at {len(times):,} times: the limit is "
            f"{MOST_TARGETS:,} pairs. Ask for fewer times at once."
        )
    chosen = last_occasions(data)
    if occasion is not None:
        chosen = np.where(lacking(data, occasion), chosen, int(occasion) - 1)
    subject = np.repeat(np.arange(data.num_subjects), len(times))
    time = np.tile(times, data.num_subjects)
    return Targets(subject, chosen[subject], time, np.full(len(time), _BEFORE_DOSES))


def at_observations(data: PopulationData) -> Targets:
    return Targets(*places(data.observations))


def reschedule(
    data: PopulationData, doses: Doses, targets: Targets
) -> tuple[PopulationData, NDArray]:
    """Replace recorded doses from the schedule's first row on, in the occasion that is predicted.

    A row of no drug only stops the recorded doses. Also marks the subjects measured after one that
    the schedule adds or replaces, whose past is now a hypothetical one.
    """
    begins, occasion = np.full(data.num_subjects, np.inf), np.zeros(data.num_subjects, int)
    np.minimum.at(begins, doses.subject, doses.time)
    occasion[targets.subject] = targets.occasion
    old, seen = data.doses, data.observations
    replaced = (old.occasion == occasion[old.subject]) & (old.time >= begins[old.subject])
    doses = take(doses, (doses.amount > 0) | (doses.rate != 0))
    last = max(old.order.max(initial=0), seen.order.max(initial=0))
    added = doses._replace(occasion=occasion[doses.subject], order=last + 1 + doses.order)
    joined, changes = stacked(take(old, ~replaced), added), stacked(take(old, replaced), added)
    changes = take(changes, np.lexsort(changes[3::-1]))
    moment, order = np.full((2, data.num_subjects), np.inf)
    subjects, first = np.unique(changes.subject, return_index=True)
    moment[subjects], order[subjects] = changes.time[first], changes.order[first]
    # A sample at the time of a recorded steady state may be its trough, wherever it is listed.
    order[old.subject[replaced & (old.interval > 0) & (old.time == moment[old.subject])]] = -1
    tied = (seen.time == moment[seen.subject]) & (seen.order > order[seen.subject])
    later = (seen.occasion == occasion[seen.subject]) & ((seen.time > moment[seen.subject]) | tied)
    rewritten = np.isin(np.arange(data.num_subjects), seen.subject[later])
    return replace(data, doses=take(joined, np.lexsort(joined[3::-1]))), rewritten


def _anchors(problem: Problem, free: NDArray) -> NDArray:
    """The last node of each fitted segment, for the subjects that are not `free` of their data."""
    nodes = problem.grid
    last = np.flatnonzero(np.diff(table.group_ids(nodes, "subject", "segment"), append=-1))
    last = last[(~free[nodes["subject"]] & ~nodes["first"] & (nodes["segment"] < ASIDE))[last]]
    index = last - bounds(nodes, len(free))[nodes["subject"][last]]
    return table.plain(nodes[last], anchor=index)


def _early(nodes: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
    """Split off the targets before their path begins: each is solved backward from its start."""
    starts = nodes[nodes["first"]]
    stride = starts["occasion"].max() + 1
    keys = (each["subject"].astype(int) * stride + each["occasion"] for each in (starts, wanted))
    starts = starts[np.searchsorted(*keys)]
    early = wanted["time"] < starts["time"]
    segment = -2 - table.counting(np.bincount(wanted["subject"][early]))
    begin = table.changed(starts[early], segment=segment)
    back = wanted["time"][early] - begin["time"]
    ends = table.plain(begin, order=0.0, back=back, target=wanted["target"][early])
    return wanted[~early], table.join([begin, ends])


def _past_doses(nodes: NDArray) -> NDArray:
    """The nodes' times, but an instant later after a dose at the same time, to tell them apart."""
    moments = table.group_ids(nodes, "subject", "segment", "time")
    dosed = np.maximum.accumulate(np.where(nodes["route"] >= 0, moments, -1)) == moments
    return nodes["time"] + dosed * 1e-13 * (1 + np.abs(nodes["time"]))


def _needed(nodes: NDArray) -> NDArray:
    return (nodes["target"] >= 0) | (nodes["first"] & (nodes["segment"] == 0))


def _own_inputs(data: PopulationData, targets: Targets, rows: NDArray) -> NDArray:
    """The inputs' row for each target. One that changes at a time asked for applies to it, as it
    would to a sample on that row; unless a sample at that time is listed before the change.
    """
    if not data.input_names:
        return rows
    keys = ["subject", "occasion", "time"]
    changes, seen, asked = (
        pd.DataFrame({key: getattr(each, key) for key in (*keys, "order")})
        for each in (data.inputs, data.observations, targets)
    )
    first = changes.join(seen.groupby(keys)["order"].min().rename("sample"), on=keys)
    first = first[~(first["order"] > first["sample"])].reset_index(names="row")
    own = asked.join(first.groupby(keys)["row"].max(), on=keys)["row"]
    return np.where(own.notna() & (targets.order == _BEFORE_DOSES), own, rows).astype(rows.dtype)


def make_plans(problem: Problem, data: PopulationData, targets: Targets, free: NDArray) -> Plans:
    scaling, options, count = (
        problem.study.scaling,
        problem.program.layout.grid_options,
        len(targets.time),
    )
    events = table.events(data, scaling, options)
    wanted = table.located(targets, data, scaling, target=np.arange(count))
    wanted, backward = _early(events[0], wanted)
    nodes = table.number_segments([*events, wanted])
    # The moment of a steady-state dose belongs to the steady state, unless it was a sample.
    moments = table.group_ids(nodes, "subject", "occasion", "time")
    asked_for = (nodes["target"] >= 0) & (nodes["order"] == _BEFORE_DOSES)
    nodes["segment"][asked_for] = table.group_max(nodes["segment"], moments)[asked_for]
    nodes = table.carry_inputs(table.in_order([nodes, _anchors(problem, free)]))
    segments = table.group_ids(nodes, "subject", "segment")
    known_until = table.group_max(np.where(nodes["anchor"] >= 0, nodes["time"], -np.inf), segments)
    within = (nodes["target"] >= 0) & (nodes["time"] <= known_until)
    timed = table.changed(nodes, time=_past_doses(nodes))[nodes["target"] >= 0]
    asked = table.join([timed, table.carry_inputs(table.in_order([backward]))])
    asked = asked[asked["target"] >= 0]
    asked = asked[np.argsort(asked["target"])]
    nodes = table.spell_out(nodes[~within], _needed, scaling, options)
    longest = options._replace(steps=1) if problem.program.layout.exact else options
    nodes = table.fill(nodes, scaling, longest, forecast=True)
    nodes = table.carry_inputs(table.in_order([backward, nodes]))
    row = np.full(count, -1)
    row[nodes["target"][nodes["target"] >= 0]] = np.flatnonzero(nodes["target"] >= 0)
    inputs = _own_inputs(data, targets, asked["input_row"])
    return Plans(nodes, asked["segment"], asked["time"] + asked["back"], inputs, row)


def nodes_through(problem: Problem, data: PopulationData, targets: Targets) -> NDArray:
    """A fitting grid that also has a node at every target that follows the start of its path."""
    scaling, options, seen = (
        problem.study.scaling,
        problem.program.layout.grid_options,
        data.observations,
    )
    starts = problem.grid[problem.grid["first"] & (problem.grid["segment"] == 0)]
    begun = table.standardise(targets.time, scaling) >= starts["time"][targets.subject]
    none = np.zeros(begun.sum())
    more = (*(column[begun] for column in targets), none.astype(int), none, none, none)
    both = stacked(seen, more)
    nodes = table.fitting_grid(replace(data, observations=both), scaling, options)
    nodes["cell"][nodes["cell"] >= len(seen.time)] = -1
    return nodes
