"""A study as a model sees it: arrays that can be traced, and a small hashable description.

The primitives accept either a `PopulationData` or a `Study`. Inference passes the latter, a few
subjects at a time, so that one compiled program serves every study of the same description.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..data import names
from ..data.population import DataError, PopulationData
from ..data.vocabulary import LIKELY, USUAL
from ..numerics.likelihood import Tails
from ..numerics.system import Record
from .covariates import (
    Category,
    Column,
    centre_of,
    describe_columns,
    encode,
    kernel_features,
    labels_of,
)
from .formulation import MARKOV, Formulation
from .scaling import Scaling, measure_scaling


class Description(NamedTuple):
    """What a compiled model may depend on.

    `modelled` lists the (route, code) pairs whose infusion is left to the model. A `steady`
    dose is `overlapping` if it outlasts its interval, and `superposed` if it adds to what is there.
    `explicit` asks for a path that is sampled. A subject has at most so many `occasions`: its
    paths, or the `periods` that an input such as OCC lists. `groups` are those that a model needs.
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
    explicit: bool = False
    occasions: int = 1
    periods: tuple[str, tuple[float, ...]] | None = None
    groups: tuple[Column, ...] = ()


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
    path: Float[NDArray, "subject node state"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Study:
    """`centres` holds the mean and sd of each numeric column over the subjects that were fitted.

    `tails` restates those of the model's own errors, by output, so that a model with normal errors
    and one with Student-t errors are the same code.
    """

    description: Description = field(metadata={"static": True})
    scaling: Scaling
    centres: dict[str, NDArray]
    subjects: Subjects
    gridded: Gridded | None = None
    tails: Tails | None = None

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
        found = ", ".join(column.name for column in columns) or "none"
        raise DataError(
            f"The model needs the covariate {name!r}, with one value for every subject. "
            f"The table's complete covariates are: {found}."
        )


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


def _describe_occasions(description: Description, *studies: PopulationData) -> Description:
    usual = USUAL[names.OCCASION] | LIKELY[names.OCCASION]
    for index, name in enumerate(description.inputs):
        if names.key(name) in usual:
            levels = np.unique(np.concatenate([each.inputs.value[:, index] for each in studies]))
            return description._replace(occasions=len(levels), periods=(name, (*levels.tolist(),)))
    most = max(int(each.occasions.occasion.max()) for each in studies)
    return description._replace(occasions=most + 1)


class Ungrouped(Exception):
    """A model asked for the groups of a column, which whoever runs it must add to the study."""


def with_groups(study: Study, name: str, data: PopulationData, fitted: PopulationData) -> Study:
    given, known = ({**each.attributes, **each.covariates} for each in (data, fitted))
    found = [name] if name in known else [each for each in known if each.lower() == name.lower()]
    if not found:
        raise DataError(
            f"groups= needs the column {name!r}, with one value for every subject. The table's "
            f"complete columns are: {', '.join(known) or 'none'}."
        )
    column = Column(name, tuple(names.natural_order(labels_of(known[found[0]]))), False)
    codes = encode(column, given.get(found[0], np.full(data.num_subjects, "")))
    return replace(
        study,
        description=study.description._replace(groups=(*study.description.groups, column)),
        subjects=study.subjects._replace(groups=study.subjects.groups | {name: codes}),
    )


def groups_of(name: str, data: "Data") -> tuple[tuple[str, ...], Array]:
    """A column's groups, and the number of each subject's."""
    study = with_groups(view(data), name, data, data) if isinstance(data, PopulationData) else data
    for column in study.description.groups:
        if column.name == name:
            return column.levels or (), jnp.asarray(study.subjects.groups[name]).astype(int)
    raise Ungrouped(name)


def make_study(data: PopulationData, fitted: PopulationData, scaling: Scaling) -> Study:
    """`data` on the scales and covariate levels of the study `fitted`."""
    columns = describe_columns(fitted.covariates, fitted.attributes)
    given, known = ({**each.attributes, **each.covariates} for each in (data, fitted))
    values, centres, features = {}, {}, [np.zeros((data.num_subjects, 0))]
    for column in columns:
        reference = encode(column, known[column.name])
        centres[column.name] = centre_of(reference)
        if column.name in given:
            values[column.name] = encode(column, given[column.name])
        elif column.used:
            raise DataError(f"The fit used the covariate {column.name!r}, which this table lacks.")
        if column.used:
            features.append(kernel_features(column, values[column.name], reference))
    description = Description(fitted.outputs, fitted.routes, fitted.input_names, columns)
    description = _describe_occasions(description, data, fitted)
    subjects = Subjects(values, np.hstack(features))
    return Study(describe_events(description, data), scaling, centres, subjects)


def view(data: Data) -> Study:
    if isinstance(data, Study):
        return data
    if not isinstance(data, PopulationData):
        raise TypeError(f"Expected the result of read_data, but got a {type(data).__name__}.")
    if data not in _VIEWS:
        _VIEWS[data] = make_study(data, data, measure_scaling(data))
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
