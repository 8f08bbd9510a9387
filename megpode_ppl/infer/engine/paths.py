"""Subjects' paths as solutions of their own equations."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from ...design.study import Study
from ...model.mapping import per_subject
from ...model.program import Program
from ...numerics import flow
from ...numerics.schedule import Schedule
from ...numerics.steps import Legs
from .chunks import Chunk
from .problem import AT, Linearisation, Problem

# The relative error allowed in one step, at first. A fit is checked under less before it ends.
_TOLERANCE = 1e-4


class Solved(NamedTuple):
    """As a `flow.Rollout`, with defects of NaN where the solver failed."""

    path: Float[NDArray, "subject node state"]
    legs: Legs


@per_subject(AT, "sn", "sn", "sn", "", "")
def _solved(
    program: Program,
    study: Study,
    at: Linearisation,
    schedule: Schedule,
    steering: Float[Array, "node state state+1"],
    pinned: Bool[Array, "node"],
    tolerance: Array,
    leak: Array,
) -> Solved:
    run = program.at(study, at.point, at.local)
    # A fit follows the equations wherever they lead. Only predictions are kept positive.
    system = replace(run.system, positive_floor=np.full(run.system.size, -np.inf))
    steered = flow.Steering(steering[..., -1], steering[..., :-1]) if steering.size else None
    guide = flow.Guide(at.path, steered, pinned)
    found = flow.follow(system, run.coefficients, schedule, guide, tolerance=tolerance, leak=leak)
    defect = jnp.where(found.failed[:, None], jnp.nan, found.legs.defect)
    return Solved(found.path, found.legs._replace(defect=defect))  # type: ignore[arg-type]


class About(NamedTuple):
    """What a chunk is linearised about. `legs` are from an accurate solve, if one is needed."""

    at: Linearisation
    annealing: float = 0.0
    legs: Legs | None = None


def steering_shape(problem: Problem) -> tuple[int, int]:
    """At each node: the gain of a `flow.Steering` and then its noise, or nothing."""
    states = len(problem.program.layout.states)
    return states, (states + 1) * (problem.program.layout.rolled and problem.has_noise)


def solve(
    problem: Problem,
    chunk: Chunk,
    at: Linearisation,
    steering: Float[NDArray, "subject node state column"] | None,
    annealing: float = 0.0,
) -> Solved:
    """From each subject's start, steered toward `at`, which is the chunk's own.

    With no `steering`, each step is solved from where `at` has it begin.
    """
    real, pinned = chunk.place.real, np.full(chunk.place.real.shape, steering is None)
    if steering is None:
        steering = np.zeros((*real.shape, *steering_shape(problem)))
    how = (steering * real[..., None, None], pinned, _TOLERANCE * problem.fineness)
    given = (at, chunk.record.schedule, *how, 1.0 * annealing)
    return _solved(problem.program, chunk.study, *given, lengths=chunk.lengths)


def solved(
    problem: Problem,
    chunk: Chunk,
    at: Linearisation,
    steering: NDArray | None = None,
    annealing: float = 0.0,
) -> About:
    """About the paths that these effects lead to. With no equations to obey, any path will do."""
    layout = problem.program.layout
    if not layout.rolled:
        return About(at, annealing)
    if steering is None:
        steering = np.zeros((*chunk.place.real.shape, *steering_shape(problem)))
    path, legs = solve(problem, chunk, at, steering, annealing)
    if layout.exact:
        return About(at._replace(path=path + 0 * legs.defect), annealing)
    return About(at._replace(path=path), annealing, legs)
