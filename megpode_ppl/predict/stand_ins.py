"""Subjects who were never fitted: each has a fitted one's records, and covariates as asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data import names
from ..data.cohort import Cohort, Covariates, read_cohort
from ..data.names import listing
from ..data.population import DataError, Doses, copies, take
from ..data.schedule import Schedule, is_per, schedule_for
from ..data.vocabulary import LIKELY, USUAL
from ..design.covariates import encode, raw_features
from ..design.grid import fitting_grid
from ..design.study import Subjects
from ..infer.engine.posterior import Posterior
from ..infer.engine.problem import Problem
from ..infer.engine.values import best_local
from .covariates import Values, check_values, used_covariates

# A number with more distinct values than this is cut into thirds.
_FEW = 6
_DOSING = frozenset().union(
    *(USUAL[role] for role in (names.AMOUNT, names.COMPARTMENT, *names.DOSING_ROLES)),
    LIKELY[names.AMOUNT],
)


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
    for name in (name for name in idle if problem.data.routes and names.key(name) in _DOSING):
        raise DataError(
            f"The covariates have the column {name!r}, which would not change the doses. Give "
            "those in doses=, with an id column if they differ by subject, or as in "
            f"{{'time': 0, 'amt': 1, 'per': {name!r}}}."
        )
    if idle and (not cohort.rows or (len(idle) == len(cohort.values) and not cohort.labels)):
        raise DataError(
            f"The model does not use {idle[0]!r}, so that would change nothing. It uses: "
            f"{', '.join(used) or 'no covariates'}. With no equations, read the table with "
            f"covariates=[{idle[0]!r}], or categorical= for a code, and fit again."
        )
    strange = [name for name in idle if name not in kinds]
    if strange and (
        lacking := [name for name in used_covariates(problem) if name not in cohort.values]
    ):
        raise DataError(
            f"The covariates lack {listing(lacking)}, and the study has no {listing(strange)}. "
            "Correct the name, or give every covariate that the model uses."
        )
    check_values(problem, cohort.values)
    return cohort


def one_set(problem: Problem, covariates: Covariates | None, doses: Schedule | None) -> Values:
    cohort = cohort_of(problem, covariates, doses)
    if cohort.rows > 1:
        raise DataError(
            f"covariates= holds {cohort.rows} subjects, and only simulate and exposure take more "
            'than one. Give single values, as in {"WT": 70}.'
        )
    return cohort.values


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
    """A posterior's population, over the records of some other subjects who have no fit.

    `new_groups` has, by grouping column, each one's label if that was not fitted, and otherwise "".
    """

    source: Posterior
    problem: Problem
    new_groups: dict[str, NDArray]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)


def stand_ins(
    posterior: Posterior,
    rows: NDArray,
    values: Values,
    subjects: Subjects | None = None,
    labels: Sequence[str] = (),
    *,
    dosed: bool = True,
) -> Any:
    """A posterior over copies of these subjects, with `values` in the place of their own.

    Unless they are `dosed` as those were, they have no doses.
    """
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
        doses=data.doses if dosed else take(data.doses, slice(0)),
        covariates={},
        attributes={**data.attributes, **data.covariates, **given, **numbers},
    )
    nodes = fitting_grid(data, study.scaling, problem.program.layout.grid_options)
    new = {n: np.where(k < 0, given[n], "") for n, k in study.subjects.groups.items() if n in given}
    return _Design(posterior, replace(problem, data=data, study=study, grid=nodes), new)


def new_doses(
    fitted: Problem, design: Problem, doses: Schedule | None, *, by_id: bool
) -> Doses | None:
    """A schedule for subjects who were never fitted, and so get no dose but these."""
    schedule = doses_for(design, doses, imagined=not by_id)
    if schedule is not None and not (schedule.amount.any() or schedule.rate.any()):
        begins = schedule.time.min()
        if begins > fitted.data.doses.time.min(initial=np.inf):
            raise DataError(
                f"The schedule only stops the doses at time {begins:g}, but a new subject has no "
                "doses other than the schedule's. List those that it should get, or for no drug "
                f"give amt 0 at time {fitted.data.doses.time.min():g}."
            )
    return schedule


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


def crossed_groups(problem: Problem, columns: Sequence[str]) -> list[Group]:
    """Every combination of these columns' groups that has a subject, labelled with their names."""
    found = [Group("", "", np.arange(problem.data.num_subjects))]
    for name, groups in (groups_by(problem, each) for each in columns):
        pairs = ((a, b, np.intersect1d(a.rows, b.rows)) for a in found for b in groups)
        labelled = (
            (f"{a.label}, {name} {b.label}".removeprefix(", "), rows) for a, b, rows in pairs
        )
        found = [Group(label, label, rows) for label, rows in labelled if len(rows)]
    return found
