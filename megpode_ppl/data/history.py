"""One subject's doses and samples in the order that they happen, to show what was read."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .population import MODELLED_DURATION, MODELLED_RATE, Doses, Observations, PopulationData, take

_MOST_LINES = 20
_MOST_RECORDS = 5_000


class _Entry(NamedTuple):
    occasion: int
    time: float
    order: int
    text: str
    is_dose: bool = False


def history(data: PopulationData) -> list[str]:
    """The lines for the first subject that has both doses and samples, or failing that either."""
    has = [
        np.isin(np.arange(data.num_subjects), t.subject) for t in (data.doses, data.observations)
    ]
    subject = int(np.argmax(has[0] + 2 * has[1]))
    doses = take(data.doses, data.doses.subject == subject)
    samples = take(data.observations, data.observations.subject == subject)
    entries = sorted([*_doses(data, doses), *_samples(data, samples)], key=lambda e: e[:3])
    lines: list[tuple[str, str]] = []
    shown = occasion = 0
    while shown < len(entries) and len(lines) < _MOST_LINES:
        entry, count = entries[shown], _regular_run(entries[shown:])
        if entry.occasion != occasion:
            occasion = entry.occasion
            lines.append(("", f"occasion {occasion + 1} begins"))
        text = entry.text
        if count > 1:
            step, last = entries[shown + 1].time - entry.time, entries[shown + count - 1].time
            text += f", and every {step:.6g} until {last:.10g} ({count} doses)"
        lines.append((f"{entry.time:.10g}", text))
        shown += count
    if left := len(doses.time) + len(samples.time) - shown:
        lines.append(("", f"and {left} more"))
    if not lines:
        return []
    width = max(len(time) for time, _ in lines)
    title = f"Timeline of subject {data.subjects[subject]!r}"
    return [title, *(f"  {time:>{width}}  {text}" for time, text in lines)]


def _regular_run(entries: list[_Entry]) -> int:
    """How many equal doses at equal steps the entries begin with, if three or more, and else 1."""
    first, count = entries[0], 1
    while first.is_dose and count < len(entries):
        entry, step = entries[count], entries[1].time - first.time
        if (entry.occasion, entry.text) != (first.occasion, first.text):
            break
        if not np.isclose(entry.time - first.time, count * step, rtol=1e-6, atol=0):
            break
        count += 1
    return count if count > 2 else 1


def _doses(data: PopulationData, doses: Doses) -> Iterator[_Entry]:
    for row in zip(*take(doses, slice(_MOST_RECORDS)), strict=True):
        _, occasion, time, order, route, amount, duration, interval, rate, added = row
        if np.isinf(interval):
            pace = "the model's rate" if rate == MODELLED_RATE else f"rate {rate:.6g}"
            text = f"end of an endless infusion at {pace}"
        else:
            modelled = {
                MODELLED_RATE: "at the model's rate",
                MODELLED_DURATION: "for the model's time",
            }
            text = f"dose of {amount:.6g}"
            if duration:
                text += f", infused {modelled.get(duration, f'over {duration:.6g}')}"
        if len(data.routes) > 1:
            text += f", by route {data.routes[route]}"
        if 0 < interval < np.inf:
            text += f", at steady state every {interval:.6g}"
        yield _Entry(occasion, time, order, text + ", added to what is there" * added, True)


def _samples(data: PopulationData, samples: Observations) -> Iterator[_Entry]:
    for row in zip(*take(samples, slice(_MOST_RECORDS)), strict=True):
        _, occasion, time, order, output, value, lower, upper = row
        if lower == upper:
            reading = f"= {value:.6g}"
        elif np.isfinite([lower, upper]).all():
            reading = f"between {lower:.6g} and {upper:.6g}"
        else:
            reading = f"{'<' if np.isinf(lower) else '>'} {value:.6g}"
        yield _Entry(occasion, time, order, f"{data.outputs[output]} {reading}")
