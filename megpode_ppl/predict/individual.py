"""Each subject's parameters as its equations receive them, after all that the model did."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..infer.engine.chunks import Chunk, by_subject
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.runtime import each
from ..infer.nuts.posterior import SampledPosterior
from ..model.mapping import per_draw
from ..model.program import class_sites, class_table, split
from ..primitives.sites import ModelError
from .plans import last_occasions
from .projection import Who, unit_effects

_DRAWS = 512


_received = per_draw()(lambda _, run: run.received)


def _distinct(values: dict[tuple[str, str], NDArray]) -> dict[str, NDArray]:
    """A value that several parts of the model receive is listed once."""
    kept: dict[str, NDArray] = {}
    for (name, place), value in values.items():
        others = [other for key, other in kept.items() if key == name or not place]
        if not any(o.shape == value.shape and np.allclose(o, value, 1e-9, 0) for o in others):
            kept[f"{name} in the {place}" if name in kept else name] = value
    return kept


def received(
    posterior: Posterior, random: Random, who: Who, summarise: Callable[[NDArray, Any], Any]
) -> dict[str, NDArray]:
    """By name and subject, `summarise(subjects, draws)`. NaN in an occasion that it lacks."""
    problem, population = posterior.problem, posterior.population(random)
    program, count = problem.program, problem.data.num_subjects

    def one(chunk: Chunk) -> Any:
        units = unit_effects(posterior, chunk, random, who)
        return summarise(chunk.subjects, _received(program, chunk.study, population, units))

    parts, found = each(one, problem.chunks), {}
    joined = {key: by_subject(problem.chunks, [p[key] for p in parts], count) for key in parts[0]}
    periods, last = problem.study.description.periods, last_occasions(problem.data)
    for name, values in _distinct(joined).items():
        if values.ndim == 2:
            found[name] = values
            continue
        for index, own in enumerate(np.moveaxis(values, -1, 0)):
            label = f"{periods[0]} {periods[1][index]:g}" if periods else f"occasion {index + 1}"
            found[f"{name}[{label}]"] = own if periods else np.where(last >= index, own.T, np.nan).T
    return found


def subject_parameters(posterior: Posterior, seed: int) -> pd.DataFrame:
    def summarise(_: NDArray, drawn: Any) -> Any:
        band = partial(np.quantile, q=[0.5, 0.025, 0.975], axis=1)
        return jax.tree.map(lambda draws: band(draws).swapaxes(0, 1), drawn)

    values = received(posterior, Random(seed, _DRAWS), "fitted", summarise)
    labels = [posterior.problem.data.subjects, list(values)]
    rows = np.array(list(values.values())).reshape(len(values), len(labels[0]), 3).swapaxes(0, 1)
    index = pd.MultiIndex.from_product(labels, names=["subject", "parameter"])
    table = pd.DataFrame(rows.reshape(-1, 3), index, ["estimate", "lower", "upper"])
    return table.dropna().reset_index()


def classes(posterior: Posterior) -> pd.DataFrame:
    layout, subjects = posterior.problem.program.layout, posterior.problem.data.subjects
    if not layout.native.classes:
        raise ModelError(
            "This model is no mixture. For one, draw a Bernoulli or a Categorical in a plate over "
            "the subjects."
        )
    joint = posterior.gaussian.classes.probability  # type: ignore[attr-defined]
    tables = []
    for site, values in zip(class_sites(layout), class_table(layout).T, strict=True):
        levels = np.arange(site.shape[0])
        probability = joint @ (values[:, None] == levels)
        if isinstance(posterior, SampledPosterior):
            probability = (split(layout.local, posterior.draws.local)[site.name] > 0).mean(0)
        labels = [subjects, [site.name.removesuffix(".effect")], levels]
        index = pd.MultiIndex.from_product(labels, names=["subject", "site", "value"])
        tables.append(pd.Series(probability.ravel(), index, name="probability"))
    return pd.concat(tables).reset_index()
