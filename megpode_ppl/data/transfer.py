"""A study as a JSON header and tables, and several studies as one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .population import DataError, Doses, Inputs, Observations, Occasions, PopulationData

_TABLES = ("observations", "doses", "inputs", "occasions")
_LABELS = ("subjects", "outputs", "routes", "input_names", "warnings")
_COLUMNS = ("covariates", "attributes")


Tables = tuple[Observations, Doses, Inputs, Occasions]


def pack_data(data: PopulationData) -> tuple[dict, Tables]:
    header: dict[str, Any] = {name: list(getattr(data, name)) for name in _LABELS}
    header |= {name: dict(getattr(data, name)) for name in ("units", "roles")}
    for name in _COLUMNS:
        header[name] = {key: values.tolist() for key, values in getattr(data, name).items()}
    return header, (data.observations, data.doses, data.inputs, data.occasions)


def unpack_data(header: dict, tables: Tables) -> PopulationData:
    parts: dict[str, Any] = {name: tuple(header[name]) for name in _LABELS}
    parts |= zip(_TABLES, tables, strict=True)
    for name in _COLUMNS:
        parts[name] = {key: np.array(values) for key, values in header[name].items()}
    return PopulationData(units=header["units"], roles=header["roles"], **parts)


def _kinds(columns: Any) -> set[tuple[str, bool]]:
    return {(name, values.dtype.kind in "fiub") for name, values in columns.items()}


def _check_alike(parts: Sequence[PopulationData]) -> None:
    for number, part in enumerate(parts):
        for name in ("outputs", "routes", "input_names", "covariates"):
            first, own = (getattr(each, name) for each in (parts[0], part))
            if _kinds(first) != _kinds(own) if name == "covariates" else first != own:
                raise DataError(
                    f"Part 0 of the study has the {name.replace('_', ' ')} {list(first)}, but part "
                    f"{number} has {list(own)}. They must agree in name, order and kind."
                )
    label, count = Counter(s for part in parts for s in part.subjects).most_common(1)[0]
    if count > 1:
        raise DataError(
            f"Subject {label!r} is in {count} parts of the study. Give each process its own "
            "subjects, as with data.select(data.subjects[process::processes])."
        )


def joined(parts: Sequence[PopulationData]) -> PopulationData:
    """One study of all these subjects, in this order."""
    _check_alike(parts)
    offsets = np.cumsum([0, *(part.num_subjects for part in parts[:-1])])
    changes: dict[str, Any] = {
        "subjects": tuple(label for part in parts for label in part.subjects),
        "warnings": tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
    }
    for name in _TABLES:
        tables = [getattr(part, name) for part in parts]
        moved = [t._replace(subject=t.subject + n) for t, n in zip(tables, offsets, strict=True)]
        changes[name] = tables[0]._make(map(np.concatenate, zip(*moved, strict=True)))
    for name in _COLUMNS:
        columns = [getattr(part, name) for part in parts]
        common = {key for key, _ in set.intersection(*map(_kinds, columns))}
        changes[name] = {
            key: np.concatenate([own[key] for own in columns])
            for key in columns[0]
            if key in common
        }
    return replace(parts[0], **changes)
