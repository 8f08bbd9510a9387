"""Subjects brought to their modes under a population that is held still."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...model.program import Point
from ..engine.chains import effect_slopes
from ..engine.chunks import Chunk, by_subject
from ..engine.problem import Problem
from ..engine.runtime import each
from .modes import Modes, Subjects, find_modes, fresh_subjects, joined
from .refinement import refine
from .settings import SETTINGS
from .warm_start import levels

# The subjects, and how far from its mode each still is.
Settled = tuple[Subjects, NDArray]


class _Reached(NamedTuple):
    """By subject. One is `suspect` if it is at no mode, or if its misfit or effects are large
    enough for a poor one."""

    subjects: Subjects
    distance: NDArray
    cost: NDArray
    suspect: NDArray


def _reached(chunk: Chunk, found: Modes) -> _Reached:
    values, units = np.asarray(chunk.record.measured.present).sum((1, 2)), found.subjects.units
    odds = np.minimum(
        special.chdtrc(np.maximum(values, 1), found.response.misfit),
        special.chdtrc(max(units.shape[1], 1), (units**2).sum(1)),
    )
    near = found.distance < SETTINGS.loosest
    cost = np.where(near, found.response.cost, np.inf)
    return _Reached(found.subjects, found.distance, cost, ~(near & (odds > SETTINGS.suspect_odds)))


def _rows(problem: Problem, chosen: NDArray) -> Subjects:
    """The rows of each part that belong to these subjects."""
    nodes = chosen[problem.grid["subject"]]
    return Subjects(chosen, chosen, nodes, nodes)


class FixedPopulation(NamedTuple):
    """A population, and how near to its mode each subject is to come under it."""

    problem: Problem
    point: Point
    mean: NDArray
    tolerance: float

    def _from(self, start: Subjects, *, eased: bool = False) -> _Reached:
        """If `eased`, after a few steps at levels of the warm start."""
        problem, point, mean, tolerance = self

        def one(chunk: Chunk) -> _Reached:
            own, search = start.of(chunk), partial(find_modes, problem, chunk, point)
            for annealing in levels(problem)[:: 1 + problem.program.layout.noisy] * eased:
                own = search(own, mean, SETTINGS.loosest, annealing, SETTINGS.early_iterations)[0]
            return _reached(chunk, search(own, mean, tolerance, 0.0, SETTINGS.far_iterations))

        own, *rest = zip(*each(one, problem.chunks), strict=True)
        count = problem.data.num_subjects
        return _Reached(joined(problem, own), *(by_subject(problem.chunks, r, count) for r in rest))

    def settle(self, start: Subjects) -> Settled:
        found = self._from(start)
        return found.subjects, found.distance

    def refined(self, found: Settled) -> tuple["FixedPopulation", Settled, bool]:
        """The same modes on a grid that is fine enough; and whether there is no such grid."""
        finer = refine(self.problem, self.point, found[0])
        if finer.problem is self.problem:
            return self, found, finer.coarse
        held = self._replace(problem=finer.problem)
        return held.refined(held.settle(finer.subjects))

    def _scattered(self, fresh: Subjects) -> list[Subjects]:
        """Pairs of opposite effects of a usual size. A field's many weights are better at zero."""
        problem, count = self.problem, fresh.units.shape[1]
        if not (problem.program.layout.rolled and count):
            return []
        slopes = effect_slopes(problem.program, problem.study, self.point, fresh.local).local
        draws = np.random.default_rng(0).standard_normal((SETTINGS.restarts // 2, count))
        return [
            fresh._replace(
                units=fresh.units + z, local=fresh.local + slopes[..., -2 - count : -2] @ z
            )
            for z in (*draws, *-draws)
        ]

    def highest(self, start: Subjects | None = None) -> Settled:
        """The modes near `start`, or else those found from the data.

        A suspect subject is also started from the population's values, with the model eased and
        not, and from around them. It keeps the highest of its modes.
        """
        problem, fresh = self.problem, fresh_subjects(self.problem, self.point)
        first = self._from(start or fresh, eased=start is None)
        if not first.suspect.any():
            return first.subjects, first.distance
        few = self._replace(
            problem=replace(problem.among(np.flatnonzero(first.suspect)), classes=1)
        )
        rows = _rows(problem, first.suspect)
        fresh, best = (own.among(problem, first.suspect) for own in (fresh, first.subjects))
        least, distance = first.cost[first.suspect], first.distance[first.suspect]
        eased = [*[fresh] * (start is not None), *few._scattered(fresh)]
        for found in (few._from(fresh), *(few._from(own, eased=True) for own in eased)):
            better = found.cost < least - SETTINGS.loosest
            least, distance = np.where(better, (found.cost, found.distance), (least, distance))
            for part, new, own in zip(
                best, found.subjects, _rows(few.problem, better), strict=True
            ):
                part[own] = new[own]
        for whole, part, own in zip(
            (*first.subjects, first.distance),
            (*best, distance),
            (*rows, first.suspect),
            strict=True,
        ):
            whole[own] = part
        return first.subjects, first.distance
