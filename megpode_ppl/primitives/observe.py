"""The measurement of a path: the one observed site of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array

from ..data.population import DataError, PopulationData
from ..design.grid import common_start
from ..design.node_table import doses_move
from ..design.padding import grid_study
from ..design.study import Data
from ..numerics.gp.orthogonal import orthogonal
from ..numerics.likelihood import Arguments, Noise, Tails
from ..numerics.schedule import Dosing
from ..numerics.system import Coefficients, Context, Outcome, System
from .distribution import KalmanMarginal
from .functions import Bound, Offered, Parameters, as_vector, bind
from .learned.corrections import corrected
from .likelihoods import Errors, Event, Likelihood, per_output
from .likelihoods.errors import Declared, Measuring, OutputScale
from .likelihoods.support import check_events, check_support
from .path import Path
from .routes import bind_routes
from .sites import ModelError, declaration

Output: TypeAlias = Callable[[Array, Parameters], Any] | ArrayLike | None
_INTEGRATIONS = ("auto", "laplace", "quadrature", "importance")


def _mismatch(found: tuple[str, ...], expected: Any) -> DataError:
    return DataError(
        f"The table has the outputs {', '.join(found)}, but the model gives {', '.join(expected)}. "
        "Choose columns with outputs=, or say how each is measured with observe(..., output=)."
    )


def _output(name: str, output: Output, params: Mapping | None, path: Path, unused: dict) -> Bound:
    """`unused` has a stand-in for each output whose likelihood needs none."""
    found, states = path.study.outputs, path.space.names
    if output is None and unused:
        output = lambda x, p: dict(zip(states, x, strict=True))  # noqa: E731
    if output is None:
        if set(found) - set(states):
            raise _mismatch(found, states)
        index = np.array([states.index(each) for each in found])
        return Bound(lambda x, own, context: x if found == states else x[index], ())

    def measure(x: Array, p: Parameters) -> Array:
        if not callable(output):
            matrix = jnp.atleast_2d(jnp.asarray(output, dtype=float))
            if matrix.shape != (len(found), len(states)):
                raise ModelError(
                    f"The matrix of {name!r} has shape {matrix.shape}, but needs a row for each of "
                    f"{', '.join(found)} and a column for each of {', '.join(states)}."
                )
            return matrix @ x
        result = output(x, p)
        result = unused | dict(result) if isinstance(result, Mapping) else result
        if isinstance(result, Mapping) and set(found) - set(result):
            raise _mismatch(found, result)
        if not isinstance(result, Mapping) and (count := jnp.asarray(result).size) < len(found):
            raise _mismatch(found, [f"only {count}"])
        return as_vector(result, found, f"The output of {name!r}")

    return bind(measure, params, path.study, states)


def assemble(
    path: Path, output: Bound, declared: Sequence[Declared]
) -> tuple[System, Coefficients]:
    """Join the declared parts into functions of one flat vector of params per subject."""
    space, study, field = path.space, path.study, path.field
    mean, relaxation = (None, None) if field is None else (field.mean, field.relaxation)
    doses, described = bind_routes(path.routes, space, study), study.description
    parts: tuple = (path.start, () if mean is None else mean.values, doses.values, output.values)
    parts += ([each.values for each in declared],)
    unpack = ravel_pytree(jax.tree.map(lambda column: column[0], parts))[1]
    columns = [column.reshape(study.num_subjects, -1) for column in jax.tree.leaves(parts)]

    def standard_mean(apply: Callable | None, x: Array, params: Array, context: Context) -> Array:
        back = jnp.zeros_like(x)
        if relaxation is not None:
            back = relaxation.rate * (relaxation.memory * params[: len(x)] - x)
        if apply is None:
            return back
        natural = space.natural(x)
        rate = apply(natural, unpack(params)[1], context)
        return back + rate * study.scaling.time_unit / space.stretch(natural)

    def dosing(route: Array, params: Array, context: Context) -> Dosing:
        return doses.apply(route, unpack(params)[2], context)

    def noise(index: int) -> Noise | Outcome:
        if isinstance(own := declared[index].noise, Noise):
            return own

        def arguments(m: Any, params: Array, at: Context) -> Arguments:
            m = (m[0], space.natural(m[1])) if own.of_states else m
            return own.arguments(m, unpack(params)[4][index], at)

        return own._replace(arguments=arguments)

    bounded = np.array([state.positive and not state.warped for state in space.states])
    terms, plain = () if field is None else field.terms, ~(space.logged | space.kneed)
    linear = plain & (mean is not None and not terms and mean.linear())
    mechanistic = field is not None and mean is not None and (field.corrective or not terms)
    moving = doses_move(path.grid_options, described)
    system = System(
        mean=partial(standard_mean, None if mean is None else mean.apply),
        terms=terms,
        start=lambda params: params[: len(space.names)],
        dosing=dosing if path.routes else None,
        output=lambda x, params, at: output.apply(space.natural(x), unpack(params)[3], at),
        noises=tuple(map(noise, range(len(declared)))),
        restart_sd=path.start_sd,
        diffusion=path.diffusion,
        slack=path.slack,
        prior=path.prior,
        positive_floor=jnp.where(bounded, -space.offset / space.unit, -jnp.inf),
        mechanistic=mechanistic and path.slack is None,
        linear=bool(linear.all()),
        regrows=plain & ~linear & (space.offset == 0),
        relaxing=relaxation.rate if relaxation and described.formulation.stationary else None,
        delayed=moving,
        steady=described.steady,
        wraps=moving and described.steady,
        superposed=described.superposed,
        continued=path.grid_options.continued and described.steady,
        censored=study.description.censored,
        declared=partial(standard_mean, field.declared) if field and field.declared else None,
    )
    if terms and study.directions is not None:
        system = orthogonal(system, study.directions, sum(part.shape[1] for part in columns))
    weights = jnp.zeros((study.num_subjects, 0)) if field is None else field.weights
    return system, Coefficients(jnp.concatenate(columns, -1), weights)


def _declare(name: str, errors: Sequence[Likelihood], path: Path, params: Any) -> list[Declared]:
    declared, study, scaling = [], path.study, path.study.scaling
    for index, (error, label) in enumerate(zip(errors, study.outputs, strict=True)):
        first = study.description.formulation.noise
        scale = OutputScale(scaling.outputs.sd[index], 1e-2 * scaling.least[index], first)
        stem = name if len(errors) == 1 else f"{name}.{label}"
        noise, values = error.declare(Measuring(stem, study, scale, params, path.space.names))
        if isinstance(noise, Noise) and study.tails is not None:
            given = Tails(*(part[index] for part in study.tails))  # type: ignore[index]
            noise = noise._replace(df=np.nan, given=given)
        declared.append(Declared(noise, values))
    return declared


@declaration
def observe(
    name: str,
    path: Path,
    data: Data,
    *,
    output: Output = None,
    params: Mapping[str, ArrayLike] | None = None,
    error: Errors = "additive",
    marginalize: bool = True,
    integration: str = "auto",
) -> Array:
    """Condition on the measurements, at one site whose distribution is `KalmanMarginal`.

    Its value lists the measurements in the order of `data.observations`. To draw new ones, wrap
    the model in `numpyro.handlers.uncondition`.

    Args:
        output: by default each output is the state of its name. Otherwise a matrix H, or a function
            of the state and `params` that gives the outputs, in order or by name.
        params: what that function finds in its second argument; by default, the path's.
        error: a `Likelihood` or its name, for all outputs or by output.
        marginalize: if false, NumPyro's samplers draw the path too, through the site `name.shocks`.
        integration: how a fit integrates a subject's effects out: by "laplace", which is FOCE with
            interaction for normal errors; by "quadrature"; or by "importance" sampling. With
            "auto", Laplace's method is left only where it would move the estimates.
    """
    if integration not in _INTEGRATIONS:
        raise ModelError(f"integration is one of {', '.join(_INTEGRATIONS)}, not {integration!r}.")
    if path.field is None:
        raise ModelError(f"{name!r} observes a path that obeys no field. Call collocation first.")
    study, errors = path.study, per_output(error, path.study.outputs)
    params = Offered(path.field.params or {}) if params is None else params
    declared = _declare(name, errors, path, params)
    events = [each for each in errors if isinstance(each, Event)]
    if events and study.description.formulation.continued:
        path = replace(path, grid_options=path.grid_options._replace(continued=True))
    if path.slack is not None and any(e.entry == "first_row" or e.interval for e in events):
        raise ModelError('entry="first_row" and interval=True need normalize to be left unset.')
    unused = {k: 0.0 for k, error in zip(study.outputs, errors, strict=True) if error.states}
    path, measure = corrected(path, _output(name, output, params, path, unused))
    path = replace(path, output=measure, integration=integration)
    system, coefficients = assemble(path, measure, declared)
    gridded = study.gridded
    if isinstance(data, PopulationData):
        laws = [each.law for each in system.noises]
        check_support(laws, [each.needs_positive for each in errors], data)
        check_events(laws, data, common_start(study.scaling, path.grid_options))
        gridded = grid_study(data, study.scaling, path.grid_options)
    shocks = None
    if gridded is not None and not marginalize:
        shape = (*gridded.guess.shape[:2], system.size * (1 if system.slack is None else 2))
        if system.noisy:
            shocks = numpyro.sample(f"{name}.shocks", dist.Normal().expand(shape).to_event())
    law = KalmanMarginal(system, coefficients, path, errors, gridded, shocks=shocks)
    return numpyro.sample(name, law, obs=law.observed)
