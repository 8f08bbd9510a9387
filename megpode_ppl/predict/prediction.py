"""Labelled predictions for fitted, typical and simulated subjects."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..data.names import listing
from ..data.population import DataError, Doses
from ..data.schedule import Schedule, schedule_for
from ..design.grid import fitting_grid
from ..design.study import Subjects
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Problem
from ..infer.engine.values import best_local
from . import guard
from .intervals import Band, band_of_outputs, level_shares, levels_of, state_band
from .plans import at_times, lacking
from .projection import Projected, gather, project

_TEMPLATES = 32
MOST_SIMULATED = 50_000_000


class FitWarning(UserWarning):
    """A result that should not be taken at face value."""


def _schedule(problem: Problem, doses: Schedule | None, *, stand_ins: bool = False) -> Doses | None:
    if doses is None:
        return None
    if not problem.data.routes:
        raise DataError("The fitted study had no doses, so the effect of one is not known.")
    return schedule_for(doses, problem.data, stand_ins=stand_ins)


def _labelled(
    band: Band, problem: Problem, coords: dict[str, Any], doubts: list[str]
) -> xr.Dataset:
    """The doubts are raised as warnings, and kept in the attribute `warnings`."""
    coords = {name: np.array(values) for name, values in coords.items()}
    shape = [len(values) for values in coords.values()]
    fields = {name: (tuple(coords), part.reshape(shape)) for name, part in band._asdict().items()}
    result = xr.Dataset(fields, coords)
    if unit := problem.data.units.get("time"):
        result["time"].attrs["units"] = unit
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=4)
    return result.assign_attrs(warnings="\n".join(doubts)) if doubts else result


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
    targets, schedule = at_times(problem.data, times, occasion), _schedule(problem, doses)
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
    result = _labelled(band, problem, coords, doubts)
    return result if states else _with_levels(result, problem, shares)


@dataclass(frozen=True)
class _Design:
    """A posterior's population, over the records of some other subjects who have no fit."""

    source: Posterior
    problem: Problem

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)


def _design(posterior: Posterior, rows: NDArray, subjects: Subjects | None = None) -> Any:
    problem = posterior.problem
    data, study = (
        problem.data.select([problem.data.subjects[r] for r in rows]),
        problem.study.take(rows),
    )
    study = study if subjects is None else replace(study, subjects=subjects)
    nodes = fitting_grid(data, study.scaling, problem.program.layout.grid_options)
    return _Design(posterior, replace(problem, data=data, study=study, grid=nodes))


def typical_subject(problem: Problem) -> tuple[NDArray, Subjects]:
    """The subject of median total dose, and average covariates: means, or commonest levels."""
    data, study = problem.data, problem.study
    total = np.bincount(data.doses.subject, data.doses.amount, minlength=data.num_subjects)
    row = np.lexsort((np.array(data.subjects), total))[[(data.num_subjects - 1) // 2]]
    columns = {}
    for name, values in study.subjects.columns.items():
        levels, counts = np.unique(values, return_counts=True)
        numeric = study.column(name).levels is None
        columns[name] = np.array([study.centres[name][0] if numeric else levels[counts.argmax()]])
    groups = {name: np.full(1, -1.0) for name in study.subjects.groups}
    return row, Subjects(columns, 0 * study.subjects.features[row], groups)


def typical_local(posterior: Posterior) -> NDArray | None:
    """With no shared field and no mean, the population's field is the average subject's."""
    layout = posterior.problem.program.layout
    if layout.mechanistic or any(site.kind == "field" for site in layout.shared):
        return None
    return best_local(posterior).mean(0)


def _population(
    posterior: Posterior,
    times: NDArray,
    random: Random,
    doses: Schedule | None,
    between_subjects: bool,
    summarise: Callable[[Projected], Any],
) -> Any:
    design = _design(posterior, *typical_subject(posterior.problem))
    drawn = project(
        design,
        at_times(design.problem.data, times, 1),
        random,
        summarise,
        who="new" if between_subjects else "typical",
        doses=_schedule(design.problem, doses, stand_ins=True),
        local=None if between_subjects else typical_local(posterior),
    )
    return gather(drawn)


def population_paths(
    posterior: Posterior, times: NDArray, random: Random, between_subjects: bool
) -> Band:
    """The population's outputs, with intervals that leave out the error of measurement."""

    def summarise(drawn: Projected) -> Band:
        return state_band(drawn._replace(states=drawn.outputs))

    return _population(posterior, times, random, None, between_subjects, summarise)


def predict_population(
    posterior: Posterior,
    times: NDArray,
    random: Random,
    doses: Schedule | None,
    between_subjects: bool,
) -> xr.Dataset:
    problem = posterior.problem
    where = (posterior, times, random, doses, between_subjects)
    (band, shares), outputs = _population(*where, _of_outputs(problem)), problem.data.outputs
    doubts = _doubts(problem, band, None)
    result = _labelled(band, problem, {"time": times, "output": outputs}, doubts)
    return _with_levels(result, problem, shares)


def measure(drawn: Projected, problem: Problem, times: int, rng: np.random.Generator) -> NDArray:
    """New values at so many times of each subject. An event, once it has happened, stays so."""
    values = []
    for index, law in enumerate(problem.program.layout.laws):
        arguments = drawn.arguments(index)
        if law.kind == "event":
            luck = rng.random(arguments[0][::times].shape).repeat(times, 0)
            values.append(1.0 * (luck > arguments[0]))
        else:
            values.append(law.measure(arguments, rng))
    return np.stack(values, -1)


def simulate(
    posterior: Posterior, times: NDArray, count: int, seed: int, doses: Schedule | None
) -> xr.Dataset:
    problem = posterior.problem
    if not 0 < count * len(times) <= MOST_SIMULATED:
        raise DataError(
            f"Cannot simulate {count:,} subjects at {len(times):,} times: ask for at least one "
            f"subject, and at most {MOST_SIMULATED:,} values."
        )
    random = Random(seed, 1, paired=False)
    templates = min(count, problem.data.num_subjects, max(_TEMPLATES, count // 8))
    order = np.argsort(problem.data.subjects)
    design = _design(posterior, random.stream("templates").permutation(order)[:templates])
    random.count, data = -(-count // templates), design.problem.data
    schedule = _schedule(design.problem, doses, stand_ins=True)
    drawn = gather(
        project(design, at_times(data, times, 1), random, lambda p: p, who="new", doses=schedule)
    )

    def by_subject(values: NDArray) -> NDArray:
        values = np.moveaxis(values.reshape(templates, len(times), *values.shape[1:]), 2, 0)
        return values.reshape(-1, *values.shape[2:])[:count]

    dims, failed = ("subject", "time", "output"), by_subject(drawn.failed)
    if failed.any():
        message = f"{failed.any(1).sum()} simulated subjects blew up; `diverged` says where."
        warnings.warn(message, FitWarning, stacklevel=3)
    return xr.Dataset(
        {
            "path": (dims, by_subject(np.nan_to_num(drawn.outputs))),
            "measured": (
                dims,
                by_subject(measure(drawn, problem, len(times), random.stream("noise"))),
            ),
            "diverged": (dims[:2], failed),
            "template": ("subject", np.resize(np.array(data.subjects), count)),
        },
        {
            "subject": [f"sim{n + 1}" for n in range(count)],
            "time": times,
            "output": list(data.outputs),
        },
    )


DRAWS = 256
