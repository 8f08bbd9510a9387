"""The difference between two groups or two regimens, from paired draws of the population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..data.population import DataError
from ..infer.engine.posterior import Posterior, Random
from . import guard
from .intervals import Band
from .prediction import Scenario, doubted, labelled, path_band, population_draws

PAIRS = 1024
_KEYWORDS = ("doses", "covariates", "between_subjects")
# Two solves of one path, on other steps, differ by up to this share of it.
_ROUNDING = 1e-9


def as_scenario(name: str, given: Mapping[str, Any]) -> Scenario:
    if not isinstance(given, Mapping) or set(given) - set(_KEYWORDS):
        found = list(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise DataError(
            f"{name} must be a dict with any of {', '.join(_KEYWORDS)}, as in "
            f'{{"covariates": {{"Diet": 3}}}}, but it holds {found}.'
        )
    return Scenario(**given)


def difference(
    posterior: Posterior, times: NDArray, random: Random, a: Scenario, b: Scenario
) -> tuple[Band, NDArray, list[str]]:
    """Of a less b; the probability that it is positive, where a tie counts a half; and doubts."""
    (first, doubts), (second, more) = (
        population_draws(posterior, times, random, each, lambda drawn: drawn) for each in (a, b)
    )
    failed, change = first.failed | second.failed, first.outputs - second.outputs
    band = path_band(first._replace(outputs=change, failed=failed))
    sign = np.sign(change) * (np.abs(change) > _ROUNDING * np.abs(first.outputs))
    kept = (~failed | failed.all(1, keepdims=True))[..., None]
    for side in (first, second):
        doubts += guard.of_range(posterior.problem, path_band(side), None)
    return band, np.mean((sign + 1) / 2, 1, where=kept), doubts + more + guard.of_draws(band, False)


def contrast(
    posterior: Posterior, times: NDArray, random: Random, a: Scenario, b: Scenario
) -> xr.Dataset:
    band, probability, doubts = difference(posterior, times, random, a, b)
    problem = posterior.problem
    result = labelled(band, problem, {"time": times, "output": problem.data.outputs})
    result = result.drop_vars("pred_sd").assign(probability=(("time", "output"), probability))
    return doubted(result, doubts)
