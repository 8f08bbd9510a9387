"""Compiling a new problem's programs side by side, where a sweep would meet them in turn."""

import numpy as np

from ..engine import linear
from ..engine.problem import Gaussian, Problem
from ..engine.program import Point, size
from . import gradient, modes, refinement
from .modes import Subjects


def compile_ahead(problem: Problem, *, refining: bool) -> None:
    """The longest to compile come first. Only shapes matter, so the search need not have begun."""
    if problem.communicator.devices[0] is not None:
        return
    chunk, layout = problem.chunks[0], problem.program.layout
    count, shared = len(chunk.subjects), np.zeros(size(layout.shared, centred=True))
    effects = (np.zeros((count, size(layout.local, centred=c))) for c in (False, True))
    own = Subjects(*effects, np.zeros((*chunk.place.rows.shape, len(layout.states))))  # type: ignore[call-arg]
    point = Point(problem.hypers.start, problem.parameters.start, shared)
    where, how = (problem.program, chunk.batch, own.about(point)), linear.conditions(problem, count)
    condensed = linear.condense_chunk.ahead(*where, how)
    mean = np.zeros(condensed.schur.shape[0] - 1)
    rest = (Gaussian(mean, np.diag(mean)), own.units, gradient.no_adjoint(own))
    gradient.reverse_chunk.ahead(*where, how, condensed.light, *rest)
    modes.respond_chunk.ahead(*where, condensed, mean, own.units)
    if refining and layout.normalised:
        refinement.chunk_steps.ahead(*where)
