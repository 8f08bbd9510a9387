"""The learned vector field, in the data's own units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, NDArray

from ..data.cohort import Covariates
from ..data.population import DataError
from ..design.grid import standardise
from ..design.study import Study
from ..infer.engine.posterior import Population, Posterior, Random
from ..infer.engine.problem import Problem
from ..model.mapping import per_draw
from ..model.program import Program, Run
from ..numerics.system import Context
from .covariates import Values, extrapolations
from .prediction import doubted
from .stand_ins import one_set, typical_local, typical_subject, with_values

Label = str | int
Points: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | pd.DataFrame


@per_draw("sn", "sn")
def _rates(_: Program, run: Run, states: Array, context: Context) -> Array:
    space, system, own = run.space, run.system, run.coefficients

    def at(x: Array, context: Context) -> Array:
        declared = (system.declared or system.mean)(x, own.params, context)
        return jnp.stack([system.drift(x, own, context), declared])

    standard = jax.vmap(at)(space.standard(states), context)
    return standard * space.stretch(states)[..., None, :] / run.study.scaling.time_unit


def rates(
    program: Program, study: Study, population: Population, local: NDArray, *where: Any
) -> Float[NDArray, "subject draw 2 point state"]:
    """The whole field, and its mechanistic mean alone, at states and contexts, without doses."""
    return _rates(program, study, population, local, *where).swapaxes(2, 3)


def as_points(problem: Problem, states: Points, time: ArrayLike | None) -> tuple[NDArray, Context]:
    """States as rows, or by name. Time-varying inputs not named are at their means, and a
    pool that a correction added is empty unless it is given."""
    names, inputs, scaling = (
        problem.program.layout.states,
        problem.data.input_names,
        problem.study.scaling,
    )
    given = dict(zip(inputs, scaling.inputs.mean, strict=True))
    declared = len(names) - problem.program.layout.added
    given |= dict.fromkeys(names[declared:], 0.0)
    if isinstance(states, Mapping) or hasattr(states, "columns"):
        given |= dict(states.items())  # type: ignore[union-attr]
        if unseen := [name for name in given if name not in (*names, *inputs)]:
            raise DataError(
                f"The field does not see the column {unseen[0]!r}; it takes "
                f"{', '.join((*names, *inputs))}. Give a time with time=, and covariates with "
                "covariates=."
            )
        if absent := [name for name in names if name not in given]:
            raise DataError(f"The state {absent[0]!r} is missing; give all of {', '.join(names)}.")
    else:
        rows = np.asarray(states, dtype=float)
        rows = rows.reshape(-1, 1) if declared == 1 and rows.ndim < 2 else np.atleast_2d(rows)
        if rows.ndim != 2 or rows.shape[1] not in (declared, len(names)):
            raise DataError(f"Each point needs {', '.join(names)}, but the shape is {rows.shape}.")
        given |= dict(zip(names, rows.T, strict=False))
    columns = [
        *(given[name] for name in (*names, *inputs)),
        scaling.origin if time is None else time,
    ]
    table = np.stack(
        [c.ravel() for c in np.broadcast_arrays(*(np.asarray(c, float) for c in columns))], -1
    )
    if not np.isfinite(table).all():
        raise DataError("The field can be evaluated only at finite states and times.")
    return table[:, : len(names)], Context(
        standardise(table[:, -1], scaling), table[:, len(names) : -1]
    )


def subject_index(problem: Problem, subject: Label) -> int:
    if str(subject) not in problem.data.subjects:
        shown = ", ".join(map(repr, problem.data.subjects[:5]))
        raise DataError(f"No subject is labelled {str(subject)!r}; the labels begin {shown}.")
    return problem.data.subjects.index(str(subject))


def one_subject(
    posterior: Posterior, subject: Label | None, random: Random
) -> tuple[Study, Float[NDArray, "1 draw local"]]:
    """The study of a subject, or of the typical one, and draws of its unit effects."""
    problem = posterior.problem
    if subject is None:
        study = replace(problem.study, subjects=typical_subject(problem)[1])
        centre = typical_local(posterior)
        local = np.zeros((1, random.count, len(posterior.local_sd)))
        return study, local if centre is None else local + centre
    row = subject_index(problem, subject)
    chunk = next(chunk for chunk in problem.chunks if row in chunk.subjects)
    local = posterior.effects(chunk, random)
    return problem.study.take(np.array([row])), local[chunk.subjects == row]


def field_draws(
    posterior: Posterior,
    states: Points,
    subject: Label | None,
    time: ArrayLike | None,
    random: Random,
    values: Values | None = None,
) -> tuple[NDArray, Float[NDArray, "draw 2 point state"]]:
    """The points as rows, and draws of the whole field and of its mean at them."""
    problem, (study, local) = posterior.problem, one_subject(posterior, subject, random)
    points, context = as_points(problem, states, time)
    if values:
        study = replace(study, subjects=with_values(problem, study.subjects, values))
        for index, name in enumerate(problem.data.input_names):
            context.inputs[:, index] = values.get(name, context.inputs[:, index])
    where = jax.tree.map(lambda part: part[None], (points, context))
    draws = rates(problem.program, study, posterior.population(random), local, *where)
    return points, draws[0]


def field(
    posterior: Posterior,
    states: Points,
    subject: Label | None,
    time: ArrayLike | None,
    random: Random,
    covariates: Covariates | None = None,
) -> xr.Dataset:
    layout, given = posterior.problem.program.layout, one_set(posterior.problem, covariates, None)
    points, draws = field_draws(posterior, states, subject, time, random, given)
    whole, added = draws[:, 0], draws[:, 0] - draws[:, 1]
    values = {"at": points, "mean": whole.mean(0), "sd": whole.std(0)}
    if layout.mechanistic:
        values |= {"gp_mean": added.mean(0), "gp_sd": added.std(0)}
    fields = {name: (("point", "state"), value) for name, value in values.items()}
    result = xr.Dataset(fields, {"state": list(layout.states)})
    return doubted(result, extrapolations(posterior.problem, given))
