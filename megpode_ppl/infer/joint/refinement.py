"""Checks after an ascent: is the grid fine enough, and is any subject fitted far too badly?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy import special

from ...design.grid import insert
from ...design.node_table import MOST_NODES, counting, group_ids, group_max
from ...design.study import Study
from ...model.mapping import per_subject
from ...model.program import Point, Program
from ...numerics import flow
from ...numerics.schedule import Schedule, step_lengths
from ...numerics.small import previous
from ...numerics.system import permute, restore
from ..engine.chains import linearised
from ..engine.chunks import Chunk, by_node
from ..engine.problem import AT, Linearisation, Problem
from ..engine.runtime import each
from .modes import Subjects
from .settings import SETTINGS


class Steps(NamedTuple):
    """The step into each node: its end, length and starting state, and where the field leads."""

    time: Float[Array, "node"]
    length: Float[Array, "node"]
    begin: Float[Array, "node state"]
    accurate: Float[Array, "node state"]


@per_subject(AT, "sn")
def _steps(program: Program, study: Study, at: Linearisation, given: Schedule) -> Steps:
    run = program.at(study, at.point, at.local)
    system, own = run.system, run.coefficients
    schedule, order = system.arrange(given, own.params)
    path, time = permute(at.path, order), system.forcing(schedule, own.params).time
    accurate = flow.step_by_step(system, own, schedule, path)
    steps = (time, step_lengths(schedule, time), previous(path), accurate)
    return Steps(*(restore(column, order) for column in steps))


def solve_steps(problem: Problem, at: Linearisation) -> Steps:
    """An accurate solve of every subject's own field across each step of its path."""
    parts = each(
        lambda c: _steps(problem.program, c.study, at.of(c), c.record.schedule, lengths=c.lengths),
        problem.chunks,
    )
    columns = zip(*parts, strict=True)
    return Steps(*(by_node(problem.chunks, column, len(problem.grid)) for column in columns))


def grid_error(problem: Problem, at: Linearisation, steps: Steps) -> NDArray:
    """Each step's gap between collocation and the accurate solve, over what can be tolerated."""

    def collocated(chunk: Chunk) -> tuple[NDArray, NDArray]:
        model, states = linearised(problem, chunk, at.of(chunk)), at.path.shape[1]
        sd = np.linalg.norm(model.chain.noise_root[:, :, :states], axis=-1)
        return model.restore(model.chain.offset[..., :states, -1]), model.restore(sd)

    columns = zip(*each(collocated, problem.chunks), strict=True)
    move, sd = (by_node(problem.chunks, column, len(problem.grid)) for column in columns)
    size = np.abs(at.path) + 0.1 * problem.communicator.mean(np.abs(at.path)) + 1e-9
    allowed = (
        SETTINGS.grid_tolerance * problem.program.layout.tolerance * size
        + SETTINGS.grid_noise_share * sd
    )
    error = (np.abs(at.path + move - steps.accurate) / allowed).max(1)
    # Only delayed doses lie past a segment's last node. A node added there would pass for its end.
    last = group_max(problem.grid["time"], group_ids(problem.grid, "subject", "segment"))
    return np.where(
        (steps.length > 0) & (steps.time <= last), np.nan_to_num(error, nan=np.inf), 0.0
    )


class Refined(NamedTuple):
    """Whether the grid is too `coarse`; and a `finer` one, unless that would be too large."""

    coarse: bool
    finer: tuple[Problem, Subjects] | None = None


def refine(problem: Problem, point: Point, subjects: Subjects) -> Refined:
    if not problem.program.layout.normalised:
        return Refined(False)
    at = subjects.about(point)
    steps = solve_steps(problem, at)
    error = grid_error(problem, at, steps)
    if not problem.communicator.any(error >= 2):
        return Refined(False)
    extra = np.minimum(np.ceil((2 * error) ** 0.2), SETTINGS.most_pieces).astype(int).clip(1) - 1
    if problem.communicator.any(np.bincount(problem.grid["subject"], extra + 1) > MOST_NODES):
        return Refined(True)
    rows = np.repeat(np.arange(len(extra)), extra)
    back = (1 + counting(extra)) / (1 + extra[rows])
    nodes, order = insert(problem.grid, rows, steps.time[rows] - back * steps.length[rows])
    between = at.path[rows] + back[:, None] * (steps.begin[rows] - at.path[rows])
    path = np.concatenate([at.path, between])[order]
    return Refined(True, (problem.on(nodes), subjects._replace(path=path)))


def misfitting(problem: Problem, misfit: NDArray) -> NDArray:
    """Subjects whose misfit, a chi-square on their number of values, is out of all proportion."""
    count = np.bincount(problem.data.observations.subject, minlength=len(misfit))
    odds = special.chdtrc(np.maximum(count, 1), misfit)
    return (odds < SETTINGS.misfit_odds / problem.whole.num_subjects**0.5) & (misfit > 3 * count)
