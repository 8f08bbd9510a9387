"""The grid's error control: each step of the collocation rule against an accurate solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...design.grid import insert
from ...design.node_table import MOST_NODES, counting, group_ids, group_max
from ...model.program import Point
from ..engine import paths
from ..engine.chains import About, Linearised, linearised
from ..engine.chunks import Chunk, by_node
from ..engine.problem import Problem
from ..engine.runtime import each
from ..integrals.classes import twin_nodes
from .modes import Subjects
from .settings import SETTINGS

# A step is split once its error is this many times what is allowed, so seldom twice.
_LEEWAY = 2.0


class _Steps(NamedTuple):
    """The step into each node: its end and length, and its error over what is allowed."""

    time: Float[NDArray, "*subject node"]
    length: Float[NDArray, "*subject node"]
    error: Float[NDArray, "*subject node"]


def _steps(problem: Problem, chunk: Chunk, where: About, model: Linearised) -> _Steps:
    """An error must be small beside the state, or the step's own noise. Where equations may carry
    it through decades, what it does to the predictions must be small beside their noise, too."""
    states, length = slice(where.at.path.shape[-1]), model.length * chunk.place.real
    solved = where.legs is not None
    accurate = np.asarray((where.legs or paths.solve(problem, chunk, where.at, None).legs).defect)
    miss = np.where(length[..., None] > 0, model.defect - model.permute(accurate), 0.0)
    size = np.abs(model.permute(where.at.path))
    peak = size.max(1, keepdims=True)
    allowed = SETTINGS.grid_tolerance * (size + 0.1 * peak + 1e-9 * peak.max(2, keepdims=True))
    if problem.has_noise:
        sd = np.linalg.norm(model.chain.noise_root[:, :, states], axis=-1)
        allowed += SETTINGS.grid_noise_share * sd
    error = (np.abs(miss) / (allowed + 1e-300)).max(-1)
    if solved:
        known = model.feedback(noisy=problem.has_noise).information[..., states, states]
        shift = np.abs(miss[..., None, :] @ known @ miss[..., None])[..., 0, 0]
        # While a subject is far from its data, that distance is the noise.
        values = np.maximum(chunk.record.measured.present.sum((1, 2)), 1)
        noise = np.maximum((model.chain.target[..., -1] ** 2).sum((1, 2)) / values, 1.0)
        shift = np.nan_to_num(np.sqrt(shift / noise[:, None]))
        # Errors add up. If the sum is too large, the steps with more than their share are split.
        shares = np.minimum(shift * model.counts[:, None], shift.sum(1, keepdims=True))
        error = np.fmax(error, shares / SETTINGS.grid_shift)
    error = np.where(np.isfinite(miss).all(-1), error / problem.fineness, np.inf)
    # No grid helps a path that the solver could not follow.
    error[np.isnan(accurate).any((1, 2)) & solved] = 0.0
    return _Steps(*map(model.restore, (model.time, length, error)))


def is_coarse(problem: Problem, chunk: Chunk, where: About, model: Linearised) -> bool:
    return bool((_steps(problem, chunk, where, model).error >= _LEEWAY).any())


class Refined(NamedTuple):
    """A problem, and its subjects. Its grid is still `coarse` if it may grow no further.

    `spread` takes values at the former grid's nodes to this one's, with zeros at those added.
    """

    problem: Problem
    subjects: Subjects
    coarse: bool = False
    spread: Callable[[NDArray], NDArray] = np.asarray


def _pieces(problem: Problem, steps: _Steps) -> NDArray:
    # Only delayed doses lie past a segment's last node. A node added there would pass for its end.
    last = group_max(problem.grid["time"], group_ids(problem.grid, "subject", "segment"))
    error = np.where(steps.time <= last, steps.error, 0.0)
    if problem.classes > 1:
        twins = twin_nodes(problem)
        error[twins] = error[twins].max(1, keepdims=True)
    if not problem.communicator.any(error >= _LEEWAY):
        return np.ones(len(error), int)
    return np.ceil((_LEEWAY * error) ** 0.2).clip(1, SETTINGS.most_pieces).astype(int)


def may_grow(problem: Problem) -> bool:
    most = SETTINGS.most_grid_growth[problem.program.layout.rolled] * problem.first_nodes
    return bool(problem.communicator.sum(len(problem.grid)) < most * problem.whole.num_subjects)


def _split(problem: Problem, subjects: Subjects, steps: _Steps, pieces: NDArray) -> Refined:
    rows = np.repeat(np.arange(len(pieces)), pieces - 1)
    back = (1 + counting(pieces - 1)) / pieces[rows]
    nodes, order = insert(problem.grid, rows, steps.time[rows] - back * steps.length[rows])

    def spread(values: NDArray) -> NDArray:
        return np.concatenate([values, np.zeros_like(values[rows])])[order]

    path = subjects.path
    between = path[rows] + back[:, None] * (path[rows - 1] - path[rows])
    moved = subjects._replace(
        path=np.concatenate([path, between])[order], steering=spread(subjects.steering)
    )
    return Refined(problem.on(nodes), moved, spread=spread)


def refine(problem: Problem, point: Point, subjects: Subjects, annealing: float = 0.0) -> Refined:
    """The same problem, if its grid is fine enough.

    A path that is rolled out is right on any grid, so its steps are split until none is too long.
    Any other must find its mode again after each split.
    """
    layout = problem.program.layout
    if layout.exact or not layout.normalised:
        return Refined(problem, subjects)

    def one(chunk: Chunk) -> _Steps:
        own = subjects.of(chunk)
        where = paths.solved(problem, chunk, own.about(point), own.steering, annealing)
        return _steps(problem, chunk, where, linearised(problem, chunk, where))

    columns = zip(*each(one, problem.chunks), strict=True)
    steps = _Steps(*(by_node(problem.chunks, column, len(problem.grid)) for column in columns))
    pieces = _pieces(problem, steps)
    coarse = problem.communicator.any(pieces > 1)
    too_long = problem.communicator.any(np.bincount(problem.grid["subject"], pieces) > MOST_NODES)
    if not coarse or too_long or not may_grow(problem):
        return Refined(problem, subjects, coarse)
    once = _split(problem, subjects, steps, pieces)
    if not layout.rolled:
        return once
    again = refine(once.problem, point, once.subjects, annealing)
    return again._replace(spread=lambda values: again.spread(once.spread(values)))
