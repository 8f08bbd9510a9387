"""The ways in: `fit` in one call, `CoordinateAscent` a step at a time, and `load`."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .analysis.covariates import CovariateSearch, search_covariates
from .auto.approximation import approximation_doubts
from .auto.candidates import Candidate
from .auto.corrections import corrections_space, is_open
from .auto.default import DefaultModel
from .auto.description import with_choice
from .auto.optima import settled
from .auto.search import Fitter, search
from .auto.space import CHOSEN, default_space
from .data import PopulationData, read_data
from .data.formats.sources import Source
from .design.study import Data
from .fit import Fit, as_fit
from .infer.ascent import (
    MOST_UPDATES,
    AscentResult,
    AscentState,
    advance,
    as_method,
    ascend,
    begin,
    carried_on,
)
from .infer.engine.communicator import whole_study
from .infer.engine.method import Method
from .infer.engine.runtime import working
from .infer.engine.start import values_of
from .infer.joint.method import Joint
from .model.staging import models_unchanged
from .predict.prediction import FitWarning
from .primitives.covariates import Power
from .primitives.sites import ModelError
from .status import STATUS
from .storage import netcdf


class Result(AscentResult):
    @cached_property
    def fit(self) -> Fit:
        """What predicts, saves and exports."""
        record = self.record
        doubts = approximation_doubts(record.posterior, record.seed)
        return as_fit(replace(record, warnings=(*record.warnings, *doubts)))


def _seed(key: Any) -> int:
    if isinstance(key, int | np.integer):
        return int(key) % 2**64
    high, low = np.asarray(jax.random.key_data(key)).ravel()[-2:]
    return int(high) << 32 | int(low)


def _with_arguments(model: Callable, args: tuple, kwargs: dict, data: Data) -> None:
    model(data, *args, **kwargs)


class CoordinateAscent:
    """Fits a model written with the primitives, whose first argument is the data.

    `method` is "joint", "mean_field", or a `MeanField` with its own settings. All arithmetic is in
    float64, whatever JAX's global setting. `update` directs compiled code from the host, so it
    cannot itself be passed to `jax.jit`.

    With `sharded`, subjects are spread over the processes of `jax.distributed`. Every
    process makes the same calls, each with its own subjects, and gets the result for them all.
    """

    def __init__(
        self, model: Callable, method: str | Method = "joint", *, sharded: bool = False
    ) -> None:
        self.model, self.method, self.sharded = model, as_method(method), sharded
        if sharded and not self.method.scalable:
            raise ModelError('sharded=True needs method="joint".')

    def init(self, rng_key: Any, data: PopulationData, *args: Any, **kwargs: Any) -> AscentState:
        if not isinstance(data, PopulationData):
            raise TypeError(f"Expected the result of read_data, but got a {type(data).__name__}.")
        model = partial(_with_arguments, self.model, args, kwargs) if args or kwargs else self.model
        return begin(model, data, self.method, _seed(rng_key), sharded=self.sharded)

    def update(self, state: AscentState, *args: Any, **kwargs: Any) -> tuple[AscentState, float]:
        """A few steps, and the loss after them: for `joint`, minus its objective."""
        own = state.progress.problem
        if args and own.communicator.whole is None and args[0] is not own.data:
            raise ValueError("update was given other data than init was. Call init again for them.")
        state = advance(state, self.method)
        return state, state.progress.loss

    def get_params(self, state: AscentState) -> dict[str, NDArray]:
        """The best value of every latent and deterministic site."""
        return ascend(state, self.method, 0).params

    def run(
        self,
        rng_key: Any,
        num_steps: int,
        data: PopulationData,
        *args: Any,
        progress_bar: bool = True,
        init_state: AscentState | None = None,
        checkpoint: str | os.PathLike | None = None,
        **kwargs: Any,
    ) -> Result:
        """Update until the convergence test passes, or `num_steps` times.

        With `checkpoint`, progress is kept in that file, and a run that finds it there resumes and
        counts the updates already made.
        """
        if num_steps < 1:
            raise ValueError(f"num_steps must be at least 1, not {num_steps}.")
        if checkpoint is not None and (not self.method.scalable or init_state is not None):
            raise ModelError('Checkpoints need method="joint", and no init_state.')
        if checkpoint is not None and self.sharded and jax.process_count() > 1:
            raise ModelError("A fit that is sharded over several processes cannot be checkpointed.")
        with STATUS.shown(progress_bar), models_unchanged():
            state = init_state or self.init(rng_key, data, *args, **kwargs)
            end = ascend(state, self.method, num_steps, checkpoint=checkpoint)
        return Result(end.state, end.method, end.progress)


def _default_model(options: dict[str, Any]) -> DefaultModel:
    known = [each.name for each in fields(DefaultModel)]
    for name in sorted(set(options) - set(known)):
        raise TypeError(
            f"fit() has no option {name!r}; the default model takes {', '.join(known)}."
        )
    return DefaultModel(**options)


def _begun_at(start: Fit, method: Method) -> Joint:
    if not isinstance(start, Fit):
        raise TypeError(f"start= takes a fit, not a {type(start).__name__}.")
    if not isinstance(method, Joint):
        raise ModelError('start= needs method="joint".')
    values, effects = values_of(start.posterior)
    return Joint(values, effects=effects)


def fit(
    data: PopulationData | Source,
    model: Callable | None = None,
    *,
    method: str | Method = "joint",
    start: Fit | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    max_steps: int = MOST_UPDATES,
    checkpoint: str | os.PathLike | None = None,
    sharded: bool = False,
    **options: Any,
) -> Fit:
    """Fit a study, with your own `model(data)` or with no equations.

    With no equations, candidate models are compared by their evidence, and `fit.notes` says which
    leads. Forecasts are averaged over near ties. The options `error` and `positive` hold for them
    all. Any other option of `DefaultModel` asks for that model, and leaves only its other
    options to choose.
    With "auto" GPs beside your equations, the candidates are ways to correct them, and none.

    Args:
        method: "joint", "mean_field" for the paper's algorithm, or a `MeanField`.
        start: another fit, at whose values to begin, for the sites and subjects that both have.
        seed: seeds the draws behind predictions. The search does not depend on it.
        max_steps: the most updates to allow each fit before it is reported as not converged.
        checkpoint: a file in which to keep progress. If it exists, the fit resumes from it.
        sharded: spread the subjects over the processes of `jax.distributed`. Each
            process passes its own subjects, and all get the fit of the whole study.
    """
    data = data if isinstance(data, PopulationData) else read_data(data)
    data, method = whole_study(data)[0] if sharded else data, as_method(method)
    options = {k: v for k, v in options.items() if not (k in CHOSEN and v in (None, "auto"))}

    def run(model: Callable, method: Method, some: PopulationData, steps: int) -> AscentResult:
        """Every process holds the same sample of a study, which is neither shared out nor kept."""
        whole = some.num_subjects == data.num_subjects
        ascent = CoordinateAscent(model, method, sharded=sharded and whole)
        kept = checkpoint if whole else None
        given = data if whole else some
        return ascent.run(seed, steps, given, progress_bar=progress_bar, checkpoint=kept)

    def resume(trial: Candidate) -> AscentResult:
        return carried_on(trial.result, max_steps, checkpoint)

    method = method if start is None else _begun_at(start, method)
    fitter = Fitter(data, run, resume, max_steps, getattr(method, "start", ()))
    if model is not None and options:
        raise ModelError(f"{min(options)} is an option of the default model, not of your own.")
    with STATUS.shown(progress_bar), models_unchanged(), working():
        if not method.has_evidence:
            own = model or _default_model(options)
            result = Candidate(run(own, method, data, max_steps), own).record()
        elif model is None:
            result = search(default_space(data, _default_model(options), set(options)), fitter)
        elif is_open(model, data, method):
            result = search(corrections_space(model), fitter)
        else:
            first = Candidate(run(model, method, data, max_steps), model)
            result = settled(run, max_steps, first)
    result = with_choice(result, chosen=model is None)
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return as_fit(result)


def covariate_search(
    fit: Fit,
    covariates: Mapping[str, Sequence[str | Power]],
    *,
    level: float = 0.01,
    progress_bar: bool = True,
) -> CovariateSearch:
    """Add covariates to a fit's random effects, and drop them again, a step at a time.

    The result has the final `fit`, the `selected` pairs of parameter and column, and the `steps`.

    Args:
        covariates: by parameter, the columns to try. A number that is always positive acts on a
            log-normal parameter as a `Power`, any other by a slope, and a category by steps.
        level: the chance that a pair with no effect is selected, by its likelihood ratio test.
    """
    with STATUS.shown(progress_bar, subject="searching"), models_unchanged(), working():
        found = search_covariates(fit, covariates, level)
    for warning in found.fit.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return found._replace(fit=as_fit(found.fit))


def load(path: str | os.PathLike, model: Callable | None = None) -> Fit:
    """Open a saved fit. A fit of your own model needs that `model` again: no code is saved."""
    with models_unchanged():
        return as_fit(netcdf.load(path, model))
