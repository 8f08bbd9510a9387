"""Level 1: each subject's path and effects at their mode, given the population.

A Gauss-Newton step goes to the solution of the model linearised about the present guess. Subjects
step and stop on their own, so none depends on who shares its chunk.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...model.program import Point, per_entry
from ...native import kalman
from ...numerics import blocks
from ..engine import linear
from ..engine.chunks import Chunk, by_node, by_subject
from ..engine.mixing import Anderson
from ..engine.problem import Linearisation, Problem
from .settings import SETTINGS


class Subjects(NamedTuple):
    """Unit effects, the centred effects that they come to, and paths: a study's or a chunk's."""

    units: Float[NDArray, "subject local"]
    local: Float[NDArray, "subject local_centred"]
    path: Float[NDArray, "*subject node state"]

    def of(self, chunk: Chunk) -> "Subjects":
        rows = chunk.subjects
        return Subjects(self.units[rows], self.local[rows], self.path[chunk.place.rows])

    def about(self, point: Point) -> Linearisation:
        return Linearisation(point, self.local, self.path)


def joined(problem: Problem, parts: Any) -> Subjects:
    *effects, path = zip(*parts, strict=True)
    units, local = (by_subject(problem.chunks, e, problem.data.num_subjects) for e in effects)
    return Subjects(units, local, by_node(problem.chunks, path, len(problem.grid)))


class Response(NamedTuple):
    """The linear model's answer for a chunk. `step` leads from `start` to its solution.

    `start` has the given units, centred under the present scales. `repair` is the part of the step
    that only brings the path to its best for those units, where minus the log density is `cost`.
    `misfit` is the sum of squares at the solution, and `residual` its innovations. `shift` is what
    the step does to the predictions, in sds of the noise.
    """

    start: Subjects
    step: Subjects
    cost: Float[NDArray, "subject"]
    repair: Subjects
    misfit: Float[NDArray, "subject"]
    shift: Float[NDArray, "subject node row"]
    residual: Float[NDArray, "subject node row"]


def respond(
    problem: Problem, subjects: Subjects, condensed: linear.Condensed, mean: NDArray
) -> Response:
    """`mean` holds the parameters' departure from the linearisation, and the shared units."""
    (units, local, path), rows, model = subjects, condensed.rows, condensed.linearised
    best = blocks.local_mean(rows, condensed.eliminated, mean[:, None])[..., 0]
    now = rows.residual + rows.shared @ mean + (rows.local @ units[..., None])[..., 0]
    squares = (now**2).sum(1) + (units**2).sum(1)
    weights, change = condensed.effects.change(mean[:, None], np.stack([units, best], -1))
    chain = model.chain.at(weights)
    filtered = kalman.kalman_filter(chain, condensed.gains)
    residual = filtered.innovation[..., 1].copy()
    found = kalman.smooth(chain, condensed.gains, filtered)
    moves = model.restore(found.mean[:, :, : path.shape[-1]])
    kept = problem.program.layout.residual_rows
    judged = np.append(kept, np.ones(residual.shape[2] - len(kept), bool))
    return Response(
        start=Subjects(units, local + change[..., 0], path),
        step=Subjects(best - units, change[..., 1] - change[..., 0], moves[..., 1]),
        cost=squares / 2 - model.constant,
        repair=Subjects(np.zeros_like(units), np.zeros_like(local), moves[..., 0]),
        misfit=(residual[..., judged] ** 2).sum((1, 2)) + (best**2).sum(1),
        shift=model.chain.target[..., -1] - found.residual[..., 1],
        residual=model.restore(residual),
    )


def flat(parts: Any) -> Float[NDArray, "subject entry"]:
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def unflat(values: Float[NDArray, "subject entry"], like: Subjects) -> Subjects:
    parts = np.split(values, np.cumsum([part[0].size for part in like])[:-1], 1)
    return Subjects(*(part.reshape(old.shape) for part, old in zip(parts, like, strict=True)))


def _per_reach(
    problem: Problem, chunk: Chunk, start: Subjects, largest: float = SETTINGS.largest_move
) -> Float[NDArray, "subject entry"]:
    """One over how far each entry may move in a step. A path far above 1 may move in proportion."""
    radius = per_entry(problem.program.layout.local, lambda s: s.trust_radius, centred=True)
    # NumPy is quick only along a contiguous last axis.
    size = np.maximum(np.abs(start.path.mT, order="C").max(2, keepdims=True) / 3, 1.0)
    path = (chunk.place.real[:, None] / (largest * size)).mT
    return flat([np.zeros_like(start.units), np.ones_like(start.local) / radius, path])


def _within_reach(step: NDArray, per_reach: NDArray) -> Float[NDArray, "subject entry"]:
    return step / np.maximum(np.abs(step * per_reach).max(1, keepdims=True), 1.0)


def step_toward(
    problem: Problem,
    chunk: Chunk,
    subjects: Subjects,
    condensed: linear.Condensed,
    mean: NDArray,
    largest: float,
) -> Subjects:
    """One Gauss-Newton step with no test, as far as it is within reach."""
    start, step = respond(problem, subjects, condensed, mean)[:2]
    move = _within_reach(flat(step), _per_reach(problem, chunk, start, largest))
    return unflat(flat(start) + move, start)


class Modes(NamedTuple):
    """A chunk where its search ended. `distance` is the length of the step still wanted."""

    subjects: Subjects
    condensed: linear.Condensed
    response: Response
    distance: Float[NDArray, "subject"]


def find_modes(
    problem: Problem,
    chunk: Chunk,
    point: Point,
    subjects: Subjects,
    mean: NDArray,
    tolerance: float,
    annealing: float = 0.0,
    iterations: int = SETTINGS.inner_iterations,
) -> Modes:
    """Step each subject until its `distance`, in posterior sds, is within the tolerance.

    A step stands if it lowers the cost, or halves the least distance yet, as the cost cannot see a
    path's own error. Otherwise the effects take a shorter step from the last point that stood,
    and the path is repaired in full, so that the next cost can be trusted.
    """
    mixer, count = Anderson(SETTINGS.mixed), len(chunk.subjects)
    here = flat(subjects)
    stood = np.zeros((4, *here.shape))
    base_cost, least_distance = np.full((2, count), np.inf)
    refused = np.zeros(count, int)
    for left in reversed(range(iterations)):
        subjects = unflat(here, subjects)
        condensed = linear.condense(problem, chunk, subjects.about(point), annealing)
        response = respond(problem, subjects, condensed, mean)
        start, step, cost = response[:3]
        news = [*map(flat, (start, step, response.repair)), _per_reach(problem, chunk, start)]
        error = flat([step.units, response.shift, unflat(news[1] * news[3], step).path])
        distance = np.linalg.norm(error, axis=1)
        done, finite = distance < tolerance, np.isfinite(cost + distance)
        if done.all() or not left or not (finite | np.isfinite(base_cost)).all():
            break
        better = (cost < base_cost) | (distance < least_distance / 2)
        stands = finite & (better | done | (refused == len(SETTINGS.retreats)))
        refused = np.where(stands, 0, np.minimum(refused + 1, len(SETTINGS.retreats)))
        base_cost = np.where(stands, cost, base_cost)
        least_distance = np.where(stands, np.fmin(distance, least_distance), least_distance)
        base, plain, repair, per_reach = stood = np.where(stands[:, None], news, stood)
        move = mixer.mix(base + plain, error, stands) - base
        # A mixture that turns against the plain step is heading for a saddle.
        move = np.where(((move * plain).sum(1) > 0)[:, None] & stands[:, None], move, plain)
        move, mending = _within_reach(move, per_reach), _within_reach(repair, per_reach)
        # The search ends on a point that stood.
        retreat = np.append(1.0, np.array(SETTINGS.retreats) * (left > 1))[refused, None]
        here = np.where(done[:, None], here, base + mending + retreat * (move - mending))
    return Modes(subjects, condensed, response, distance)
