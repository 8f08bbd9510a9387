"""The Kaplan-Meier curve of the first events, beside those of simulated studies."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import NDArray

from ..data.population import take
from ..infer.fitted import Fitted
from ..numerics.likelihood.events import Hazard
from ..predict.plans import at_times
from ..predict.projection import gather, project
from .measurements import replicating, window

_TIMES, _STUDIES = 49, 256
# Beyond where so few are at risk, a curve says little.
_FEWEST_AT_RISK = 3


def kaplan_meier(
    time: NDArray, event: NDArray, at: NDArray, entry: NDArray | None = None
) -> NDArray:
    """Of those with one time, the events come first. A subject is at risk after its `entry`."""
    order = np.lexsort((~event, time))
    at_risk = np.arange(len(time), 0, -1)
    if entry is not None:
        at_risk = at_risk - (len(time) - np.searchsorted(np.sort(entry), time[order]))
    survival = np.cumprod(1 - event[order] / np.maximum(at_risk, 1))
    return np.append(1.0, survival)[np.searchsorted(time[order], at, "right")]


def first_events(fit: Fitted, output: int) -> pd.DataFrame:
    """By subject, in its first occasion: the `time` of its first event, or else its last."""
    seen = fit.data.observations
    seen = take(seen, (seen.output == output) & (seen.occasion == 0))
    rows = pd.DataFrame({"subject": seen.subject, "time": seen.time, "event": seen.value > 0})
    before = rows.groupby("subject")["event"].cumsum() - rows["event"]
    rows["entry"] = rows.groupby("subject")["time"].transform("first")
    return rows[before == 0].groupby("subject").last()


def _watched_until(
    time: NDArray, event: NDArray, entry: NDArray | None, rng: np.random.Generator
) -> NDArray:
    """One who had the event is given a later time of censoring, from the curve of those."""
    ends = np.append(np.unique(time[~event]), time.max())
    still = np.append(kaplan_meier(time, ~event, ends[:-1], entry), 0.0)
    luck = kaplan_meier(time, ~event, time, entry) * rng.random(len(time))
    return np.where(event, ends[np.searchsorted(-still, -luck)], time)


def _visits(fit: Fitted, output: int, first: pd.DataFrame) -> Float[NDArray, "subject visit"]:
    """When each subject was seen. After its last visit, it has those of the longest followed."""
    seen = fit.data.observations
    seen = take(seen, (seen.output == output) & (seen.occasion == 0))
    rows = pd.DataFrame({"subject": seen.subject, "time": seen.time})
    rows["visit"] = rows.groupby("subject").cumcount()
    own = rows.pivot(index="subject", columns="visit", values="time").loc[first.index].to_numpy()
    longest = own[first["time"].argmax()]
    later = np.where(longest > first["time"].to_numpy()[:, None], longest, np.nan)
    return np.hstack([own, later])


def survival_curves(
    fit: Fitted, output: int, among: NDArray | None = None, *, population_uncertainty: bool
) -> tuple[NDArray, NDArray, Float[NDArray, "time study"]]:
    """Times, how many are at risk at each, and the curves of the data and then of the studies."""
    first = first_events(fit, output)
    first = first if among is None else first[first.index.isin(among)]
    time, event = first["time"].to_numpy(), first["event"].to_numpy(bool)
    grid = np.linspace(window(fit.data)[0], time.max(), _TIMES)
    posterior, source = replicating(fit, population_uncertainty=population_uncertainty)
    random = source(fit.seed + 1, _STUDIES, paired=False)
    asked = (posterior, at_times(fit.data, grid, 1), random, lambda p: p.arguments(output)[0])
    drawn = gather(project(*asked, who="new")).reshape(-1, _TIMES, _STUDIES)[first.index]
    hazard = -np.log(np.minimum.accumulate(drawn, 1).clip(1e-300))
    rng = random.stream("events")
    luck = rng.standard_exponential((len(time), 1, _STUDIES))
    law, entry = fit.posterior.problem.program.layout.laws[output], None
    if isinstance(law, Hazard) and law.delayed:
        entry = first["entry"].to_numpy()
        shares = np.stack([np.interp(entry, grid, unit) for unit in np.eye(_TIMES)], 1)
        luck += shares[:, None] @ hazard
    step = (hazard < luck).sum(1, keepdims=True).clip(1, _TIMES - 1)
    below, above = (np.take_along_axis(hazard, index, 1) for index in (step - 1, step))
    share = ((luck - below) / np.maximum(above - below, 1e-300)).clip(0, 2)
    curves = [kaplan_meier(time, event, grid, entry)]
    visits = _visits(fit, output, first) if isinstance(law, Hazard) and law.interval else None
    for happens in (grid[step - 1] + share * (grid[1] - grid[0]))[:, 0].T:
        until = _watched_until(time, event, entry, rng)
        if visits is not None:
            happens = np.where(visits >= happens[:, None], visits, np.inf).min(1)
        curves.append(kaplan_meier(np.minimum(happens, until), happens <= until, grid, entry))
    at_risk = ((time >= grid[:, None]) & (entry is None or entry <= grid[:, None])).sum(1)
    shown = at_risk >= min(_FEWEST_AT_RISK, len(time))
    return grid[shown], at_risk[shown], np.transpose(curves)[shown]
