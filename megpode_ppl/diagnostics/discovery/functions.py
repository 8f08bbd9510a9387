"""A learned function: where the data took it, and its draws."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

from ...data.population import DataError
from ...design.study import Study
from ...infer.engine.chunks import Batch
from ...infer.engine.draws import in_blocks, over_draws
from ...infer.engine.posterior import Population, Posterior, Random
from ...infer.engine.problem import Linearisation, over_subjects
from ...infer.engine.program import Program, Run
from ...infer.engine.runtime import compiled
from ...infer.fitted import Fitted
from ...numerics.system import Context, Record, context_of
from ...predict.fields import Label, one_subject
from ...predict.stand_ins import typical_subject
from ...primitives.sites import NOTE, Effect, ModelError
from ..noises import KnownPopulation
from ..subsets import gaussian, thinned

POINTS, DRAWS = 48, 512
_MOST_SUBJECTS = 128


def _function(run: Run, name: str) -> Any:
    notes = (site.get("infer", {}).get(NOTE) for site in run.trace.values())
    functions = (note.function for note in notes if isinstance(note, Effect) and note.function)
    return next(function for function in functions if function.name == name)


def arguments_at(run: Run, name: str, x: Array, context: Context) -> Float[Array, "call argument"]:
    """Of every call that the first subject makes in this state."""
    path, function = run.law.path, _function(run, name)
    calls = [jnp.zeros((0, len(function.labels))), *(each[:1] for each in function.outside)]
    for bound in (path.field.mean if path.field else None, path.output):
        if bound is not None:
            own = jax.tree.map(lambda column: column[0], bound.values)
            calls.append(bound.arguments(x, own, context).get(name, calls[0]))
    return jnp.concatenate(calls)


@compiled(2, work="little")
def _arguments(program: Program, name: str, batch: Batch, at: Linearisation) -> Array:
    def one(study: Study, record: Record, local: Array, path: Array) -> Array:
        run, context = (
            program.at(study, at.point, local),
            context_of(record.schedule),
        )
        return jax.vmap(partial(arguments_at, run, name))(run.law.path.space.natural(path), context)

    return over_subjects(one, batch, at.local, at.path)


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
        values = _arguments(problem.program, name, chunk.batch, posterior.linearisation.of(chunk))
        measured = np.asarray(chunk.batch.record.measured.present)[: chunk.count].any(-1)
        parts.append(np.asarray(values)[: chunk.count][measured].reshape(-1, values.shape[-1]))
    if not len(visited := np.concatenate(parts)):
        raise ModelError(f"The model never calls {name!r} where there is a measurement.")
    return visited


@compiled(2, work="little")
def _values(
    program: Program, name: str, study: Study, population: Population, local: Array, points: Array
) -> Array:
    def one(run: Run) -> Array:
        function = _function(run, name)
        return jax.vmap(function.at, (0, None))(points, function.weights[0])

    return over_draws(program, one, study, population, local)


def _at(
    posterior: Posterior, name: str, points: NDArray, random: Random, study: Study, local: NDArray
) -> Float[NDArray, "draw point"]:
    program = posterior.problem.program
    block = partial(_values, program, name, study)
    return in_blocks(
        program, lambda *own: block(*own, points), posterior.population(random), local
    )[0]


def function_draws(
    posterior: Posterior, name: str, points: NDArray, random: Random, subject: Label | None = None
) -> Float[NDArray, "draw point"]:
    """Of the shared function, or of a subject's."""
    return _at(posterior, name, points, random, *one_subject(posterior, subject, random))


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
