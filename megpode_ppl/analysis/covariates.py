"""The space of covariate models, searched by likelihood ratio tests.

Every trial is a fit of one model that has all the effects, with switches, so it is traced once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..auto.candidates import Candidate
from ..auto.search import Fitter, Move, Space, search
from ..data.population import DataError, PopulationData
from ..infer.ascent import MOST_UPDATES, AscentResult, AscentState, ascend, begin
from ..infer.engine.problem import Problem, set_up
from ..infer.engine.start import values_of
from ..infer.fitted import Fitted
from ..infer.joint.method import Joint
from ..model.covariates import Switched, Terms, with_covariates
from ..primitives.covariates import Power, Slope
from ..primitives.sites import ModelError

_COLUMNS = ["step", "action", "parameter", "covariate", "ofv_change", "df", "p", "taken"]


class CovariateSearch(NamedTuple):
    """`steps` has a row for each test: the change in the objective function value from adding or
    dropping a pair, its degrees of freedom and p-value, and whether that move was `taken`."""

    fit: Any
    steps: pd.DataFrame
    selected: list[tuple[str, str]]


def _terms(problem: Problem, asked: Mapping[str, Sequence[str | Power]]) -> Terms:
    layout, study, terms = problem.program.layout, problem.study, {}
    effects = (site for site in layout.local if site.kind == "parameter")
    logged = {k: v for s in effects for k, v in zip(s.labels or (), s.logged, strict=True)}
    logged = {name: each for name, each in logged.items() if not name.endswith("]")}
    for name, columns in asked.items():
        if name not in logged:
            known = ", ".join(logged) or "none"
            raise ModelError(
                f"{name!r} has no random effect. The parameters with one are: {known}."
            )
        for given in [columns] if isinstance(columns, str | Power) else columns:
            column = study.column(given if isinstance(given, str) else given.column).name
            site = f"{name}.{column}"
            if any(f"{each.name}.".startswith(f"{site}.") for each in layout.parameters):
                raise ModelError(f"The model has {column} on {name} already.")
            if not problem.reference.summary(column).varies:
                raise DataError(
                    f"{column} is the same for every subject, so it can explain nothing."
                )
            if isinstance(given, Power) and not logged[name]:
                raise ModelError(f"{name!r} is not log-normal, which a Power needs.")
            usual = Power if logged[name] and column in study.description.positive else Slope
            terms[name, column] = (
                usual(column) if isinstance(given, str) else replace(given, column=column)
            )
    if not terms:
        raise ModelError('Give the columns to try, by parameter, as in {"CL": ["WT", "AGE"]}.')
    return tuple((name, terms[name, column]) for name, column in sorted(terms))


@dataclass
class _Steps:
    """`models` holds each candidate's terms by number, `leaders` those at which the search stood,
    and `values` their log likelihoods."""

    fit: Fitted
    terms: Terms
    level: float
    models: dict[Callable, frozenset[int]] = field(default_factory=dict)
    leaders: list[frozenset[int]] = field(default_factory=list)
    values: dict[frozenset[int], float] = field(default_factory=dict)

    def _with(self, terms: Any) -> Callable:
        program = self.fit.posterior.problem.program
        return with_covariates(program.model, tuple(terms), program.layout.native.effects)

    def model(self, chosen: frozenset[int]) -> Callable:
        self.models[model := self._with(self.terms[k] for k in sorted(chosen))] = chosen
        return model

    def switched(self) -> Problem:
        problem = self.fit.posterior.problem
        model = self._with((name, Switched(each, k)) for k, (name, each) in enumerate(self.terms))
        return set_up(
            model, problem.data, replace(problem.study, switches=np.ones(len(self.terms)))
        )

    def freedom(self, number: int) -> int:
        """A power with a fixed exponent is held to the same test as one that is estimated."""
        levels = self.fit.posterior.problem.study.column(self.terms[number][1].column).levels
        return len(levels) - 1 if levels else 1

    def _bartlett(self, number: int) -> float:
        """With few subjects, a likelihood ratio must be shrunk by this to be chi-squared."""
        subjects = self.fit.posterior.problem.measured_subjects
        return max(subjects - 2 - self.freedom(number) / 2, 0.5) / subjects

    def cost(self, model: Callable) -> float:
        chosen = self.models[model]
        return (
            sum(special.chdtri(self.freedom(k), self.level) / self._bartlett(k) for k in chosen) / 2
        )

    def merit(self, candidate: Candidate) -> float:
        value = float(np.nan_to_num(candidate.result.progress.log_likelihood, nan=-np.inf))
        return self.values.setdefault(self.models[candidate.model], value)

    def _toggled(self, number: int, model: Callable) -> Callable:
        return self.model(self.models[model] ^ {number})

    def moves(self, best: Candidate) -> Iterator[list[Move]]:
        if (chosen := self.models[best.model]) not in self.leaders[-1:]:
            self.leaders.append(chosen)
        yield [partial(self._toggled, k) for k in range(len(self.terms))]

    def table(self) -> pd.DataFrame:
        rows = []
        for step, (here, there) in enumerate(
            zip(self.leaders, [*self.leaders[1:], None], strict=True)
        ):
            for k, (name, covariate) in enumerate(self.terms):
                change = 2 * (self.values[here] - self.values.get(here ^ {k}, np.nan))
                ratio = np.maximum(change if k in here else -change, 0)
                p = special.chdtrc(self.freedom(k), ratio * self._bartlett(k))
                pair, action = (name, covariate.column), "drop" if k in here else "add"
                rows.append(
                    (step + 1, action, *pair, change, self.freedom(k), p, here ^ {k} == there)
                )
        return pd.DataFrame(rows, columns=_COLUMNS)


def search_covariates(
    fit: Fitted, asked: Mapping[str, Sequence[str | Power]], level: float
) -> CovariateSearch:
    if fit.basis is not None or fit.method == "mean_field":
        raise ModelError('A covariate search needs a fit by method="joint", and no adapted one.')
    if not 0 < level < 1:
        raise ModelError(f"level is a probability between 0 and 1, not {level!r}.")
    fit.posterior.problem.program.unchanged()
    steps = _Steps(fit, _terms(fit.posterior.problem, asked), level)
    whole, (start, effects) = steps.switched(), values_of(fit.posterior)
    rule = fit.posterior.problem.integration

    def run(model: Callable, method: Joint, _: PopulationData, updates: int) -> AscentResult:
        switches = 1.0 * np.isin(range(len(steps.terms)), list(steps.models[model]))
        own = replace(whole, study=replace(whole.study, switches=switches))
        method = Joint(method.start or start, effects=effects, integration=rule)
        return ascend(AscentState(method.init(own), fit.seed, own), method, updates)

    def finish(trial: Candidate) -> AscentResult:
        values, own = values_of(trial.result.posterior)
        method = Joint(values, effects=own, integration=rule)
        return ascend(begin(trial.model, fit.data, method, fit.seed), method)

    space = Space(
        [steps.model(frozenset())],
        [steps.moves] * (2 * len(steps.terms) + 1),
        cost=steps.cost,
        has_optima=lambda _: False,
        merit=steps.merit,
        most_subjects=np.inf,
        averaged=1,
        forecasts=False,
    )
    found = search(space, Fitter(fit.data, run, finish, MOST_UPDATES))
    selected = [
        (name, each.column)
        for k, (name, each) in enumerate(steps.terms)
        if k in steps.models[found.model]
    ]
    said = ", ".join(f"{column} on {name}" for name, column in selected) or "nothing"
    note = (
        f"Of {len(steps.terms)} effects of covariates, tests at the level {level:g} chose {said}."
    )
    found = replace(found, notes=(*fit.notes, note), candidates=())
    return CovariateSearch(found, steps.table(), selected)
