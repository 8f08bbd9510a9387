"""The ways in: `fit` in one call, `CoordinateAscent` a step at a time, and `load`."""

import os
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from .auto import corrections
from .auto.approximation import approximation_doubts
from .auto.choice import choose
from .auto.contest import Contest, assess
from .auto.default import DefaultModel
from .auto.description import remarks
from .auto.fields import CHOSEN
from .auto.starts import against_rivals, in_full, search
from .data import PopulationData, read_data
from .data.formats.sources import Source
from .design.study import Data
from .fit import Fit, as_fit
from .infer.ascent import MOST_UPDATES, AscentResult, AscentState, advance, as_method, ascend, begin
from .infer.engine.communicator import whole_study
from .infer.engine.method import Method
from .infer.engine.runtime import working
from .model.staging import models_unchanged
from .predict.prediction import FitWarning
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


def fit(
    data: PopulationData | Source,
    model: Callable | None = None,
    *,
    method: str | Method = "joint",
    seed: int = 0,
    progress_bar: bool = True,
    max_steps: int = MOST_UPDATES,
    checkpoint: str | os.PathLike | None = None,
    sharded: bool = False,
    **options: Any,
) -> Fit:
    """Fit a study, with your own `model(data)` or with no equations.

    With no equations, candidate models are compared by their evidence and their `backtest`, and
    `fit.notes` says which was chosen. The options `error` and `positive` hold for them all. Any
    other option of `DefaultModel` asks for that model, and leaves only its other options to choose.
    With "auto" GPs beside your equations, the candidates are ways to correct them, and none.

    Args:
        method: "joint", "mean_field" for the paper's algorithm, or a `MeanField`.
        seed: seeds the draws behind predictions. The search does not depend on it.
        max_steps: the most updates to allow each fit before it is reported as not converged.
        checkpoint: a file in which to keep progress. If it exists, the fit resumes from it.
        sharded: spread the subjects over the processes of `jax.distributed`. Each
            process passes its own subjects, and all get the fit of the whole study.
    """
    data = data if isinstance(data, PopulationData) else read_data(data)
    data, method = whole_study(data)[0] if sharded else data, as_method(method)
    options = {k: v for k, v in options.items() if not (k in CHOSEN and v in (None, "auto"))}

    def attempt(model: Callable, method: Method, steps: int) -> AscentResult:
        settings: dict[str, Any] = {"progress_bar": progress_bar, "checkpoint": checkpoint}
        return CoordinateAscent(model, method, sharded=sharded).run(seed, steps, data, **settings)

    def run(model: Callable, needed: float | None = None) -> AscentResult:
        return search(partial(attempt, model), method, max_steps, needed)

    def checked(result: AscentResult) -> AscentResult:
        fitted = result.progress.problem.program.model
        return against_rivals(partial(attempt, fitted), result, max_steps)

    complete = partial(in_full, ascend=partial(ascend, steps=max_steps, checkpoint=checkpoint))
    with STATUS.shown(progress_bar), models_unchanged(), working():
        if model is not None:
            if options:
                raise ModelError(
                    f"{min(options)} is an option of the default model, not of your own."
                )
            if corrections.is_open(model, data, method):
                result = corrections.choose(Contest(data, run, complete), model, checked)
            else:
                result = assess(checked(run(model))).record()
        elif not method.has_evidence:
            default = _default_model(options)
            result = replace(assess(run(default)).record(), notes=remarks(default, data))
        else:
            result = choose(Contest(data, run, complete), _default_model(options), set(options))
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return as_fit(result)


def load(path: str | os.PathLike, model: Callable | None = None) -> Fit:
    """Open a saved fit. A fit of your own model needs that `model` again: no code is saved."""
    with models_unchanged():
        return as_fit(netcdf.load(path, model))
