"""Each subject's parameters as its equations receive them, after all that the model did."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

from ..design.study import Study
from ..infer.engine.chunks import Chunk, by_subject
from ..infer.engine.draws import in_blocks, over_draws
from ..infer.engine.posterior import Population, Posterior, Random
from ..infer.engine.program import Program, Run
from ..infer.engine.runtime import compiled, each
from ..primitives.functions import Bound, per_occasion
from .plans import last_occasions
from .projection import Who, unit_effects

_DRAWS = 512
_OF_ROUTES = ("bioavailability", "lag", "duration", "rate")


def _params(bound: Bound | None) -> dict[str, Array]:
    """A correction nests the values of what it corrects first among its own."""
    values = bound.values if bound else ()
    while values and not isinstance(values, dict):
        values = values[0]
    return values or {}


def _of_run(run: Run) -> OrderedDict:
    """By the name to show, and whether it was given in the `params` of the field or the output."""
    found: OrderedDict = OrderedDict()
    path = run.law.path
    for place, bound in (
        ("field", path.field.mean if path.field else None),
        ("output", path.output),
    ):
        found |= {(name, place): value[0] for name, value in _params(bound).items()}
    for route in path.routes:
        for key in _OF_ROUTES:
            if isinstance(value := getattr(route, key), jax.Array):
                found[f"{key} into {route.state}", ""] = per_occasion(key, value, path.study)[0]
    for state, value in zip(path.space.states, path.space.natural(path.start)[0], strict=True):
        if state.initial is None or isinstance(state.initial, jax.Array):
            found[f"{state.name} at the start", ""] = value
    return found


# Not `signed`: a signature does not see the names.
@compiled(work="little")
def _received(program: Program, study: Study, population: Population, local: Array) -> OrderedDict:
    return over_draws(program, _of_run, study, population, local)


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
        drawn = in_blocks(
            program, partial(_received, program, chunk.batch.study), population, units
        )
        return summarise(chunk.subjects, drawn)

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
