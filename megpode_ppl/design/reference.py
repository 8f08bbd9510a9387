"""All that new subjects need to know of the study that was fitted. It holds no one's records."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data import names
from ..data.population import PopulationData
from ..data.vocabulary import LIKELY, USUAL
from .covariates import Column, centre_of, describe_columns, encode, labels_of, raw_features


class Summary(NamedTuple):
    """Of a subject-level column: its mean and sd, and the mean of its kernel's features.

    It has a `median` if it is a number that is always above zero.
    """

    column: Column
    centre: tuple[float, ...]
    features: tuple[float, ...]
    varies: bool
    negative: bool
    median: float | None = None


class Reference(NamedTuple):
    """`groups` holds the labels by which a column could group subjects. A subject had at most so
    many `paths`, and `periods` are the values of an input such as OCC.
    """

    summaries: tuple[Summary, ...]
    groups: dict[str, tuple[str, ...]]
    paths: int
    periods: tuple[float, ...]
    all_dosed: bool

    def summary(self, name: str) -> Summary:
        return next(each for each in self.summaries if each.column.name == name)

    def only(self, columns: Collection[str], groups: Collection[str]) -> "Reference":
        return self._replace(
            summaries=tuple(each for each in self.summaries if each.column.name in columns),
            groups={name: labels for name, labels in self.groups.items() if name in groups},
        )


def period_input(data: PopulationData) -> int | None:
    """The place of the input that labels occasions, where one clock runs through them."""
    usual = USUAL[names.OCCASION] | LIKELY[names.OCCASION]
    return next((k for k, name in enumerate(data.input_names) if names.key(name) in usual), None)


def periods_of(data: PopulationData) -> tuple[float, ...]:
    index = period_input(data)
    return () if index is None else tuple(np.unique(data.inputs.value[:, index]).tolist())


def _summary(column: Column, given: NDArray) -> Summary:
    values = encode(column, given)
    centre = centre_of(values)
    features = raw_features(column, values, centre).mean(0) if column.used else np.zeros(0)
    signs = bool(np.ptp(values) > 0), bool(values.min() < 0)
    median = float(np.median(values)) if column.levels is None and values.min() > 0 else None
    return Summary(column, tuple(centre.tolist()), tuple(features.tolist()), *signs, median)


def reference_of(data: PopulationData) -> Reference:
    given = {**data.attributes, **data.covariates}
    columns = describe_columns(data.covariates, data.attributes)
    return Reference(
        tuple(_summary(column, given[column.name]) for column in columns),
        {name: names.natural_order(labels_of(np.unique(each))) for name, each in given.items()},
        int(data.occasions.occasion.max()) + 1,
        periods_of(data),
        bool(np.isin(data.observations.subject, data.doses.subject).all()),
    )
