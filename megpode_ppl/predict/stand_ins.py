"""Subjects who were never fitted: each has a fitted one's records, and covariates as asked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data import names
from ..data.cohort import Cohort, Covariates, read_cohort
from ..data.population import DataError, Doses, copies
from ..data.schedule import Schedule, is_per, schedule_for
from ..design.covariates import encode, raw_features
from ..design.grid import fitting_grid
from ..design.study import Subjects
from ..infer.engine.posterior import Posterior
from ..infer.engine.problem import Problem
from ..infer.engine.values import best_local, columns_read

Values = Mapping[str, NDArray]
# A number is an extrapolation beyond the subjects at hand, and this many sds from the fitted mean.
_FAR = 3.0
# A number with more distinct values than this is cut into thirds.
_FEW = 6


def used_covariates(problem: Problem) -> list[str]:
    """The subject-level columns that change a prediction."""
    kernel = any(site.kind == "covariate" for site in problem.program.layout.shared)
    read, columns = columns_read(problem), problem.study.description.columns
    return [c.name for c in columns if c.name in read or (c.used and kernel)]


def cohort_of(
    problem: Problem, covariates: Covariates | None, doses: Schedule | None = None
) -> Cohort:
    """A value that could change nothing is refused, unless it is one more column of a table."""
    described = problem.study.description
    kinds = {column.name: column.levels for column in described.columns}
    kinds |= dict.fromkeys(described.inputs) | {group.name: () for group in described.groups}
    cohort = read_cohort(covariates, kinds)
    if not cohort.values:
        return cohort
    used = [*used_covariates(problem), *described.inputs, *(g.name for g in described.groups)]
    per = names.key(is_per(doses) or "")
    idle = [name for name in cohort.values if name not in used and names.key(name) != per]
    if idle and (not cohort.rows or (len(idle) == len(cohort.values) and not cohort.labels)):
        raise DataError(
            f"The model does not use {idle[0]!r}, so that would change nothing. It uses: "
            f"{', '.join(used) or 'no covariates'}. With no equations, read the table with "
            f"covariates=[{idle[0]!r}], or categorical= for a code, and fit again."
        )
    return cohort


def one_set(problem: Problem, covariates: Covariates | None, doses: Schedule | None) -> Values:
    cohort = cohort_of(problem, covariates, doses)
    if cohort.rows > 1:
        raise DataError(
            f"covariates= holds {cohort.rows} subjects, and only simulate and exposure take more "
            'than one. Give single values, as in {"WT": 70}.'
        )
    return cohort.values


def extrapolations(problem: Problem, values: Values) -> list[str]:
    study, doubts = problem.study, []
    for name in used_covariates(problem) if values else ():
        if name in values and study.column(name).levels is None:
            given, seen, (mean, sd) = (
                values[name],
                study.subjects.columns[name],
                study.centres[name],
            )
            beyond = (given < seen.min()) | (given > seen.max())
            beyond &= np.abs(given - mean) > _FAR * sd
            if beyond.any():
                doubts.append(
                    f"{name} = {given[beyond][0]:.4g} is far from the fitted subjects', whose mean "
                    f"is {mean:.4g}. The prediction rests on the model's form, and not on data."
                )
    return doubts


def with_values(problem: Problem, subjects: Subjects, values: Values) -> Subjects:
    study, count = problem.study, len(subjects.features)
    columns, features, at = dict(subjects.columns), subjects.features.copy(), 0
    for column in study.description.columns:
        name, own = column.name, slice(at, at := at + column.width * column.used)
        if name in values:
            given = values[name] if column.levels else values[name].astype(float)
            columns[name] = np.resize(encode(column, given), count)
        if name in values and column.used:
            # A fitted subject's features show how they were centred.
            both = np.append(study.subjects.columns[name][:1], columns[name])
            raw = raw_features(column, both, study.centres[name])
            features[:, own] = raw[1:] - raw[0] + study.subjects.features[0, own]
    groups = {
        group.name: np.resize(encode(group, values[group.name]), count)
        for group in study.description.groups
        if group.name in values
    }
    return Subjects(columns, features, subjects.groups | groups)


def typical_subject(problem: Problem, among: NDArray | None = None) -> tuple[NDArray, Subjects]:
    """The subject of median total dose, and average covariates: means, or commonest levels."""
    data, study = problem.data, problem.study
    total = np.bincount(data.doses.subject, data.doses.amount, minlength=data.num_subjects)
    ranked = np.lexsort((np.array(data.subjects), total))
    ranked = ranked if among is None else ranked[np.isin(ranked, among)]
    row, columns = ranked[[(len(ranked) - 1) // 2]], {}
    for name, values in study.subjects.columns.items():
        levels, counts = np.unique(values, return_counts=True)
        numeric = study.column(name).levels is None
        columns[name] = np.array([study.centres[name][0] if numeric else levels[counts.argmax()]])
    groups = {name: np.full(1, -1.0) for name in study.subjects.groups}
    return row, Subjects(columns, 0 * study.subjects.features[row], groups)


def typical_local(posterior: Posterior) -> NDArray | None:
    """With no shared field and no mean, the population's field is the average subject's."""
    layout = posterior.problem.program.layout
    if layout.mechanistic or any(site.kind == "field" for site in layout.shared):
        return None
    return best_local(posterior).mean(0)


@dataclass(frozen=True)
class _Design:
    """A posterior's population, over the records of some other subjects who have no fit."""

    source: Posterior
    problem: Problem

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)


def stand_ins(
    posterior: Posterior,
    rows: NDArray,
    values: Values,
    subjects: Subjects | None = None,
    labels: Sequence[str] = (),
) -> Any:
    """A posterior over copies of these subjects, with `values` in the place of their own."""
    problem, count = posterior.problem, len(rows)
    data = copies(problem.data, rows, labels or [problem.data.subjects[row] for row in rows])
    study = problem.study.take(rows)
    study = replace(study, subjects=with_values(problem, subjects or study.subjects, values))
    numbers = {n: v for n, v in study.subjects.columns.items() if study.column(n).levels is None}
    given = {name: np.resize(each, count) for name, each in values.items()}
    inputs = data.inputs.value.copy()
    for index, name in enumerate(data.input_names):
        inputs[:, index] = given[name][data.inputs.subject] if name in given else inputs[:, index]
    data = replace(
        data,
        inputs=data.inputs._replace(value=inputs),
        covariates={},
        attributes={**data.attributes, **data.covariates, **given, **numbers},
    )
    nodes = fitting_grid(data, study.scaling, problem.program.layout.grid_options)
    return _Design(posterior, replace(problem, data=data, study=study, grid=nodes))


def doses_for(problem: Problem, doses: Schedule | None, *, imagined: bool = False) -> Doses | None:
    if doses is None:
        return None
    if not problem.data.routes:
        raise DataError("The fitted study had no doses, so the effect of one is not known.")
    return schedule_for(doses, problem.data, stand_ins=imagined)


class Group(NamedTuple):
    """Some subjects' `rows`, and the `value` of a covariate that stands for them."""

    label: str
    value: str | float
    rows: NDArray
    is_range: bool = False

    @property
    def centre(self) -> str:
        return f"{self.value:.4g}" if self.is_range else self.label


def groups_by(problem: Problem, name: str) -> tuple[str, list[Group]]:
    """The column's own name, and its levels, its few values, or its thirds."""
    column = problem.study.column(name)
    values = np.asarray(problem.study.subjects.columns[column.name])
    distinct = np.unique(values)
    if column.levels is not None:
        found = {column.levels[int(k)]: np.flatnonzero(values == k) for k in distinct if k >= 0}
        return column.name, [Group(k, k, found[k]) for k in names.natural_order(list(found))]
    if len(distinct) <= _FEW:
        return column.name, [Group(f"{v:.15g}", v, np.flatnonzero(values == v)) for v in distinct]
    third = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
    parts = (np.flatnonzero(third == each) for each in np.unique(third))
    return column.name, [
        Group(f"{values[r].min():.4g} to {values[r].max():.4g}", np.median(values[r]), r, True)
        for r in parts
    ]
