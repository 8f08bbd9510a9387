"""Compiling a new problem's programs side by side, where a sweep would meet them in turn."""

import numpy as np

from ..engine import linear
from ..engine.problem import Gaussian, Problem
from ..engine.program import Point
from ..engine.runtime import uncollected
from . import gradient, modes, refinement
from .modes import Subjects


def compile_ahead(problem: Problem, point: Point, subjects: Subjects, *, refining: bool) -> None:
    """The longest to compile come first."""
    if problem.communicator.devices[0] is not None:
        return
    chunk = problem.chunks[0]
    own, how = subjects.of(chunk), linear.conditions(problem, len(chunk.subjects))
    where = (problem.program, chunk.batch, own.about(point))
    with uncollected():
        condensed = linear.condense_chunk.ahead(*where, how)
        mean = np.zeros(condensed.schur.shape[0] - 1)
        rest = (Gaussian(mean, np.diag(mean)), own.units, gradient.no_adjoint(own))
        gradient.reverse_chunk.ahead(*where, how, condensed.light, *rest)
        modes.respond_chunk.ahead(*where, condensed, mean, own.units)
        if refining and problem.program.layout.normalised:
            refinement.chunk_steps.ahead(*where)
