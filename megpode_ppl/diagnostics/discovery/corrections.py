"""What had to be added to a user's equations, where, and on what evidence."""

import numpy as np
import pandas as pd
from scipy import special

from ...auto.description import UNCORRECTED, label
from ...infer.ascent import fit_plainly
from ...infer.engine.posterior import Random
from ...infer.engine.values import Noiseless
from ...infer.fitted import Fitted
from ...infer.joint.objective import evidence
from ...predict.estimates import reported_draws
from ...predict.fields import field
from ...predict.plans import at_observations
from ...predict.projection import gather, project
from ...primitives.field import WithoutGPs
from ...primitives.learned.corrections import Corrected, factor_name
from ...primitives.sites import ModelError
from .functions import POINTS, function_draws, labels_of, visited_arguments

_POINTS, _DRAWS = 256, 256
_SUPPORTED = 3.0
# A factor has changed where it is this many times off its value at the lowest level.
_CHANGED = 1.25


def _evidence(fit: Fitted) -> tuple[float, float]:
    """The log Bayes factor over no correction, and the probability of the fit's own model.

    If none was made, that factor is the best other's. The candidates are equally likely a priori.
    """
    tried = {name: value for name, value in fit.candidates if not np.isnan(value)}
    own = label(fit.model, fit.data)
    if UNCORRECTED in tried and len(tried) > 1:
        probability = np.exp(tried[own] - special.logsumexp(list(tried.values())))
        plain = tried.pop(UNCORRECTED)
        return tried.get(own, max(tried.values())) - plain, probability
    if fit.method == "mean_field" or fit.basis is not None or own == UNCORRECTED:
        return np.nan, np.nan
    model = fit.posterior.problem.program.unchanged()
    bare = Corrected(model.model) if isinstance(model, Corrected) else WithoutGPs(model)
    ours, plain = (
        evidence(each.posterior.problem, each.posterior.linearisation.point, each.log_marginal)
        for each in (fit, fit_plainly(bare, fit.data, fit.seed))
    )
    return ours - plain, special.expit(ours - plain)


def _interval(draws: np.ndarray) -> str:
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(draws, [0.5, 0.025, 0.975]))


def _of_factor(fit: Fitted, state: str, flow: str) -> str:
    name, (argument,) = labels_of(fit, factor_name(state))
    levels = np.quantile(visited_arguments(fit, name), np.linspace(0.05, 0.99, POINTS))
    drawn = function_draws(fit.posterior, name, levels[:, None], Random(fit.seed, _DRAWS))
    ratio = np.log(drawn / drawn[:, :1])
    low, middle, high = np.quantile(ratio, [0.025, 0.5, 0.975], axis=0)
    if not (changed := (np.abs(middle) > np.log(_CHANGED)) & (low * high > 0)).any():
        return f"{flow} has a factor, but the typical subject's is not clearly other than constant."
    first, most = changed.argmax(), np.abs(middle * changed).argmax()
    return (
        f"{flow} {'slows' if middle[first] < 0 else 'quickens'} above {argument} = "
        f"{levels[first]:.3g}: at {levels[most]:.3g} its rate constant is "
        f"{_interval(np.exp(ratio[:, most]))} times that at {max(levels[0], 0):.3g}."
    )


def _of_pool(fit: Fitted, state: str) -> str:
    drawn = reported_draws(fit, _DRAWS)
    sites = (f"{fit.states[-1]}.k_in", f"{fit.states[-1]}.k_out")
    into, back = (_interval(values) for name, values in drawn.items() if name.endswith(sites))
    return (
        f"A pool that the equations lack exchanges with {state}, at the rate constants {into} "
        f"into it and {back} back."
    )


def _of_addition(state: str, row: pd.Series) -> str:
    where = ", ".join(f"{k[3:]} = {v:.3g}" for k, v in row.items() if str(k).startswith("at "))
    text = (
        f"The shared GP adds {row['share']:.0%} of the typical size of d{state}/dt, and at most "
        f"{row['largest']:.3g} (sd {row['largest_sd']:.2g}), near {where}."
    )
    return text + bool(row["share"] > 1) * (
        " That is more than the rate itself: either the equations lack a main term, or the GP "
        "is cancelling one, whose parameter is then not to be trusted."
    )


def _findings(fit: Fitted, table: pd.DataFrame) -> list[str]:
    if not isinstance(model := fit.model, Corrected):
        return [_of_addition(str(state), row) for state, row in table.iterrows()]
    loss = "Elimination from {}" if fit.data.routes else "The change in {}"
    flows = {state: loss.format(state) for state, _ in model.losses}
    flows |= {state: f"Transfer from {state}" for state in model.transfers}
    found = {state: _of_factor(fit, state, flow) for state, flow in flows.items()}
    if model.pool is not None:
        found[fit.states[-1]] = _of_pool(fit, model.pool)
    return [found.get(state, "") for state in fit.states]


def applies(fit: Fitted) -> bool:
    layout = fit.posterior.problem.program.layout
    return isinstance(fit.model, Corrected) or (layout.mechanistic and layout.flexible)


def corrections(fit: Fitted) -> pd.DataFrame:
    layout, targets = fit.posterior.problem.program.layout, at_observations(fit.data)
    if not applies(fit):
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
    table["log_bayes_factor"], table["probability"] = _evidence(fit)
    made = label(fit.model, fit.data) if isinstance(fit.model, Corrected) else "additive terms"
    return table.assign(correction=made, finding=_findings(fit, table))


def verdict(table: pd.DataFrame) -> str:
    """The table of corrections, in a few sentences."""
    factor, made = table["log_bayes_factor"].iloc[0], table["correction"].iloc[0]
    rows = table.loc[[table["share"].idxmax()]] if made == "additive terms" else table
    text = " ".join(filter(None, rows["finding"]))
    if made == UNCORRECTED:
        best = f" The best has a log Bayes factor of {factor:.1f}." * bool(np.isfinite(factor))
        return f"No correction clearly improves on the equations.{best}"
    if np.isnan(factor):
        return text
    support = "miss something" if factor > _SUPPORTED else "suffice, as far as these data can tell"
    weighed = f"The log Bayes factor for the {made} is {factor:.1f}: the equations alone {support}."
    return f"{text} {weighed}".lstrip()
