"""Labelled predictions for fitted subjects and the typical one."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..data.cohort import Covariates
from ..data.names import listing
from ..data.schedule import Schedule
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Problem
from . import guard
from .covariates import extrapolations
from .intervals import Band, band_of_outputs, level_shares, levels_of, state_band
from .plans import at_times, lacking
from .projection import Projected, gather, project
from .stand_ins import doses_for, new_doses, one_set, stand_ins, typical_local, typical_subject

DRAWS = 256


class FitWarning(UserWarning):
    """A result that should not be taken at face value."""


def doubted(result: xr.Dataset, doubts: list[str]) -> xr.Dataset:
    """The doubts are raised as warnings, and kept in the attribute `warnings`."""
    doubts = list(dict.fromkeys(doubts))
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=4)
    return result.assign_attrs(warnings="\n".join(doubts)) if doubts else result


def labelled(band: Band, problem: Problem, coords: dict[str, Any]) -> xr.Dataset:
    coords = {name: np.array(values) for name, values in coords.items()}
    shape = [len(values) for values in coords.values()]
    fields = {name: (tuple(coords), part.reshape(shape)) for name, part in band._asdict().items()}
    result = xr.Dataset(fields, coords)
    if unit := problem.data.units.get("time"):
        result["time"].attrs["units"] = unit
    return result


def _of_outputs(problem: Problem) -> Callable[[Projected], tuple[Band, NDArray]]:
    band, laws = band_of_outputs(problem), problem.program.layout.laws
    return lambda drawn: (band(drawn), level_shares(drawn, laws))


def _doubts(problem: Problem, band: Band, subject: NDArray | None) -> list[str]:
    continuous = [not law.support.whole for law in problem.program.layout.laws]
    return guard.of_draws(band, continuous) + guard.of_range(problem, band, subject)


def _with_levels(result: xr.Dataset, problem: Problem, shares: NDArray) -> xr.Dataset:
    if not len(levels := levels_of(problem.program.layout.laws)):
        return result
    mean = result["mean"]
    shares = np.where(mean.isnull().values[..., None], np.nan, shares.reshape(*mean.shape, -1))
    return result.assign(probability=((*mean.dims, "level"), shares)).assign_coords(level=levels)


def predict(
    posterior: Posterior,
    times: NDArray,
    random: Random,
    doses: Schedule | None,
    occasion: int | None,
    states: bool,
) -> xr.Dataset:
    problem = posterior.problem
    summarise = (lambda drawn: (state_band(drawn), None)) if states else _of_outputs(problem)
    targets, schedule = at_times(problem.data, times, occasion), doses_for(problem, doses)
    band, shares = gather(project(posterior, targets, random, summarise, doses=schedule))
    last = {"state": problem.program.layout.states} if states else {"output": problem.data.outputs}
    doubts = guard.of_draws(band) if states else _doubts(problem, band, targets.subject)
    if not states and doses is None:
        doubts += guard.of_spikes(problem, band, targets)
    if (absent := lacking(problem.data, occasion)).any():
        who = listing([problem.data.subjects[row] for row in np.flatnonzero(absent)])
        doubts.append(f"Subject {who} has no occasion {occasion}, so its predictions are NaN.")
        band = Band._make(np.where(absent[targets.subject, None], np.nan, part) for part in band)
    coords = {"subject": problem.data.subjects, "time": times} | last
    result = doubted(labelled(band, problem, coords), doubts)
    return result if states else _with_levels(result, problem, shares)


class Scenario(NamedTuple):
    """What is asked of the population. Recorded doses are those of the median subject `among`."""

    doses: Schedule | None = None
    covariates: Covariates | None = None
    between_subjects: bool = False
    among: NDArray | None = None


def population_draws(
    posterior: Posterior,
    times: NDArray,
    random: Random,
    scenario: Scenario,
    summarise: Callable[[Projected], Any],
) -> tuple[Any, list[str]]:
    """A summary of the draws, and doubts about the covariates."""
    problem, varied = posterior.problem, scenario.between_subjects
    values = one_set(problem, scenario.covariates, scenario.doses)
    row, subject = typical_subject(problem, scenario.among)
    design = stand_ins(posterior, row, values, subject, dosed=scenario.doses is None)
    drawn = project(
        design,
        at_times(design.problem.data, times, 1),
        random,
        summarise,
        who="new" if varied else "typical",
        doses=new_doses(problem, design.problem, scenario.doses, by_id=False),
        local=None if varied else typical_local(posterior),
    )
    return gather(drawn), extrapolations(problem, values)


def path_band(drawn: Projected) -> Band:
    """Of the outputs, with intervals that leave out the error of measurement."""
    return state_band(drawn._replace(states=drawn.outputs))


def population_paths(
    posterior: Posterior, times: NDArray, random: Random, scenario: Scenario
) -> Band:
    return population_draws(posterior, times, random, scenario, path_band)[0]


def predict_population(
    posterior: Posterior, times: NDArray, random: Random, scenario: Scenario
) -> xr.Dataset:
    problem = posterior.problem
    (band, shares), doubts = population_draws(
        posterior, times, random, scenario, _of_outputs(problem)
    )
    result = labelled(band, problem, {"time": times, "output": problem.data.outputs})
    return _with_levels(doubted(result, doubts + _doubts(problem, band, None)), problem, shares)
