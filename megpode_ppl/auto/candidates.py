"""A fitted candidate, and its score."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..infer.ascent import AscentResult
from ..infer.fitted import Fitted
from ..infer.joint.curvature import occam_factor
from ..infer.joint.objective import evidence
from ..infer.joint.steps import Iterate
from ..model.program import split
from ..status import STATUS
from .approximation import approximation_doubts
from .backtest import Backtest, backtest
from .settings import SETTINGS


def signs_of_misfit(level: NDArray, residual: NDArray) -> tuple[float, float]:
    """Z-scores for noise that grows with the level, and for heavy tails."""
    size = min(len(residual), SETTINGS.most_residuals)
    if size <= 8 or not np.ptp(level) > 0 or not np.ptp(np.abs(residual)) > 0:
        return 0.0, 0.0
    sizes = pd.DataFrame({"level": level, "residual": np.abs(residual)})
    growth, tails = sizes.corr("spearman").iloc[0, 1], pd.Series(residual).kurt()
    return growth * size**0.5, tails * (size / 24) ** 0.5


@dataclass(frozen=True)
class Candidate:
    """The `result` may be of a larger model that stands in for this one."""

    result: AscentResult
    model: Any

    @cached_property
    def evidence(self) -> float:
        """The log probability of the data, with the hyperparameters integrated out too."""
        progress = self.result.progress
        if not isinstance(iterate := getattr(progress.inner, "stage", None), Iterate):
            return -np.inf
        best = evidence(progress.problem, progress.linearisation.point, progress.log_marginal)
        return float(
            np.nan_to_num(best + occam_factor(progress.problem, iterate.slope), nan=-np.inf)
        )

    @cached_property
    def backtest(self) -> Backtest:
        STATUS.say("backtest")
        return backtest(self.result.posterior, self.result.state.seed)

    @property
    def sound(self) -> bool:
        return self.result.converged and not self.backtest.wild

    def hyper(self, name: str) -> NDArray:
        progress = self.result.progress
        values = split(progress.problem.program.layout.hypers, progress.linearisation.point.hypers)
        return np.exp(values.get(name, -np.inf))

    @cached_property
    def misfit(self) -> tuple[NDArray, NDArray]:
        """By output, whether the noise clearly grows with the value, and has heavy tails."""
        progress = self.result.progress
        data = progress.problem.data
        seen = data.observations
        # A search that was cut short in its warm start has none.
        residuals = progress.residual if len(progress.residual) else 0 * seen.value
        exact = [(seen.output == o) & (seen.lower == seen.upper) for o in range(len(data.outputs))]
        signs = np.array([signs_of_misfit(abs(seen.value[r]), residuals[r]) for r in exact])
        signs *= np.array(progress.problem.program.layout.residual_rows[: len(signs)])[:, None]
        return signs[:, 0] > SETTINGS.suspicious, signs[:, 1] > SETTINGS.suspicious

    def record(self) -> Fitted:
        fit = self.result.record
        doubts = (*self.backtest.doubts, *approximation_doubts(fit.posterior, fit.seed))
        return replace(fit, tested=self.backtest.table, warnings=(*fit.warnings, *doubts))
