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
from ..integrals.classes import Terms, chunk_terms, summed
from .modes import Subjects, joined, step_toward
from .objective import Kept, keep, solve_shared


class Remainder(NamedTuple):
    """The part of the objective's gradient that the linear model lacks.

    It comes from the log determinants, which that model holds still. It is stated for the centred
    effects, so it still holds when their scales change. Integration over nodes adds to the `units`.
    """

    parameters: Float[NDArray, "parameter"]
    centred: Float[NDArray, "shared_centred"]
    units: Float[NDArray, "shared"] | float = 0.0

    def plus(self, slope: Float[NDArray, "parameter+shared"]) -> "Remainder":
        parameters, units = np.split(slope, [len(self.parameters)])
        return self._replace(parameters=self.parameters + parameters, units=self.units + units)


def no_remainder(point: Point) -> Remainder:
    return Remainder(0 * point.parameters, 0 * point.shared)


class LinearModel(NamedTuple):
    """`shared` is its posterior, and `value` its log evidence plus the log prior.

    In a mixture, each copy of a subject keeps the weight that it had at the modes.
    """

    point: Point
    subjects: Subjects
    annealing: float
    shared: Gaussian
    value: float
    kept: Kept
    weights: Float[NDArray, "subject"]

    def of(self, problem: Problem, chunk: Chunk) -> linear.Condensed:
        return self.kept.get(id(chunk)) or linear.condense(
            problem, chunk, self.subjects.of(chunk).about(self.point), self.annealing
        )


def relinearise(
    problem: Problem,
    point: Point,
    subjects: Subjects,
    weights: NDArray,
    remainder: Remainder,
    annealing: float = 0.0,
) -> LinearModel | None:
    """With the slope `remainder` added; or None if it is not finite."""
    kept: Kept = {}

    def one(chunk: Chunk) -> Terms:
        condensed = linear.condense(problem, chunk, subjects.of(chunk).about(point), annealing)
        keep(kept, chunk, condensed)
        return chunk_terms(problem, condensed)

    (schur, constant), _ = summed(problem, each(one, problem.chunks), None, weights)
    prior = prior_at(problem, position := position_of(problem, point))
    if remainder.centred.any():
        position = prior_slope(problem, position, centred=remainder.centred)
    schur = schur.copy()
    schur[:-1, -1] -= np.concatenate([remainder.parameters, position.shared + remainder.units])
    solved = solve_shared(problem, prior, schur)
    if solved is None or not np.isfinite(constant):
        return None
    volume = 0.0 if problem.restricted else np.log(np.diag(solved[0].root)).sum()
    value = float(constant + solved[1] + prior.value - volume)
    return LinearModel(point, subjects, annealing, solved[0], value, kept, weights)


def follow(
    problem: Problem, model: LinearModel, mean: NDArray, share: float = 1.0
) -> tuple[Position, Subjects]:
    """The shared block at `mean`, and each subject a `share` of the way to its answer."""

    def one(chunk: Chunk) -> Subjects:
        own = model.subjects.of(chunk)
        return step_toward(problem, chunk, own, model.of(problem, chunk), mean, share)

    hypers, parameters, _ = model.point
    change, units = np.split(mean, [len(parameters)])
    return Position(hypers, parameters + change, units), joined(problem, each(one, problem.chunks))
