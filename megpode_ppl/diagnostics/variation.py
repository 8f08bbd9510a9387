"""How subjects really differ under the fitted model. More data would not make this smaller."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from ..data.population import DataError, inputs_at
from ..design.grid import standardise
from ..infer.engine.posterior import Population, Random
from ..infer.engine.values import Noiseless
from ..infer.fitted import Fitted
from ..model.program import per_entry
from ..numerics.system import Context
from ..predict.fields import Points, as_points, rates
from ..predict.intervals import state_band
from ..predict.plans import at_observations
from ..predict.prediction import DRAWS
from ..predict.projection import Projected, Who, gather, project
from ..predict.stand_ins import typical_subject
from .noises import KnownPopulation
from .subsets import evenly, gaussian, thinned

_POINTS, _MOST_SUBJECTS = 64, 32


def _spread(drawn: Projected) -> NDArray:
    """The mean and variance of the states as predictions take them, which no wild draw decides."""
    band = state_band(drawn)
    return np.stack([band.mean, band.sd**2], 1)


def _at_measurements(
    fit: Fitted, random: Random, who: Who
) -> Float[NDArray, "observation 2 state"]:
    if not len(fit.data.observations.time):
        raise DataError("These subjects have no measurements, so they visit no states.")
    targets = at_observations(fit.data)
    return gather(project(fit.posterior, targets, random, _spread, who=who, resmooth=False))


def visited(fit: Fitted) -> tuple[Float[NDArray, "observation state"], Context]:
    """The posterior mean of the states at each measurement, and its time and inputs."""
    targets, scaling = at_observations(fit.data), fit.posterior.problem.study.scaling
    states = _at_measurements(fit, Random(fit.seed, DRAWS), "fitted")[:, 0]
    return states, Context(standardise(targets.time, scaling), inputs_at(fit.data, targets))


def _some_visited(fit: Fitted) -> tuple[NDArray, Context]:
    points = visited(thinned(fit, _MOST_SUBJECTS))
    return jax.tree.map(lambda part: part[evenly(len(part), _POINTS)], points)


def _typical_rates(
    fit: Fitted, population: Population, local: NDArray, points: tuple[NDArray, Context]
) -> Float[NDArray, "draw 2 point state"]:
    problem = fit.posterior.problem
    study = replace(problem.study, subjects=typical_subject(problem)[1])
    where = jax.tree.map(lambda part: part[None], points)
    return rates(problem.program, study, population, local[None], *where)[0]


def _rms(variance: NDArray) -> NDArray:
    return np.sqrt(np.nanmean(variance, axis=0))


def between_subject_variation(fit: Fitted) -> pd.DataFrame:
    """By state, sds across new subjects of one design, with the population at its best value.

    `path_sd` is of the state and `field_sd` of its rate of change, as root mean squares over the
    measurements; `field_rms` is the size of that rate. `uncertainty_sd` is there for contrast: the
    posterior sd of the fitted subjects' states, which is what we do not know, not how they differ.
    """
    fit, random = thinned(gaussian(fit), _MOST_SUBJECTS), KnownPopulation(fit.seed, DRAWS)
    sd = fit.posterior.local_sd
    local, population = sd * random.normal("new", sd.shape), fit.posterior.population(random)
    field = _typical_rates(fit, population, local, _some_visited(fit))[:, 0]
    columns = {
        "path_sd": _rms(_at_measurements(fit, random, "new")[:, 1]),
        "field_sd": _rms(field.var(0)),
        "field_rms": _rms(field.mean(0) ** 2),
        "uncertainty_sd": _rms(_at_measurements(fit, Random(fit.seed, DRAWS), "fitted")[:, 1]),
    }
    return pd.DataFrame(columns, pd.Index(fit.states, name="state"))


def cross_subject_correlation(
    fit: Fitted, states: Points | None = None, *, time: ArrayLike | None = None
) -> xr.Dataset:
    """By (point, state), the prior correlation of two subjects' GP fields at the same point.

    It is `shared_variance` over the sum of that and `local_variance`, under the learned kernels and
    at average covariates: near 1 where subjects share their dynamics, and NaN with no GP. Points
    are given as to `Fit.field`; by default they are some that the subjects visited.
    """
    fit = gaussian(fit)
    posterior, layout = fit.posterior, fit.posterior.problem.program.layout
    points = _some_visited(fit) if states is None else as_points(posterior.problem, states, time)
    shared, local = (
        per_entry(sites, lambda site: site.kind == "field")
        for sites in (layout.shared, layout.local)
    )
    # The GPs are linear in their weights: after a row of zeros, each draw is one weight's feature.
    units = np.diag(np.append(shared, local * posterior.local_sd))
    units = np.vstack([np.zeros(len(units)), units])
    population = posterior.population(Noiseless(len(units)))
    population = population._replace(shared=population.shared + units[:, : len(shared)])
    field = _typical_rates(fit, population, units[:, len(shared) :], points)[:, 0]
    common, own = (part.sum(0) for part in np.split((field[1:] - field[0]) ** 2, [len(shared)]))
    values = {
        "at": points[0],
        "shared_variance": common,
        "local_variance": own,
        "correlation": common / np.where(common + own > 0, common + own, np.nan),
    }
    fields = {name: (("point", "state"), value) for name, value in values.items()}
    return xr.Dataset(fields, {"state": list(fit.states)})
