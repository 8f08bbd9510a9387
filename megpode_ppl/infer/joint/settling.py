"""Subjects brought to their modes under a population that is held still."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ...model.program import Point
from ..engine import linear
from ..engine.chunks import Chunk, by_subject
from ..engine.problem import Problem, first_linearisation
from ..engine.runtime import each
from .modes import Modes, Subjects, find_modes, flat, joined, step_toward, unflat
from .settings import SETTINGS
from .warm_start import Approach, as_subjects, cooled

# The subjects, and how far from its mode each still is.
Settled = tuple[Subjects, NDArray]


def _suspect(chunk: Chunk, found: Modes) -> NDArray:
    """Subjects that are at no mode, or whose misfit or effects are large enough for a poor one."""
    values, units = (
        np.asarray(chunk.record.measured.present).sum((1, 2)),
        found.subjects.units,
    )
    odds = np.minimum(
        special.chdtrc(np.maximum(values, 1), found.response.misfit),
        special.chdtrc(max(units.shape[1], 1), (units**2).sum(1)),
    )
    return ~((odds > SETTINGS.suspect_odds) & (found.distance < SETTINGS.loosest))


class Held(NamedTuple):
    """A population, and how near to its mode each subject is to come under it."""

    problem: Problem
    point: Point
    mean: NDArray
    tolerance: float

    def _modes(self, chunk: Chunk, own: Subjects, annealing: float | None = None) -> Modes:
        """After plain steps under a diffusion that fades from `annealing`, if that is given."""
        problem, point, mean, tolerance = self
        while annealing is not None:
            condensed = linear.condense(problem, chunk, own.about(point), annealing)
            own = step_toward(problem, chunk, own, condensed, mean, SETTINGS.largest_move)
            annealing = cooled(annealing, Approach().cooling) or None
        return find_modes(problem, chunk, point, own, mean, tolerance, 0.0, SETTINGS.far_iterations)

    def _all(self, one: Callable[[Chunk], Settled]) -> Settled:
        chunks, count = self.problem.chunks, self.problem.data.num_subjects
        own, distance = zip(*each(one, chunks), strict=True)
        return joined(self.problem, own), by_subject(chunks, distance, count)

    def settle(self, start: Subjects) -> Settled:
        def one(chunk: Chunk) -> Settled:
            found = self._modes(chunk, start.of(chunk), 0.0)
            return found.subjects, found.distance

        return self._all(one)

    def highest(self, start: Subjects | None = None) -> Settled:
        """The modes near `start`, or else those found from the data.

        A suspect subject is also started from the population's values, with the fading diffusion
        and without, and keeps the highest of its modes.
        """
        fresh = as_subjects(self.problem, first_linearisation(self.problem, self.point))
        starts: list[tuple[Subjects, float | None]] = [] if start is None else [(start, None)]
        starts += [(fresh, SETTINGS.first_annealing), (fresh, 0.0)]
        first, others = starts[0], starts[1:]

        def one(chunk: Chunk) -> Settled:
            found = self._modes(chunk, first[0].of(chunk), first[1])
            suspect, own, distance = _suspect(chunk, found), found.subjects, found.distance
            least = np.where(distance < SETTINGS.loosest, found.response.cost, np.inf)
            for subjects, annealing in others * bool(suspect.any()):
                found = self._modes(chunk, subjects.of(chunk), annealing)
                cost, near = found.response.cost, found.distance < SETTINGS.loosest
                better = suspect & near & (cost < least - SETTINGS.loosest)
                least, distance = np.where(better, (cost, found.distance), (least, distance))
                own = unflat(np.where(better[:, None], flat(found.subjects), flat(own)), own)
            return own, distance

        return self._all(one)
