"""New subjects under a fitted population."""

from dataclasses import replace

import numpy as np

from ..data.formats.sources import Source
from ..data.population import DataError, PopulationData, take
from ..data.reader import read_data
from ..design.grid import common_start
from ..design.study import make_study
from ..infer.engine.problem import Problem, set_up
from ..infer.engine.runtime import working
from ..infer.fitted import SomeFit


def _positions(found: tuple[str, ...], expected: tuple[str, ...], what: str) -> np.ndarray:
    if set(found) - set(expected):
        raise DataError(
            f"The new table has the {what} {', '.join(found)}, but the fit has "
            f"{', '.join(expected) or 'none'}."
        )
    return np.array([expected.index(name) for name in found], dtype=np.int64)


def conform(data: PopulationData, fitted: PopulationData) -> PopulationData:
    """`data` with the fitted study's numbering of outputs, routes and inputs."""
    outputs = _positions(data.outputs, fitted.outputs, "outputs")
    only_one = len(fitted.routes) == 1 and data.routes == ("1",)
    routes = _positions(fitted.routes if only_one else data.routes, fitted.routes, "dose routes")
    inputs = data.inputs
    if not fitted.input_names:
        inputs = take(inputs, slice(0))._replace(value=np.zeros((0, 0)))
    elif set(fitted.input_names) <= set(data.input_names):
        columns = [data.input_names.index(name) for name in fitted.input_names]
        inputs = inputs._replace(value=inputs.value[:, columns])
    else:
        raise DataError(f"The fit needs the inputs {', '.join(fitted.input_names)}; use inputs=.")
    return replace(
        data,
        outputs=fitted.outputs,
        routes=fitted.routes,
        input_names=fitted.input_names,
        observations=data.observations._replace(output=outputs[data.observations.output]),
        doses=data.doses._replace(route=routes[data.doses.route]),
        inputs=inputs,
    )


def _doubts(data: PopulationData, fitted: Problem) -> list[str]:
    scaling, doubts = fitted.study.scaling, []
    start = common_start(scaling, fitted.program.layout.grid_options)
    if data.observations.time.min(initial=np.inf) < start - 0.05 * scaling.span * scaling.time_unit:
        doubts.append(
            f"New samples precede time {start:g}, where the fitted paths begin. Those subjects "
            "start earlier, under the same law of initial states: check that the clocks agree."
        )
    for column in fitted.study.description.columns:
        if column.used and column.levels is not None:
            values = {**data.attributes, **data.covariates}[column.name]
            if values.dtype.kind != "f" and (unseen := set(values) - set(column.levels)):
                doubts.append(
                    f"The fit never saw {column.name} = {min(unseen)}, so it has no effect."
                )
    return doubts


def adapt(fit: SomeFit, data: PopulationData | Source) -> SomeFit:
    fitted, basis = fit.posterior.problem, fit.basis or fit.data
    data = conform(data if isinstance(data, PopulationData) else read_data(data, like=basis), basis)
    study = make_study(data, basis, fitted.study.scaling).under(
        fitted.study.description.formulation
    )
    with working():
        posterior, converged = fit.posterior.adapt(set_up(fit.model, data, study, fitted=basis))
    warnings = [*data.warnings, *_doubts(data, fitted)]
    if not fit.converged:
        warnings.append("The population that these subjects were adapted to had not converged.")
    if not converged:
        warnings.append("A new subject's path did not settle. Check that it is like those fitted.")
    return replace(
        fit,
        posterior=posterior,
        converged=converged and fit.converged,
        warnings=tuple(warnings),
        basis=basis,
        log_marginal=np.nan,
        log_likelihood=np.nan,
        tested=None,
    )
