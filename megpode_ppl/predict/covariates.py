"""Which columns a fit uses, which it may show or save, and which values it can answer for."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..data import names
from ..data.columns.placeholders import placeholder
from ..data.names import listing
from ..data.population import DataError, PopulationData
from ..data.request import Names, as_names
from ..data.vocabulary import PLACEHOLDERS
from ..design.covariates import labels_of
from ..design.reference import Summary
from ..design.study import own_name
from ..infer.engine.problem import Problem
from ..infer.engine.values import columns_read

Values = Mapping[str, NDArray]
# A number is an extrapolation beyond the subjects at hand, and this many sds from the fitted mean.
_FAR = 3.0


def used_covariates(problem: Problem) -> list[str]:
    """The subject-level columns that change a prediction."""
    read, columns = columns_read(problem), problem.study.description.columns
    return [c.name for c in columns if c.name in read or (c.used and _has_kernel(problem))]


def _has_kernel(problem: Problem) -> bool:
    return any(site.kind == "covariate" for site in problem.program.layout.shared)


def used_groups(problem: Problem) -> list[str]:
    known = problem.reference.groups
    return [str(own_name(each.name, known)) for each in problem.study.description.groups]


def kept_columns(data: PopulationData, keep: Names) -> list[str]:
    """Those that are named now, or were when the fit was saved."""
    given, named = [*data.attributes, *data.covariates], []
    for name in as_names(keep):
        if (found := own_name(name, given)) is None:
            raise DataError(f"keep= names {name!r}, but the fit has the columns {listing(given)}.")
        named.append(found)
    return named + [name for name, role in data.roles.items() if role == names.KEPT]


def shareable(problem: Problem, keep: Names = None) -> list[str]:
    """The subject-level columns that the model uses or the user named. The rest stay private."""
    data, named = problem.data, kept_columns(problem.data, keep)
    allowed = {*data.covariates, *columns_read(problem), *used_groups(problem), *named}
    return [name for name in (*data.attributes, *data.covariates) if name in allowed]


def idle_slopes(problem: Problem) -> list[str]:
    """The sites of slopes on a covariate that was the same for every subject."""
    constant = [each.column.name for each in problem.reference.summaries if not each.varies]
    layout = problem.program.layout
    varying = (label for site in layout.local for label in site.labels or ())
    slopes = {f"{parameter}.{name}" for parameter in varying for name in constant}
    return [site.name for site in layout.parameters if site.name in slopes]


def _check_number(problem: Problem, known: Summary, values: NDArray) -> None:
    name, (mean, sd) = known.column.name, known.centre
    odd = (np.abs(values - mean) > 2 * _FAR * sd) | ((values < 0) & (not known.negative))
    for value in values[odd & np.isin(values, PLACEHOLDERS)][:1]:
        raise DataError(
            f"{name} = {value:g} is far from the fitted subjects', whose mean is {mean:.4g}, and "
            "is a usual code for a missing value. Give the covariate's value."
        )
    powers = {c for site in problem.program.layout.local for _, c in site.powers}
    for value in values[(values <= 0) & (name in powers)][:1]:
        raise DataError(f"{name} = {value:g}, but the model takes a power of it. Give its value.")
    learned = any(site.endswith(f".{name}") for site in idle_slopes(problem))
    learned |= known.column.used and not known.varies and _has_kernel(problem)
    for value in values[learned & ~np.isclose(values, mean)][:1]:
        raise DataError(
            f"Every fitted subject had {name} = {mean:g}, so the effect of {value:g} is not known."
        )


def check_values(problem: Problem, values: Values) -> None:
    """Refuse a level that the fit never saw, a code for a missing value, and the like."""
    for name in (name for name in used_covariates(problem) if name in values):
        known = problem.reference.summary(name)
        if (levels := known.column.levels) is not None:
            for level in sorted(set(labels_of(values[name])) - set(levels)):
                raise DataError(
                    f"The fit never saw {name} = {level!r}, so its effect is not known. The fitted "
                    f"levels are {listing(levels)}."
                )
        elif values[name].dtype.kind == "f":
            _check_number(problem, known, values[name])
    for group in problem.study.description.groups:
        given, levels = values.get(own_name(group.name, values) or ""), group.levels or ()
        new = set() if given is None else set(labels_of(given)) - set(levels)
        for alike in names.look_alikes([*levels, *sorted(new)]):
            if new.intersection(alike):
                raise DataError(
                    f"The labels {listing(alike)} of {group.name} look alike. Spell them one way."
                )


def check_outputs(problem: Problem, data: PopulationData) -> None:
    """A table of one patient is too short to show that -99 is far from the other values."""
    seen, spread = data.observations, problem.study.scaling.outputs
    for index, name in enumerate(data.outputs):
        own = seen.value[(seen.output == index) & (seen.lower == seen.upper)]
        fitted = [spread.low[index], spread.mean[index], spread.high[index]]
        code = placeholder(np.append(own, fitted))
        if code in own and not spread.low[index] <= code <= spread.high[index]:
            raise DataError(
                f"{name} = {code:g} is far from all the fitted values. If it stands for a missing "
                f"value, read the table with missing={code:g}."
            )


def extrapolations(problem: Problem, values: Values) -> list[str]:
    study, doubts = problem.study, []
    for name in used_covariates(problem) if values else ():
        if name in values and study.column(name).levels is None:
            given, seen, (mean, sd) = (
                values[name],
                study.subjects.columns[name],
                study.centres[name][:2],
            )
            beyond = (given < seen.min()) | (given > seen.max())
            beyond &= np.abs(given - mean) > _FAR * sd
            if beyond.any():
                doubts.append(
                    f"{name} = {given[beyond][0]:.4g} is far from the fitted subjects', whose mean "
                    f"is {mean:.4g}. The prediction rests on the model's form, and not on data."
                )
    return doubts
