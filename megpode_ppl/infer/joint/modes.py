"""Level 1: each subject's path and effects at their mode, given the population.

A Gauss-Newton step goes to the solution of the model linearised about the present guess. Subjects
step and stop on their own, so none depends on who shares its chunk.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...design.study import Study
from ...numerics import blocks, kalman
from ...numerics.collocation import Linearised
from ...numerics.small import matmul
from ...numerics.system import Record, restore
from ..engine import linear
from ..engine.chunks import Batch, Chunk, by_node, by_subject
from ..engine.mixing import Anderson
from ..engine.problem import Linearisation, Problem, over_subjects
from ..engine.program import Point, Program, per_entry
from ..engine.signature import signed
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
    cost: Float[Array, "subject"]
    repair: Subjects
    misfit: Float[Array, "subject"]
    shift: Float[Array, "subject node row"]
    residual: Float[Array, "subject node row"]


@signed()
def respond_chunk(
    program: Program,
    batch: Batch,
    at: Linearisation,
    condensed: linear.Condensed,
    mean: Array,
    units: Array,
) -> Response:
    rows = condensed.rows
    best = blocks.local_mean(rows, condensed.eliminated, mean[:, None])[..., 0]
    now = rows.residual + rows.shared @ mean + (rows.local @ units[..., None])[..., 0]
    squares = (now**2).sum(1) + (units**2).sum(1)

    def one(
        study: Study,
        _: Record,
        local: Array,
        path: Array,
        own: Array,
        model: Linearised,
        known: Any,
    ) -> tuple:
        common = jnp.stack([mean, mean], 1)
        change = linear.centred_change(program, study, at.point, local, common, own)
        chain = model.chain.at(linear.as_columns(change.coefficients))
        filtered = kalman.kalman_filter(chain, known)
        move = kalman.smooth(chain, known, filtered)
        shift = (matmul(chain.design, move) - chain.target)[..., 1] + model.chain.target[..., -1]
        start = Subjects(own[:, 0], local + change.local[0], path)
        repair, move = restore(move[:, : path.shape[-1]], model.order).transpose(2, 0, 1)
        step = Subjects(own[:, 1] - own[:, 0], change.local[1] - change.local[0], move)
        residual = restore(filtered.innovation[..., 1], model.order)
        kept = program.layout.residual_rows
        judged = np.append(kept, np.ones(residual.shape[1] - len(kept), bool))
        misfit = (residual[:, judged] ** 2).sum() + (own[:, 1] ** 2).sum()
        return start, step, Subjects(0 * own[:, 0], 0 * local, repair), misfit, shift, residual

    both = jnp.stack([units, best], -1)
    start, step, *rest = over_subjects(
        one, batch, at.local, at.path, both, condensed.linearised, condensed.gains
    )
    return Response(start, step, squares / 2 - condensed.linearised.constant, *rest)


def respond(
    problem: Problem,
    chunk: Chunk,
    point: Point,
    subjects: Subjects,
    condensed: linear.Condensed,
    mean: NDArray,
) -> Response:
    """`mean` holds the parameters' departure from `point`, and the shared unit effects."""
    where = (chunk.batch, subjects.about(point), condensed, mean, subjects.units)
    return jax.tree.map(np.asarray, respond_chunk(problem.program, *where))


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
    point: Point,
    subjects: Subjects,
    condensed: linear.Condensed,
    mean: NDArray,
    largest: float,
) -> Subjects:
    """One Gauss-Newton step with no test, as far as it is within reach."""
    start, step = respond(problem, chunk, point, subjects, condensed, mean)[:2]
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
        response = respond(problem, chunk, point, subjects, condensed, mean)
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
