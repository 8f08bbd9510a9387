"""Paths over time: the subjects, and where their uncertainty comes from."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ...data.population import DataError, Observations, PopulationData, Table, take
from ...data.times import as_times
from ...infer.engine.posterior import Random
from ...infer.fitted import Fitted
from ...predict.fields import Label
from ...predict.plans import lacking, last_occasions
from ...predict.prediction import (
    DRAWS,
    predict,
)
from ..measurements import censored, window
from ..subsets import Labels, evenly, restricted, rows_of
from ..variance import variance_decomposition
from . import canvas
from .canvas import COLOURS, DATA, INITIAL, LOCAL, POPULATION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN = 9
_TIMES, _MOST_MARKED = 128, 600
# Up to this many subjects, predicting them all is quicker than compiling for a few.
_FEW = 32


def plotted_times(data: PopulationData, rows: NDArray, times: ArrayLike | None) -> NDArray:
    """By default evenly spaced, and where these subjects' paths can have a corner or a peak."""
    if times is not None:
        return np.sort(as_times(times, data))
    (begin, end), doses = window(data), take(data.doses, np.isin(data.doses.subject, rows))
    sampled = data.observations.time[np.isin(data.observations.subject, rows)]
    # At the very time of a dose, a prediction is for just before it.
    after, stops = doses.time + 1e-6 * (end - begin), doses.time + np.maximum(doses.duration, 0)
    corners, sampled = np.unique([doses.time, after, stops]), np.unique(sampled)
    marked = [each[evenly(len(each), _MOST_MARKED)] for each in (corners, sampled)]
    return np.unique(np.concatenate([np.linspace(begin, end, _TIMES), *marked]).clip(begin, end))


def _only(fit: Fitted, rows: NDArray) -> Fitted:
    return fit if fit.data.num_subjects <= _FEW else restricted(fit, rows)


def _of(table: Table, subject: int, occasion: int) -> Table:
    return take(table, (table.subject == subject) & (table.occasion == occasion))


def _data(ax: "Axes", seen: Observations, colour: str) -> Any:
    """A censored value is a triangle at its limit, pointing to where the truth lies."""
    hidden, below = censored(seen), seen.value == seen.upper
    for rows, marker in ((hidden & below, "v"), (hidden & ~below, "^")):
        if rows.any():
            mark = canvas.dots(ax, seen.time[rows], seen.value[rows], colour, marker, len(rows))
            mark.set_markersize(1.6 * mark.get_markersize())
    return canvas.dots(ax, seen.time[~hidden], seen.value[~hidden], colour, crowd=len(hidden))


def draw_values(ax: "Axes", fit: Fitted, seen: Observations, output: int, colour: str) -> Any:
    """Beside a survival curve, an event is drawn at 0, and a subject that is free of it at 1."""
    if fit.posterior.problem.program.layout.laws[output].kind == "event":
        seen = seen._replace(value=(free := 1 - seen.value), lower=free, upper=free)
    return _data(ax, seen, colour)


def _curve(ax: "Axes", drawn: xr.Dataset, colour: str) -> Any:
    canvas.band(ax, drawn["time"], drawn["lower"], drawn["upper"], colour)
    return ax.plot(drawn["time"], drawn["mean"], color=colour, linewidth=1.4)[0]


def _doses(ax: "Axes", time: NDArray, duration: NDArray) -> Any:
    """Marks along the foot of the axes, with a bar for the length of an infusion."""
    foot, timed = ax.get_xaxis_transform(), duration > 0
    ends = time[timed] + duration[timed]
    ax.hlines(np.full(timed.sum(), 0.03), time[timed], ends, INITIAL, lw=3, transform=foot)
    return ax.plot(time, 0 * time + 0.03, "d", color=INITIAL, markersize=5, transform=foot)[0]


def subjects(
    fit: Fitted,
    subjects: Labels = None,
    times: ArrayLike | None = None,
    *,
    occasion: int | None = None,
    ax: Any = None,
) -> NDArray:
    """One panel per subject: its data and doses, its mean path, and 95% of new measurements.

    By default it shows nine subjects, evenly spaced through the study, in their last occasion.
    """
    data = fit.data
    having = np.flatnonzero(~lacking(data, occasion))
    rows = having[evenly(len(having), SHOWN)] if subjects is None else rows_of(fit, subjects)
    for row in np.setdiff1d(rows, having):
        raise DataError(f"Subject {data.subjects[row]!r} has no occasion {occasion}.")
    axes, grid, shown = (
        canvas.panels(ax, len(rows)),
        plotted_times(data, rows, times),
        last_occasions(data),
    )
    shown = shown if occasion is None else np.minimum(shown, occasion - 1)
    drawn = predict(
        _only(fit, rows).posterior, grid, Random(fit.seed, DRAWS), None, occasion, False
    )
    names = [canvas.with_unit(fit, name) for name in data.outputs]
    for row, panel in zip(rows, axes, strict=True):
        own, entries = drawn.sel(subject=data.subjects[row]), {}
        seen, doses = _of(data.observations, row, shown[row]), _of(data.doses, row, shown[row])
        if times is None and shown[row]:
            own = own.isel(time=~(grid < _of(data.occasions, row, shown[row]).time[0]))
        for index, name in enumerate(names):
            colour = COLOURS[index % len(COLOURS)]
            entries[name] = _curve(panel, own.isel(output=index), colour)
            draw_values(
                panel,
                fit,
                take(seen, seen.output == index),
                index,
                colour if len(names) > 1 else DATA,
            )
        doses = take(doses, doses.time <= grid[-1])
        if len(doses.time):
            entries["dose"] = _doses(panel, doses.time, doses.duration)
        canvas.scale_to(panel, np.append(data.observations.value, own["mean"].max()))
        title = f"Subject {data.subjects[row]}" + (
            f", occasion {shown[row] + 1}" * bool(shown[row])
        )
        canvas.label(panel, canvas.with_unit(fit, "time"), names[0] * (len(names) == 1), title)
        if panel is axes[0] and len(entries) > 1:
            canvas.legend(panel, entries)
    return axes


def variance_split(
    fit: Fitted, subject: Label | None = None, *, split: xr.Dataset | None = None, ax: Any = None
) -> NDArray:
    """Two panels per state, for the field and the path: posterior variance, stacked by source.

    It is that of one subject, or else the median over up to 32. `split` is the result of
    `variance_decomposition`, if that is at hand or other times or the exact method are wanted.
    """
    axes = canvas.panels(ax, 2 * len(fit.states), 2)
    rows = evenly(fit.data.num_subjects, _FEW) if subject is None else rows_of(fit, subject)
    split = variance_decomposition(_only(fit, rows)) if split is None else split
    split = split if subject is None else split.sel(subject=[str(subject)])
    split = split.assign(trajectory_rest=split["trajectory_local"] - split["trajectory_initial"])
    sources = {
        "field_population": ("population", POPULATION),
        "field_local": ("subject", LOCAL),
        "trajectory_population": ("population", POPULATION),
        "trajectory_rest": ("subject, given its start", LOCAL),
        "trajectory_initial": ("subject's start", INITIAL),
    }
    middle = split[list(sources)].median("subject").sortby("time").clip(0)
    for index, panel in enumerate(axes):
        state, kind = fit.states[index // 2], ("field", "trajectory")[index % 2]
        parts = [name for name in sources if name.startswith(kind)]
        layers = panel.stackplot(
            middle["time"],
            [middle[name][:, index // 2] for name in parts],
            colors=[sources[name][1] for name in parts],
            alpha=0.8,
        )
        title = f"Rate of {state}" if kind == "field" else f"Path of {state}"
        canvas.label(panel, canvas.with_unit(fit, "time"), "posterior variance", title)
        if index < 2:
            canvas.legend(panel, {sources[n][0]: x for n, x in zip(parts, layers, strict=True)})
    return axes
