"""Fitted candidates, and the one rule by which any two of them are compared."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.population import DataError, PopulationData
from ..infer.ascent import AscentResult
from ..infer.engine.method import FitError
from ..infer.fitted import Fitted
from ..infer.joint.objective import evidence
from ..model.program import split
from ..status import STATUS
from .approximation import approximation_doubts
from .backtest import Backtest, backtest
from .description import label

# The gain in merit that a change of error needs, and that more structure needs.
SLIGHT, CLEAR = 1.0, 3.0
# What a search that did not finish, or whose forecasts are wild, must gain besides.
DOUBTFUL = 30.0
# Nats for each value that a better backtest may make up. On clinical studies, 0.07 has been seen.
_PER_VALUE = 0.1
# The z-score at which residuals are taken to ask for another error model.
SUSPICIOUS = 2.5
# Residuals at a mode are never quite Gaussian, so with enough of them any test would fire. Counted
# as at most this many, they need a rank correlation of 0.05, or an excess kurtosis of 0.5.
_MOST_RESIDUALS = 2500


def signs_of_misfit(level: NDArray, residual: NDArray) -> tuple[float, float]:
    """Z-scores for noise that grows with the level, and for heavy tails."""
    size = min(len(residual), _MOST_RESIDUALS)
    if size <= 8 or not np.ptp(level) > 0 or not np.ptp(np.abs(residual)) > 0:
        return 0.0, 0.0
    sizes = pd.DataFrame({"level": level, "residual": np.abs(residual)})
    growth, tails = sizes.corr("spearman").iloc[0, 1], pd.Series(residual).kurt()
    return growth * size**0.5, tails * (size / 24) ** 0.5


@dataclass(frozen=True)
class Candidate:
    result: AscentResult
    backtest: Backtest
    trial: bool = False

    @property
    def model(self) -> Any:
        return self.result.progress.problem.program.model

    @cached_property
    def evidence(self) -> float:
        progress = self.result.progress
        return evidence(progress.problem, progress.linearisation.point, progress.log_marginal)

    @property
    def merit(self) -> float:
        """The evidence scores forecasts of one step, and the backtest those of many."""
        return float(np.nan_to_num(self.evidence + self.backtest.score, nan=-np.inf))

    @property
    def sound(self) -> bool:
        return self.result.converged and not self.backtest.wild

    @property
    def gain(self) -> pd.Series:
        """By output, the backtest's error over that of the last value."""
        return self.backtest.table["rmse"] / self.backtest.table["last_value_rmse"]

    def hyper(self, name: str) -> NDArray:
        progress = self.result.progress
        values = split(progress.problem.program.layout.hypers, progress.linearisation.point.hypers)
        return np.exp(values.get(name, -np.inf))

    def residual_scores(self) -> tuple[NDArray, NDArray]:
        """The two `signs_of_misfit`, each by output."""
        progress = self.result.progress
        data = progress.problem.data
        seen = data.observations
        # A search that was cut short in its warm start has none.
        residuals = progress.residual if len(progress.residual) else 0 * seen.value
        exact = [(seen.output == o) & (seen.lower == seen.upper) for o in range(len(data.outputs))]
        signs = np.array([signs_of_misfit(abs(seen.value[r]), residuals[r]) for r in exact])
        signs *= np.array(progress.problem.program.layout.residual_rows[: len(signs)])[:, None]
        return signs[:, 0], signs[:, 1]

    def heavy_tails(self) -> NDArray:
        return self.residual_scores()[1] > 2 * SUSPICIOUS

    def beats(self, other: "Candidate", margin: float) -> bool:
        """An unsound search may claim any merit, so no merit lets it beat a sound one."""
        if self.sound != other.sound:
            return self.sound and (other.backtest.wild or self.merit > other.merit - DOUBTFUL)
        return self.merit > other.merit + margin

    def outclasses(self, other: "Candidate") -> bool:
        """Far more evidence and nearer forecasts, even if intervals too wide spoil its score."""
        nearer = (self.backtest.table["rmse"] < other.backtest.table["rmse"]).all()
        return self.sound and self.evidence > other.evidence + DOUBTFUL and bool(nearer)

    def record(self) -> Fitted:
        fit = self.result.record
        warnings = (
            *fit.warnings,
            *self.backtest.doubts,
            *approximation_doubts(fit.posterior, fit.seed),
        )
        return replace(fit, tested=self.backtest.table, warnings=warnings)


def assess(result: AscentResult) -> Candidate:
    STATUS.say("backtest")
    return Candidate(result, backtest(result.posterior, result.state.seed))


@dataclass
class Contest:
    """`run(model, needed)` fits a model, or with the evidence that it would need, gives it a trial.

    A trial is brief, for a model that may be stiff and slow. `complete` takes one on to its end.
    """

    data: PopulationData
    run: Callable[[Callable, float | None], AscentResult]
    complete: Callable[[AscentResult], AscentResult]
    tried: dict[Callable, Candidate] = field(default_factory=dict)
    failed: list[Callable] = field(default_factory=list)

    def record(self) -> tuple[tuple[str, float], ...]:
        """Every candidate with its evidence, which is NaN for one that could not be fitted."""
        evidence = {model: each.evidence for model, each in self.tried.items()}
        evidence |= {model: np.nan for model in self.failed if model not in evidence}
        return tuple((label(model, self.data), value) for model, value in evidence.items())

    def enter(self, model: Callable, *, trial: bool = False, needed: float = -np.inf) -> Candidate:
        """A trial that falls short of the evidence `needed` gets no backtest, and no merit."""
        STATUS.say(
            "reading the model", f"candidate {len(self.tried) + 1} ({label(model, self.data)})"
        )
        try:
            result = self.run(model, needed if trial else None)
            new = Candidate(result, Backtest(pd.DataFrame(), -np.inf, [], False))
            new = new if new.evidence < needed else replace(assess(result), trial=trial)
        except (FitError, DataError):
            self.failed.append(model)
            raise
        self.tried[model] = new
        return self.tried[model]

    def finish(self, best: Candidate) -> Candidate:
        """The candidate, with its trial completed."""
        if not best.trial:
            return best
        STATUS.say("checking the grid", f"winner ({label(best.model, self.data)})")
        result = self.complete(best.result)
        moved = result.progress.loss != best.result.progress.loss
        self.tried[best.model] = assess(result) if moved else Candidate(result, best.backtest)
        return self.tried[best.model]

    def challenge(
        self, best: Candidate, rivals: Iterable[tuple[Callable, float]], *, claim: bool = False
    ) -> Candidate:
        """The winner, where each rival's trial must beat the holder by its own margin.

        One that makes a `claim` about the mechanism must clearly gain in evidence alone, too. If it
        does, it has all the time it needs to converge.
        """
        holder, slack = best, DOUBTFUL + _PER_VALUE * len(self.data.observations.time)
        needed = holder.evidence + (CLEAR if claim else -slack) if holder.sound else -np.inf
        for model, margin in rivals:
            try:
                new = self.enter(model, trial=True, needed=needed)
            except (FitError, DataError):
                continue
            if claim and new.evidence < needed:
                continue
            new = self.finish(new) if claim and not new.result.converged else new
            wins = new.beats(best, margin if best is holder else 0.0)
            best = new if wins or (claim and new.outclasses(best)) else best
        return best
