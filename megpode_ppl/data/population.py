"""A study in memory: who was measured and dosed, when, and with what result.

Each record table is a set of equally long NumPy columns, sorted by subject, occasion, time and
order. `subject` indexes `PopulationData.subjects`. `occasion` counts a subject's separate paths
from 0: a reset or a restart of the clock begins a new one. `order` ranks the records of a subject
that share a time, across the tables, as they stood in the file.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

MODELLED_RATE = -1.0
MODELLED_DURATION = -2.0


class DataError(ValueError):
    """The input cannot be used. The message says what came, where, and what to do."""


class Observations(NamedTuple):
    """One row per measured value.

    The truth lies in [lower, upper]. Both equal `value` unless it is censored; then `value` is the
    reported limit and the open end is infinite.
    """

    subject: Integers
    occasion: Integers
    time: Floats
    order: Integers
    output: Integers
    value: Floats
    lower: Floats
    upper: Floats


class Doses(NamedTuple):
    """One row per dose given, with repeats written out.

    `route` indexes `PopulationData.routes`. `duration` is 0 for a bolus, an infusion's length, or
    MODELLED_RATE or MODELLED_DURATION. `interval` is 0 unless the subject is at the steady state
    of this dose given that often; `added` is 1 if that steady state adds to what is there, and 0
    if it replaces it. `rate` is positive if the table gave the infusion by its rate, and else 0.

    The steady state of an endless infusion, which stops at its row, has no amount or duration, an
    infinite interval, and a rate that may be MODELLED_RATE.
    """

    subject: Integers
    occasion: Integers
    time: Floats
    order: Integers
    route: Integers
    amount: Floats
    duration: Floats
    interval: Floats
    rate: Floats
    added: Integers


class Inputs(NamedTuple):
    """Time-varying inputs. Row `value[n]` holds every input, until the subject's next row."""

    subject: Integers
    occasion: Integers
    time: Floats
    order: Integers
    value: Floats


class Occasions(NamedTuple):
    """One row per path, at least one per subject, with the time of its first record or NaN."""

    subject: Integers
    occasion: Integers
    time: Floats


class Origin(NamedTuple):
    """The observations as they were read, with what the user calls the row of each.

    `faults` says why a static column is no attribute, should a model ask for it. `placebo` lists
    the subjects that have a dose of 0 on a row of its own.
    """

    word: str
    rows: NDArray
    subjects: tuple[str, ...]
    outputs: tuple[str, ...]
    seen: Observations
    faults: Mapping[str, str]
    placebo: frozenset[str]

    def place(self, subject: str, output: str, time: float, value: float) -> str | None:
        """A value is found by what it is, so it still is once the study has been cut."""
        seen = self.seen
        same = (seen.time == time) & (seen.value == value)
        for row in np.flatnonzero(same):
            if (self.subjects[seen.subject[row]], self.outputs[seen.output[row]]) == (
                subject,
                output,
            ):
                return f"{self.word} {self.rows[row]}"
        return None


Table = TypeVar("Table", Observations, Doses, Inputs, Occasions)


def places(table: Observations | Doses | Inputs) -> tuple[Integers, Integers, Floats, Integers]:
    """The columns by which its records are sorted."""
    return table.subject, table.occasion, table.time, table.order


def take(table: Table, rows: NDArray | slice) -> Table:
    """The given rows of a record table."""
    columns: list[Any] = [column[rows] for column in table]  # type: ignore[index]
    return type(table)(*columns)


@dataclass(frozen=True, eq=False)
class PopulationData:
    """A study as `read_data` understood it.

    `covariates` holds one value per subject: floats, or strings for a category. `routes` are the
    labels of the dosed compartments as the table wrote them ("1" where it gave none). `units` maps
    "time", outputs and other columns to the units that the table gave. `roles` maps each column to
    what was made of it, and `warnings` lists what its owner should know. `attributes` holds the
    complete per-subject columns that were not asked for as covariates, in the same form. `origin`
    lets a message name a row of the table, and is not saved.
    """

    subjects: tuple[str, ...]
    outputs: tuple[str, ...]
    observations: Observations
    doses: Doses
    inputs: Inputs
    occasions: Occasions
    routes: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    covariates: Mapping[str, NDArray] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    roles: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    attributes: Mapping[str, NDArray] = field(default_factory=dict)
    origin: Origin | None = None

    @property
    def num_subjects(self) -> int:
        return len(self.subjects)

    def select(self, subjects: Sequence[str]) -> "PopulationData":
        """The study restricted to these subjects, in this order."""
        known = {label: index for index, label in enumerate(self.subjects)}
        missing = [label for label in subjects if label not in known]
        if missing:
            raise DataError(f"No subject is labelled {missing[0]!r}. Labels are text, as read.")
        return copies(self, np.array([known[label] for label in subjects], np.int64), subjects)

    def __repr__(self) -> str:
        return (
            f"PopulationData({self.num_subjects} subjects, {len(self.observations.time)} "
            f"observations of {', '.join(self.outputs)}, {len(self.doses.time)} doses)"
        )


def copies(data: PopulationData, rows: Integers, labels: Sequence[str]) -> PopulationData:
    """A study of the subjects in these rows, which may repeat, under these labels."""

    def keep(table: Table) -> Table:
        first, last = np.searchsorted(table.subject, [rows, rows + 1])
        counts = last - first
        own = np.arange(counts.sum()) + np.repeat(last - np.cumsum(counts), counts)
        return take(table, own)._replace(subject=np.repeat(np.arange(len(rows)), counts))

    return replace(
        data,
        subjects=tuple(labels),
        observations=keep(data.observations),
        doses=keep(data.doses),
        inputs=keep(data.inputs),
        occasions=keep(data.occasions),
        covariates={name: values[rows] for name, values in data.covariates.items()},
        attributes={name: values[rows] for name, values in data.attributes.items()},
    )


def inputs_at(data: PopulationData, targets: Any) -> Floats:
    """The inputs that hold at each row of a table: the subject's latest, else its first."""
    rows = data.inputs
    if not data.input_names:
        return np.zeros((len(targets.time), 0))
    columns = ((getattr(rows, k), getattr(targets, k)) for k in ("subject", "occasion", "time"))
    keys = [np.append(ours, theirs) for ours, theirs in columns]
    order = np.lexsort(keys[::-1])
    latest = np.empty(len(order), int)
    latest[order] = np.cumsum(order < len(rows.time)) - 1
    first = np.searchsorted(rows.subject, targets.subject)
    return rows.value[np.maximum(latest[len(rows.time) :], first).clip(max=len(rows.time) - 1)]
