"""The checks run once on a fit, and what they come to in plain words."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from ...auto.backbones import PoolModel, TrendModel
from ...auto.backtest import backtest_table, lost
from ...infer.fitted import Fitted
from .. import checks, predictive
from ..dynamics import ode_defect
from ..measurements import of_kind, replicate
from ..subsets import thinned

_MOST_SUBJECTS, _MOST_VALUES, _REPLICATES = 96, 4000, 512
_SIGNIFICANT = 0.01
_LARGEST_MEAN, _SDS, _LARGEST_TAIL = 0.2, (0.8, 1.2), 0.01
_MOST_OUTSIDE, _MOST_DIVERGED = 0.25, 0.05
_UNEVEN, _NAMED = 1.5, 5


class Evidence(NamedTuple):
    """`part` is the fit over the subjects that were simulated; `defect` covers all of them."""

    part: Fitted
    values: pd.DataFrame
    vpc: pd.DataFrame
    corrected_vpc: pd.DataFrame
    defect: pd.DataFrame
    simulated: NDArray


class Finding(NamedTuple):
    check: str
    passed: bool
    text: str


def gather_evidence(fit: Fitted) -> Evidence:
    part = thinned(fit, _MOST_SUBJECTS, _MOST_VALUES)
    predicted = checks.predictions(part)
    simulated = replicate(part, _REPLICATES, population_uncertainty=False)
    ranked = checks.discrepancies(part, simulated)[["wres", "npde", "pit", "diverged"]]
    return Evidence(
        part,
        predicted.drop(columns="pit").join(ranked).assign(squared=checks.squared_errors(part)),
        predictive.of_fit(part, simulated.values),
        predictive.of_fit(part, simulated.values, predicted["population"].to_numpy()),
        ode_defect(fit),
        simulated.values,
    )


def _convergence(fit: Fitted) -> Finding:
    if fit.converged:
        return Finding("Convergence", True, "The fit converged.")
    return Finding("Convergence", False, "The fit did not converge, so its numbers are unfinished.")


def must_obey(fit: Fitted) -> bool:
    """The fluctuations of a trend, or of a form that was given some, are part of its equation."""
    wanders = isinstance(fit.model, PoolModel) and fit.model.has_diffusion
    return not (wanders or isinstance(fit.model, TrendModel))


def _obedience(defect: pd.DataFrame) -> Finding:
    flagged = defect[defect["flagged"]].sort_values("size", ascending=False)["subject"].unique()
    if not len(flagged):
        return Finding("Dynamics", True, "No path relies on disobeying its own equation.")
    text = (
        f"{len(flagged):,} of {defect['subject'].nunique():,} subjects fit only by disobeying "
        f"their own equation (most of all: {', '.join(flagged[:_NAMED])}), so it may forecast "
        "badly. A state, an input or a dose may be missing."
    )
    return Finding("Dynamics", False, text)


def _forecasts(fit: Fitted) -> list[Finding]:
    backtest, findings = backtest_table(fit), []
    worse = lost(backtest, fit.posterior.problem)
    for output, row in backtest[backtest["values"] > 0].iterrows():
        text = (
            f"Later values of {output} are forecast with an RMSE of {row['rmse']:.3g}, against "
            f"{row['last_value_rmse']:.3g} for the last value carried forward. The 95% intervals "
            f"hold {row['coverage']:.0%} of them."
        )
        findings.append(Finding("Backtest", not worse[output], text))
    return findings


def _fault(test: pd.Series, values: pd.Series) -> str | None:
    """A departure must also be large enough to matter: in a big study, any is significant."""
    if test["p_value"] >= _SIGNIFICANT:
        return None
    if abs(test["mean"]) > _LARGEST_MEAN:
        return f"tends to be {'higher' if test['mean'] > 0 else 'lower'} than the model expects"
    if not _SDS[0] <= test["sd"] <= _SDS[1]:
        return f"varies {'more' if test['sd'] > 1 else 'less'} than the model expects"
    return "has outliers" if (values.abs() > 3).mean() > _LARGEST_TAIL else None


def _errors(values: pd.DataFrame) -> list[Finding]:
    findings = []
    for output, test in checks.npde_tests(values).iterrows():
        fault = _fault(test, values.loc[values["output"] == output, "npde"])
        numbers = f"NPDE mean {test['mean']:.2f} and sd {test['sd']:.2f}, against 0 and 1"
        text = f"{output} {fault or 'scatters about as the model expects'} ({numbers})."
        findings.append(Finding("Errors", fault is None, text))
    return findings


def _noise(values: pd.DataFrame) -> list[Finding]:
    """An F test of the errors in the highest third of the predictions against the lowest third."""
    findings = []
    for output, rows in values.groupby("output", sort=False):
        ordered, third = rows.sort_values("population", kind="stable")["squared"], len(rows) // 3
        if third < 3 or not np.ptp(rows["population"]) > 0:
            continue
        ratio = ordered.iloc[-third:].mean() / ordered.iloc[:third].mean()
        larger = max(ratio, 1 / ratio)
        passed = larger < _UNEVEN**2 or 2 * special.fdtrc(third, third, larger) >= _SIGNIFICANT
        text = (
            f"Against the error model, high values of {output} scatter {ratio**0.5:.2f} times as "
            "much as low ones."
        )
        findings.append(Finding("Noise", passed, text + ' Try error="combined".' * (not passed)))
    return findings


def _resemblance(vpc: pd.DataFrame) -> Finding:
    vpc = vpc.dropna(subset=["observed", "lower", "upper"], how="all")
    outside = int(vpc["outside"].sum())
    passed = outside <= max(_MOST_OUTSIDE * len(vpc), 2)
    text = (
        f"Simulated studies {'resemble' if passed else 'do not resemble'} this one: {outside} of "
        f"{len(vpc)} summaries of the data lie outside their simulated 95% range."
    )
    return Finding("Simulation", passed, text)


def _stability(values: pd.DataFrame) -> list[Finding]:
    share = float(np.mean(values.groupby("subject")["diverged"].max()))
    text = f"{share:.0%} of simulated new subjects blew up, so predictions for them are unreliable."
    return [Finding("Stability", False, text)] if share > _MOST_DIVERGED else []


def findings(fit: Fitted, evidence: Evidence) -> list[Finding]:
    """Those that failed come first."""
    found = [
        _convergence(fit),
        *_forecasts(fit),
        *([_obedience(evidence.defect)] if must_obey(fit) else []),
        *_errors(evidence.values),
        *_noise(evidence.values[of_kind(evidence.part, "continuous")]),
        _resemblance(evidence.vpc),
        *_stability(evidence.values),
    ]
    return sorted(found, key=lambda finding: finding.passed)


def headline(fit: Fitted, found: list[Finding], warned: bool) -> tuple[str, str]:
    """A grade, "good", "doubtful" or "bad", and the sentence for it."""
    failed = sum(not finding.passed for finding in found)
    if not fit.converged:
        return "bad", "Do not rely on this fit: it did not converge."
    if failed:
        return "doubtful", f"Use this fit with care: {failed} of its {len(found)} checks failed."
    if warned:
        return "doubtful", "This fit converged and passed its checks, but read the warnings."
    return "good", "This fit converged, and the checks found nothing wrong."
