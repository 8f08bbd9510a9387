"""Where a search begins, by the names of sites, so that one model can begin where another ended."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...model.program import Layout, Point, Sites, size, split
from .posterior import Posterior
from .problem import Problem

# Sites and their unconstrained values.
Start = tuple[tuple[str, tuple[float, ...]], ...]


def start_from(layout: Layout, point: Point) -> Start:
    values = split(layout.hypers, point.hypers) | split(layout.parameters, point.parameters)
    return tuple((name, tuple(np.ravel(value).tolist())) for name, value in values.items())


def placed(start: Start, sites: Sites, usual: NDArray) -> NDArray:
    """`usual`, but for the sites that `start` has too, in the same size."""
    found, given = np.array(usual), dict(start)
    for name, part in split(sites, found).items():
        if len(given.get(name, ())) == part.size:
            part[...] = np.reshape(given[name], part.shape)
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """Another fit's `shared` unit effects, and the centred `local` ones of its `subjects`."""

    shared: Start
    local: dict[str, NDArray]
    subjects: dict[str, int]

    def __repr__(self) -> str:
        """A checkpoint knows its search by this."""
        arrays = b"".join(each.tobytes() for each in self.local.values())
        return hashlib.sha256(repr((self.shared, self.subjects)).encode() + arrays).hexdigest()

    def of_subjects(self, problem: Problem) -> NDArray:
        """Zero for a subject or a site that the other fit lacks."""
        sites, labels = problem.program.layout.local, problem.data.subjects
        found = np.zeros((len(labels), size(sites, centred=True)))
        rows = np.array([self.subjects.get(label, -1) for label in labels])
        for name, part in split(sites, found, centred=True).items():
            if name in self.local and self.local[name].shape[1:] == part.shape[1:]:
                part[rows >= 0] = self.local[name][rows[rows >= 0]]
        return found


def values_of(posterior: Posterior) -> tuple[Start, Effects]:
    problem, at = posterior.problem, posterior.linearisation
    layout, labels = problem.program.layout, problem.data.subjects
    units = split(layout.shared, posterior.gaussian.shared.mean[len(at.point.parameters) :])  # type: ignore[attr-defined]
    shared = tuple((name, tuple(np.ravel(value).tolist())) for name, value in units.items())
    local = split(layout.local, at.local, centred=True)
    return start_from(layout, at.point), Effects(
        shared, local, {s: k for k, s in enumerate(labels)}
    )
