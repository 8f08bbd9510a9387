"""What is odd about a study that was read without fault."""

import numpy as np

from .names import VALUE, listing, look_alikes
from .population import DataError, PopulationData


def refuse_look_alikes(data: PopulationData) -> None:
    """`cp` beside `CP` would split one output in two, and `oral` beside `Oral` one route."""
    labelled = {"route": data.routes, "output": data.outputs * (VALUE in data.roles.values())}
    for what, labels in labelled.items():
        for alike in look_alikes(labels):
            raise DataError(
                f"The {what}s {listing(alike)} look alike. Spell each {what} in one way, or if "
                "they do differ, give them distinct names."
            )


def study_warnings(data: PopulationData) -> list[str]:
    warnings = []
    for what, labels, index in (
        ("Subjects with no usable value", data.subjects, data.observations.subject),
        ("Outputs that were never measured", data.outputs, data.observations.output),
    ):
        absent = np.flatnonzero(np.bincount(index, minlength=len(labels)) == 0)
        if len(absent):
            warnings.append(f"{what}: {listing(labels[n] for n in absent)}.")
    if alike := [label for group in look_alikes(data.subjects) for label in group]:
        warnings.append(
            f"Labels that look alike, but were read as different subjects: {listing(alike)}."
        )
    return warnings
