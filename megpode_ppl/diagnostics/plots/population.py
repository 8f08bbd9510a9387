"""The typical subject over time: of the whole study, of each group, and the difference of two."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...data.population import DataError, Observations, PopulationData, take
from ...infer.engine.posterior import Random
from ...infer.fitted import Fitted
from ...predict import contrast as contrasts
from ...predict.covariates import used_covariates
from ...predict.prediction import DRAWS, Scenario, population_paths, predict_population
from ...predict.stand_ins import groups_by, typical_subject
from ..measurements import window
from . import canvas
from .canvas import COLOURS, GUIDE, LOCAL, POPULATION
from .paths import draw_values, plotted_times

# Doses are alike within this ratio of size, and this share of the study's length in time.
_ALIKE, _ON_TIME = 1.33, 0.02
_STYLES = [(colour, line) for line in ("-", "--", ":") for colour in COLOURS]


def _dosed_alike(data: PopulationData, row: int) -> NDArray:
    """The subjects whose first occasion has about the doses of this one's."""
    doses, length = take(data.doses, data.doses.occasion == 0), np.ptp(window(data))
    own = take(doses, doses.subject == row)
    counts = np.bincount(doses.subject, minlength=data.num_subjects)
    rows = np.flatnonzero(counts == len(own.time))
    others = take(doses, np.isin(doses.subject, rows))
    time, amount, duration, route = (
        getattr(others, name).reshape(len(rows), len(own.time))
        for name in ("time", "amount", "duration", "route")
    )
    alike = (np.abs(time - own.time) <= _ON_TIME * length) & (route == own.route)
    for theirs, ours in ((amount, own.amount), (duration, own.duration)):
        alike &= np.abs(theirs - ours) <= (_ALIKE - 1) * np.minimum(np.abs(theirs), np.abs(ours))
    return rows[alike.all(1)]


def _shown(
    fit: Fitted, times: ArrayLike | None, among: NDArray | None = None
) -> tuple[Observations, NDArray, NDArray]:
    """The first occasions of those near the median dose, the times to draw, and who they are."""
    middle, every = typical_subject(fit.posterior.problem, among)[0], fit.data.observations
    alike = _dosed_alike(fit.data, middle[0])
    alike = alike if among is None else np.intersect1d(alike, among)
    first = take(every, (every.occasion == 0) & np.isin(every.subject, alike))
    return first, plotted_times(replace(fit.data, observations=first), middle, times), alike


def _title(fit: Fitted, shown: int) -> str:
    count = fit.data.num_subjects
    return f"The {shown:,} of {count:,} near the median dose" * (shown < count)


def _by_group(fit: Fitted, times: ArrayLike | None, by: str, axes: NDArray) -> None:
    name, groups = groups_by(fit.posterior.problem, by)
    used, entries, shown = name in used_covariates(fit.posterior.problem), {}, 0
    for group, (colour, line) in zip(groups, cycle(_STYLES)):
        # Groups may have been dosed differently, which must not pass for the covariate's effect.
        among = None if used else group.rows
        first, grid, alike = _shown(fit, times, among)
        first = take(first, np.isin(first.subject, group.rows))
        scenario = Scenario(covariates={name: group.value} if used else None, among=among)
        band = population_paths(fit.posterior, grid, Random(fit.seed, contrasts.PAIRS), scenario)
        for index, panel in enumerate(axes):
            draw_values(panel, fit, take(first, first.output == index), index, colour).set_alpha(
                0.4
            )
            canvas.band(panel, grid, band.lower[:, index], band.upper[:, index], colour)
            curve = panel.plot(grid, band.mean[:, index], line, color=colour, zorder=3)[0]
            entries[f"{name} {group.label}"] = curve
        shown += int(np.isin(alike, group.rows).sum())
    seen, title = (
        fit.data.observations,
        _title(fit, shown) if used else f"{name} is not in the model",
    )
    for index, (output, panel) in enumerate(zip(fit.data.outputs, axes, strict=True)):
        canvas.scale_to(panel, seen.value[seen.output == index])
        canvas.label(panel, canvas.with_unit(fit, "time"), canvas.with_unit(fit, output), title)
    canvas.legend(axes[0], entries)


def population(
    fit: Fitted, times: ArrayLike | None = None, *, by: str | None = None, ax: Any = None
) -> NDArray:
    """One panel per output: the typical subject, our doubt about it, and the range of subjects.

    The curves are for a first occasion at the median dose, and the data are of the first occasions
    that had about the same doses. With `by`, a covariate, each of its groups has its own typical
    subject and 95% interval, all at that same dose. If the model does not use it, as when it labels
    the dose arms, each group is at its own median dose.
    """
    axes = canvas.panels(ax, len(fit.data.outputs))
    if by is not None:
        _by_group(fit, times, by, axes)
        return axes
    first, grid, alike = _shown(fit, times)
    asked, title = (fit.posterior, grid, Random(fit.seed, DRAWS)), _title(fit, len(alike))
    typical = population_paths(*asked, Scenario())
    new = predict_population(*asked, Scenario(between_subjects=True))
    for index, (name, panel) in enumerate(zip(fit.data.outputs, axes, strict=True)):
        mean, low, high = (part[:, index] for part in (typical.mean, typical.lower, typical.upper))
        seen = take(first, first.output == index)
        lower, upper = (new[part][:, index] for part in ("lower", "upper"))
        entries = {
            "data": draw_values(panel, fit, seen, index, GUIDE),
            "95% of new subjects' values": canvas.band(panel, grid, lower, upper, LOCAL),
            "typical subject": panel.plot(grid, mean, color=POPULATION)[0],
            "its 95% interval": canvas.band(panel, grid, low, high, POPULATION, 0.3),
        }
        canvas.scale_to(panel, seen.value)
        canvas.label(panel, canvas.with_unit(fit, "time"), canvas.with_unit(fit, name), title)
        if not index:
            canvas.legend(panel, entries)
    return axes


def contrast(
    fit: Fitted,
    a: Mapping[str, Any] | None = None,
    b: Mapping[str, Any] | None = None,
    times: ArrayLike | None = None,
    *,
    by: str | None = None,
    ax: Any = None,
) -> NDArray:
    """One panel per output: `a` less `b`, as for `Fit.contrast`, with its 95% interval.

    With `by` in their place, it is each group of that covariate less the first.
    """
    if (by is None) == (a is None) or (a is None) != (b is None):
        raise DataError("A contrast needs either a and b, or by= with a covariate's name.")
    if by is None:
        pairs = {"": (contrasts.as_scenario("a", a or {}), contrasts.as_scenario("b", b or {}))}
    else:
        name, groups = groups_by(fit.posterior.problem, by)
        sides = [Scenario(covariates={name: group.value}) for group in groups]
        pairs = {
            f"{name} {group.centre} less {groups[0].centre}": (side, sides[0])
            for group, side in zip(groups[1:], sides[1:], strict=True)
        }
    axes, grid, entries = canvas.panels(ax, len(fit.data.outputs)), _shown(fit, times)[1], {}
    for (label, pair), (colour, line) in zip(pairs.items(), cycle(_STYLES[by is not None :])):
        found = contrasts.contrast(fit.posterior, grid, Random(fit.seed, contrasts.PAIRS), *pair)
        for index, panel in enumerate(axes):
            own = found.isel(output=index)
            canvas.band(panel, grid, own["lower"], own["upper"], colour)
            entries[label] = panel.plot(grid, own["mean"], line, color=colour)[0]
    for output, panel in zip(fit.data.outputs, axes, strict=True):
        panel.axhline(0, color=GUIDE, linewidth=0.8)
        height = f"difference in {canvas.with_unit(fit, output)}"
        canvas.label(panel, canvas.with_unit(fit, "time"), height)
    if by is not None and entries:
        canvas.legend(axes[0], entries)
    return axes
