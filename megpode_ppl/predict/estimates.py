"""Draws of a fit's named sites, and the table of estimates that a pharmacometrician expects."""

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from ..infer.engine.posterior import Population, Posterior, Random
from ..infer.engine.values import best_local, site_values
from ..infer.fitted import Fitted
from ..infer.joint.posterior import JointPosterior
from ..model.program import Layout, Site, size, split
from ..model.readings import in_data_units

# By whether the table is `precise`. The smaller number leaves an interval's width 4% out.
_TABLE_DRAWS = {False: 1000, True: 8000}
_MOST_NUMBERS = 4_000_000
_COLUMNS = ["estimate", "lower", "upper", "between_sd", "shrinkage", "se", "rse", "between_cv"]
# A parameter is undetermined if it keeps this share of its prior's sd. Two of which only the
# product is known keep 0.71.
_UNDETERMINED = 0.6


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
    the rest are conditional. Without, their sites are drawn afresh.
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
    return {
        f"corr({names[i]}, {names[j]})": matrix[:, i, j] for i, j in pairs if matrix[:, i, j].any()
    }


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
    stems = [site.name.removesuffix("effect") for site in layout.local]
    correlating = {stem + end for stem in stems for end in ("cholesky", "odds")}
    for site in (*layout.parameters, *starts, *reported):
        if site.name not in correlating:
            rows |= _entries(site, draws[site.name])
    for site in layout.local:
        rows |= _correlations(site, draws)
    return rows


def reported_draws(fit: Fitted, draws: int) -> dict[str, NDArray]:
    """Draws of each number in the parameter table."""
    layout = fit.posterior.problem.program.layout
    return _reported(layout, posterior_draws(fit, draws))


def reported_at(posterior: Posterior, population: Population) -> dict[str, NDArray]:
    """The numbers of the parameter table, at each of these values of the population."""
    values = in_data_units(site_values(posterior, population, None))
    return _reported(posterior.problem.program.layout, values)


def _summary(draws: NDArray, skewed: NDArray) -> list[float]:
    """The standard error is half the central 68%: as by the delta method, a long tail adds none."""
    below, middle, above = np.quantile(draws, special.ndtr([-1, 0, 1]))
    return [middle, *np.quantile(skewed, [0.025, 0.975]), (above - below) / 2]


def parameter_table(fit: Fitted) -> pd.DataFrame:
    """Estimates and standard errors are Laplace's. Only the intervals allow for skew."""
    posterior, layout = fit.posterior, fit.posterior.problem.program.layout
    count = _TABLE_DRAWS[posterior.problem.study.description.formulation.precise]
    draws = skewed = posterior_draws(fit, count, paired=True)
    if isinstance(posterior, JointPosterior):
        draws = posterior_draws(replace(fit, posterior=posterior.symmetric), count, paired=True)
    rows, ends = _reported(layout, draws), _reported(layout, skewed)
    effects = [site for site in layout.local if site.kind == "parameter"]
    summaries = {name: _summary(values, ends[name]) for name, values in rows.items()}
    table = pd.DataFrame.from_dict(summaries, orient="index", columns=[*_COLUMNS[:3], "se"])
    table.loc[table["lower"] == table["upper"], ["lower", "upper", "se"]] = np.nan
    for _, reading in (each for each in fit.alternatives if each[1].model == fit.model):
        other = parameter_table(reading).reindex(table.index)
        table["lower"] = np.fmin(table["lower"], other["lower"])
        table["upper"] = np.fmax(table["upper"], other["upper"])
        table["se"] = np.fmax(table["se"], (table["upper"] - table["lower"]) / 3.92)
    table["rse"] = 100 * table["se"] / table["estimate"].abs()
    table = table.reindex(columns=_COLUMNS).rename_axis("parameter")
    units = split(layout.local, best_local(posterior)) if effects else {}
    for site in effects:
        scope = site.name[: site.name.rfind("/") + 1]
        fixed = dict(zip(site.labels or (), site.fixed_sds, strict=False))
        logged = dict(zip(site.labels or (), site.logged, strict=True))
        for label, shrinkage in _shrinkage(site, draws, units[site.name]).items():
            name = scope + label
            sd = table["estimate"].get(f"{name}.sd", fixed.get(label))
            cv = (
                100 * np.sqrt(np.expm1(min(sd, 20) ** 2))
                if sd is not None and logged[label]
                else None
            )
            values = np.array([sd, cv, None if sd == 0 else shrinkage], float)
            table.loc[name, ["between_sd", "between_cv", "shrinkage"]] = values
    return table


class Identifiability(NamedTuple):
    """The estimates' `correlations`; the ratio of that matrix's extreme eigenvalues; and the
    parameters that the data leave `undetermined`, so that their priors decide them."""

    correlations: pd.DataFrame
    condition_number: float
    undetermined: tuple[str, ...]


def identifiability(fit: Fitted) -> Identifiability:
    """Correlations are of normal scores, and so the same on a log scale as on the plain one."""
    posterior, random = fit.posterior, Random(fit.seed, _TABLE_DRAWS[True] // 2)
    problem, draws = posterior.problem, pd.DataFrame(reported_draws(fit, random.count))
    draws = draws.loc[:, draws.nunique() > 1]
    scores = special.ndtri((draws.rank() - 0.5) / len(draws))
    # Correlations between effects may all come from one number, which would make it singular.
    scores = scores.loc[:, ~scores.head(64).T.duplicated()]
    correlations = scores.corr().rename_axis(index="parameter")
    kept: dict[str, NDArray] = {}
    for sites, drawn, prior in (
        (problem.program.layout.parameters, posterior.population(random)[1], problem.parameters),
        (problem.program.layout.hypers, posterior.hyper_draws(random), problem.hypers),
    ):
        shares = split(sites, drawn.std(0)[None] / prior.spread)
        kept |= {k: v for site in sites for k, v in _entries(site, shares[site.name]).items()}
    vague = (name for name in draws if name in kept and kept[name].item() > _UNDETERMINED)
    condition = np.linalg.cond(correlations) if len(correlations) else np.nan
    return Identifiability(correlations, float(condition), tuple(vague))
