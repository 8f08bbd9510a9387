"""Level 1: each subject's path and effects at their mode, given the population.

A Gauss-Newton step goes to the solution of the model linearised about the present guess. Each
subject tests its own steps, so one's trouble does not stop the others.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...model.program import Point, per_entry, size
from ...native import kalman
from ...numerics import blocks
from ..engine import linear, paths
from ..engine.chunks import Chunk, by_node, by_subject
from ..engine.mixing import Anderson
from ..engine.problem import Linearisation, Problem, first_linearisation
from .settings import SETTINGS


class Subjects(NamedTuple):
    """Unit effects, the centred effects that they come to, and paths: a study's or a chunk's.

    A path that is rolled out with noise also has its `steering`, as in `engine.paths`.
    """

    units: Float[NDArray, "subject local"]
    local: Float[NDArray, "subject local_centred"]
    path: Float[NDArray, "*subject node state"]
    steering: Float[NDArray, "*subject node state column"]

    def of(self, chunk: Chunk) -> "Subjects":
        rows, nodes = chunk.subjects, chunk.place.rows
        return Subjects(self.units[rows], self.local[rows], self.path[nodes], self.steering[nodes])

    def among(self, problem: Problem, chosen: NDArray) -> "Subjects":
        """Of the subjects of the study for which `chosen` is true."""
        nodes = chosen[problem.grid["subject"]]
        return Subjects(
            self.units[chosen], self.local[chosen], self.path[nodes], self.steering[nodes]
        )

    def about(self, point: Point) -> Linearisation:
        return Linearisation(point, self.local, self.path)


def as_subjects(problem: Problem, at: Linearisation, held: NDArray | bool = True) -> Subjects:
    """With no unit effects yet: a first step finds them. Steering keeps the `held` states."""
    units = np.zeros((len(at.local), size(problem.program.layout.local)))
    steering = np.eye(*paths.steering_shape(problem)) * np.reshape(held, (-1, 1))
    return Subjects(units, at.local, at.path, np.tile(steering, (len(at.path), 1, 1)))


def fresh_subjects(problem: Problem, point: Point) -> Subjects:
    """At the population's values. A noisy path begins at the data."""
    layout = problem.program.layout
    held = np.array(layout.measured) & layout.noisy
    return as_subjects(problem, first_linearisation(problem, point), held)


def joined(problem: Problem, parts: Any) -> Subjects:
    (units, local, path, steering), count = zip(*parts, strict=True), problem.data.num_subjects
    effects = (by_subject(problem.chunks, each, count) for each in (units, local))
    along = (by_node(problem.chunks, each, len(problem.grid)) for each in (path, steering))
    return Subjects(*effects, *along)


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


def _steerings(condensed: linear.Condensed, costate: NDArray, shape: tuple[int, ...]) -> NDArray:
    """The present noise with the smoother's gain; and the change of noise for each column."""
    found, states, model = np.zeros((3, *shape)), slice(shape[-2]), condensed.linearised
    if not found.size:
        return found
    root, now = model.chain.noise_root, -model.chain.offset[..., -1:]
    noises = np.concatenate([now, root @ (root.mT @ costate) - now], -1)[:, :, states]
    if legs := condensed.about.legs:  # a roll-out must come to the same path, not the rule's
        solved = model.length > 0
        noises[solved, :, 0] = -model.permute(np.asarray(legs.defect))[solved]
    found[..., -1] = np.moveaxis(model.restore(noises), -1, 0)
    found[0, ..., :-1] = model.restore(model.feedback(noisy=True).gain[..., states, states])
    return found


def respond(
    problem: Problem, subjects: Subjects, condensed: linear.Condensed, mean: NDArray
) -> Response:
    """`mean` holds the parameters' departure from the linearisation, and the shared units."""
    (units, local, path, steering), rows, model = subjects, condensed.rows, condensed.linearised
    best = blocks.local_mean(rows, condensed.eliminated, mean[:, None])[..., 0]
    now = rows.residual + rows.shared @ mean + (rows.local @ units[..., None])[..., 0]
    squares = (now**2).sum(1) + (units**2).sum(1)
    weights, change = condensed.effects.change(mean[:, None], np.stack([units, best], -1))
    chain = model.chain.at(weights)
    filtered = kalman.kalman_filter(chain, condensed.gains)
    residual = filtered.innovation[..., 1].copy()
    found = kalman.smooth(chain, condensed.gains, filtered)
    moves = model.restore(found.mean[:, :, : path.shape[-1]])
    steerings = _steerings(condensed, found.costate, steering.shape)
    kept = problem.program.layout.residual_rows
    judged = np.append(kept, np.ones(residual.shape[2] - len(kept), bool))
    return Response(
        start=Subjects(units, local + change[..., 0], path, steerings[0]),
        step=Subjects(best - units, change[..., 1] - change[..., 0], moves[..., 1], steerings[2]),
        cost=squares / 2 - model.constant,
        repair=Subjects(np.zeros_like(units), np.zeros_like(local), moves[..., 0], steerings[1]),
        misfit=(residual[..., judged] ** 2).sum((1, 2)) + (best**2).sum(1),
        shift=model.chain.target[..., -1] - found.residual[..., 1],
        residual=model.restore(residual),
    )


def flat(parts: Any) -> Float[NDArray, "subject entry"]:
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def unflat(values: Float[NDArray, "subject entry"], like: Subjects) -> Subjects:
    parts = np.split(values, np.cumsum([part[0].size for part in like])[:-1], 1)
    return Subjects(*(part.reshape(old.shape) for part, old in zip(parts, like, strict=True)))


def _per_reach(problem: Problem, chunk: Chunk, start: Subjects) -> Float[NDArray, "subject entry"]:
    """One over how far each entry may move in a step. A path far above 1 may move in proportion."""
    layout, found = problem.program.layout, Subjects(*map(np.zeros_like, start))
    found.local[:] = 1 / per_entry(layout.local, lambda site: site.trust_radius, centred=True)
    if not layout.rolled:
        # NumPy is quick only along a contiguous last axis.
        peak = np.maximum(np.abs(start.path.mT, order="C").max(2, keepdims=True) / 3, 1.0)
        found.path[:] = (chunk.place.real[:, None] / (SETTINGS.largest_move * peak)).mT
    return flat(found)


def _within_reach(step: NDArray, per_reach: NDArray) -> Float[NDArray, "subject entry"]:
    return step / np.maximum(np.abs(step * per_reach).max(1, keepdims=True), 1.0)


def step_toward(
    problem: Problem,
    chunk: Chunk,
    subjects: Subjects,
    condensed: linear.Condensed,
    mean: NDArray,
    share: float = 1.0,
) -> Subjects:
    """A share of the Gauss-Newton step, as far as it is within reach. The caller tests it."""
    response = respond(problem, subjects, condensed, mean)
    start, step = response.start, response.step
    move = _within_reach(flat(step), _per_reach(problem, chunk, start))
    return unflat(flat(start) + share * move, start)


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
    *,
    together: bool = False,
) -> Modes:
    """Step each subject until its `distance`, in posterior sds, is within the tolerance.
    `together`, their root mean square will do.

    A step stands if it lowers the cost. One that does not, or on which the solver fails, is tried
    again shorter, and a subject that no step helps stays where it was.

    The cost of a noisy path is that of its linear model, which cannot see the path's own error. So
    there a step also stands if it halves the least distance yet; and after two that do not, the
    path is repaired in full and taken as it is, so that the next cost can be trusted.
    """
    mixer, count, noisy = Anderson(SETTINGS.mixed), len(chunk.subjects), problem.has_noise
    here = flat(subjects)
    # Until a point has stood, the one to retreat toward has no effects.
    kept = per_entry(problem.program.layout.local, lambda s: s.kind == "class", centred=True)
    typical = flat(subjects._replace(units=0 * subjects.units, local=kept * subjects.local))
    stood = np.stack([typical, here - typical, 0 * here, 0 * here])
    judged = slice(subjects.units.shape[1] if problem.program.layout.rolled else None)
    base_cost, least_distance = np.full((2, count), np.inf)
    refused, stuck = np.zeros(count, int), np.zeros(count, bool)
    for left in range(iterations - 1, -2, -1):
        subjects = unflat(here, subjects)
        where = paths.solved(problem, chunk, subjects.about(point), subjects.steering, annealing)
        subjects = subjects._replace(path=where.at.path)
        condensed = linear.condense_about(problem, chunk, where)
        response = respond(problem, subjects, condensed, mean)
        start, step, cost = response.start, response.step, response.cost
        news = [*map(flat, (start, step, response.repair)), _per_reach(problem, chunk, start)]
        error = flat([step.units, response.shift, unflat(news[1] * news[3], step).path])
        distance = np.linalg.norm(error, axis=1)
        finite = np.isfinite(cost + distance)
        if noisy:
            nearer = (distance < least_distance / 2) | (refused >= 2)
        else:
            nearer = (distance < least_distance) & (cost < base_cost + SETTINGS.unseen)
        done = stuck | (distance < tolerance) & (noisy | (cost < base_cost + SETTINGS.unseen))
        stands = done | finite & ((cost < base_cost) | nearer)
        hopeless = not (finite | np.isfinite(least_distance)).any()
        enough = not left or (together and np.mean(distance**2) < tolerance**2 / 2)
        if done.all() or left < 0 or (enough and stands.all()) or hopeless:
            break
        refused = np.where(stands, 0, refused + 1)
        stuck |= refused > SETTINGS.backtracks
        # The cost at unit effects that are not the path's own is only an extrapolation.
        own = np.isclose(start.local, subjects.local).all(1)
        base_cost = np.where(stands, np.where(own, cost, np.inf), base_cost)
        least_distance = np.where(stands, np.fmin(distance, least_distance), least_distance)
        base, plain, repair, per_reach = stood = np.where(stands[:, None], news, stood)
        move = mixer.mix(base + plain, error, stands & finite) - base
        # A mixture that turns against the plain step is heading for a saddle.
        onward = stands & ((move * plain)[:, judged].sum(1) > 0)
        move = _within_reach(np.where(onward[:, None], move, plain), per_reach)
        mending = _within_reach(repair, per_reach) * (refused <= 2)[:, None]
        # The search ends on a point that stood.
        share = np.where(stuck | (not left), 0.0, SETTINGS.retreat**refused)[:, None]
        stays = done | stands & (not left)
        here = np.where(stays[:, None], here, base + mending + share * (move - mending))
    return Modes(subjects, condensed, response, distance)
