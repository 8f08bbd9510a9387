"""AUC, peak, trough and time above a threshold, from each draw's own path.

A window is cut wherever a path can jump or turn a corner, and each piece is solved at points that
spread out from its start. Where the model decides when a dose acts, that dose's own nodes join in.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from ..data.population import DataError, Doses, PopulationData, take
from ..design.node_table import counting, doses_move
from ..design.study import describe_events
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Problem
from .plans import MOST_TARGETS, Plans, Targets, at_times, lacking, reschedule
from .prediction import doubted
from .projection import Job, Projected, Who, carry_out, gather, prepare
from .simulation import Simulation

MEASURES = ("auc", "cmax", "tmax", "trough", "time_above")
Threshold = float | Mapping[str, float] | None
# Each step is longer than the last by this share, which leaves an error of about 0.1%. After a lag,
# the steps have already grown by the time that the dose acts.
_GROWTH, _GROWTH_IF_MOVING = 0.08, 0.04
# Steps grow from this share of their piece, and no further than these of the study and the window.
_FIRST, _OF_STUDY, _OF_WINDOW = 1 / 50, 1 / 96, 1 / 500


class _Smooth(Random):
    """Between nodes, each target of a noisy path gets its own noise, which would raise a peak."""

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        return super().normal(purpose, shape, label) * (purpose != "bridge")


def measures(
    time: Float[NDArray, "point draw 1"],
    value: Float[NDArray, "point draw output"],
    corner: Bool[NDArray, "point draw 1"],
    threshold: Float[NDArray, "output"],
) -> Float[NDArray, "draw output measure"]:
    """Rises are taken to be linear and falls exponential. The first and last points are corners."""
    step, left, right = np.diff(time, axis=0), value[:-1], value[1:]
    peak = value.argmax(0)[None]
    near = np.clip(peak + np.arange(-1, 2)[:, None, None], 0, len(value) - 1)
    t, y = (np.take_along_axis(part, near, 0) for part in (time, value))
    with np.errstate(all="ignore"):
        falls, decay = (right < left) & (right > 0), np.log1p((left - right) / right)
        area = step * np.where(falls, (left - right) / decay, (left + right) / 2)
        crossing = np.where(
            falls, np.log(left / threshold) / decay, (left - threshold) / (left - right)
        )
        first, last = left > threshold, right > threshold
        above = step * np.where(first == last, first, np.where(first, crossing, 1 - crossing))
        slopes = np.diff(y, axis=0) / np.diff(t, axis=0)
        bend = (slopes[1] - slopes[0]) / (t[2] - t[0])
        shift = -(slopes[0] + bend * (t[1] - t[0])) / (2 * bend)
        smooth = ~np.take_along_axis(corner, peak, 0)[0] & np.isfinite(shift)
        top = np.where(smooth, [y[1] - bend * shift**2, t[1] + shift], [y[1], t[1]])
    return np.stack([area.sum(0), *top, value[-1], above.sum(0) + 0 * threshold], -1)


def _pieces(
    data: PopulationData, occasion: NDArray, window: NDArray, instant: float
) -> tuple[NDArray, ...]:
    """The subject, beginning and length of each stretch in which nothing recorded happens."""
    (start, end), every = window, np.arange(data.num_subjects)
    doses = take(data.doses, data.doses.occasion == occasion[data.doses.subject])
    inputs = take(data.inputs, data.inputs.occasion == occasion[data.inputs.subject])
    subject = np.concatenate([every, every, doses.subject, doses.subject, inputs.subject])
    ends = doses.time + doses.duration.clip(0)
    time = np.concatenate([0 * every + start, 0 * every + end, doses.time, ends, inputs.time])
    subject, time = np.unique(np.c_[subject, time.clip(start, end)], axis=0).T
    real = (np.diff(subject) == 0) & (np.diff(time) > 4 * instant)
    return subject[:-1][real].astype(int), time[:-1][real], np.diff(time)[real]


def _spread(length: NDArray, onset: float, longest: float, growth: float) -> tuple[NDArray, ...]:
    """Each point's piece, its time since that began, and its share of the way by count."""
    first = np.minimum(onset / 2, _FIRST * length)
    growing = np.clip(longest / growth - first, 0, length)
    early = np.log1p(growing / first) / growth
    total = early + (length - growing) / longest
    counts = np.ceil(total).astype(int) + 1
    if counts.sum() > MOST_TARGETS:
        raise DataError(
            f"This exposure needs {counts.sum():,} points, and the limit is {MOST_TARGETS:,}. Ask "
            "for a window with fewer doses, or for fewer subjects."
        )
    piece = np.repeat(np.arange(len(length)), counts)
    share = counting(counts) / (counts - 1)[piece]
    steps, early = share * total[piece], early[piece]
    since = first[piece] * np.expm1(growth * np.minimum(steps, early))
    return piece, since + longest * np.maximum(steps - early, 0), share


def _with_dose_nodes(job: Job) -> tuple[Job, NDArray]:
    """With the plan's own nodes of doses as targets, and the sort that merged them in."""
    plans, targets = job.plans, job.targets
    rows = np.flatnonzero(plans.nodes["route"] >= 0)
    own = plans.nodes[rows]
    order = np.argsort(np.append(targets.subject, own["subject"]), kind="stable")

    def joined(columns: Any, *more: NDArray) -> list[NDArray]:
        return [np.append(*pair)[order] for pair in zip(columns, more, strict=True)]

    targets = Targets(*joined(targets, own["subject"], own["occasion"], own["time"], own["order"]))
    columns = joined(plans[1:], own["segment"], own["time"], own["input_row"], rows)
    return job._replace(targets=targets, plans=Plans(plans.nodes, *columns)), order


def _on_path(job: Job, rows: NDArray, fixed: NDArray, time: NDArray) -> NDArray:
    """By draw, whether a dose's node was solved, and acts while its segment is the path."""
    plans, segment = job.plans, job.plans.segment[rows]
    own = plans.nodes[plans.nodes["subject"] == job.targets.subject[rows[0]]]
    inside = np.tile(fixed[:, None], time.shape[1])
    for number in np.unique(segment[fixed]):
        asked = plans.time[rows][fixed & (segment == number)]
        anchors = own["time"][(own["anchor"] >= 0) & (own["segment"] == number)]
        begins = max(asked.min(), anchors.max(initial=-np.inf))
        inside |= (segment == number)[:, None] & (time > begins) & (time < asked.max())
    return inside


def _thresholds(threshold: Threshold, outputs: tuple[str, ...]) -> NDArray:
    given = threshold if isinstance(threshold, Mapping) else dict.fromkeys(outputs, threshold)
    for name in sorted(set(given) - set(outputs)):
        raise DataError(f"threshold= names {name!r}, but the outputs are {', '.join(outputs)}.")
    try:
        return np.array([given.get(name) for name in outputs], float).reshape(len(outputs))
    except (TypeError, ValueError):
        raise DataError(f"threshold is a number, or one by output, not {threshold!r}.") from None


def drawn(
    posterior: Posterior,
    window: NDArray,
    threshold: Threshold,
    random: Random,
    whose: tuple[Who, Doses | None, int | None],
    kept: Callable[[NDArray, NDArray], NDArray] = lambda _, values: values,
) -> Float[NDArray, "subject draw output measure"]:
    (start, end), (who, doses, occasion), problem = window, whose, posterior.problem
    instant = max(1e-9 * (end - start), 1e-13 * np.abs(window).max())
    if not end - start > 8 * instant:
        raise DataError(f"An exposure needs an end after its start, not {start:g} to {end:g}.")
    levels, scaling = _thresholds(threshold, problem.data.outputs), problem.study.scaling
    once = at_times(problem.data, window[:1], occasion)
    data = problem.data if doses is None else reschedule(problem.data, doses, once)[0]
    described = describe_events(problem.study.description, data)
    moving = doses_move(problem.program.layout.grid_options, described)

    subject, begins, length = _pieces(data, once.occasion, window, instant)
    longest = max(_OF_STUDY * scaling.span * scaling.time_unit, _OF_WINDOW * (end - start))
    growth = _GROWTH_IF_MOVING if moving else _GROWTH
    piece, since, share = _spread(length, scaling.onset * scaling.time_unit, longest, growth)
    subject, time = subject[piece], begins[piece] + since
    inside = time + instant * (1 - 2 * share)
    job = prepare(posterior, Targets(subject, once.occasion[subject], inside, 0 * time), who, doses)
    job, order = _with_dose_nodes(job) if moving else (job, np.arange(len(time)))
    fixed, source = order < len(time), np.minimum(order, len(time) - 1)
    corner = ~fixed | (share[source] % 1 == 0)

    def of_subject(rows: NDArray, drawn: Projected, own: NDArray) -> NDArray:
        value, failed = drawn.outputs[own], drawn.failed[own][fixed[rows]].any(0)
        when, sharp = time[source[rows], None], corner[rows, None]
        if drawn.time is not None:
            inside = _on_path(job, rows, fixed[rows], drawn.time[own])
            when = np.where(
                fixed[rows, None], when, scaling.origin + scaling.time_unit * drawn.time[own]
            )
            # A node that is not on the path gives way to a copy of the first point.
            ranked = np.argsort(np.where(inside, when, -np.inf), 0, kind="stable")
            ranked *= np.take_along_axis(inside, ranked, 0)
            when, sharp = (np.take_along_axis(part, ranked, 0) for part in (when, sharp))
            value = np.take_along_axis(value, ranked[..., None], 0)
        found = measures(when[..., None], value, sharp[..., None], levels)
        return np.where(failed[:, None, None], np.nan, found)

    def summarise(index: NDArray, drawn: Projected) -> tuple[NDArray, NDArray]:
        owner = job.targets.subject[index]
        members = np.unique(owner)
        found = [of_subject(index[owner == each], drawn, owner == each) for each in members]
        return members, kept(members, np.array(found))

    return gather(
        carry_out(job, _Smooth(random.seed, random.count, paired=random.paired), summarise)
    )


def _labelled(problem: Problem, values: NDArray) -> tuple[xr.Dataset, list[str]]:
    dims, share = ("draw", "subject", "output"), np.isnan(values[..., 0]).mean()
    fields = {name: (dims, values[..., k].swapaxes(0, 1)) for k, name in enumerate(MEASURES)}
    coords = {"draw": np.arange(values.shape[1]), "output": list(problem.data.outputs)}
    doubt = (
        f"{share:.1%} of the paths blew up or were too stiff to solve, and their exposure is NaN."
    )
    return xr.Dataset(fields, coords), [doubt] * bool(share)


def of_fitted(
    posterior: Posterior,
    window: NDArray,
    threshold: Threshold,
    random: Random,
    doses: Doses | None,
    occasion: int | None,
) -> xr.Dataset:
    data = posterior.problem.data
    values = drawn(posterior, window, threshold, random, ("fitted", doses, occasion))
    result, doubts = _labelled(posterior.problem, values)
    if (absent := lacking(data, occasion)).any():
        doubts.append(f"{absent.sum()} subjects have no occasion {occasion}, and get NaN.")
    result = result.where(xr.DataArray(~absent, dims="subject"))
    return doubted(result.assign_coords(subject=list(data.subjects)), doubts)


def of_simulated(new: Simulation, window: NDArray, threshold: Threshold) -> xr.Dataset:
    values = drawn(new.design, window, threshold, new.random, ("new", new.doses, 1), new.kept)
    result, doubts = _labelled(new.design.problem, new.by_subject(values)[:, None])
    return doubted(new.described(result), new.doubts + doubts)
