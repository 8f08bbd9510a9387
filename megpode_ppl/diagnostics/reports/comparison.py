"""Several models of one study, in one table."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from ...data.population import DataError, PopulationData
from ...infer.engine.posterior import Random
from ...infer.engine.problem import Problem
from ...infer.fitted import Fitted
from ...infer.joint.posterior import JointPosterior
from ...model.program import size
from ...predict.covariates import idle_slopes
from ...predict.prediction import FitWarning
from ..conditional import subject_log_likelihood
from ..export import container, untied

_DRAWS = 1024
_COLUMNS = "converged parameters ofv aic bic log_marginal elpd_loo elpd_diff diff_se high_k"


def _sorted(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(list(table), ignore_index=True)


def _records(data: PopulationData) -> dict[str, pd.DataFrame]:
    """What a likelihood is of, whatever the order of the subjects and outputs."""
    seen, doses, labels = data.observations, data.doses, np.array(data.subjects)
    values = pd.DataFrame(seen._asdict()).drop(columns="order")
    given = pd.DataFrame({"time": doses.time, "amount": doses.amount})
    outputs = np.array(data.outputs)[seen.output] if len(data.outputs) > 1 else ""
    return {
        "subjects": _sorted(pd.DataFrame({"subject": labels[np.unique(seen.subject)]})),
        "measurements": _sorted(values.assign(subject=labels[seen.subject], output=outputs)),
        "doses": _sorted(given.assign(subject=labels[doses.subject])),
    }


def _agree(ours: pd.DataFrame, theirs: pd.DataFrame) -> bool:
    """A table that went through a text file may differ in the last digit."""
    return len(ours) == len(theirs) and all(
        np.allclose(a, theirs[name], 1e-12, 0) if a.dtype.kind == "f" else (a == theirs[name]).all()
        for name, a in ours.items()
    )


def _check(fits: Mapping[str, Fitted]) -> None:
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(f, Fitted) for f in fits.values())
    ):
        raise TypeError('compare takes a dict of fits by name, as in {"one": fit1, "two": fit2}.')
    first, reference = next(iter(fits.items()))
    expected, endpoints = (
        _records(reference.data),
        reference.posterior.problem.program.layout.native.measured,
    )
    for name, fit in fits.items():
        if fit.basis is not None:
            raise DataError(f"{name!r} was adapted to its subjects, not fitted to them. Refit it.")
        differ = [
            part for part, rows in _records(fit.data).items() if not _agree(rows, expected[part])
        ]
        differ += ["endpoints"] * (
            set(fit.posterior.problem.program.layout.native.measured) != set(endpoints)
        )
        if differ:
            raise DataError(
                f"{first!r} and {name!r} are fits of different data: their {differ[0]} differ, so "
                "no criterion can rank them. Fit both to the same table."
            )


def _left_out(fit: Fitted) -> tuple[NDArray, NDArray]:
    """ArviZ's leave-one-out score of each measured subject by label, and whether its k is high."""
    import arviz

    posterior, rows = fit.posterior, np.unique(fit.data.observations.subject)
    if isinstance(posterior, JointPosterior) and fit.converged:
        posterior = posterior.with_components()
    random = Random(fit.seed, getattr(posterior, "total", _DRAWS), paired=False)
    rows = rows[np.argsort(np.array(fit.data.subjects)[rows])]
    values = untied(subject_log_likelihood(posterior, random)[rows]).T[None]
    group = xr.Dataset({"y": (("chain", "draw", "subject"), values)})
    with warnings.catch_warnings(action="ignore"):  # counted in the table
        found = arviz.loo(
            container({"posterior": group, "log_likelihood": group}), pointwise=True, reff=1.0
        )
    scores = np.asarray(found.loo_i if hasattr(found, "loo_i") else found.elpd_i)
    return scores, np.asarray(found.pareto_k) > found.good_k


def _estimated(problem: Problem) -> int:
    """Not the correlations of an effect whose sd is fixed at 0, nor a slope on a constant."""
    layout = problem.program.layout
    count = sum(map(size, layout.common)) - len(idle_slopes(problem))
    hypers = {site.name for site in layout.hypers}
    for site in layout.local:
        if site.name.removesuffix("effect") + "cholesky" in hypers:
            effects = len(site.fixed_sds)
            count -= math.comb(effects, 2) - math.comb(effects - site.fixed_sds.count(0.0), 2)
    return count


def _criteria(fit: Fitted) -> dict[str, Any]:
    layout, seen = fit.posterior.problem.program.layout, fit.data.observations
    continuous = np.array([law.kind == "continuous" for law in layout.laws])[seen.output]
    exact = np.sum(continuous & (seen.lower == seen.upper))
    ofv = -2 * fit.log_likelihood - exact * math.log(2 * math.pi)
    # A prior holds back the weights of a GP, and the effects of groups, so they cannot be counted.
    counted = not layout.flexible and all(site.kind == "start" for site in layout.shared)
    count = _estimated(fit.posterior.problem) if counted else math.nan
    return {
        "parameters": count,
        "ofv": ofv,
        "aic": ofv + 2 * count,
        "bic": ofv + math.log(len(seen.time)) * count,
        "log_marginal": fit.log_marginal,
    }


def compare(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    """One row for each fit of the same data. A criterion is NaN where it has no meaning.

    Lower is better for `ofv`, which is NONMEM's objective function value, and for `aic` and `bic`.
    Higher is better for `log_marginal`, and for `elpd_loo`, which leaves out one subject at a time.
    `elpd_diff` is that less the best, with the standard error `diff_se`. `high_k` counts the
    subjects whose own score is unreliable.
    """
    _check(fits)
    rows: dict[str, dict[str, Any]] = {name: {"converged": f.converged} for name, f in fits.items()}
    scores = {}
    for name, fit in fits.items():
        if isinstance(fit.posterior.gaussian, JointPosterior) and (
            fit.posterior.problem.program.layout.normalised
        ):
            scores[name], high = _left_out(fit)
            rows[name] |= _criteria(fit) | {"high_k": high.sum()}
        if not fit.converged:
            text = f"{name!r} did not converge, so its criteria may be too poor."
            warnings.warn(text, FitWarning, stacklevel=2)
    for name, own in scores.items():
        lead = own - max(scores.values(), key=np.sum)
        error = np.sqrt(len(lead) * lead.var())
        rows[name] |= {"elpd_loo": own.sum(), "elpd_diff": lead.sum(), "diff_se": error}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))
    return table.reindex(columns=_COLUMNS.split())
