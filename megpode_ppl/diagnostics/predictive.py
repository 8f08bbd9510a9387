"""The visual predictive check: percentiles of the data beside those of simulated studies."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from ..data.population import DataError, PopulationData, places, take
from ..infer.fitted import Fitted
from ..numerics.likelihood import Law
from ..predict.stand_ins import crossed_groups, groups_by
from .checks import REPLICATES, limits, population_prediction
from .measurements import check_count, replicate
from .subsets import in_groups, thinned
from .survival import survival_curves

BELOW, ABOVE, SURVIVAL = "below limit", "above limit", "survival"
PERCENTILES = (5, 50, 95)
_MOST_VALUES = 20_000
_PER_BIN, _MOST_BINS = 12, 12


def _since_dose(data: PopulationData) -> NDArray:
    """The time from the latest dose of the same path, or NaN before the first.

    A sample that is the trough of a steady state follows a dose that has no row.
    """
    doses, seen = data.doses, data.observations
    if not len(doses.time):
        raise DataError("since_dose=True needs doses, and this study has none.")
    keys = [
        np.append(ours, theirs) for ours, theirs in zip(places(doses), places(seen), strict=True)
    ]
    order = np.lexsort(keys[::-1])
    count = np.empty(len(order), int)
    count[order] = np.cumsum(order < len(doses.time))
    last = count[len(doses.time) :] - 1
    before, after = (take(doses, (last + step) % len(doses.time)) for step in (0, 1))
    follows, precedes = (
        (each.subject == seen.subject) & (each.occasion == seen.occasion)
        for each in (before, after)
    )
    since = np.where(follows & (last >= 0), seen.time - before.time, np.nan)
    steady = precedes & (last + 1 < len(doses.time)) & (after.time == seen.time)
    steady &= (after.interval > 0) & np.isfinite(after.interval)
    unbroken = since - before.duration.clip(0) <= (2 - 1e-6) * after.interval
    own = np.where(unbroken & (after.added == 0), since, np.fmin(since, after.interval))
    # Equal waits after different doses must be equal numbers, to fall in one bin.
    digits = 11 - int(np.log10(np.abs(seen.time).max(initial=1.0)))
    return np.where(steady, own, since).round(digits)


def _bin_of(time: NDArray, bins: int | ArrayLike | None) -> NDArray:
    """Bins of about equal counts that never part equal times, or between edges; -1 is outside."""
    if bins is not None and np.ndim(bins):
        edges = np.asarray(bins, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise ValueError(f"bins must be a count or at least two rising edges, not {bins!r}.")
        inside = (time >= edges[0]) & (time <= edges[-1])
        return np.where(inside, np.searchsorted(edges[1:-1], time, "right"), -1)
    usual = int(np.clip(len(time) // _PER_BIN, 1, _MOST_BINS))
    count = check_count("bins", usual if bins is None else bins, 1)  # type: ignore[arg-type]
    distinct, index, ties = np.unique(time, return_inverse=True, return_counts=True)
    if len(distinct) <= count:
        return index
    return ((np.cumsum(ties) - ties / 2) * count // len(time)).astype(int)[index]


def _corrected(values: NDArray, typical: NDArray, by_ratio: bool) -> NDArray:
    """Moved to the bin's median population prediction, which removes what the design explains."""
    middle = np.median(typical)
    if not by_ratio:
        return values + (middle - typical)[:, None]
    # Before a first dose the prediction is zero, and no ratio can correct it.
    usable = (typical > 1e-3 * middle) & (middle > 0)
    return values * np.divide(middle, typical, np.ones_like(typical), where=usable)[:, None]


def _percentiles(values: NDArray, levels: ArrayLike) -> NDArray:
    """Along the first axis. One that rests on an infinite value is as infinite."""
    ordered, place = np.sort(values, 0), np.multiply(levels, (len(values) - 1) / 100)
    low, high = (ordered[rounded(place).astype(int)] for rounded in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = (low.T + place % 1 * (high - low).T).T
    return np.where(np.isinf(low), low, between)


def _row(statistic: str, studies: Float[NDArray, "study"]) -> dict:
    """The data's value, which comes first, and the median and 95% range of the simulated ones."""
    lower, middle, upper = _percentiles(studies[1:], [2.5, 50, 97.5])
    values = {"observed": studies[0], "simulated": middle, "lower": lower, "upper": upper}
    shown = {name: value if np.isfinite(value) else np.nan for name, value in values.items()}
    return {"statistic": statistic, **shown, "outside": not lower <= studies[0] <= upper}


def _statistics(
    values: NDArray, beyond: dict[str, NDArray], percentiles: Sequence[float]
) -> Iterator[dict]:
    if not all(0 <= level <= 100 for level in percentiles):
        raise ValueError(f"Each percentile must lie from 0 to 100, but they are {percentiles}.")
    for level, studies in zip(percentiles, _percentiles(values, percentiles), strict=True):
        yield _row(f"{level:g}%", studies)
    for name, flags in beyond.items():
        yield _row(name, flags.mean(0))


def vpc(
    fit: Fitted,
    *,
    bins: int | ArrayLike | None = None,
    percentiles: Sequence[float] = PERCENTILES,
    corrected: bool = False,
    since_dose: bool = False,
    by: str | Sequence[str] | None = None,
    draws: int = REPLICATES,
    population_uncertainty: bool = True,
) -> pd.DataFrame:
    """One row per output, bin of time and statistic: `observed` against `lower` to `upper`.

    The study is simulated `draws` times under its own design, with fresh local fields, random
    effects, starts and noise. Simulated values are censored as the data were, and the share beyond
    a limit is then one more statistic. A percentile beyond a limit is NaN. A study of over 20,000
    values is thinned by subject.

    Yes or no and ordered levels have shares in the place of percentiles, and counts the share of
    zeros too. An event has its Kaplan-Meier curve, as the statistic "survival".

    Args:
        bins: a number of bins of about equal counts, or their edges.
        corrected: scale each value by its bin's median population prediction over its own; or, for
            an output that is predicted to be negative somewhere, shift it by their difference.
        since_dose: bin by the time since the latest dose.
        by: a covariate or several, whose groups are checked apart and named in the column `group`.
        population_uncertainty: draw the population afresh for each simulated study. The VPC as
            defined holds it at its estimates, which is stricter.
    """
    fit = thinned(fit, fit.data.num_subjects, _MOST_VALUES)
    if not len(fit.data.observations.time):
        raise DataError("These subjects have no measurements, so there is nothing to check.")
    simulate = partial(replicate, count=draws, population_uncertainty=population_uncertainty)
    simulated = np.vstack([simulate(part).values for part in in_groups(fit)])
    typical = [population_prediction(part) for part in in_groups(fit) if corrected]
    options = (np.concatenate(typical) if corrected else None, bins, percentiles, since_dose)
    if by is None:
        return of_fit(fit, simulated, *options, population_uncertainty=population_uncertainty)
    return by_group(fit, by, simulated, *options, population_uncertainty=population_uncertainty)


def by_group(
    fit: Fitted,
    by: str | Sequence[str],
    simulated: NDArray,
    typical: NDArray | None = None,
    *options: Any,
    **more: Any,
) -> pd.DataFrame:
    problem, tables = fit.posterior.problem, []
    name, groups = (
        groups_by(problem, by) if isinstance(by, str) else ("", crossed_groups(problem, by))
    )
    for group in groups:
        if (own := np.isin(fit.data.observations.subject, group.rows)).any():
            values = (simulated[own], None if typical is None else typical[own])
            tables.append(of_fit(fit, *values, *options, among=group.rows, **more))
            tables[-1].insert(0, "group", group.label)
    joined = pd.concat(tables, ignore_index=True)
    joined.attrs = tables[0].attrs | {"by": name}
    return joined


def of_fit(
    fit: Fitted,
    simulated: NDArray,
    *options: Any,
    among: NDArray | None = None,
    population_uncertainty: bool = False,
) -> pd.DataFrame:
    """As `compare`, with statistics that suit each output's likelihood."""
    data = fit.data if among is None else fit.data.select([fit.data.subjects[r] for r in among])
    laws, rows = fit.posterior.problem.program.layout.laws, []
    for index in (k for k, law in enumerate(laws) if law.kind == "event"):
        curves = survival_curves(fit, index, among, population_uncertainty=population_uncertainty)
        for time, count, studies in zip(*curves, strict=True):
            place = {"output": fit.data.outputs[index], "time": time, "start": time, "end": time}
            rows.append(place | {"count": count} | _row(SURVIVAL, studies))
    if all(law.kind == "event" for law in laws):
        return pd.DataFrame(rows)
    table = compare(data, simulated, *options, laws=laws)
    joined = pd.concat([table, pd.DataFrame(rows)], ignore_index=True) if rows else table
    joined.attrs = table.attrs
    return joined


def _shares(law: Law, values: NDArray) -> dict[str, NDArray]:
    """Percentiles say little of a few levels, or of the zeros among counts."""
    low, high = law.support.ends
    if law.kind in ("binary", "ordinal"):
        return {
            f"of {k} or more" if high != 1 else "of 1": values >= k
            for k in range(int(low) + 1, int(high) + 1)
        }
    return {"of 0": values == 0} if law.kind == "count" and (values[:, 0] == 0).any() else {}


def compare(
    data: PopulationData,
    simulated: Float[NDArray, "observation replicate"],
    typical: Float[NDArray, "observation"] | None = None,
    bins: int | ArrayLike | None = None,
    percentiles: Sequence[float] = PERCENTILES,
    since_dose: bool = False,
    *,
    laws: Sequence[Law] = (),
) -> pd.DataFrame:
    """The table of `vpc`, corrected if the population predictions `typical` are given."""
    seen, corrected = data.observations, typical is not None
    time = _since_dose(data) if since_dose else seen.time
    values, typical = np.c_[seen.value, simulated], 0 * time if typical is None else typical
    low, high = (limit[:, None] for limit in limits(seen))
    beyond = {BELOW: values <= low, ABOVE: values >= high}
    # All that is known of a censored value is its rank, which no correction may change.
    values, table = np.select(list(beyond.values()), [-np.inf, np.inf], values), []
    for index, output in enumerate(data.outputs):
        own = np.flatnonzero((seen.output == index) & np.isfinite(time))
        cut = {name: flags for name, flags in beyond.items() if flags[own, 0].any()}
        kind = laws[index].kind if laws else "continuous"
        if kind == "event":
            continue
        for name, flags in (_shares(laws[index], values[own]) if laws else {}).items():
            cut[name] = np.zeros(values.shape, bool)
            cut[name][own] = flags
        levels = () if kind in ("binary", "ordinal") else percentiles
        by_ratio = bool(typical[own].min(initial=0) >= -1e-3 * typical[own].max(initial=0))
        numbers = _bin_of(time[own], bins)
        for rows in (own[numbers == number] for number in np.unique(numbers[numbers >= 0])):
            shown = _corrected(values[rows], typical[rows], by_ratio) if corrected else values[rows]
            start, middle, end = np.quantile(time[rows], [0, 0.5, 1])
            place = {"output": output, "time": middle, "start": start, "end": end}
            found = _statistics(shown, {k: flags[rows] for k, flags in cut.items()}, levels)
            table += [place | {"count": len(rows)} | row for row in found]
    if not table:
        raise DataError("No measurement falls within the bins.")
    result = pd.DataFrame(table)
    result.attrs = {"corrected": corrected, "since_dose": since_dose}
    return result
