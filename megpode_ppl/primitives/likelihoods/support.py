"""Refusing a value that its likelihood cannot give, by its place in the table."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ...data.population import DataError, PopulationData, inputs_at
from ...numerics.likelihood.law import Law, Support


def outside(support: Support, value: NDArray, high: NDArray | float) -> NDArray:
    beyond = (value < support.low) | (value > high) | (support.whole & (value % 1 != 0))
    return beyond | (support.open_ends & ((value == support.low) | (value == high)))


def in_words(support: Support) -> str:
    low, high = support[:2]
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
