"""How the ascent begins: continuation in an extra diffusion, and searches of the shared scales.

The diffusion keeps the paths near the data while the field is still wrong. The objective changes as
it fades, so the values of these sweeps are not comparable.
"""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ...model.program import Point, per_entry, size
from ..engine.priors import Position, prior_at
from ..engine.problem import Gaussian, Linearisation, Problem, first_linearisation
from . import scales
from .gradient import no_adjoint
from .linear_model import Beyond, follow, nothing_beyond, relinearise
from .modes import Subjects
from .objective import objective
from .settings import SETTINGS
from .steps import begin, line_search


class Approach(NamedTuple):
    """How a search begins, which decides the optimum that it finds when there are several.

    The extra diffusion is multiplied by `cooling` at each sweep, and hyperparameters move from
    sweep `learn_from`. Before that, a path moves by at most `first_moves` in a sweep. The field's
    scales start `boldness` of the way from their prior medians to their usual start, and the
    unconstrained `parameters` at their medians unless given. The grid may be refined
    `refinements` times; with none, it is not even checked. The search gives up once its log
    marginal likelihood is plainly not going to reach `needed`.
    """

    cooling: float = 0.6
    learn_from: int = 3
    boldness: float = 1.0
    first_moves: float = SETTINGS.largest_move
    refinements: int = 4
    parameters: tuple[float, ...] = ()
    needed: float = -np.inf


class Warming(NamedTuple):
    """`annealing` is the extra diffusion of the next sweep, and `value` the last one's."""

    position: Position
    subjects: Subjects
    adjoint: Subjects
    annealing: float = SETTINGS.first_annealing
    value: float = -np.inf
    sweeps: int = 0


def point_of(problem: Problem, position: Position) -> Point:
    return Point(*position[:2], prior_at(problem, position).centred)


def as_subjects(problem: Problem, at: Linearisation) -> Subjects:
    """With no unit effects yet: a first step finds them."""
    return Subjects(np.zeros((len(at.local), size(problem.program.layout.local))), *at[1:])


def start_at(problem: Problem, hypers: NDArray, parameters: NDArray) -> Warming:
    shared = problem.program.layout.shared
    point = Point(hypers, parameters, np.zeros(size(shared, centred=True)))
    subjects = as_subjects(problem, first_linearisation(problem, point))
    return Warming(Position(*point[:2], np.zeros(size(shared))), subjects, no_adjoint(subjects))


def start(problem: Problem, approach: Approach) -> Warming:
    hypers, centre = problem.hypers[:2]
    field = per_entry(problem.program.layout.hypers, lambda site: site.kind == "field")
    hypers = hypers + field * (1 - approach.boldness) * (centre - hypers)
    return start_at(problem, hypers, np.array(approach.parameters or problem.parameters.start))


def is_warm(problem: Problem, state: Warming) -> bool:
    searching = scales.groups(problem.program.layout) and state.sweeps <= SETTINGS.last_search
    return not (state.annealing or searching)


def cooled(annealing: float, cooling: float) -> float:
    return annealing * cooling * (annealing * cooling > SETTINGS.last_annealing)


def _held_back(shared: Gaussian, trust_radius: NDArray) -> NDArray:
    """The mean under Levenberg's damping, which grows until each parameter is in its trust radius.

    It barely touches well-determined directions, and tames those that linearisation finds flat.
    """
    scaled, damping = shared.root[: len(trust_radius)] / trust_radius[:, None], 0.0
    gram, wanted = scaled @ scaled.T, shared.mean[: len(trust_radius)] / trust_radius
    for _ in range(100):
        pull = damping * np.linalg.solve(np.eye(len(trust_radius)) + damping * gram, wanted)
        if np.abs(wanted - gram @ pull).max(initial=0.0) <= 1:
            break
        damping = max(2 * damping, 1e-2)
    return shared.mean - shared.root @ (scaled.T @ pull)


def gauss_newton(
    problem: Problem,
    state: Warming,
    largest: float = SETTINGS.largest_move,
    hypers: NDArray | None = None,
    beyond: Beyond | None = None,
) -> Warming | None:
    """All but the hyperparameters toward the solution of the linear model, with no test."""
    point = point_of(problem, state.position)
    point = point if hypers is None else point._replace(hypers=hypers)
    beyond = beyond or nothing_beyond(point)
    model = relinearise(problem, point, state.subjects, beyond, state.annealing)
    if model is None:
        return None
    mean = _held_back(model.shared, problem.parameters.trust_radius)
    position, subjects = follow(problem, model, mean, largest)
    return state._replace(position=position, subjects=subjects, value=model.value)


def _ascend(problem: Problem, state: Warming) -> tuple[Warming, Beyond] | None:
    """One step of the ascent, under the present diffusion."""
    climb = begin(problem, *state[:4], SETTINGS.early_gain)
    if climb is None:
        return None
    searched = line_search(problem, climb)
    here = searched[0][0] if searched else climb.here
    moved = (here.position, here.subjects, climb.slope.adjoint, state.annealing, here.value)
    return Warming(*moved, state.sweeps), climb.slope.beyond


def _jump(problem: Problem, state: Warming, beyond: Beyond | None) -> Warming:
    """To a clearly higher peak in the shared scales, if the linear model shows one.

    The local scales move with them, unseen by that model, so the objective may dip before it rises.
    But a jump that loses more than it promised has left the range in which the model holds.
    """
    point = point_of(problem, state.position)
    # Under the extra diffusion, the slope beyond the linear model changes too fast to rely on.
    beyond = nothing_beyond(point) if state.annealing or beyond is None else beyond
    model = relinearise(problem, point, state.subjects, beyond, state.annealing)
    if model is None:
        return state
    hypers, gain = scales.better_scales(problem, point.hypers, model.shared)
    moved = gain > SETTINGS.worth_a_jump and gauss_newton(problem, state, 1.0, hypers, beyond)
    if not moved:
        return state
    found = objective(problem, *moved[:2], SETTINGS.loosest, annealing=state.annealing)
    if found is None or found[0].value < state.value - gain - SETTINGS.early_gain:
        return state
    return moved._replace(subjects=found[0].subjects, value=found[0].value)


def sweep(problem: Problem, state: Warming, approach: Approach) -> Warming | None:
    """None if the model is not finite here."""
    number = state.sweeps
    ascended = _ascend(problem, state) if number >= approach.learn_from else None
    moved, beyond = ascended or (gauss_newton(problem, state, approach.first_moves), None)
    if moved is None:
        return None
    if number in range(2, SETTINGS.last_search + 1, 2) and scales.groups(problem.program.layout):
        moved = _jump(problem, moved, beyond)
    return moved._replace(annealing=cooled(state.annealing, approach.cooling), sweeps=number + 1)


def halfway(good: Warming, bad: Warming) -> Warming:
    """Back from a sweep's end where the model is not finite, toward its beginning."""
    position, subjects = jax.tree.map(lambda a, b: (a + np.nan_to_num(b)) / 2, good[:2], bad[:2])
    return bad._replace(position=position, subjects=subjects)
