"""A last look at a prediction, whatever the model: reasons not to believe it, in words."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..infer.engine.problem import Problem, named
from .intervals import Band
from .plans import Targets

_NOTABLE_DIVERGENCE = 0.01
# How many times the range of the data a mean, or the end of an interval, may lie outside it.
_FAR_MEAN, _FAR_END = 10.0, 100.0
_REMEDY = "predict less far ahead, or declare what is known of the dynamics."


def _whose(problem: Problem, subject: NDArray | None, marked: NDArray) -> str:
    if subject is None:
        return "the population"
    return (
        f"subject {named(problem, np.isin(np.arange(problem.data.num_subjects), subject[marked]))}"
    )


def of_draws(band: Band, continuous: ArrayLike = True) -> list[str]:
    """A rare count's mean may well lie outside its interval, as a `continuous` one's may not."""
    doubts = []
    if (share := band.diverged.max()) >= _NOTABLE_DIVERGENCE:
        doubts.append(
            f"Up to {share:.0%} of the draws blew up or were too stiff to solve, and are left out "
            "of the prediction; `diverged` says where. The forecast is not to be trusted there: "
            + _REMEDY
        )
    slack = 1e-9 * np.abs(band.mean).max(0)
    beyond = (band.mean < band.lower - slack) | (band.mean > band.upper + slack)
    if outside := int((beyond & np.asarray(continuous)).sum()):
        doubts.append(
            f"At {outside:,} points the mean lies outside its own 95% interval, because a few "
            f"draws lie very far from the rest. Go by the interval there, {_REMEDY}"
        )
    return doubts


def of_range(problem: Problem, band: Band, subject: NDArray | None) -> list[str]:
    """Forecasts far outside all that was measured, or negative where nothing measured was."""
    spread, doubts = problem.study.scaling.outputs, []
    for index, name in enumerate(problem.data.outputs):
        low, high, mean = spread.low[index], spread.high[index], band.mean[:, index]
        ends = np.stack([mean, band.lower[:, index], band.upper[:, index]], -1)
        beyond = np.abs(ends - np.clip(ends, low, high)) / (high - low)
        far = (beyond > [_FAR_MEAN, _FAR_END, _FAR_END]).any(1)
        negative = (low >= 0) & (mean < -1e-6 * high)
        if (marked := far | negative).any():
            worst = ends.flat[beyond.argmax()] if far.any() else mean.min()
            doubts.append(
                f"The prediction of {name} reaches {worst:.3g} for "
                f"{_whose(problem, subject, marked)}, but the fitted values lie between {low:.3g} "
                f"and {high:.3g}. Do not trust it there: {_REMEDY}"
            )
    return doubts


def _neighbours(asked: pd.DataFrame, samples: pd.DataFrame, doses: pd.DataFrame) -> NDArray:
    """The values sampled just before and after each target; NaN if a dose falls between them."""

    def nearest(rows: pd.DataFrame, others: pd.DataFrame, direction: str) -> pd.DataFrame:
        others = others.assign(at=others["time"]).sort_values("time")
        paths = ["subject", "occasion"]
        return pd.merge_asof(rows, others, on="time", by=paths, direction=direction)

    ordered = asked.sort_values("time")
    before, after = (nearest(ordered, samples, way) for way in ("backward", "forward"))
    dosed = nearest(ordered, doses, "backward")["at"] >= before["at"]
    values = np.stack([before["value"].mask(dosed), after["value"]], -1)
    return values[np.argsort(ordered.index)]


def of_spikes(problem: Problem, band: Band, targets: Targets) -> list[str]:
    """Paths that, between two samples, leave both by more than the whole range of the data.

    Values that span decades may well do that, so they must also leave by an sd of their logarithms.
    """
    data, spread, doubts = problem.data, problem.study.scaling.outputs, []
    asked, samples, doses = (
        pd.DataFrame({"subject": rows.subject, "occasion": rows.occasion, "time": rows.time})
        for rows in (targets, data.observations, data.doses)
    )
    for index, name in enumerate(data.outputs):
        low, high = (
            _neighbours(asked, samples.assign(value=end)[data.observations.output == index], doses)
            for end in (data.observations.lower, data.observations.upper)
        )
        mean, width = band.mean[:, index], spread.high[index] - spread.low[index]
        marked = np.maximum(low.min(1) - mean, mean - high.max(1)) > width
        if spread.low[index] > 0:
            factor = np.exp(problem.study.scaling.log_outputs.sd[index])
            marked &= (mean > factor * high.max(1)) | (mean < low.min(1) / factor)
        if marked.any():
            doubts.append(
                f"The path of {name} spikes between samples for "
                f"{_whose(problem, targets.subject, marked)}, by more than the whole range of the "
                "data. Trust it only at the samples, or declare what is known of the dynamics."
            )
    return doubts
