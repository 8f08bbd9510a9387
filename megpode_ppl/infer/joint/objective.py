"""The objective of `joint`: the nested Laplace approximation of the log marginal likelihood.

    J = sum_i L_i + log p(hypers, parameters) - |u|^2 / 2 - log det S / 2 + constant

L_i is subject i's log likelihood, with its path and effects integrated out by Laplace's method
about their mode. u holds the shared unit effects, and S is the precision of them and the
parameters: the prior's, plus each subject's Schur complement. The term in S is left out unless
the problem is `restricted`. `integrals` has the L_i that one Laplace approximation does not give.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...model.program import Point
from ..engine import linear
from ..engine.chunks import Chunk, by_node, by_subject
from ..engine.priors import Position, Prior, position_of, prior_at
from ..engine.problem import Gaussian, Linearisation, Problem
from ..engine.runtime import each
from ..integrals.classes import chunk_terms, own_terms, summed, weighted
from ..integrals.quadrature import integrate
from .modes import Subjects, find_modes, joined
from .refinement import is_coarse, may_grow
from .settings import SETTINGS


class Evaluation(NamedTuple):
    """The objective at a position, and the subjects' modes there.

    `log_likelihood` is the sum of the L_i, and `log_marginal` the objective less the log prior
    of the hyperparameters.
    `root` is a triangular root of S^-1, and `best` the shared block's optimum in the linear model.
    The grid is `coarse` if a rolled-out path needs more steps for its derivatives. `distance`,
    `misfit` and `residual` are as the subjects' searches left them, and
    `unsettled` is the sum of their Newton decrements. `weights` has the share of each copy of a
    subject in a mixture. Under integration over nodes, `slope` is the gradient of the L_i's sum.
    """

    position: Position
    centred: Float[NDArray, "shared_centred"]
    subjects: Subjects
    value: float
    log_likelihood: float
    log_marginal: float
    root: Float[NDArray, "shared shared"]
    best: Float[NDArray, "shared"]
    coarse: bool
    annealing: float
    unsettled: float
    distance: Float[NDArray, "subject"]
    misfit: Float[NDArray, "subject"]
    residual: Float[NDArray, "observation"]
    weights: Float[NDArray, "subject"]
    slope: Float[NDArray, "hyper+shared"]

    @property
    def point(self) -> Point:
        return Point(self.position.hypers, self.position.parameters, self.centred)

    @property
    def linearisation(self) -> Linearisation:
        return self.subjects.about(self.point)


# Chunks' linear models, by the `id` of the chunk. One that is missing is computed again.
Kept = dict[int, linear.Condensed]


def keep(kept: Kept, chunk: Chunk, condensed: linear.Condensed) -> None:
    if (
        len(kept) * sum(np.asarray(x).nbytes for x in jax.tree.leaves(condensed))
        < SETTINGS.kept_bytes
    ):
        kept[id(chunk)] = condensed


def solve_shared(problem: Problem, prior: Prior, schur: NDArray) -> tuple[Gaussian, float] | None:
    if not all(np.isfinite(part).all() for part in (schur, *prior)):
        return None
    try:
        return linear.solve_shared(problem, prior, schur)
    except np.linalg.LinAlgError:
        return None


def _by_observation(problem: Problem, parts: tuple[NDArray, ...]) -> NDArray:
    cells, values = problem.grid["cell"], by_node(problem.chunks, parts, len(problem.grid))
    listed = np.zeros(len(problem.data.observations.time))
    listed[cells[cells >= 0]] = values[:, : cells.shape[1]][cells >= 0]
    return listed


def objective(
    problem: Problem,
    position: Position,
    start: Subjects,
    tolerance: float,
    *,
    adjoint: Subjects | None = None,
    annealing: float = 0.0,
    iterations: int = SETTINGS.inner_iterations,
) -> tuple[Evaluation, Kept] | None:
    """J, with each subject's mode found from `start` to this tolerance; or None if not finite.

    An `adjoint` from a position nearby corrects it, to first order, for the steps not taken. What
    the linear model promises for those steps is not counted.
    """
    prior, mean = prior_at(problem, position), position.mean
    point = Point(position.hypers, position.parameters, prior.centred)
    kept: Kept = {}
    growing = may_grow(problem)

    def one(chunk: Chunk) -> tuple:
        search = (start.of(chunk), mean, tolerance, annealing, iterations)
        own, condensed, response, distance = find_modes(
            problem, chunk, point, *search, together=True
        )
        correction = -(distance**2) / 2
        if adjoint is not None:
            pull, step = adjoint.of(chunk), response.step
            change = (pull.local * step.local).sum(1)
            change += ((pull.path * step.path).sum(2) * chunk.place.real).sum(1)
            correction += change.clip(-SETTINGS.steepest * distance, SETTINGS.steepest * distance)
        slope = np.zeros((len(distance), 0))
        if problem.integration != "laplace":
            value, slope = integrate(problem, chunk, condensed, mean)
            correction = value - own_terms(condensed).at(mean)
        keep(kept, chunk, condensed)
        details = (own, distance, response.misfit, slope, response.residual)
        solved = condensed.about.legs is not None and growing
        coarse = solved and is_coarse(problem, chunk, condensed.about, condensed.linearised)
        return chunk_terms(problem, condensed, correction), coarse, *details

    parts, coarse, own, *details, residual = zip(*each(one, problem.chunks), strict=True)
    terms, weights = summed(problem, parts, mean)
    solved = solve_shared(problem, prior, terms.schur)
    if solved is None or not np.isfinite(terms.constant):
        return None
    root, likelihood = solved[0].root, float(terms.at(mean))
    volume = np.log(np.diag(root)).sum() + len(position.parameters) * np.log(2 * np.pi) / 2
    marginal = float(likelihood - mean @ mean / 2 + volume)
    distance, misfit, slope = (by_subject(problem.chunks, d, len(weights)) for d in details)
    return Evaluation(
        position,
        prior.centred,
        joined(problem, own),
        value=marginal + float(prior.value) - float(volume) * (not problem.restricted),
        log_likelihood=likelihood,
        log_marginal=marginal + float(prior.of_parameters),
        root=root,
        best=solved[0].mean,
        coarse=problem.communicator.any(coarse),
        annealing=annealing,
        unsettled=float(problem.communicator.sum(weighted(weights, distance**2).sum() / 2)),
        distance=distance,
        misfit=misfit,
        residual=_by_observation(problem, residual),
        weights=weights,
        slope=problem.communicator.sum(weighted(weights, slope).sum(0)),
    ), kept


def evidence(problem: Problem, point: Point, log_marginal: float) -> float:
    """The log marginal likelihood, less what it cost the prior to move the hyperparameters."""
    centre, here = (
        prior_at(problem, position_of(problem, point._replace(hypers=hypers))).value
        for hypers in (problem.hypers.centre, point.hypers)
    )
    return log_marginal - float(centre - here)
