"""What the Gaussian processes had to add to a user's equations, where, and on what evidence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpyro.primitives import Messenger

from ...design.study import Data
from ...infer.ascent import fit_plainly
from ...infer.engine.posterior import Random
from ...infer.engine.values import Noiseless
from ...infer.fitted import Fitted
from ...infer.joint.objective import evidence
from ...predict.fields import field
from ...predict.plans import at_observations
from ...predict.projection import gather, project
from ...primitives.field import MEAN_ONLY
from ...primitives.sites import ModelError

_POINTS, _DRAWS = 256, 256
_SUPPORTED = 3.0


class _MeanOnly(Messenger):
    def process_message(self, message: dict) -> None:
        if message["type"] == MEAN_ONLY:
            message["value"] = True


@dataclass(frozen=True)
class WithoutGPs:
    """The same model with both Gaussian processes switched off."""

    model: Callable

    def __call__(self, data: Data) -> None:
        with _MeanOnly():
            self.model(data)


def _log_bayes_factor(fit: Fitted) -> float:
    if fit.method == "mean_field" or fit.basis is not None:
        return np.nan
    ours, plain = (
        evidence(each.posterior.problem, each.posterior.linearisation.point, each.log_marginal)
        for each in (fit, fit_plainly(WithoutGPs(fit.model), fit.data, fit.seed))
    )
    return ours - plain


def corrections(fit: Fitted) -> pd.DataFrame:
    layout, targets = fit.posterior.problem.program.layout, at_observations(fit.data)
    if not (layout.mechanistic and layout.flexible):
        raise ModelError("corrections() needs a field with both a mean and a Gaussian process.")
    visited = gather(project(fit.posterior, targets, Noiseless(), lambda drawn: drawn.states[:, 0]))
    rows = np.linspace(0, len(visited) - 1, min(len(visited), _POINTS)).astype(int)
    rates = field(fit.posterior, visited[rows], None, targets.time[rows], Random(fit.seed, _DRAWS))
    added, sd, whole = (rates[name].to_numpy() for name in ("gp_mean", "gp_sd", "mean"))
    largest, each = np.abs(added).argmax(0), np.arange(len(layout.states))
    size = np.sqrt(np.mean(added**2, axis=0))
    table = pd.DataFrame(
        {
            "added_rms": size,
            "share": size / np.maximum(np.sqrt(np.mean(whole**2, axis=0)), 1e-300),
            "largest": added[largest, each],
            "largest_sd": sd[largest, each],
            **{f"at {name}": visited[rows][largest, k] for k, name in enumerate(layout.states)},
        },
        pd.Index(layout.states, name="state"),
    )
    table["log_bayes_factor"] = _log_bayes_factor(fit)
    return table


def verdict(table: pd.DataFrame) -> str:
    """The table of corrections, in a sentence or two."""
    factor, state = table["log_bayes_factor"].iloc[0], table["share"].idxmax()
    row = table.loc[state]
    where = ", ".join(f"{name[3:]} = {row[name]:.3g}" for name in table if name.startswith("at "))
    text = (
        f"The shared GP adds most to d{state}/dt: {row['share']:.0%} of its typical size, and at "
        f"most {row['largest']:.3g} (sd {row['largest_sd']:.2g}), near {where}."
    )
    if row["share"] > 1:
        text += (
            " That is more than the rate itself: either the equations lack a main term, or the GP "
            "is cancelling one, whose parameter is then not to be trusted."
        )
    if np.isnan(factor):
        return text
    support = "miss something" if factor > _SUPPORTED else "suffice, as far as these data can tell"
    return (
        f"{text} The log Bayes factor for the GPs is {factor:.1f}: the equations alone {support}."
    )
