"""Subjects brought to their modes under a population that is held still."""

import numpy as np
from numpy.typing import NDArray

from ..engine import linear
from ..engine.chunks import Chunk, by_subject
from ..engine.problem import Linearisation, Problem, first_linearisation
from ..engine.program import Point
from ..engine.runtime import each
from .modes import Subjects, find_modes, joined, step_toward
from .settings import SETTINGS
from .warm_start import Approach, as_subjects, cooled


def settle(
    problem: Problem, at: Linearisation, mean: NDArray, tolerance: float, annealing: float = 0.0
) -> tuple[Subjects, NDArray]:
    """The modes found from `at`, through a diffusion that fades; and how far off each still is."""
    start, point = as_subjects(problem, at), at.point

    def one(chunk: Chunk) -> tuple[Subjects, NDArray]:
        own, level = start.of(chunk), annealing
        while True:
            condensed = linear.condense(problem, chunk, own.about(point), level)
            own = step_toward(problem, chunk, point, own, condensed, mean, SETTINGS.largest_move)
            if not (level := cooled(level, Approach().cooling)):
                break
        found = find_modes(problem, chunk, point, own, mean, tolerance)
        return found.subjects, found.distance

    own, distance = zip(*each(one, problem.chunks), strict=True)
    return joined(problem, own), by_subject(problem.chunks, distance, problem.data.num_subjects)


def from_their_data(
    problem: Problem, point: Point, mean: NDArray, tolerance: float
) -> tuple[Subjects, NDArray]:
    at = first_linearisation(problem, point)
    return settle(problem, at, mean, tolerance, SETTINGS.first_annealing)


def mixed(problem: Problem, chosen: NDArray, new: Subjects, old: Subjects) -> Subjects:
    """`new` for the chosen subjects, and `old` for the rest."""
    masks = (chosen, chosen, chosen[problem.grid["subject"]])
    return Subjects(*(np.where(m[:, None], a, b) for m, a, b in zip(masks, new, old, strict=True)))
