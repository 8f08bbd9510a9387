"""The curvature that turns the gradient into a step: an estimate of the information, and L-BFGS.

A step has the hyperparameters' change, and then the shared block's in its posterior sds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...numerics.symmetric import eigh
from ..engine.problem import Problem
from .gradient import Gradient
from .settings import SETTINGS


def information(problem: Problem, slope: Gradient) -> Float[NDArray, "hyper hyper"]:
    """The hyperparameters' precision, from the prior and the spread of the subjects' scores.

    That is the estimate of Berndt, Hall, Hall and Hausman, less what the shared block could take
    up. A few subjects cannot fill the matrix, so it is shrunk toward its diagonal.
    """
    count, subjects = len(slope.hypers), problem.measured_subjects
    own, cross, shared = (
        slope.scores[:count, :count],
        slope.scores[count:, :count],
        slope.scores[count:, count:],
    )
    spread = np.append(problem.parameters.spread, np.ones(len(shared)))[: len(shared)]
    values, vectors = eigh(shared * np.outer(spread, spread))
    values = values.clip(0)
    half = vectors.T @ (spread[:, None] * cross) / np.sqrt(1 + values)[:, None]
    left = max(subjects - (values / (1 + values)).sum(), 1.0)
    data, prior = own - half.T @ half, problem.hypers.spread**-2.0
    diagonal = np.diag(data).clip(0)
    wanted = (diagonal / (diagonal + prior)).sum()
    trust = left / (left + wanted)
    return (trust * data + np.diag((1 - trust) * diagonal)) * (subjects / left) + np.diag(prior)


def occam_factor(problem: Problem, slope: Gradient) -> float:
    """The log of the share of their prior's volume that the hyperparameters' posterior fills."""
    spread = problem.hypers.spread
    return -np.linalg.slogdet(information(problem, slope) * np.outer(spread, spread))[1] / 2


class Memory(NamedTuple):
    """Recent steps, oldest first, and how far the gradient fell over each."""

    steps: Float[NDArray, "pair entry"]
    falls: Float[NDArray, "pair entry"]

    def after(self, step: NDArray, fall: NDArray) -> "Memory":
        """A pair that shows no curvature is left out, so that every step leads uphill."""
        if not step @ fall > 0:
            return self
        pairs = zip(self, (step, fall), strict=True)
        return Memory(*(np.vstack([old, new])[-SETTINGS.memory :] for old, new in pairs))


def no_memory(size: int) -> Memory:
    return Memory(*np.zeros((2, 0, size)))


def _bounded(problem: Problem, slope: Gradient, estimate: NDArray) -> NDArray:
    """The curvature in a log scale is at most twice the number of values plus its slope.

    Where a scale is far too small, squared scores are much larger, and it would hardly move.
    """
    radius, values = problem.hypers.trust_radius, len(problem.whole.observations.time)
    most = 2 * (values / radius + np.abs(slope.hypers)) / radius + problem.hypers.spread**-2.0
    shrink = np.sqrt(np.minimum(most / np.diag(estimate), 1.0))
    return estimate * np.outer(shrink, shrink)


def newton_step(problem: Problem, slope: Gradient, memory: Memory, *, warm: bool = True) -> NDArray:
    """By the two-loop recursion. Until the search is `warm`, scales are better left slow."""
    count = len(slope.hypers)
    # Far from its optimum, a scale then moves by no more than twice its trust radius.
    precision = information(problem, slope)
    precision = _bounded(problem, slope, precision) if warm else precision
    precision += np.diag(np.abs(slope.hypers) / (2 * problem.hypers.trust_radius))
    step, weights = slope.whitened.copy(), []
    for moved, fall in zip(memory.steps[::-1], memory.falls[::-1], strict=True):
        weights.append(moved @ step / (moved @ fall))
        step -= weights[-1] * fall
    step[:count] = np.linalg.solve(precision, step[:count])
    for moved, fall, weight in zip(*memory, weights[::-1], strict=True):
        step += (weight - fall @ step / (moved @ fall)) * moved
    return step
