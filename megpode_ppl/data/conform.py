"""A new table in the terms of an earlier study: its units, and its numbering of things."""

from dataclasses import replace
from typing import Any

import numpy as np

from . import names
from .formats.units import HOUR, seconds_in
from .population import DataError, Integers, PopulationData, take

_TABLES = ("observations", "doses", "inputs", "occasions")


def dose_column(data: PopulationData) -> str | None:
    return next((name for name, role in data.roles.items() if role.startswith(names.AMOUNT)), None)


def dose_unit(data: PopulationData) -> str | None:
    column = dose_column(data) or ""
    return data.units.get(column) or names.unit(column)


def _spelling(unit: str) -> str:
    return "".join(unit.casefold().split()).replace("\u03bc", "u").replace("mcg", "ug")


def _refuse_other_units(data: PopulationData, earlier: PopulationData) -> None:
    pairs = {name: (unit, earlier.units.get(name)) for name, unit in data.units.items()}
    pairs["the doses"] = (dose_unit(data) or "", dose_unit(earlier))
    for name, (unit, was) in pairs.items():
        if name != "time" and unit and was and _spelling(unit) != _spelling(was):
            raise DataError(
                f"The unit of {name} is {unit!r} in the new table, but was {was!r} in the study. "
                f"Convert the values to {was!r}."
            )


def _time_factor(unit: str | None, was: str | None) -> float:
    own, wanted = seconds_in(unit), seconds_in(was)
    if own and wanted:
        return own / wanted
    if unit is None or unit == was or (was is None and own == HOUR):
        return 1.0
    known = f"is {was!r}" if was else "is not known"
    raise DataError(
        f"The new table counts time in {unit!r}, and the study's unit of time {known}. Give the "
        "times in the study's unit, in a column named 'time'."
    )


def in_units_of(data: PopulationData, earlier: PopulationData) -> PopulationData:
    """Times are converted. Any other unit that both tables state must be the same."""
    _refuse_other_units(data, earlier)
    factor = _time_factor(data.units.get("time"), earlier.units.get("time"))
    if factor == 1:
        return data
    tables: dict[str, Any] = {name: getattr(data, name) for name in _TABLES}
    # Rounding keeps 720 minutes at exactly 12 hours.
    tables = {name: t._replace(time=(t.time * factor).round(12)) for name, t in tables.items()}
    doses = tables["doses"]
    tables["doses"] = doses._replace(
        duration=np.where(doses.duration > 0, doses.duration * factor, doses.duration),
        interval=doses.interval * factor,
        rate=np.where(doses.rate > 0, doses.rate / factor, doses.rate),
    )
    return replace(data, units={**data.units, "time": earlier.units["time"]}, **tables)


def _positions(found: tuple[str, ...], expected: tuple[str, ...], what: str) -> Integers:
    if set(found) - set(expected):
        raise DataError(
            f"The new table has the {what} {', '.join(found)}, but the fit has "
            f"{', '.join(expected) or 'none'}."
        )
    return np.array([expected.index(name) for name in found], dtype=np.int64)


def conform(data: PopulationData, fitted: PopulationData) -> PopulationData:
    """`data` with the fitted study's units, and its numbering of outputs, routes and inputs."""
    data = in_units_of(data, fitted)
    outputs = _positions(data.outputs, fitted.outputs, "outputs")
    only_one = len(fitted.routes) == 1 and data.routes == ("1",)
    routes = _positions(fitted.routes if only_one else data.routes, fitted.routes, "dose routes")
    inputs = data.inputs
    if not fitted.input_names:
        inputs = take(inputs, slice(0))._replace(value=np.zeros((0, 0)))
    elif set(fitted.input_names) <= set(data.input_names):
        columns = [data.input_names.index(name) for name in fitted.input_names]
        inputs = inputs._replace(value=inputs.value[:, columns])
    else:
        raise DataError(f"The fit needs the inputs {', '.join(fitted.input_names)}; use inputs=.")
    return replace(
        data,
        outputs=fitted.outputs,
        routes=fitted.routes,
        input_names=fitted.input_names,
        observations=data.observations._replace(output=outputs[data.observations.output]),
        doses=data.doses._replace(route=routes[data.doses.route]),
        inputs=inputs,
    )
