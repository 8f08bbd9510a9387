"""Draws of a fit's named sites, and the table of estimates that a pharmacometrician expects."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..infer.engine.posterior import Population, Posterior, Random
from ..infer.engine.values import best_local, site_values
from ..infer.fitted import Fitted
from ..infer.joint.posterior import JointPosterior
from ..model.program import Layout, Site, size, split
from ..model.readings import in_data_units

_TABLE_DRAWS = 1000
_MOST_NUMBERS = 4_000_000
_COLUMNS = ["estimate", "lower", "upper", "between_sd", "shrinkage"]


def _of_hypers(posterior: Posterior, population: Population, random: Random) -> dict[str, NDArray]:
    """Draws of the sites that depend on the hyperparameters alone."""
    spread = population._replace(hypers=posterior.hyper_draws(random))
    shifted = Population(spread.hypers, *(part + 0.1 for part in spread[1:]))
    drawn, other = (site_values(posterior, each, None) for each in (spread, shifted))
    return {name: value for name, value in drawn.items() if np.array_equal(value, other[name])}


def posterior_draws(
    fit: Fitted, draws: int, *, subjects: bool = False, paired: bool = False
) -> dict[str, NDArray]:
    """The sites that subjects share, by draw; or all, but for local weights too many to hold.

    With `subjects` the draws are joint, so the hyperparameters take only the few values on which
    the rest are conditional. Without, their sites are drawn afresh from Laplace's approximation.
    """
    posterior, random = fit.posterior, Random(fit.seed, draws, paired=paired)
    if isinstance(posterior, JointPosterior):
        posterior = replace(posterior, whole_ridges=True)
    layout, count = posterior.problem.program.layout, fit.data.num_subjects
    large = {s.name for s in layout.local if draws * count * math.prod(s.shape) > _MOST_NUMBERS}
    population = posterior.population(random)
    hypers = np.resize(population.hypers, (draws, size(layout.hypers)))
    population = population._replace(hypers=hypers)
    common = site_values(posterior, population, None)
    if not subjects:
        return in_data_units(common | _of_hypers(posterior, population, random))
    own = site_values(
        posterior, population, lambda c: posterior.effects(c, random), frozenset(large)
    )
    return in_data_units(own | common)


def _entries(site: Site, draws: NDArray) -> dict[str, NDArray]:
    flat = draws.reshape(len(draws), -1)
    if draws.ndim == 1:
        return {site.name: draws}
    labels = (
        site.labels if site.labels and len(site.labels) == flat.shape[1] else range(flat.shape[1])
    )
    return {f"{site.name}[{label}]": column for label, column in zip(labels, flat.T, strict=True)}


def _correlations(site: Site, draws: dict[str, NDArray]) -> dict[str, NDArray]:
    matrix, names = draws.get(site.name.removesuffix("effect") + "correlation"), site.labels or ()
    if matrix is None:
        return {}
    pairs = combinations([k for k, sd in enumerate(site.fixed_sds) if sd != 0], 2)
    return {f"corr({names[i]}, {names[j]})": matrix[:, i, j] for i, j in pairs}


def _shrinkage(site: Site, draws: dict, units: NDArray) -> dict[str, float]:
    """One less the sd of the subjects' best effects over the population's sd of them."""
    root = draws.get(site.name.removesuffix("effect") + "cholesky")
    units = units if root is None else units @ np.median(root, axis=0).T
    spread = np.sqrt(np.mean(units**2, axis=0))
    return dict(zip(site.labels or (), np.clip(1 - spread, 0, 1), strict=True))


def learned_states(layout: Layout) -> tuple[str, ...]:
    """Those whose start is learned."""
    return tuple(
        s for s, learned in zip(layout.states, layout.learned_start, strict=True) if learned
    )


def _reported(layout: Layout, draws: dict[str, NDArray]) -> dict[str, NDArray]:
    reported = [site for site in layout.hypers if site.kind in ("reported", "user")]
    rows: dict[str, NDArray] = {}
    starts = [s._replace(labels=learned_states(layout)) for s in layout.shared if s.kind == "start"]
    for site in (*layout.parameters, *starts, *reported):
        if not site.name.endswith(".cholesky"):
            rows |= _entries(site, draws[site.name])
    for site in layout.local:
        rows |= _correlations(site, draws)
    return rows


def reported_draws(fit: Fitted, draws: int) -> dict[str, NDArray]:
    """Draws of each number in the parameter table."""
    layout = fit.posterior.problem.program.layout
    return _reported(layout, posterior_draws(fit, draws))


def parameter_table(fit: Fitted) -> pd.DataFrame:
    posterior, layout = fit.posterior, fit.posterior.problem.program.layout
    draws = posterior_draws(fit, _TABLE_DRAWS, paired=True)
    rows = _reported(layout, draws)
    effects = [site for site in layout.local if site.kind == "parameter"]
    quantiles = {name: np.quantile(values, [0.5, 0.025, 0.975]) for name, values in rows.items()}
    table = pd.DataFrame.from_dict(quantiles, orient="index", columns=_COLUMNS[:3])
    table.loc[table["lower"] == table["upper"], ["lower", "upper"]] = np.nan
    table = table.reindex(columns=_COLUMNS).rename_axis("parameter")
    units = split(layout.local, best_local(posterior)) if effects else {}
    for site in effects:
        scope = site.name[: site.name.rfind("/") + 1]
        fixed = dict(zip(site.labels or (), site.fixed_sds, strict=False))
        for label, shrinkage in _shrinkage(site, draws, units[site.name]).items():
            name = scope + label
            sd = table["estimate"].get(f"{name}.sd", fixed.get(label))
            table.loc[name, _COLUMNS[3:]] = np.array([sd, None if sd == 0 else shrinkage], float)
    return table
