"""A study as a model sees it: arrays that can be traced, and a small hashable description.

The primitives accept either a `PopulationData` or a `Study`. Inference passes the latter, a few
subjects at a time, so that one trace serves every study of the same description.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..data.population import DataError, PopulationData
from ..numerics.gp.orthogonal import Directions
from ..numerics.likelihood import Tails
from ..numerics.system import Record
from .covariates import Category, Column, encode, raw_features
from .formulation import MARKOV, Formulation
from .reference import Reference, period_input, periods_of, reference_of
from .scaling import Scaling, measure_scaling


class Description(NamedTuple):
    """What a traced model may depend on.

    `modelled` lists the (route, code) pairs whose infusion is left to the model. A `steady`
    dose is `overlapping` if it outlasts its interval, and `superposed` if it adds to what is there.
    A subject has at most so many `occasions`: its paths, or the `periods` that an input such as OCC
    lists. `groups` are those that a model needs.
    `faults` gives the columns that cannot be used, each with the reason. The `positive` ones were
    above zero in every fitted subject.
    """

    outputs: tuple[str, ...]
    routes: tuple[str, ...]
    inputs: tuple[str, ...]
    columns: tuple[Column, ...]
    modelled: tuple[tuple[int, float], ...] = ()
    steady: bool = False
    overlapping: bool = False
    superposed: bool = False
    censored: bool = False
    formulation: Formulation = MARKOV
    occasions: int = 1
    periods: tuple[str, tuple[float, ...]] | None = None
    groups: tuple[Column, ...] = ()
    faults: tuple[tuple[str, str], ...] = ()
    positive: tuple[str, ...] = ()


class Subjects(NamedTuple):
    """Arrays with a leading subject axis. `features` are those of the covariate kernel.

    `groups` holds the number of each one's group, or -1 for a group that was not fitted.
    """

    columns: dict[str, NDArray]
    features: NDArray
    groups: dict[str, NDArray] = {}  # noqa: RUF012


class Gridded(NamedTuple):
    """The data on their grids. `cells` finds each observation in the flattened (node, output)s."""

    record: Record
    cells: NDArray
    guess: Float[NDArray, "subject node output"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Study:
    """`centres` holds the mean, sd and median of each numeric column over the fitted subjects.

    `tails` restates those of the model's own errors, by output, so that a model with normal errors
    and one with Student-t errors are the same code. GPs beside a mean keep out of the `directions`.
    `switches` turn effects of covariates on and off, so that a search needs only one model.
    """

    description: Description = field(metadata={"static": True})
    scaling: Scaling
    centres: dict[str, NDArray]
    subjects: Subjects
    gridded: Gridded | None = None
    tails: Tails | None = None
    directions: Directions | None = None
    switches: NDArray | None = None

    @property
    def num_subjects(self) -> int:
        return len(self.subjects.features)

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.description.outputs

    def take(self, rows: NDArray) -> "Study":
        return replace(self, subjects=jax.tree.map(lambda column: column[rows], self.subjects))

    def under(self, formulation: Formulation) -> "Study":
        return replace(self, description=self.description._replace(formulation=formulation))

    def column(self, name: str) -> Column:
        """The subject-level column of this name, in any letter case."""
        columns = [c for c in self.description.columns if c.name in self.subjects.columns]
        exact = [c for c in columns if c.name == name]
        for column in exact or [c for c in columns if c.name.lower() == name.lower()]:
            return column
        _refuse_faulty(name, self.description)
        found = ", ".join(column.name for column in columns) or "none"
        raise DataError(
            f"The model needs the covariate {name!r}, with one value for every subject. "
            f"The table's complete covariates are: {found}. A saved fit holds only those that its "
            "model uses, unless it was saved with keep= or --keep."
        )


def _refuse_faulty(name: str, description: Description) -> None:
    for column, fault in description.faults:
        if column.lower() == name.lower():
            raise DataError(f"The model needs the column {column!r}. {fault}")


Data = PopulationData | Study
_VIEWS: WeakKeyDictionary[PopulationData, Study] = WeakKeyDictionary()


def describe_events(description: Description, data: PopulationData) -> Description:
    """The description, widened to cover the kinds of record in `data`."""
    doses, seen = data.doses, data.observations
    code, steady = np.minimum(doses.duration, doses.rate), doses.interval > 0
    modelled = set(zip(doses.route[code < 0].tolist(), code[code < 0].tolist(), strict=True))
    return description._replace(
        modelled=tuple(sorted(modelled | set(description.modelled))),
        steady=bool(steady.any()),
        overlapping=bool((doses.duration > doses.interval)[steady].any()),
        superposed=bool(doses.added.any()),
        censored=bool((seen.lower < seen.upper).any()),
    )


def _describe_occasions(
    description: Description, data: PopulationData, reference: Reference
) -> Description:
    if (index := period_input(data)) is None:
        most = max(int(data.occasions.occasion.max()) + 1, reference.paths)
        return description._replace(occasions=most)
    levels = tuple(sorted({*periods_of(data), *reference.periods}))
    return description._replace(occasions=len(levels), periods=(data.input_names[index], levels))


class Ungrouped(Exception):
    """A model asked for the groups of a column, which whoever runs it must add to the study."""


def own_name(name: str, columns: Collection[str]) -> str | None:
    """The column that a model means by this name, in any letter case."""
    alike = (each for each in columns if each.lower() == name.lower())
    return name if name in columns else next(alike, None)


def with_groups(study: Study, name: str, data: PopulationData, reference: Reference) -> Study:
    _refuse_faulty(name, study.description)
    if (found := own_name(name, reference.groups)) is None:
        raise DataError(
            f"groups= needs the column {name!r}, with one value for every subject. The table's "
            f"complete columns are: {', '.join(reference.groups) or 'none'}."
        )
    column, given = (
        Column(name, reference.groups[found], False),
        {**data.attributes, **data.covariates},
    )
    codes = encode(column, given.get(found, np.full(data.num_subjects, "")))
    return replace(
        study,
        description=study.description._replace(groups=(*study.description.groups, column)),
        subjects=study.subjects._replace(groups=study.subjects.groups | {name: codes}),
    )


def groups_of(name: str, data: "Data") -> tuple[tuple[str, ...], Array]:
    """A column's groups, and the number of each subject's."""
    study = view(data)
    if isinstance(data, PopulationData):
        study = with_groups(study, name, data, reference_of(data))
    for column in study.description.groups:
        if column.name == name:
            return column.levels or (), jnp.asarray(study.subjects.groups[name]).astype(int)
    raise Ungrouped(name)


def make_study(data: PopulationData, reference: Reference, scaling: Scaling) -> Study:
    """`data` on the scales and covariate levels of the study that was fitted."""
    given = {**data.attributes, **data.covariates}
    faults = dict(data.origin.faults if data.origin else {})
    values, centres, features = {}, {}, [np.zeros((data.num_subjects, 0))]
    for column, centre, mean_features, *_, median in reference.summaries:
        name = column.name
        centres[name] = np.array([*centre, median or 0.0])
        if name in given and column.levels is None and given[name].dtype.kind == "U":
            faults[name] = f"It was a number in the fit, but here holds {str(given[name][0])!r}."
        elif name in given:
            values[name] = encode(column, given[name])
        if column.used and name not in values:
            fault = faults.get(name, "This table lacks it.")
            raise DataError(f"The fit used the covariate {name!r}. {fault}")
        if column.used:
            # Centred on the fitted subjects, so that the shared field is the average subject's.
            features.append(raw_features(column, values[name], centres[name]) - mean_features)
    columns = tuple(each.column for each in reference.summaries)
    positive = tuple(each.column.name for each in reference.summaries if each.median)
    description = Description(data.outputs, data.routes, data.input_names, columns)
    description = _describe_occasions(description, data, reference)
    description = description._replace(faults=tuple(faults.items()), positive=positive)
    subjects = Subjects(values, np.hstack(features))
    return Study(describe_events(description, data), scaling, centres, subjects)


def view(data: Data) -> Study:
    if isinstance(data, Study):
        return data
    if not isinstance(data, PopulationData):
        raise TypeError(f"Expected the result of read_data, but got a {type(data).__name__}.")
    if data not in _VIEWS:
        _VIEWS[data] = make_study(data, reference_of(data), measure_scaling(data))
    # JAX remembers how it converted a NumPy array, by identity and whatever the precision is now.
    # A fit in float64 and a sampler in float32 must therefore never hold the same one.
    return jax.tree.map(np.copy, _VIEWS[data])


def covariate(name: str, data: Data) -> Float[Array, "subject"] | Category:
    """A column that is constant within each subject, for use in a model, in any letter case.

    Compute with it subject by subject, using `jax.numpy`: inference may pass a few subjects at a
    time, so write a reference value as a number (`weight / 70`), not as `weight.mean()`.
    """
    study = view(data)
    column = study.column(name)
    values = jnp.asarray(study.subjects.columns[column.name])
    return values if column.levels is None else Category(column.name, column.levels, values)
