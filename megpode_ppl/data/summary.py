"""How a table was read, for people and for programs."""

from typing import Any

import numpy as np

from .history import history
from .population import PopulationData


def counts(data: PopulationData) -> dict[str, Any]:
    """Ready for JSON. `observations` includes censored values, and `doses` includes repeats."""
    records = data.observations
    return {
        "subjects": data.num_subjects,
        "observations": len(records.time),
        "censored": int((records.lower != records.upper).sum()),
        "doses": len(data.doses.time),
        "outputs": list(data.outputs),
        "roles": dict(data.roles),
        "warnings": list(data.warnings),
    }


def describe(data: PopulationData) -> str:
    """The counts, each column's role, each output's range, one timeline, and the warnings."""
    totals = counts(data)
    lines = [
        ", ".join(_counted(totals[f"{what}s"], what) for what in ("subject", "observation", "dose"))
    ]
    time = np.concatenate([data.observations.time, data.doses.time])
    if len(time):
        lines.append(f"Time runs from {_range(time, data.units.get('time'))}")
    if (most := data.occasions.occasion.max(initial=0) + 1) > 1:
        lines.append(f"A subject has up to {most} occasions, each a path of its own")
    outputs = {name: _output_line(data, index) for index, name in enumerate(data.outputs)}
    routes = {
        route: _counted(int((data.doses.route == index).sum()), "dose")
        for index, route in enumerate(data.routes)
    }
    for title, entries in (("Columns", data.roles), ("Outputs", outputs), ("Routes", routes)):
        if entries:
            width = max(map(len, entries))
            lines += ["", title, *(f"  {name:<{width}}  {text}" for name, text in entries.items())]
    if timeline := history(data):
        lines += ["", *timeline]
    if data.warnings:
        lines += ["", "Warnings", *(f"  {warning}" for warning in data.warnings)]
    return "\n".join(lines)


def _output_line(data: PopulationData, index: int) -> str:
    records = data.observations
    rows = records.output == index
    if not rows.any():
        return "not measured"
    censored = int((records.lower != records.upper)[rows].sum())
    span = _range(records.value[rows], data.units.get(data.outputs[index]))
    line = f"{_counted(int(rows.sum()), 'value')}, from {span}"
    return f"{line}, {censored} censored" if censored else line


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _range(values: np.ndarray, unit: str | None) -> str:
    return f"{values.min():.10g} to {values.max():.10g} {unit or ''}".rstrip()
