"""Forecasts of each subject's later samples from its earlier ones, with the population held.

Nothing is refitted, so this costs a few sweeps. The population has seen the later samples, which
flatters a model a little, so no choice goes by its errors. `diagnostics.cross_validate` is strict.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.population import Observations, PopulationData, places
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Problem
from ..infer.engine.runtime import working
from ..infer.fitted import Fitted
from ..infer.subsets import evenly, restrict
from ..predict import guard
from ..predict.intervals import Band, band_of_outputs
from ..predict.plans import Targets, last_occasions
from ..predict.projection import gather, project

COLUMNS = ("values", "rmse", "last_value_rmse", "coverage")
_DRAWS, _MOST_SUBJECTS = 64, 128
# A model is also asked about this share of the study's length beyond each subject's last sample.
_HORIZON = 0.25
# Errors within this ratio are a tie, as when a gross outlier that nothing could forecast sets both.
# So are those within this share of the output's sd, as when it never changes.
_TIE, _TRIFLE = 1.01, 1e-3


class Backtest(NamedTuple):
    """`doubts` concern the fit itself, and `wild` says whether its forecasts drew any."""

    table: pd.DataFrame
    doubts: list[str]
    wild: bool


def as_table(values: NDArray, outputs: tuple[str, ...]) -> pd.DataFrame:
    table = pd.DataFrame(values, pd.Index(outputs, name="output"), list(COLUMNS))
    return table.astype({"values": int})


def progress(seen: Observations) -> NDArray:
    """For each value, the share of its subject's sampling times that came before its own."""
    moments = np.c_[seen.subject, seen.occasion, seen.time]
    number = np.cumsum((np.diff(moments, axis=0, prepend=-np.inf) != 0).any(1))
    first = number[np.searchsorted(seen.subject, seen.subject)]
    last = number[np.searchsorted(seen.subject, seen.subject, "right") - 1]
    return (number - first) / (last - first + 1)


def _targets(data: PopulationData) -> tuple[Targets, NDArray]:
    """The samples, the moments halfway to the next, and a forecast; and where the samples went."""
    seen = data.observations
    same = (np.diff(seen.subject) == 0) & (np.diff(seen.occasion) == 0) & (np.diff(seen.time) > 0)
    step, last = np.flatnonzero(same), np.flatnonzero(np.diff(seen.subject, append=-1))
    last = last[seen.occasion[last] == last_occasions(data)[seen.subject[last]]]
    rows = np.concatenate([np.arange(len(seen.time)), step, last])
    later = [0 * seen.time, np.diff(seen.time)[step] / 2, _HORIZON * np.ptp(seen.time) + 0 * last]
    order = np.argsort(seen.subject[rows], kind="stable")
    targets = Targets(*(column[rows] for column in places(seen)))
    targets = targets._replace(time=targets.time + np.concatenate(later))
    return Targets(*(column[order] for column in targets)), np.argsort(order)[: len(seen.time)]


def _errors(rows: pd.DataFrame) -> list[float]:
    """A forecast within a censored value's interval is right about it."""
    rows = rows[rows["last"].notna()]
    if not len(rows):
        return [0, np.nan, np.nan, np.nan]
    misses = (
        rows[name] - rows[name].clip(rows["below"], rows["above"]) for name in ("mean", "last")
    )
    covered = (rows["lower"] <= rows["above"]) & (rows["below"] <= rows["upper"])
    return [len(rows), *(np.sqrt(np.mean(miss**2)) for miss in misses), covered.mean()]


def _forecasts(seen: Observations, hidden: NDArray, band: Band, at: NDArray) -> pd.DataFrame:
    ours = {name: getattr(band, name)[at, seen.output] for name in ("mean", "lower", "upper")}
    rows = pd.DataFrame(ours).assign(value=seen.value, below=seen.lower, above=seen.upper)
    last = rows["value"].mask(hidden).groupby([seen.subject, seen.output]).ffill()
    return rows.assign(output=seen.output, last=last)[hidden]


def lost(table: pd.DataFrame, problem: Problem) -> pd.Series:
    """By output, whether the last value forecasts better, by enough to matter."""
    trifle = _TRIFLE * problem.study.scaling.outputs.sd
    return table["rmse"] > _TIE * table["last_value_rmse"] + trifle


def _losses(table: pd.DataFrame, problem: Problem) -> list[str]:
    return [
        f"The later samples of {name} are forecast worse than by carrying the last value forward "
        f"(RMSE {row['rmse']:.3g} against {row['last_value_rmse']:.3g}). The data may hold little "
        "to forecast from, or the model may miss something: see `backtest`."
        for name, row in table[lost(table, problem)].iterrows()
    ]


def backtest(posterior: Posterior, seed: int) -> Backtest:
    """On at most 128 subjects, evenly spread. Both passes ask alike, and so share a tape."""
    whole = posterior.at_best
    part = restrict(whole, evenly(whole.problem.data.num_subjects, _MOST_SUBJECTS))
    problem, seen = part.problem, part.problem.data.observations
    laws, outputs = problem.program.layout.laws, problem.data.outputs
    # The time of an event is itself the news, so it cannot be hidden and then asked about.
    hidden = (progress(seen) >= 0.5) & np.array(
        [law.kind not in ("event", "stated") for law in laws]
    )[seen.output]
    if not hidden.any():
        return Backtest(
            as_table(np.tile([0, *[np.nan] * 3], (len(outputs), 1)), outputs), [], False
        )
    targets, at = _targets(problem.data)
    ask = partial(project, targets=targets, random=Random(seed, _DRAWS), resmooth=False)
    with working():
        fitted, blind = (
            gather(ask(each, summarise=band_of_outputs(problem)))
            for each in (part, part.without(hidden))
        )
    rows, errors = _forecasts(seen, hidden, blind, at), []
    for index in range(len(outputs)):
        own = rows[rows["output"] == index]
        if laws[index].is_probability:
            own = own.assign(lower=1.0 * (own["mean"] > 0.975), upper=1.0 * (own["mean"] > 0.025))
        errors.append(_errors(own))
    table, spikes = as_table(np.array(errors), outputs), guard.of_spikes(problem, fitted, targets)
    wild = any(guard.of_range(problem, band, targets.subject) for band in (fitted, blind))
    return Backtest(table, spikes + _losses(table, problem), wild or bool(spikes))


def backtest_table(fit: Fitted) -> pd.DataFrame:
    return backtest(fit.posterior, fit.seed).table if fit.tested is None else fit.tested
