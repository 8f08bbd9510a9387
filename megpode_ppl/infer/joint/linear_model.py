"""The model linearised about given modes, under any hyperparameters: cheap, and good nearby."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...model.program import Point
from ..engine import linear
from ..engine.chunks import Chunk
from ..engine.priors import Position, position_of, prior_at, prior_slope
from ..engine.problem import Gaussian, Problem
from ..engine.runtime import each
from .modes import Subjects, joined, step_toward
from .objective import Kept, keep, solve_shared


class Beyond(NamedTuple):
    """The part of the objective's gradient that the linear model lacks.

    It comes from the log determinants, which that model holds still. It is stated for the centred
    effects, so it still holds when their scales change.
    """

    parameters: Float[NDArray, "parameter"]
    centred: Float[NDArray, "shared_centred"]


def nothing_beyond(point: Point) -> Beyond:
    return Beyond(0 * point.parameters, 0 * point.shared)


class LinearModel(NamedTuple):
    """`shared` is its posterior, and `value` its log evidence plus the log prior."""

    point: Point
    subjects: Subjects
    annealing: float
    shared: Gaussian
    value: float
    kept: Kept


def relinearise(
    problem: Problem, point: Point, subjects: Subjects, beyond: Beyond, annealing: float = 0.0
) -> LinearModel | None:
    """With the slope `beyond` added; or None if it is not finite."""
    kept: Kept = {}

    def one(chunk: Chunk) -> tuple[NDArray, float]:
        condensed = linear.condense(problem, chunk, subjects.of(chunk).about(point), annealing)
        keep(kept, chunk, condensed)
        return condensed.schur, condensed.constant

    parts = zip(*each(one, problem.chunks), strict=True)
    schur, constant = map(problem.communicator.sum_chunks, parts)
    prior = prior_at(problem, position := position_of(problem, point))
    through = (
        prior_slope(problem, position, centred=beyond.centred) if beyond.centred.any() else position
    )
    schur = schur.copy()
    schur[:-1, -1] -= np.concatenate([beyond.parameters, through.shared])
    solved = solve_shared(problem, prior, schur)
    if solved is None or not np.isfinite(constant):
        return None
    value = float(constant + solved[1] + prior.value)
    return LinearModel(point, subjects, annealing, solved[0], value, kept)


def follow(
    problem: Problem, model: LinearModel, mean: NDArray, share: float = 1.0
) -> tuple[Position, Subjects]:
    """The shared block at `mean`, and each subject a `share` of the way to its answer."""

    def one(chunk: Chunk) -> Subjects:
        own = model.subjects.of(chunk)
        condensed = model.kept.get(id(chunk)) or linear.condense(
            problem, chunk, own.about(model.point), model.annealing
        )
        return step_toward(problem, chunk, own, condensed, mean, share)

    hypers, parameters, _ = model.point
    change, units = np.split(mean, [len(parameters)])
    return Position(hypers, parameters + change, units), joined(problem, each(one, problem.chunks))
