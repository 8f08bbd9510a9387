"""`Fit`: everything that can be asked of a fitted model."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from ..data.population import PopulationData
from ..data.times import as_times
from ..infer.ascent import MOST_UPDATES, AscentResult, CoordinateAscent
from ..infer.posterior import Posterior, Random
from ..infer.review import late_start
from . import fields, prediction
from .backtest import backtest

DRAWS = 256


@dataclass(frozen=True, repr=False)
class Fit:
    """A fitted population model.

    `log_marginal` is the log marginal likelihood of the raw values, with the hyperparameters at
    their best. `losses` is the trace of the search. `notes` say what the model chose for itself,
    among the `candidates`, each given with its evidence, and `warnings` why the fit may not be
    trusted. After `adapt`, `basis` is the study that the population came from. `tested` keeps
    a `backtest` that was already run.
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

    @cached_property
    def backtest(self) -> pd.DataFrame:
        """By output, how well each subject's later samples are forecast from its earlier ones.

        The population is held as fitted. `rmse` stands beside `last_value_rmse`, that of carrying
        the last value forward; `coverage` is the share of the `values` within their 95% intervals.
        """
        return backtest(self.posterior, self.seed).table if self.tested is None else self.tested

    @property
    def data(self) -> PopulationData:
        return self.posterior.problem.data

    @property
    def model(self) -> Any:
        """The model function, which for the default model holds the options that were chosen."""
        return self.posterior.problem.program.model

    @property
    def states(self) -> tuple[str, ...]:
        return self.posterior.problem.program.layout.states

    def _random(self, draws: int, seed: int | None = None) -> Random:
        if not (isinstance(draws, int | np.integer) and 2 <= draws <= 100_000):
            raise ValueError(f"draws must be a whole number from 2 to 100,000, not {draws!r}.")
        return Random(self.seed if seed is None else seed, int(draws))

    def predict(
        self,
        times: ArrayLike,
        *,
        doses: Any = None,
        occasion: int | None = None,
        states: bool = False,
        draws: int = DRAWS,
    ) -> xr.Dataset:
        """Every subject at these times, within or beyond its data, by (subject, time, output).

        `mean` and `sd` are of the noise-free path, `pred_sd` of a new measurement, and `lower` and
        `upper` its 95% interval. `diverged` is the share of draws that blew up. At the time of a
        dose, the prediction is for just before it.

        Args:
            doses: a schedule (a table, a file or a dict of columns) that replaces the recorded
                doses from its first time on.
            occasion: which of a subject's paths, from 1; by default its last.
            states: predict the states, hidden ones included, instead of the outputs.
        """
        random = self._random(draws)
        return prediction.predict(
            self.posterior, as_times(times, self.data), random, doses, occasion, states
        )

    def predict_population(
        self,
        times: ArrayLike,
        *,
        doses: Any = None,
        between_subjects: bool = False,
        draws: int = DRAWS,
    ) -> xr.Dataset:
        """The typical subject, by (time, output): shared field, mean start, average covariates.

        It has the doses of the subject with the median total, unless `doses` replaces them. The
        spread is our uncertainty about that one path; with `between_subjects`, it is that of a new
        subject about whom nothing is known.
        """
        random = self._random(draws)
        return prediction.predict_population(
            self.posterior, as_times(times, self.data), random, doses, between_subjects
        )

    def simulate(
        self,
        times: ArrayLike,
        subjects: int | None = None,
        *,
        doses: Any = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Whole new subjects, each with its own field, start and noise: `path` and `measured`.

        Each borrows the covariates and doses of a fitted subject, its `template`.
        """
        count = self.data.num_subjects if subjects is None else subjects
        seed = self.seed if seed is None else seed
        return prediction.simulate(self.posterior, as_times(times, self.data), count, seed, doses)

    def field(
        self, states: Any, subject: Any = None, *, time: ArrayLike | None = None, draws: int = 1000
    ) -> xr.Dataset:
        """The `mean` and `sd` of dx/dt at points in state space, for the population or a subject.

        Give the points as rows, or as columns by name. Beside a mechanistic mean, `gp_mean` and
        `gp_sd` are what the Gaussian processes add to it.
        """
        return fields.field(self.posterior, states, subject, time, self._random(draws))

    def adapt(self, data: Any) -> "Fit":
        """New subjects under this population, which stays fixed and keeps its uncertainty.

        `data` comes from `read_data`, or is a table laid out like the fitted one. A subject may
        have any number of samples, or none.
        """
        from .adaptation import adapt

        return adapt(self, data)

    def refit(self, data: PopulationData) -> "Fit":
        """The same model, with the same choices, fitted afresh to other data."""
        method = "joint" if self.method == "nuts" else self.method
        return (
            CoordinateAscent(self.model, method)
            .run(self.seed, MOST_UPDATES, data, progress_bar=False)
            .fit
        )

    def mcmc(
        self,
        *,
        warmup: int = 300,
        draws: int = 400,
        chains: int = 2,
        marginalize: bool = True,
        hyperparameters: bool = True,
        seed: int | None = None,
        progress_bar: bool = True,
    ) -> "Fit":
        """Run NUTS on the same model, started and preconditioned from this fit.

        Args:
            draws: how many to keep from each chain.
            marginalize: integrate the paths out, or else sample them, which checks the
                linearisation.
            hyperparameters: whether to sample the scales of the field's prior too.
        """
        from .sampling import by_mcmc

        seed = self.seed if seed is None else seed
        counts = {"seed": seed, "warmup": warmup, "draws": draws, "chains": chains}
        switches = {"hyperparameters": hyperparameters, "progress_bar": progress_bar}
        return by_mcmc(self, explicit=not marginalize, **counts, **switches)

    def parameters(self) -> pd.DataFrame:
        """Estimates and 95% intervals, with between-subject variation and shrinkage."""
        from .estimates import parameter_table

        return parameter_table(self)

    def corrections(self) -> pd.DataFrame:
        """For a model with a mean: how much the Gaussian processes add to it, and where."""
        from .corrections import corrections

        return corrections(self)

    def summary(self) -> str:
        from .summary import summary

        return summary(self)

    def to_arviz(self, draws: int = 500) -> Any:
        """The posterior, predictive draws and diagnostics, in the installed ArviZ's container."""
        from ..diagnostics.export import to_arviz

        return to_arviz(self, draws)

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file, which `load` and ArviZ open. `path` is replaced atomically."""
        from .storage import save

        save(self, path)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"Fit({self.method}, {state}, {self.data!r})"


def from_ascent(result: AscentResult) -> Fit:
    progress, data = result.progress, result.progress.problem.data
    warnings = [*data.warnings, *progress.warnings, *late_start(progress.problem)]
    if data.num_subjects == 1:
        warnings.append(
            "With one subject, the population and the subject cannot be told apart: the fit is of "
            "one field, and says nothing of how others would differ."
        )
    if not progress.converged:
        warnings.append(
            f"The fit did not converge in {len(result.losses)} updates. Allow more (max_steps=), "
            "check the table for outliers and wrong units, or declare a simpler model."
        )
    return Fit(
        posterior=result.posterior,
        method=result.method.name,
        converged=progress.converged,
        log_marginal=progress.log_marginal,
        losses=result.losses,
        seed=result.state.seed,
        warnings=tuple(warnings),
    )
