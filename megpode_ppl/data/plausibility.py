"""What is odd about a study that was read without fault."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from .formats.units import seconds_in
from .names import OCCASION, VALUE, listing
from .population import Floats, PopulationData
from .vocabulary import PLACEHOLDERS

_NUMBER = re.compile(r"0*(\d+?)(?:\.0*)?", re.ASCII)


def study_warnings(data: PopulationData, like: PopulationData | None) -> list[str]:
    warnings = []
    for what, labels, index in (
        ("Subjects with no usable value", data.subjects, data.observations.subject),
        ("Outputs that were never measured", data.outputs, data.observations.output),
    ):
        absent = np.flatnonzero(np.bincount(index, minlength=len(labels)) == 0)
        if len(absent):
            warnings.append(f"{what}: {listing(labels[n] for n in absent)}.")
    restarted = np.unique(data.occasions.subject[data.occasions.occasion > 0])
    if len(restarted):
        cause = "".join(f" or {c!r}" for c, role in data.roles.items() if role == OCCASION)
        labels = tuple(data.subjects[n] for n in restarted)
        warnings.append(f"Subjects with several paths, by a reset{cause}: {listing(labels)}.")
    labelled = {"subjects": data.subjects, "routes": data.routes}
    if VALUE in data.roles.values():
        labelled["outputs"] = data.outputs
    for what, labels in labelled.items():
        if alike := _look_alikes(labels):
            warnings.append(
                f"Labels that look alike, but were read as different {what}: {listing(alike)}."
            )
    warnings += _placeholders(data)
    if like is not None:
        warnings += [
            f"The unit of {name} is {unit!r}, but was {was!r}. It was not converted."
            for name, unit in data.units.items()
            if (seconds_in(was := like.units.get(name, unit)) or was) != (seconds_in(unit) or unit)
        ]
    return warnings


def _look_alikes(labels: Iterable[str]) -> list[str]:
    """Labels that differ only in case, spacing, a stray mark, or how a number is spelled."""
    groups = defaultdict(list)
    for label in labels:
        folded = "".join(unicodedata.normalize("NFKC", label).casefold().split()).strip(".,;*'")
        number = _NUMBER.fullmatch(folded) if len(folded) < 40 else None
        groups[number[1] if number else folded].append(label)
    return [label for group in groups.values() if len(group) > 1 for label in group]


def _placeholders(data: PopulationData) -> Iterator[str]:
    seen = data.observations
    exact = seen.lower == seen.upper
    measured = {name: seen.value[exact & (seen.output == n)] for n, name in enumerate(data.outputs)}
    others = {**data.attributes, **data.covariates}
    others |= dict(zip(data.input_names, data.inputs.value.T, strict=False))
    for columns, is_output in ((measured, True), (others, False)):
        found = defaultdict(list)
        for name, values in columns.items():
            # Covariates are often coded as -1 and 1, or as serial numbers.
            code = _placeholder(values) if values.dtype.kind == "f" else None
            if code is not None and (is_output or code < -1):
                found[code].append(name)
        for code, holders in found.items():
            yield (
                f"The value {code:g} in {listing(holders)} is far from all the others, but was "
                "read as a number. If it stands for a missing value, leave those cells empty."
            )


def _placeholder(values: Floats) -> float | None:
    """A code such as -99, if it is among the values and no other value comes near it."""
    for code in PLACEHOLDERS:
        rest = values[values != code]
        if not 0 < len(rest) < len(values):
            continue
        if code > 0:
            apart = np.abs(rest).max() < code / 10
        elif code == -1:
            apart = len(rest) > 3 and rest.min() > 0 and (rest % 1).any()
        else:
            apart = rest[~np.isin(rest, PLACEHOLDERS)].min(initial=0) > code / 10
        if apart:
            return code
    return None
