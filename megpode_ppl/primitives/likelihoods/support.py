"""Refusing a value that its likelihood cannot give, by its place in the table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...data.population import DataError, PopulationData, inputs_at
from ...numerics.likelihood.events import Hazard
from ...numerics.likelihood.law import Law, Support


def outside(support: Support, value: NDArray, high: NDArray | float) -> NDArray:
    beyond = (value < support.low) | (value > high) | (support.whole & (value % 1 != 0))
    return beyond | (support.open_ends & ((value == support.low) | (value == high)))


def in_words(support: Support) -> str:
    low, high = support.ends
    if support.whole and (low, high) == (0, 1):
        return "0 or 1"
    what, top = (
        "whole numbers" if support.whole else "values",
        high if isinstance(high, str) else f"{high:g}",
    )
    if high == np.inf:
        return what + (f" above {low:g}" if support.open_ends else f" of {low:g} or more") * (
            low > -np.inf
        )
    return f"{what} between {low:g} and {top}"


def _refusal(data: PopulationData, row: int, reason: str) -> DataError:
    seen = data.observations
    subject, output = data.subjects[seen.subject[row]], data.outputs[seen.output[row]]
    place = data.origin and data.origin.place(subject, output, seen.time[row], seen.value[row])
    return DataError(
        f"{f'{place}: subject' if place else 'Subject'} {subject!r} has {output} = "
        f"{seen.value[row]:g} at time {seen.time[row]:g}, {reason}"
    )


def _highest(data: PopulationData, high: float | str) -> NDArray | float:
    if not isinstance(high, str):
        return high
    if high in data.input_names:
        return inputs_at(data, data.observations)[:, data.input_names.index(high)]
    return {**data.attributes, **data.covariates}[high][data.observations.subject]


def _check_entry(law: Hazard, data: PopulationData, rows: pd.DataFrame, start: float) -> None:
    """`rows` are those of one output, with their number in their path and its `size`."""
    opens = rows[rows["number"] == 0]
    if law.delayed:
        for row in opens.index[(opens["value"] > 0) | (opens["size"] < 2)][:1]:
            reason = (
                'and with entry="first_row" that row says when it came to be at risk. Give each '
                "subject a row of 0 at its entry, and a later one at its event or last visit."
            )
            raise _refusal(data, row, reason)
    if law.interval:
        for row in opens.index[(opens["value"] > 0) & (opens["time"] <= start)][:1]:
            reason = (
                "where its path starts. With interval=True, a 1 needs some time at risk before it."
            )
            raise _refusal(data, row, reason)
    if law.entry is not None:
        return
    opens = opens[opens["occasion"] == 0]
    records = pd.concat(pd.DataFrame(t._asdict()) for t in (data.observations, data.doses))
    first = records[records["occasion"] == 0].groupby("subject")["time"].min()
    begins = first[opens["subject"]].to_numpy()
    late = (begins > start) & ((begins < opens["time"]) | (opens["size"] > 1))
    # A lone 0 before the last row adds nothing, unless it is there to mark the entry.
    pairs = (opens["size"] == 2) & (opens["value"] == 0) & (opens["time"] > start)
    late |= (
        pairs
        & (not law.interval)
        & (opens["size"].max() == 2)
        & (opens["time"][pairs].nunique() > 1)
    )
    for row in opens.index[late][:1]:
        reason = (
            f"and may have entered the study after time {start:g}, where paths start. Say when "
            'risk begins: at that start with Event(entry="start"), or at each subject\'s first row '
            'of this output with Event(entry="first_row").'
        )
        raise _refusal(data, row, reason)


def check_events(laws: Sequence[Law], data: PopulationData, start: float) -> None:
    """Refuse rows that leave unclear when a subject was at risk. Paths begin at `start`."""
    for index, law in enumerate(laws):
        if not isinstance(law, Hazard):
            continue
        rows = pd.DataFrame(data.observations._asdict())[data.observations.output == index]
        paths = rows.groupby(["subject", "occasion"])["value"]
        after = (paths.cumsum() > rows["value"]) & (not law.repeated)
        for row in rows.index[after][:1]:
            reason = (
                "after its event. If an event ends the risk, as death does, leave this output "
                "empty on the later rows. If events can recur, use Event(repeated=True)."
            )
            raise _refusal(data, row, reason)
        rows = rows.assign(number=paths.cumcount(), size=paths.transform("size"))
        _check_entry(law, data, rows, start)


def check_support(laws: Sequence[Law], strict: Sequence[bool], data: PopulationData) -> None:
    """Outputs that are marked `strict` must also be above zero."""
    seen = data.observations
    exact = seen.lower == seen.upper
    for row in np.flatnonzero(np.array(strict)[seen.output] & (seen.upper <= 0))[:1]:
        reason = (
            "which proportional or log-normal error cannot produce. Mark such values as censored "
            'below a limit (CENS or LLOQ), or use error="combined".'
        )
        raise _refusal(data, row, reason)
    for index, law in enumerate(laws):
        own, support = seen.output == index, law.support
        for row in np.flatnonzero(own & ~exact & (not law.takes_limits))[:1]:
            reason = "marked as censored, which its likelihood does not allow. " + (
                "Give a time that is censored the value 0, and no other mark."
                if law.kind == "event"
                else "That needs a continuous distribution with a differentiable cdf."
            )
            raise _refusal(data, row, reason)
        wrong = own & exact & outside(support, seen.value, _highest(data, support.high))
        for row in np.flatnonzero(wrong)[:1]:
            reason = (
                f"but its likelihood gives only {in_words(support)} ({wrong.sum()} in all are not)."
            )
            raise _refusal(data, row, reason)
