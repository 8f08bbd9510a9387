"""The linearised model of a whole study, solved a chunk of subjects at a time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..engine import linear
from ..engine.chunks import Chunk, by_node, by_subject
from ..engine.problem import Gaussian, Linearisation, Problem
from ..engine.program import Point
from ..engine.runtime import each

_KEPT_CHUNKS = 64


class Steering(NamedTuple):
    """What a search adds to each subject: annealed process noise, and the slope of `logdet`."""

    annealing: Float[NDArray, "subject"]
    logdet_slope: Float[NDArray, "subject slope"]


def unsteered(problem: Problem) -> Steering:
    count = problem.data.num_subjects
    return Steering(np.zeros(count), np.zeros((count, problem.program.layout.logdet_size)))


class Solution(NamedTuple):
    """The linear model at one point. `condensed` is dropped when it would fill the memory.

    `objective` is the log of the prior and of the evidence, with the likelihood raised to the
    problem's power. `log_marginal` is the plain evidence, which compares between models.
    """

    shared: Gaussian
    objective: float
    log_marginal: float
    prior: linear.Prior
    condensed: list[linear.Condensed | None]
    steering: Steering


def condense(
    problem: Problem, chunk: Chunk, at: Linearisation, steering: Steering | None = None
) -> linear.Condensed:
    own = (part[chunk.subjects] for part in steering or unsteered(problem))
    return linear.condense(problem.program, chunk.batch, at.of(chunk), *own)


def _plain_gain(problem: Problem, prior: linear.Prior, schur: NDArray, held: Gaussian) -> float:
    """What the shared block adds to the evidence at full power, if its mean stays where it is."""
    free, gained = linear.solve_shared(problem, prior, schur)
    return gained - float(np.sum(np.linalg.solve(free.root, held.mean - free.mean) ** 2)) / 2


def solve(
    problem: Problem,
    at: Linearisation,
    last: Gaussian | None = None,
    steering: Steering | None = None,
) -> Solution | None:
    """The shared posterior and the evidence at a point, or None if they are not finite."""
    kept = {id(chunk) for chunk in problem.chunks[:_KEPT_CHUNKS]}
    steering = steering or unsteered(problem)

    def summarise(chunk: Chunk) -> tuple:
        result = condense(problem, chunk, at, steering)
        small = np.asarray(result.schur), float(result.constant)
        return *small, result if id(chunk) in kept else None

    *parts, condensed = zip(*each(summarise, problem.chunks), strict=True)
    schur, constant = map(problem.communicator.sum_chunks, parts)
    prior = linear.prior_at(problem, at.point, last)
    if not all(np.isfinite(part).all() for part in (schur, constant, *prior)):
        return None
    try:
        shared, gained = linear.solve_shared(problem, prior, problem.power * schur)
        plain = gained if problem.power == 1 else _plain_gain(problem, prior, schur, shared)
    except np.linalg.LinAlgError:
        return None
    objective = float(problem.power * constant + gained + prior.value)
    return Solution(shared, objective, float(constant) + plain, prior, list(condensed), steering)


def substitute(
    problem: Problem, at: Linearisation, solution: Solution, *, learn: bool
) -> tuple[linear.Response, linear.Gradient | None]:
    """Every subject's response to the shared posterior, and the gradient if `learn`."""
    mean, root = solution.shared
    covariance = root @ root.T

    def one(pair: tuple[Chunk, linear.Condensed | None]) -> list[NDArray]:
        chunk, condensed = pair[0], pair[1] or condense(problem, pair[0], at, solution.steering)
        light = condensed._replace(pullback=None)
        response = linear.respond(problem.program, chunk.batch, at.of(chunk), light, mean)
        slopes = linear.gradient(condensed, chunk.batch.weight, mean, covariance) if learn else ()
        return [np.asarray(part) for part in (*response, *slopes)]

    chunks, subjects = problem.chunks, problem.data.num_subjects
    shared, local, path, misfit, residual, *slopes = zip(
        *each(one, zip(chunks, solution.condensed, strict=True)), strict=True
    )
    response = linear.Response(
        shared[0][0],
        by_subject(chunks, local, subjects),
        by_node(chunks, path, len(problem.grid)),
        by_subject(chunks, misfit, subjects),
        by_node(chunks, residual, len(problem.grid)),
    )
    if not learn:
        return response, None
    hypers = solution.prior.by_hypers + problem.power * problem.communicator.sum_chunks(slopes[0])
    # A mean can have first derivatives where it has no second, as (x / k) ** 1.5 has at x = 0.
    logdet_slope = np.nan_to_num(by_subject(chunks, slopes[1], subjects), posinf=0.0, neginf=0.0)
    return response, linear.Gradient(hypers, logdet_slope)


def evidence(problem: Problem, point: Point, log_marginal: float) -> float:
    """The log marginal likelihood, less what it cost the prior to move the hyperparameters."""
    centre = point._replace(hypers=problem.hypers.centre)
    cost = linear.prior_at(problem, centre).value - linear.prior_at(problem, point).value
    return log_marginal - float(cost)
