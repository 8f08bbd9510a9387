"""The one-call entry point."""

import os
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

from .auto.choice import choose
from .auto.contest import Contest, assess
from .auto.fields import CHOSEN
from .data import PopulationData, read_data
from .infer.ascent import MOST_UPDATES, AscentResult, CoordinateAscent, as_method
from .infer.methods import Method
from .infer.starts import best_of_starts
from .infer.team import whole_study
from .primitives.default import DefaultModel
from .primitives.sites import ModelError
from .results.description import remarks
from .results.fit import Fit
from .results.prediction import FitWarning


def _default_model(options: dict[str, Any]) -> DefaultModel:
    known = [each.name for each in fields(DefaultModel)]
    for name in sorted(set(options) - set(known)):
        raise TypeError(
            f"fit() has no option {name!r}; the default model takes {', '.join(known)}."
        )
    return DefaultModel(**options)


def fit(
    data: PopulationData,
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

    Args:
        method: "joint", "mean_field" for the paper's algorithm, or a `MeanField`.
        seed: seeds the draws behind predictions. The search does not depend on it.
        max_steps: the most updates to allow each fit before it is reported as not converged.
        checkpoint: a file in which to keep progress. If it exists, the fit resumes from it.
        sharded: spread the subjects over all of JAX's devices. Under `jax.distributed`, each
            process passes its own subjects, and all get the fit of the whole study.
    """
    data = data if isinstance(data, PopulationData) else read_data(data)
    data, method = whole_study(data)[0] if sharded else data, as_method(method)
    options = {k: v for k, v in options.items() if not (k in CHOSEN and v in (None, "auto"))}

    def attempt(model: Callable, method: Method, steps: int) -> AscentResult:
        settings: dict[str, Any] = {"progress_bar": progress_bar, "checkpoint": checkpoint}
        return CoordinateAscent(model, method, sharded=sharded).run(seed, steps, data, **settings)

    def run(model: Callable, trial: bool = False) -> AscentResult:
        return best_of_starts(partial(attempt, model), method, max_steps, trial=trial)

    if model is not None:
        if options:
            raise ModelError(f"{min(options)} is an option of the default model, not of your own.")
        result = assess(run(model)).fit()
    elif method.published:
        default = _default_model(options)
        result = replace(assess(run(default)).fit(), notes=remarks(default, data))
    else:
        result = choose(Contest(data, run), _default_model(options), set(options))
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=2)
    return result
