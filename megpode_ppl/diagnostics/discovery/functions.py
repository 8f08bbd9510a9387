"""A learned function: where the data took it, and its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

from ...data.population import DataError
from ...design.study import Study
from ...infer.engine.posterior import Posterior, Random
from ...infer.engine.problem import AT, Linearisation
from ...infer.fitted import Fitted
from ...model.mapping import per_draw, per_subject
from ...model.program import Program, Run
from ...numerics.system import Context, context_of
from ...predict.fields import Label, one_subject
from ...predict.stand_ins import typical_subject
from ...primitives.sites import ModelError
from ..noises import KnownPopulation
from ..subsets import gaussian, thinned
from .laws import Law, Match, best_law

POINTS, DRAWS = 48, 512
_MOST_SUBJECTS = 128


@per_subject(AT, "sn")
def _arguments(
    named: tuple[Program, str], study: Study, at: Linearisation, context: Context
) -> Array:
    run = named[0].at(study, at.point, at.local)
    states = run.space.natural(at.path)
    return jax.vmap(run.functions[named[1]].arguments)(states, context)


def labels_of(fit: Fitted, name: str | None) -> tuple[str, tuple[str, ...]]:
    """The function of this name, or else the model's first, and its arguments."""
    known = dict(fit.posterior.problem.program.layout.functions)
    if not known:
        raise ModelError("This model has no learned function: declare one with learned_function.")
    if name is not None and name not in known:
        raise ModelError(f"No learned function is called {name!r}; there are {', '.join(known)}.")
    return (name := name or next(iter(known))), known[name]


def visited_arguments(fit: Fitted, name: str) -> Float[NDArray, "call argument"]:
    """What the function is called with at the measurements, on the subjects' best paths."""
    posterior = thinned(gaussian(fit), _MOST_SUBJECTS).posterior
    problem, parts = posterior.problem, []
    for chunk in problem.chunks:
        where = (posterior.linearisation.of(chunk), context_of(chunk.record.schedule))
        values = _arguments((problem.program, name), chunk.study, *where, lengths=chunk.lengths)
        measured = np.asarray(chunk.record.measured.present).any(-1)
        parts.append(np.asarray(values)[measured].reshape(-1, values.shape[-1]))
    if not len(visited := np.concatenate(parts)):
        raise ModelError(f"The model never calls {name!r} where there is a measurement.")
    return visited


@per_draw("n")
def _values(_: Program, run: Run, points: Array, *, name: str) -> Array:
    return jax.vmap(run.functions[name].at)(points)


def _at(
    posterior: Posterior, name: str, points: NDArray, random: Random, study: Study, local: NDArray
) -> Float[NDArray, "draw point"]:
    drawn = (posterior.population(random), local)
    return _values(posterior.problem.program, study, *drawn, points, name=name)[0]


def function_draws(
    posterior: Posterior, name: str, points: NDArray, random: Random, subject: Label | None = None
) -> Float[NDArray, "draw point"]:
    """Of the shared function, or of a subject's."""
    return _at(posterior, name, points, random, *one_subject(posterior, subject, random))


def match_of(fit: Fitted, name: str, laws: Sequence[Law]) -> tuple[Match, float] | None:
    """The best of these laws and its probability, for a function of one positive argument."""
    visited = visited_arguments(fit, name)
    if visited.shape[1] > 1 or np.quantile(visited, 0.1) < 0 or not np.ptp(visited) > 0:
        return None
    points = np.quantile(visited[visited > 1e-6 * visited.max()], np.linspace(0.02, 0.99, POINTS))
    random = Random(fit.seed, DRAWS // 2)
    return best_law(points, function_draws(fit.posterior, name, points[:, None], random), laws)


def new_subjects(posterior: Posterior, random: Random) -> tuple[Study, NDArray]:
    """The typical subject's study, and a new subject's unit effects for each draw."""
    study = replace(posterior.problem.study, subjects=typical_subject(posterior.problem)[1])
    return study, (posterior.local_sd * random.normal("new", posterior.local_sd.shape))[None]


def along(visited: NDArray, axis: int) -> Float[NDArray, "point argument"]:
    """Evenly across one argument's visited range, with the others at their medians."""
    points = np.tile(np.median(visited, 0), (POINTS, 1))
    points[:, axis] = np.linspace(visited[:, axis].min(), visited[:, axis].max(), POINTS)
    return points


def _as_points(at: Any, labels: tuple[str, ...]) -> NDArray:
    if isinstance(at, Mapping) or hasattr(at, "columns"):
        if set(at) != set(labels):
            raise DataError(f"Give a column for each of {', '.join(labels)}, and no other.")
        at = np.stack(np.broadcast_arrays(*(np.atleast_1d(at[label]) for label in labels)), -1)
    points = np.asarray(at, float)
    points = points.reshape(-1, 1) if len(labels) == 1 else np.atleast_2d(points)
    if points.shape[1:] != (len(labels),) or not np.isfinite(points).all():
        raise DataError(f"Each point needs a finite value of {', '.join(labels)}.")
    return points


def learned_function(
    fit: Fitted,
    name: str | None = None,
    at: ArrayLike | Mapping[str, ArrayLike] | None = None,
    subject: Label | None = None,
) -> xr.Dataset:
    """A learned function by point: the shared one, or a subject's. By default, the model's first.

    `lower` and `upper` bound 95% about the `mean`. Its variance is `population_variance`, from not
    knowing what subjects share, plus `local_variance`, which would be left if that were known.
    `between_sd` is how much subjects really differ. `visited` says whether a point is within the
    range that the data reached, from `visited_low` to `visited_high`.

    Args:
        at: points, as rows or as columns by name. By default they cross the visited range of the
            first argument, with any others at their medians.
    """
    name, labels = labels_of(fit, name)
    visited, best = visited_arguments(fit, name), fit.posterior.at_best
    points = along(visited, 0) if at is None else _as_points(at, labels)
    drawn = function_draws(fit.posterior, name, points, Random(fit.seed, DRAWS), subject)
    known, (low, high) = KnownPopulation(fit.seed, DRAWS), (visited.min(0), visited.max(0))
    local = np.minimum(function_draws(best, name, points, known, subject).var(0), drawn.var(0))
    by_point = {
        "mean": drawn.mean(0),
        "lower": np.quantile(drawn, 0.025, axis=0),
        "upper": np.quantile(drawn, 0.975, axis=0),
        "population_variance": drawn.var(0) - local,
        "local_variance": local,
        "between_sd": _at(best, name, points, known, *new_subjects(best, known)).std(0),
        "visited": ((low <= points) & (points <= high)).all(1),
    }
    values: dict[str, tuple] = {key: ("point", value) for key, value in by_point.items()}
    values |= {"visited_low": ("argument", low), "visited_high": ("argument", high)}
    values["at"] = (("point", "argument"), points)
    return xr.Dataset(values, {"argument": list(labels)}, {"name": name})
