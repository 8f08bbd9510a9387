"""Compiling a new problem's programs side by side, where a sweep would meet them in turn."""

import numpy as np

from ..engine import linear
from ..engine.problem import Linearisation, Problem
from ..engine.runtime import uncollected
from . import laplace, refinement


def warm_up(problem: Problem, at: Linearisation) -> None:
    """The longest to compile come first."""
    if problem.communicator.devices[0] is not None:
        return
    chunk, program = problem.chunks[0], problem.program
    where = (program, chunk.batch, at.of(chunk))
    with uncollected():
        steering = (part[chunk.subjects] for part in laplace.unsteered(problem))
        condensed = linear.condense.ahead(*where, *steering)
        mean = np.zeros(condensed.schur.shape[0] - 1)
        linear.gradient.ahead(condensed, chunk.batch.weight, mean, np.diag(mean))
        linear.respond.ahead(*where, condensed._replace(pullback=None), mean)
        if program.layout.normalised:
            refinement.chunk_steps.ahead(*where)
        linear.prior_at(problem, at.point)
