"""The record of a fit. Prediction, diagnostics and storage take this, and `Fit` is its face."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import pandas as pd
from numpy.typing import NDArray

from ..data.population import PopulationData
from .engine.posterior import Posterior


@dataclass(frozen=True, repr=False)
class Fitted:
    """`log_marginal` is the log marginal likelihood of the raw values, with the hyperparameters at
    their best. `losses` is the trace of the search. `notes` say what the model chose for itself,
    among the `candidates`, each given with its evidence or NaN if it failed, and `warnings` why
    the fit may not be trusted. After `adapt`, `basis` is the study that the population came from;
    a saved file keeps its layout but none of its subjects. `tested` keeps a backtest that was
    already run. `log_likelihood` is that of the raw values given the population's best values,
    with the subjects integrated out. `stored` lists the columns of the file that it came from.
    `alternatives` are other fits that are about as good, each with its share of a forecast.
    """

    posterior: Posterior
    method: str
    converged: bool
    log_marginal: float
    losses: NDArray
    seed: int
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    candidates: tuple[tuple[str, float], ...] = ()
    basis: PopulationData | None = None
    tested: pd.DataFrame | None = None
    log_likelihood: float = math.nan
    stored: tuple[str, ...] = ()
    alternatives: tuple[tuple[float, "Fitted"], ...] = ()

    @property
    def data(self) -> PopulationData:
        return self.posterior.problem.data

    @property
    def model(self) -> Callable:
        """The model function. One that was chosen with no equations holds its options."""
        return self.posterior.problem.program.model

    @property
    def states(self) -> tuple[str, ...]:
        return self.posterior.problem.program.layout.states


# A function that gives back a changed record gives back a `Fit` for a `Fit`.
SomeFit = TypeVar("SomeFit", bound=Fitted)
