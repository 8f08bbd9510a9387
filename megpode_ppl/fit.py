"""`Fit`: everything that can be asked of a fitted model."""

import dataclasses
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .analysis import dose
from .analysis.bootstrap import bootstrap
from .auto.backtest import backtest_table
from .data.cohort import Covariates
from .data.formats.sources import Source
from .data.population import DataError, PopulationData
from .data.request import Names
from .data.schedule import Schedule
from .data.times import as_times
from .diagnostics.discovery.corrections import corrections
from .diagnostics.discovery.equations import Equations, equations
from .diagnostics.export import LeaveOut, to_arviz
from .diagnostics.reports.summary import summary
from .infer.ascent import refit
from .infer.engine.posterior import Posterior, Random
from .infer.fitted import Fitted
from .infer.sampling import CHAINS, KEPT, SECONDS, WARMUP, by_mcmc
from .predict import exposure, fields, prediction, simulation
from .predict.adaptation import adapt
from .predict.averaging import averaged
from .predict.contrast import PAIRS, as_scenario, contrast
from .predict.estimates import Identifiability, identifiability, parameter_table
from .predict.fields import Label, Points
from .predict.individual import classes, subject_parameters
from .predict.occasions import Occasion, for_occasion
from .predict.prediction import DRAWS, Scenario
from .predict.stand_ins import cohort_of, doses_for
from .storage.netcdf import save

Range = tuple[float | None, float | None] | None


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
            raise DataError(f"draws must be a whole number from 2 to 100,000, not {draws!r}.")
        return Random(self.seed if seed is None else seed, int(draws))

    def predict(
        self,
        times: ArrayLike,
        *,
        doses: Schedule | None = None,
        occasion: Occasion = None,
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
            occasion: which of a subject's paths, from 1; by default its last. "new" is one that is
                yet to come, with effects of its own. If a parameter varies by occasion, doses
                after the last sample go on in the same one only with "last".
            states: predict the states, hidden ones included, instead of the outputs.
        """
        asked = (as_times(times, self.data), self._random(draws))

        def ask(whole: Posterior) -> xr.Dataset:
            posterior, path = for_occasion(whole, doses, occasion)
            return prediction.predict(posterior, *asked, doses, path, states)

        return ask(self.posterior) if states else averaged(self, ask)

    def predict_population(
        self,
        times: ArrayLike,
        *,
        doses: Schedule | None = None,
        covariates: Covariates | None = None,
        between_subjects: bool = False,
        draws: int = DRAWS,
    ) -> xr.Dataset:
        """The typical subject, by (time, output): shared field, mean start, average covariates.

        It has the `doses` given, or else those of the subject with the median total, and
        `covariates` sets any of those by name. `sd` is our uncertainty about that one path; with
        `between_subjects`, it is that of a new subject about whom nothing more is known. As in
        `predict`, `lower` and `upper` add the error of a measurement.
        """
        asked = (as_times(times, self.data), self._random(draws))
        scenario = Scenario(doses, covariates, between_subjects)
        return averaged(self, lambda each: prediction.predict_population(each, *asked, scenario))

    def contrast(
        self,
        times: ArrayLike,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        *,
        draws: int = PAIRS,
    ) -> xr.Dataset:
        """The typical subject under `a` less the same under `b`, by (time, output).

        Each is a dict of `doses`, `covariates` and `between_subjects`, as for `predict_population`.
        `mean`, `sd`, `lower` and `upper` are of the difference between the noise-free paths, and
        `probability` is that of a being the higher.
        """
        sides = as_scenario("a", a), as_scenario("b", b)
        asked = (as_times(times, self.data), self._random(draws))
        return averaged(self, lambda each: contrast(each, *asked, *sides))

    def simulate(
        self,
        times: ArrayLike,
        subjects: int | None = None,
        *,
        doses: Schedule | None = None,
        covariates: Covariates | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Whole new subjects: each one's `path`, `measured` values and `parameters`.

        Each borrows from a fitted subject, its `template`, the covariates that are not given, and
        its doses if there is no schedule.

        Args:
            covariates: a dict of values for them all, or a table with a row for each subject. If
                that has an id column, the schedule may give doses by id.
        """
        times, seed = as_times(times, self.data), self.seed if seed is None else seed
        asked = (subjects, len(times), seed, doses, covariates)
        return simulation.simulate(simulation.new_subjects(self.posterior, *asked), times)

    def exposure(
        self,
        start: float,
        end: float,
        *,
        threshold: float | Mapping[str, float] | None = None,
        doses: Schedule | None = None,
        subjects: int | None = None,
        covariates: Covariates | None = None,
        occasion: Occasion = None,
        draws: int = DRAWS,
        seed: int | None = None,
    ) -> xr.Dataset:
        """`auc`, `cmax`, `tmax`, `trough` and `time_above`, by (draw, subject, output).

        They are of the noise-free path, from just after any dose at `start` to just before any at
        `end`. `tmax` is on the study's clock, and `trough` is the value at `end`.

        Args:
            threshold: for `time_above`, which is otherwise NaN; one number, or one by output.
            doses, occasion: as for `predict`.
            subjects, covariates: with either, the subjects are those that `simulate` gives for the
                same seed, each in one draw. Otherwise they are the fitted ones.
        """
        window, random = as_times([start, end], self.data), self._random(draws, seed)
        if subjects is None and covariates is None:
            posterior, path = for_occasion(self.posterior, doses, occasion)
            whose = (doses_for(posterior.problem, doses), path)
            return exposure.of_fitted(posterior, window, threshold, random, *whose)
        if occasion is not None:
            raise ValueError("occasion= is a fitted subject's own: a simulated one has only one.")
        new = simulation.new_subjects(self.posterior, subjects, 1, random.seed, doses, covariates)
        return exposure.of_simulated(new, window, threshold)

    def find_dose(
        self,
        start: float,
        end: float,
        doses: Schedule,
        *,
        auc: Range = None,
        cmax: Range = None,
        trough: Range = None,
        output: str | None = None,
        subjects: int | None = None,
        covariates: Covariates | None = None,
        occasion: Occasion = None,
        draws: int = DRAWS,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Scale a schedule so that the `exposure` from `start` to `end` is likeliest on target.

        By subject: the `amount` of the schedule's first dose, the `scale` of all its doses, and the
        `probability` of meeting every target. If no dose does, the amount is NaN, with a warning.

        Args:
            auc, cmax, trough: each a range (low, high). With None for an end, the dose is the
                nearest that has nine tenths of the best probability.
            output: the one that the targets are for, if there are several.
            subjects, covariates: with either, there is one row, for the population that
                `simulate` gives. Otherwise each fitted or adapted subject has its own.
        """
        window, random = as_times([start, end], self.data), self._random(draws, seed)
        ranges = {"auc": auc, "cmax": cmax, "trough": trough}
        asked = (self.posterior, window, doses, dose.as_targets(ranges, output, self.data.outputs))
        if subjects is None and covariates is None:
            return dose.for_subjects(*asked, random, occasion)
        if occasion is not None:
            raise ValueError("occasion= is a fitted subject's own: a simulated one has only one.")
        if subjects is None and not cohort_of(self.posterior.problem, covariates, doses).rows:
            subjects = draws
        return dose.for_population(*asked, random.seed, subjects, covariates)

    def field(
        self,
        states: Points,
        subject: Label | None = None,
        *,
        time: ArrayLike | None = None,
        covariates: Covariates | None = None,
        draws: int = 1000,
    ) -> xr.Dataset:
        """The `mean` and `sd` of dx/dt at points in state space, for the population or a subject.

        Give the points as rows, or as columns by name. Beside a mechanistic mean, `gp_mean` and
        `gp_sd` are what the Gaussian processes add to it. `covariates` replaces any by name.
        """
        return fields.field(self.posterior, states, subject, time, self._random(draws), covariates)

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
        """Estimates, 95% intervals and standard errors, with between-subject variation.

        `rse` and `between_cv` are in percent, and `shrinkage` is a share.
        """
        return parameter_table(self)

    def identifiability(self) -> Identifiability:
        """The estimates' `correlations` and `condition_number`, and which are `undetermined`."""
        return identifiability(self)

    def bootstrap(
        self, n: int, *, by: Names = None, seed: int | None = None, progress_bar: bool = True
    ) -> pd.DataFrame:
        """The estimates from `n` resamples of the subjects, a row each, and which `converged`.

        A replicate that could not be fitted has NaN. With `by`, a column or several, subjects are
        drawn within its groups. A number with over six values is cut into thirds.
        """
        return bootstrap(self, n, by, self.seed if seed is None else seed, progress_bar)

    def subject_parameters(self) -> pd.DataFrame:
        """Each subject's values as the equations receive them, with covariates and 95% intervals.

        They are the `params` of the field and of the output, and any route's values or start that
        differ from all of those.
        """
        return subject_parameters(self.posterior, self.seed)

    def classes(self) -> pd.DataFrame:
        """In a mixture, each `subject`'s `probability` of each `value` of each discrete `site`."""
        return classes(self.posterior)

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

    def save(self, path: str | os.PathLike, *, keep: Names = None) -> None:
        """Write one netCDF file, which `load` and ArviZ open. `path` is replaced atomically.

        Of the columns that describe subjects, it holds those that the model uses, those read as
        covariates, and those named in `keep`. By default a fit that was loaded keeps what its file
        had. After `adapt`, the file holds no record of the subjects that were fitted.
        """
        save(self, path, keep)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"Fit({self.method}, {state}, {self.data!r})"


def as_fit(record: Fitted) -> Fit:
    return Fit(*(getattr(record, each.name) for each in dataclasses.fields(record)))
