"""A fit beside MCMC on the same model: do they say the same, and can the chains tell?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..infer.engine.posterior import Random
from ..infer.engine.values import Noiseless
from ..infer.fitted import Fitted
from ..infer.nuts.mixing import chain_doubt, mixing
from ..infer.sampling import AtLeast, by_mcmc
from ..predict import fields, plans
from ..predict.estimates import reported_draws
from ..predict.projection import gather, project

_DRAWS = 1000
_FIELD_POINTS = 24
_HORIZONS = np.array([0.5, 1.0, 1.125, 1.25])
MOST_SHIFT = 0.5
SD_RATIOS = (0.7, 1.43)
MOST_SINGLE_SHIFT = 1.25
SINGLE_SD_RATIOS = (0.45, 2.2)
# The chains are shorter than `fit.mcmc`'s, and run on until chance moves a typical shift by 0.1.
_WARMUP, _KEPT, _CLEAR_ESS = 60, AtLeast(80), 100


@dataclass(frozen=True)
class Validation:
    """`verdict` is "agree", "disagree" or "inconclusive".

    `details` has a row per quantity and `table` one per kind. `shift` is the fit's median less the
    chains', in their sd; `sd_ratio` is the fit's sd over theirs.
    """

    verdict: str
    reasons: tuple[str, ...]
    table: pd.DataFrame
    details: pd.DataFrame
    divergences: int
    mcmc: Fitted

    @property
    def agrees(self) -> bool:
        return self.verdict == "agree"

    def __str__(self) -> str:
        opening = {
            "agree": "The fit agrees with MCMC.",
            "disagree": "The fit DISAGREES with MCMC. Use the result of fit.mcmc() instead.",
            "inconclusive": "The chains CANNOT TELL whether the fit is right.",
        }[self.verdict]
        table = self.table.rename_axis(None).to_string(float_format="{:.2f}".format)
        return "\n".join([table, f"divergences: {self.divergences}", "", opening, *self.reasons])


def _quantities(fit: Fitted, count: int, visited: tuple[NDArray, NDArray]) -> dict[tuple, NDArray]:
    """Draws of everything compared, by (kind, name). Scales are compared by their logs."""
    data, random = fit.data, Random(fit.seed, count)
    draws = {
        ("parameter", name): np.log(values) if (values > 0).all() else values
        for name, values in reported_draws(fit, count).items()
    }
    rates = fields.field_draws(fit.posterior, visited[0], None, visited[1], random)[1][:, 0]
    for (point, state), _ in np.ndenumerate(rates[0]):
        draws["field", f"d{fit.states[state]}/dt at point {point + 1}"] = rates[:, point, state]
    time = data.observations.time
    targets = plans.at_times(data, time.min() + np.ptp(time) * _HORIZONS)
    outputs = gather(project(fit.posterior, targets, random, lambda drawn: drawn.outputs))
    for (target, output), _ in np.ndenumerate(outputs[:, 0]):
        name = f"{data.outputs[output]} of {data.subjects[targets.subject[target]]}"
        draws["forecast", f"{name} at {targets.time[target]:.4g}"] = outputs[target, :, output]
    return draws


def _centre_and_sd(draws: NDArray) -> tuple[NDArray, NDArray]:
    """From quantiles, which a few wild draws do not move."""
    low, middle, high = np.quantile(np.nan_to_num(draws), [0.1, 0.5, 0.9], axis=0)
    return middle, (high - low) / 2.563


def compare(fit: Fitted, sampled: Fitted) -> pd.DataFrame:
    """Each quantity that varies under both, with the mixing of the chains in it."""
    posterior: Any = sampled.posterior
    targets = plans.at_observations(fit.data)
    states = gather(project(fit.posterior, targets, Noiseless(), lambda drawn: drawn.states[:, 0]))
    rows = np.unique(np.linspace(0, len(states) - 1, _FIELD_POINTS).astype(int))
    visited = (states[rows], targets.time[rows])
    ours, theirs = _quantities(fit, _DRAWS, visited), _quantities(sampled, posterior.total, visited)
    keys = [
        k for k in ours if k in theirs and all(_centre_and_sd(d[k])[1] > 0 for d in (ours, theirs))
    ]
    fitted, drawn = (np.stack([each[key] for key in keys], 1) for each in (ours, theirs))
    (centre, sd), (true_centre, true_sd) = _centre_and_sd(fitted), _centre_and_sd(drawn)
    rhat, ess = mixing(drawn, posterior.chains)
    columns = {
        "shift": (centre - true_centre) / true_sd,
        "sd_ratio": sd / true_sd,
        "r_hat": rhat,
        "ess": ess,
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys, names=["kind", "name"]))


def _by_kind(details: pd.DataFrame) -> pd.DataFrame:
    return details.groupby("kind", sort=False).agg(
        count=("shift", "size"),
        rms_shift=("shift", lambda shift: np.sqrt(np.mean(shift**2))),
        max_shift=("shift", lambda shift: shift.abs().max()),
        sd_ratio=("sd_ratio", "median"),
        r_hat=("r_hat", "max"),
        ess=("ess", "min"),
    )


def _disagreements(table: pd.DataFrame, details: pd.DataFrame) -> list[str]:
    found = [
        f"The {kind}s are shifted by {row.rms_shift:.2f} sd, with {row.sd_ratio:.2f} times the sd."
        for kind, row in table.drop(index="parameter", errors="ignore").iterrows()
        if row.rms_shift > MOST_SHIFT or not SD_RATIOS[0] <= row.sd_ratio <= SD_RATIOS[1]
    ]
    low, high = SINGLE_SD_RATIOS
    return found + [
        f"{name} is shifted by {row['shift']:.2f} sd, with an sd {row.sd_ratio:.2f} times MCMC's."
        for (kind, name), row in details.iterrows()
        if kind == "parameter"
        and (abs(row["shift"]) > MOST_SINGLE_SHIFT or not low <= row.sd_ratio <= high)
    ]


def _judged(fit: Fitted, sampled: Fitted) -> Validation:
    details = compare(fit, sampled)
    table, diverging = _by_kind(details), sampled.posterior.sample_stats["diverging"]  # type: ignore[attr-defined]
    flexible = fit.posterior.problem.program.layout.flexible
    doubt = chain_doubt(details["r_hat"].max(), details["ess"].min(), diverging, flexible=flexible)
    reasons = [doubt] if doubt else _disagreements(table, details)
    verdict = "inconclusive" if doubt else "disagree" if reasons else "agree"
    return Validation(verdict, tuple(reasons), table, details, int(diverging.sum()), sampled)


def validate(fit: Fitted, mcmc: Fitted | None = None, **settings: Any) -> Validation:
    """Compare a fit with NUTS on its parameters, its shared field and its forecasts.

    The chains run until they can tell, or `max_seconds` have passed. `settings` are those of
    `fit.mcmc`, unless its result is given as `mcmc`.
    """
    if fit.method == "nuts":
        raise ValueError("This fit is already by MCMC. Validate the fit that it started from.")

    last: list[Validation] = []

    def clear(sampled: Any) -> bool:
        if not sampled.converged:
            return False
        last.append(found := _judged(fit, sampled))
        typical = found.details.groupby("kind")["ess"].median().min()
        return found.verdict != "inconclusive" and typical >= _CLEAR_ESS

    settings = {"warmup": _WARMUP, "draws": _KEPT, "enough": clear, **settings}
    sampled = by_mcmc(fit, **settings) if mcmc is None else mcmc
    return last[-1] if last and last[-1].mcmc is sampled else _judged(fit, sampled)
