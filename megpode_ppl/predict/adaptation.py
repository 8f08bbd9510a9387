"""New subjects under a fitted population."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..data.conform import conform, dose_column
from ..data.formats.sources import Source
from ..data.population import DataError, PopulationData
from ..data.reader import read_data
from ..design.covariates import labels_of
from ..design.grid import common_start
from ..design.reference import Reference
from ..design.study import make_study, own_name, with_groups
from ..infer.engine.posterior import Posterior
from ..infer.engine.problem import Problem, bound, set_up
from ..infer.engine.runtime import working
from ..infer.fitted import SomeFit
from ..infer.intake import check_records
from ..infer.joint.posterior import JointPosterior
from ..infer.new_groups import adapt_with_groups
from ..model.staging import models_unchanged
from ..primitives.sites import ModelError
from ..status import STATUS
from .covariates import check_outputs, check_values


def _problem(fitted: Problem, data: PopulationData, reference: Reference) -> Problem:
    """The model is set up anew only for subjects who have other kinds of record."""
    study = make_study(data, reference, fitted.study.scaling)
    study = replace(study, directions=fitted.study.directions)
    plain = study = study.under((known := fitted.study.description).formulation)
    for column in known.groups:
        study = with_groups(study, column.name, data, reference)
    if study.description._replace(faults=known.faults) != known:
        return set_up(fitted.program.unchanged(), data, plain, reference=reference)
    study = replace(study, tails=fitted.study.tails)
    return bound(fitted.program, data, study, None, (fitted.hypers, fitted.parameters), reference)


@models_unchanged()
def under_population(posterior: Posterior, data: PopulationData) -> tuple[Posterior, bool]:
    """Subjects who are already in the fitted study's terms, and whether they settled."""
    with working():
        return posterior.adapt(_problem(posterior.problem, data, posterior.problem.reference))


def _check_doses(data: PopulationData, fitted: Problem) -> None:
    """A level that was measured with no dose on record is far likelier a slip than a placebo."""
    has_column = dose_column(data) is not None
    if not fitted.data.routes or (has_column and not fitted.reference.all_dosed):
        return
    for row in np.setdiff1d(data.observations.subject, data.doses.subject):
        if data.origin is None or data.subjects[row] not in data.origin.placebo:
            raise DataError(
                f"Subject {data.subjects[row]!r} has samples but no dose, unlike the fitted "
                "subjects. Add its doses, or if it had none, a row with an amount of 0."
            )


def _with_new_groups(fitted: Problem, data: PopulationData) -> Reference:
    """A new group with one subject needs no entry: that subject has an effect of its own."""
    reference, given = fitted.reference, {**data.attributes, **data.covariates}
    groups = dict(reference.groups)
    for column in fitted.study.description.groups:
        if (name := own_name(column.name, groups)) in given:
            sizes = Counter(labels_of(given[name]))
            groups[name] += tuple(k for k, n in sizes.items() if n > 1 and k not in groups[name])
    return reference._replace(groups=groups)


@STATUS.waiting("adapting")
def _adapted(posterior: Posterior, data: PopulationData) -> tuple[Posterior, bool]:
    fitted = posterior.problem
    _check_doses(data, fitted)
    check_values(fitted, {**data.attributes, **data.covariates})
    check_outputs(fitted, data)
    problem = _problem(fitted, data, _with_new_groups(fitted, data))
    check_records(problem)
    if problem.reference.groups == fitted.reference.groups:
        return posterior.adapt(problem)
    if not isinstance(posterior.gaussian, JointPosterior):
        raise ModelError('Subjects can share the effect of a new group only under method="joint".')
    return adapt_with_groups(posterior.gaussian, problem)


def _doubts(data: PopulationData, fitted: Problem) -> list[str]:
    scaling = fitted.study.scaling
    start = common_start(scaling, fitted.program.layout.grid_options)
    early = start - 0.05 * scaling.span * scaling.time_unit
    text = (
        f"New samples precede time {start:g}, where the fitted paths begin. Those subjects "
        "start earlier, under the same law of initial states: check that the clocks agree."
    )
    return [text] * bool(data.observations.time.min(initial=np.inf) < early)


@models_unchanged()
def adapt(fit: SomeFit, data: PopulationData | Source) -> SomeFit:
    basis = fit.basis or fit.data
    given = data if isinstance(data, PopulationData) else read_data(data, like=basis)
    data = conform(given, basis)
    with working():
        posterior, converged = _adapted(fit.posterior, data)
    warnings = [*data.warnings, *_doubts(data, fit.posterior.problem)]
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
        stored=(),
        alternatives=tuple(
            (share, adapt(alternative, given)) for share, alternative in fit.alternatives
        ),
    )
