"""Where each row falls: on which of its subject's paths, and in what order among equal times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import names
from ..formats.cells import Flags
from ..formats.table import Table
from ..population import Floats, Integers, Occasions
from ..vocabulary import LIKELY
from .clock import Times
from .events import Events
from .occasions import changing_at_restarts, number_paths
from .roles import Roles, missing_role

# Within one row, its inputs apply first, then its sample is taken, then its dose is given.
INPUT_STEP, SAMPLE_STEP, DOSE_STEP = range(3)


class Timeline(NamedTuple):
    """Per row. `path` numbers the occasions of all subjects; `rank` orders rows of one time."""

    subject: Integers
    occasion: Integers
    time: Floats
    rank: Integers
    path: Integers
    unit: str | None

    def keys(self, rows: Integers, step: int) -> tuple[Integers, Integers, Floats, Integers]:
        """The subject, occasion, time and order of records made from these rows."""
        return self.subject[rows], self.occasion[rows], self.time[rows], 3 * self.rank[rows] + step

    def occasions(self) -> Occasions:
        _, rows = np.unique(self.path, return_index=True)
        start = pd.Series(self.time).groupby(self.path).min().to_numpy(copy=True)
        return Occasions(self.subject[rows], self.occasion[rows], start)


def build_timeline(
    table: Table,
    roles: Roles,
    subject: Integers,
    times: Times,
    events: Events,
    *,
    in_order: bool = True,
) -> Timeline:
    """With `in_order`, rows that are not in order of time are questioned."""
    column = roles.get(names.TIME)
    require_times(table, roles, times.values, events.dose | events.reset)
    path = number_paths(table, roles.get(names.OCCASION), subject, times.values, events)
    time = _merge_rounded(times.values, path, events.dose | events.reset)
    reset_at = pd.Series(np.where(events.reset, time, np.nan)).groupby(path).transform("max")
    table.refuse(
        time < reset_at.to_numpy(),
        column,
        "is earlier than the reset listed before it. List each path's rows after its own reset",
    )
    if in_order:
        _question_order(table, roles, times, time, path, events)
    rank = pd.Series(time).groupby([path, time], dropna=False).cumcount().to_numpy(np.int64)
    occasion = path - pd.Series(path).groupby(subject).transform("min").to_numpy()
    return Timeline(subject, occasion, time, rank, path, times.unit)


def only_dose(events: Events, line: Timeline) -> Flags:
    """The dose rows that are alone on their paths."""
    return events.dose & (np.bincount(line.path, events.dose)[line.path] == 1)


def require_times(table: Table, roles: Roles, time: Floats, needed: Flags) -> None:
    if names.TIME not in roles and needed.any():
        raise missing_role(table, names.TIME, roles)
    table.refuse(needed & np.isnan(time), roles.get(names.TIME), "should be this row's time")


def _question_order(
    table: Table, roles: Roles, times: Times, time: Floats, path: Integers, events: Events
) -> None:
    """Rows out of order are sorted, unless they look like series that sorting would merge.

    With no doses, a long table may list each output in turn.
    """
    column, label = roles.get(names.TIME), roles.get(names.OUTPUT_NAME)
    series = [path] if events.dose.any() or not label else [path, table.groups(label)]
    slack = _tolerance(time, path)
    if times.doubt:
        backward = time < pd.Series(time).groupby(path).cummax().to_numpy() - slack
        table.refuse(backward, column, f"is earlier than a row above it. {times.doubt}")
    backward = time < pd.Series(time).groupby(series).cummax().to_numpy() - slack
    if not column or not backward.any():
        return
    others = (name for name in table.columns if name not in roles.values())
    others = (name for name in others if names.key(name) not in LIKELY[names.OCCASION])
    # In a table that is listed backward, whatever changes does so where time goes back.
    rises = (pd.Series(time).groupby(path).diff() > 0).any()
    if rises and (marks := changing_at_restarts(table, others, path, time)):
        table.refuse(
            backward,
            column,
            f"is earlier than the row above it, as wherever {names.listing(marks)} changes. If "
            "that marks occasions, name it OCC. If it names the output, pass output_name=. If "
            "subjects are numbered within it, pass both columns as id=. If not, pass it in ignore=",
        )
    doses = [path, time, table.groups(roles.get(names.ROUTE) or roles.get(names.COMPARTMENT))]
    again = pd.DataFrame(np.c_[*doses, events.dose]).duplicated().to_numpy() & events.dose
    table.refuse(
        backward & again,
        column,
        "goes back to the time of an earlier dose. If the clock restarts, mark that with OCC, or "
        "EVID 3 or 4. If this is another subject, give it its own label. If both doses were given "
        "at once, list them together",
    )
    advice = "If the clock restarts there, mark it with OCC, or EVID 3 or 4."
    if names.DATE in roles:
        advice = f"Check {roles[names.DATE]!r} there, and that the clock counts 24 hours."
    place = table.place(int(backward.argmax()), column)
    table.warn(f"{place}: time runs backward, so the rows were sorted. {advice}")


def _tolerance(time: Floats, path: Integers) -> Floats:
    """How far apart two spellings of one time can be. The span bounds it for times near 1.7e9."""
    by_path = pd.Series(time).groupby(path)
    span = (by_path.transform("max") - by_path.transform("min")).to_numpy()
    return np.minimum(1e-4 * np.abs(time), 2e-6 * span)


def _merge_rounded(time: Floats, path: Integers, acts: Flags) -> Floats:
    """Give a row the time of a dose or reset that only rounding puts on its other side."""
    rows = np.lexsort((time, path))
    ordered = time[rows]
    near = (np.diff(ordered) <= _tolerance(time, path)[rows][1:]) & (np.diff(path[rows]) == 0)
    cluster = np.concatenate([[0], np.cumsum(~near)])
    disordered = np.isin(cluster, cluster[1:][near & (np.diff(rows) < 0)])
    anchor = pd.Series(np.where(acts[rows], ordered, np.nan)).groupby(cluster).transform("first")
    merged = time.copy()
    merged[rows] = np.where(disordered & anchor.notna(), anchor, ordered)
    return merged
