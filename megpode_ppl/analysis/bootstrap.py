"""The nonparametric bootstrap: the same model, fitted to subjects drawn with replacement."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from tqdm import tqdm

from ..data.population import DataError, copies
from ..data.request import Names, as_names
from ..infer.ascent import AscentState, ascend
from ..infer.engine.method import FitError, Method
from ..infer.engine.posterior import Population, Random
from ..infer.engine.problem import Problem, bound
from ..infer.engine.runtime import side_by_side
from ..infer.engine.start import values_of
from ..infer.engine.values import Noiseless
from ..infer.fitted import Fitted
from ..infer.joint.method import Joint
from ..infer.mean_field.method import method_of
from ..infer.mean_field.posterior import MeanFieldPosterior
from ..model.staging import models_unchanged
from ..predict.estimates import reported_at
from ..predict.stand_ins import crossed_groups


def _resampled(problem: Problem, rows: NDArray) -> Problem:
    """The scales and the covariates' centres stay, so each parameter keeps its meaning."""
    data = copies(problem.data, rows, [problem.data.subjects[row] for row in rows])
    priors = problem.hypers, problem.parameters
    return bound(problem.program, data, problem.study.take(rows), None, priors, problem.reference)


def _method(fit: Fitted) -> Method:
    if isinstance(fit.posterior, MeanFieldPosterior):
        return method_of(fit.posterior)
    start, effects = values_of(fit.posterior)
    return Joint(start, effects=effects, integration=fit.posterior.problem.integration)


@models_unchanged()
def bootstrap(fit: Fitted, count: int, by: Names, seed: int, progress_bar: bool) -> pd.DataFrame:
    if not (isinstance(count, int | np.integer) and count > 0):
        raise DataError(f"The number of replicates must be a whole number above 0, not {count!r}.")
    if fit.basis is not None:
        raise DataError("These subjects were adapted, not fitted. Bootstrap the population's fit.")
    problem, method = replace(fit.posterior.problem, interaction=True), _method(fit)
    strata = [group.rows for group in crossed_groups(problem, as_names(by))]

    def replicate(number: int) -> tuple[Population | None, bool]:
        rng = Random(seed, 1).stream("bootstrap", str(number))
        own = _resampled(problem, np.sort(np.hstack([rng.choice(s, len(s)) for s in strata])))
        with suppress(FitError):
            result = ascend(AscentState(method.init(own), seed, own), method)
            return result.posterior.at_best.population(Noiseless()), result.converged
        return None, False

    done = side_by_side(replicate, range(count))
    found, converged = zip(
        *tqdm(done, "bootstrap", count, False, disable=not progress_bar), strict=True
    )
    best = fit.posterior.at_best.population(Noiseless())
    values = Population(*map(np.vstack, zip(*(each or best for each in found), strict=True)))
    table = pd.DataFrame(reported_at(fit.posterior, values)).rename_axis("replicate")
    table[np.array([each is None for each in found])] = np.nan
    return table.assign(converged=converged)
