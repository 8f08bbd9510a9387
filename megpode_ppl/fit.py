"""`Fit`: everything that can be asked of a fitted model."""

import dataclasses
import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .auto.backtest import backtest_table
from .data.formats.sources import Source
from .data.population import PopulationData
from .data.schedule import Schedule
from .data.times import as_times
from .diagnostics.discovery.corrections import corrections
from .diagnostics.discovery.equations import Equations, equations
from .diagnostics.export import LeaveOut, to_arviz
from .diagnostics.reports.summary import summary
from .infer.ascent import refit
from .infer.engine.posterior import Random
from .infer.fitted import Fitted
from .infer.sampling import CHAINS, KEPT, SECONDS, WARMUP, by_mcmc
from .predict import fields, prediction
from .predict.adaptation import adapt
from .predict.estimates import parameter_table
from .predict.fields import Label, Points
from .predict.prediction import DRAWS
from .storage.netcdf import save


class Fit(Fitted):
    """A fitted population model. `Fitted` describes its attributes."""

    @cached_property
    def backtest(self) -> pd.DataFrame:
        """By output, how well each subject's later samples are forecast from its earlier ones.

        The population is held as fitted. `rmse` stands beside `last_value_rmse`, that of carrying
        the last value forward; `coverage` is the share of the `values` within their 95% intervals.
        """
        return backtest_table(self)

    def _random(self, draws: int, seed: int | None = None) -> Random:
        if not (isinstance(draws, int | np.integer) and 2 <= draws <= 100_000):
            raise ValueError(f"draws must be a whole number from 2 to 100,000, not {draws!r}.")
        return Random(self.seed if seed is None else seed, int(draws))

    def predict(
        self,
        times: ArrayLike,
        *,
        doses: Schedule | None = None,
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
        doses: Schedule | None = None,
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
        doses: Schedule | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Whole new subjects, each with its own field, start and noise: `path` and `measured`.

        Each borrows the covariates and doses of a fitted subject, its `template`.
        """
        count = self.data.num_subjects if subjects is None else subjects
        seed = self.seed if seed is None else seed
        return prediction.simulate(self.posterior, as_times(times, self.data), count, seed, doses)

    def field(
        self,
        states: Points,
        subject: Label | None = None,
        *,
        time: ArrayLike | None = None,
        draws: int = 1000,
    ) -> xr.Dataset:
        """The `mean` and `sd` of dx/dt at points in state space, for the population or a subject.

        Give the points as rows, or as columns by name. Beside a mechanistic mean, `gp_mean` and
        `gp_sd` are what the Gaussian processes add to it.
        """
        return fields.field(self.posterior, states, subject, time, self._random(draws))

    def adapt(self, data: PopulationData | Source) -> "Fit":
        """New subjects under this population, which stays fixed and keeps its uncertainty.

        `data` comes from `read_data`, or is a table laid out like the fitted one. A subject may
        have any number of samples, or none.
        """
        return adapt(self, data)

    def refit(self, data: PopulationData) -> "Fit":
        """The same model, with the same choices, fitted afresh to other data."""
        return as_fit(refit(self, data))

    def mcmc(
        self,
        *,
        warmup: int = WARMUP,
        draws: int = KEPT,
        chains: int = CHAINS,
        marginalize: bool = True,
        hyperparameters: bool = True,
        seed: int | None = None,
        progress_bar: bool = True,
        max_seconds: float = SECONDS,
    ) -> "Fit":
        """Run NUTS on the same model, started and preconditioned from this fit.

        Args:
            draws: how many to keep from each chain. Unless it is given, chains that cannot yet be
                trusted run on, until `max_seconds` have passed in all.
            marginalize: integrate the paths out, or else sample them, which checks the
                linearisation.
            hyperparameters: whether to sample the scales of the field's prior too.
        """
        return by_mcmc(
            self,
            warmup=warmup,
            draws=draws,
            chains=chains,
            marginalize=marginalize,
            hyperparameters=hyperparameters,
            seed=seed,
            progress_bar=progress_bar,
            max_seconds=max_seconds,
        )

    def parameters(self) -> pd.DataFrame:
        """Estimates and 95% intervals, with between-subject variation and shrinkage."""
        return parameter_table(self)

    def corrections(self) -> pd.DataFrame:
        """For equations with GPs beside them, by state: what was added, where, and how surely.

        `correction` names its kind, and `finding` says what it does. `log_bayes_factor` sets it
        against no correction, and `probability` against all that were tried.
        """
        return corrections(self)

    def equations(self) -> Equations:
        """The population's field as a few terms, in the data's names and units, if a few will do.

        Print it, read its `terms` and `laws`, or take the text of a model file from `source()`.
        """
        return equations(self)

    def summary(self) -> str:
        return summary(self)

    def to_arviz(self, draws: int = 500, *, leave_out: LeaveOut = "measurement") -> Any:
        """The posterior, predictive draws and diagnostics, in the installed ArviZ's container.

        With `leave_out="subject"`, `az.loo` and `az.compare` score the model on new subjects.
        """
        return to_arviz(self, draws, leave_out=leave_out)

    def save(self, path: str | os.PathLike) -> None:
        """Write one netCDF file, which `load` and ArviZ open. `path` is replaced atomically."""
        save(self, path)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"Fit({self.method}, {state}, {self.data!r})"


def as_fit(record: Fitted) -> Fit:
    return Fit(*(getattr(record, each.name) for each in dataclasses.fields(record)))
