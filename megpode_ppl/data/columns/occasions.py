"""Which of its subject's paths each row is on. Only a reset or a restart of time begins one."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..population import Floats, Integers
from ..vocabulary import LIKELY, TREATMENTS
from .events import Events
from .roles import Roles, free_columns


def find_occasion(
    table: Table,
    roles: Roles,
    reserved: Collection[str],
    subject: Integers,
    time: Floats,
    events: Events,
) -> Roles:
    """The role of a column such as PERIOD, if there is no OCC and time restarts with it."""
    if names.OCCASION in roles:
        return {}
    taken = {*roles.values(), *reserved}
    periods, arms = (free_columns(table, w, taken) for w in (LIKELY[names.OCCASION], TREATMENTS))
    if not periods and not arms:
        return {}
    plain = number_paths(table, None, subject, time, events)
    for column in periods:
        if number_paths(table, column, subject, time, events).max() > plain.max():
            return {names.OCCASION: column}
    labels = [roles[role] for role in (names.OUTPUT_NAME, names.COMPARTMENT) if role in roles]
    # Rows that are grouped by what was measured go back in time too.
    if not changing_at_restarts(table, labels, plain, time):
        for column in changing_at_restarts(table, arms, plain, time):
            return {names.OCCASION: column}
    return {}


def changing_at_restarts(
    table: Table, columns: Iterable[str], path: Integers, time: Floats
) -> list[str]:
    """The columns that change within a path wherever its time goes back, and nowhere else."""
    rows = np.argsort(path, kind="stable")
    rows = rows[np.isfinite(time[rows])]
    within = np.diff(path[rows]) == 0
    back = (np.diff(time[rows]) < 0)[within]
    if not back.any():
        return []
    return [
        column
        for column in columns
        if np.array_equal(np.diff(table.groups(column)[rows])[within] != 0, back)
    ]


def number_paths(
    table: Table, column: str | None, subject: Integers, time: Floats, events: Events
) -> Integers:
    """Per row, its path among those of all subjects. `column` labels the occasions."""
    period = np.zeros(len(table), dtype=np.int64)
    if column:
        period = _periods(subject, _label_ranks(table, column, subject), time, events.dose)
    rows = np.lexsort((period, subject))
    frame = pd.DataFrame({"subject": subject, "period": period, "time": time}).iloc[rows]
    new_subject = frame["subject"].diff().ne(0).to_numpy()
    new_period = new_subject | frame["period"].diff().ne(0).to_numpy()
    span = frame["time"].groupby(np.cumsum(new_period)).agg(["min", "max"])
    before = span.groupby(subject[rows][new_period]).ffill().shift()
    restart = np.zeros(len(rows), dtype=bool)
    restart[new_period] = (span["min"] < before["max"]) | (span["min"] <= before["min"])
    # A reset with no timed record before it starts the subject's first path, not a second.
    earlier = frame["time"].notna().groupby(frame["subject"]).cumsum().to_numpy() > 1
    path = np.empty(len(rows), dtype=np.int64)
    path[rows] = np.cumsum(new_subject | restart | (events.reset[rows] & earlier)) - 1
    return path


def _label_ranks(table: Table, column: str, subject: Integers) -> Integers:
    """Each row's label as a number. A row without one has that of the subject's row above."""
    labels = table.labels(column)
    known = pd.Index(names.natural_order(pd.unique(labels)), dtype=object)
    rank = pd.Series(known.get_indexer(labels)).where(labels != "")
    return rank.groupby(subject).ffill().groupby(subject).bfill().fillna(0).to_numpy(np.int64)


def _periods(subject: Integers, label: Integers, time: Floats, dose: Flags) -> Integers:
    """Numbers that order a subject's occasions, all 0 where one clock runs through them.

    Occasions that are listed one after another keep the order of the file. Those whose rows are
    mingled, as by sorting on time, take the order of their labels.
    """
    rows = pd.DataFrame({"subject": subject, "label": label, "time": time, "dose": dose})
    rows["dosed_at"] = rows["time"].where(dose)
    rows["change"] = rows.groupby("subject")["label"].diff().fillna(0) != 0
    rows["run"] = rows.groupby("subject")["change"].cumsum()
    rows["back"] = rows["time"] < rows.groupby("subject")["time"].cummax()
    own = rows.groupby("subject").agg(
        rows=("label", "size"),
        labels=("label", "nunique"),
        changes=("change", "sum"),
        doses=("dose", "sum"),
        back=("back", "any"),
    )
    runs = rows.groupby(["subject", "run"]).agg(rows=("dose", "size"), dosed=("dose", "any"))
    in_blocks = (own["changes"] < own["labels"]) | (
        (runs["dosed"] & (runs["rows"] > 1)).groupby("subject").all()
    )
    mingled = (2 * own["changes"] >= own["rows"] - 1) & (
        own["changes"] > own["labels"] + own["doses"]
    )
    together, overlap = _compare_spans(rows)
    one_clock = ~together & (~overlap | ~(own["back"] | mingled))
    period = np.where(in_blocks.to_numpy()[subject], rows["run"], label)
    return np.where(one_clock.to_numpy()[subject], 0, period)


def _compare_spans(rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Per subject: whether two labels begin together, and whether two overlap in time."""
    labels = ["subject", "label"]
    opening = rows["time"].where(rows["run"] == rows.groupby(labels)["run"].transform("min"))
    spans = (
        rows.assign(opening=opening)
        .groupby(labels, as_index=False)
        .agg(
            start=("time", "min"),
            end=("time", "max"),
            dosed_at=("dosed_at", "min"),
            opening=("opening", "max"),
        )
        .sort_values(["subject", "start", "end"])
    )
    # A sample before the first dose may have a label of its own, and is then no second beginning.
    spans["lasts"] = spans["opening"] > spans["start"]
    together = spans.duplicated(["subject", "start", "lasts"]) & spans["start"].notna()
    together |= spans.duplicated(["subject", "dosed_at"]) & spans["dosed_at"].notna()
    overlap = spans["start"] < spans.groupby("subject")["end"].shift()
    return together.groupby(spans["subject"]).any(), overlap.groupby(spans["subject"]).any()
