"""How the ascent begins: by continuation, from a model that is eased until it is easy to fit.

`numerics.collocation.linearise` says what an annealing eases. Each of its levels has an objective
of its own, against which every step is tested, so values at different levels are not comparable.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.program import Point, size
from ..engine.priors import Position, position_of, prior_at
from ..engine.problem import Gaussian, Problem
from . import scales
from .gradient import no_adjoint
from .linear_model import LinearModel, Remainder, follow, no_remainder, relinearise
from .modes import Subjects, fresh_subjects
from .objective import Evaluation, Kept, objective
from .refinement import may_grow, refine
from .settings import SETTINGS
from .steps import begin, line_search


class WarmStart(NamedTuple):
    """After so many `sweeps`, one at each level. `value` is the last one's."""

    position: Position
    subjects: Subjects
    adjoint: Subjects
    weights: NDArray
    value: float = -np.inf
    sweeps: int = 0


Found = tuple[Evaluation, Kept]


def levels(problem: Problem) -> tuple[float, ...]:
    return SETTINGS.diffusions if problem.program.layout.noisy else SETTINGS.horizons


def point_of(problem: Problem, position: Position) -> Point:
    return Point(position.hypers, position.parameters, prior_at(problem, position).centred)


def start_at(problem: Problem, hypers: NDArray, parameters: NDArray) -> WarmStart:
    shared = problem.program.layout.shared
    point = Point(hypers, parameters, np.zeros(size(shared, centred=True)))
    subjects = fresh_subjects(problem, point)
    position, weights = position_of(problem, point), np.ones(len(subjects.local)) / problem.classes
    return WarmStart(position, subjects, no_adjoint(subjects), weights)


def is_warm(problem: Problem, state: WarmStart) -> bool:
    searching = scales.groups(problem.program.layout) and state.sweeps <= SETTINGS.last_search
    return state.sweeps >= len(levels(problem)) and not searching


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


def promise(here: Evaluation) -> float:
    step = np.linalg.solve(here.root, here.best - here.position.mean)
    return float(step @ step / 2 + here.unsettled)


def _step(problem: Problem, found: Found, share: float, least: float) -> tuple[Found, float] | None:
    """The first share of a Gauss-Newton step that raises the objective, if it can gain `least`."""
    here, kept = found
    shared = Gaussian(here.best, here.root)
    model = LinearModel(
        here.point, here.subjects, here.annealing, shared, here.value, kept, here.weights
    )
    mean, gain = _held_back(shared, problem.parameters.trust_radius), promise(here)
    options = {"annealing": here.annealing, "iterations": SETTINGS.early_iterations}
    for _ in range(SETTINGS.backtracks):
        far, subjects = follow(problem, model, mean, share)
        position = Position(*(a + share * (b - a) for a, b in zip(here.position, far, strict=True)))
        near = np.sqrt(gain / problem.measured_subjects)
        trial = objective(problem, position, subjects, near, **options)  # type: ignore[arg-type]
        if trial and trial[0].value > here.value:
            return trial, share
        if (share := share * SETTINGS.retreat) * gain < least / 2:
            break
    return None


def _evaluated(
    problem: Problem, position: Position, subjects: Subjects, annealing: float
) -> tuple[Problem, Found | None]:
    """Where things stand, on a grid that is refined if that is needed for the derivatives."""
    found = objective(problem, position, subjects, np.inf, annealing=annealing)
    if found[0].coarse if found else problem.program.layout.rolled and may_grow(problem):
        finer = refine(problem, point_of(problem, position), subjects, annealing)
        if finer.problem is not problem:
            problem = finer.problem
            found = objective(problem, position, finer.subjects, np.inf, annealing=annealing)
    return problem, found


def gauss_newton(
    problem: Problem,
    position: Position,
    subjects: Subjects,
    annealing: float,
    least: float = SETTINGS.early_gain,
    most_steps: int = SETTINGS.early_steps,
) -> tuple[Problem, Evaluation] | None:
    """Steps in all but the hyperparameters, until less than `least` is left to gain.

    None if the model is not finite where they would begin.
    """
    (problem, found), share = _evaluated(problem, position, subjects, annealing), 1.0
    for _ in range(most_steps):
        if found is None or promise(found[0]) < least:
            break
        if (stepped := _step(problem, found, share, least)) is None:
            break
        before, (found, share) = found[0].value, stepped
        here, share = found[0], min(1.0, SETTINGS.lengthening * share)
        if here.coarse:
            finer, again = _evaluated(problem, here.position, here.subjects, annealing)
            problem, found = (finer, again) if again else (problem, found)
        if here.value - before < least / SETTINGS.early_steps:
            break
    return found and (problem, found[0])


def _ascend(
    problem: Problem, state: WarmStart, annealing: float
) -> tuple[WarmStart, Remainder] | None:
    """One step of the ascent."""
    where = (state.position, state.subjects, state.adjoint)
    if (iterate := begin(problem, *where, annealing, SETTINGS.early_gain)) is None:
        return None
    searched = line_search(problem, iterate)
    here = searched[0][0] if searched else iterate.here
    moved = WarmStart(
        here.position, here.subjects, iterate.slope.adjoint, here.weights, here.value, state.sweeps
    )
    return moved, iterate.slope.remainder


def _jump(
    problem: Problem, state: WarmStart, annealing: float, remainder: Remainder | None
) -> WarmStart:
    """To a clearly higher peak in the shared scales, if the linear model shows one.

    The local scales move with them, unseen by that model, so the objective may dip before it rises.
    But a jump that loses more than it promised has left the range in which the model holds.
    """
    point = point_of(problem, state.position)
    # Under the extra diffusion, the slope beyond the linear model changes too fast to rely on.
    remainder = no_remainder(point) if annealing or remainder is None else remainder
    if (
        model := relinearise(problem, point, state.subjects, state.weights, remainder, annealing)
    ) is None:
        return state
    hypers, gain = scales.better_scales(problem, point.hypers, model.shared)
    if not gain > SETTINGS.worth_a_jump:
        return state
    model = relinearise(
        problem, point._replace(hypers=hypers), state.subjects, state.weights, remainder, annealing
    )
    if model is None:
        return state
    moved = follow(problem, model, _held_back(model.shared, problem.parameters.trust_radius))
    found = objective(problem, *moved, SETTINGS.loosest, annealing=annealing)
    if found is None or found[0].value < state.value - gain - SETTINGS.early_gain:
        return state
    return state._replace(position=moved[0], subjects=found[0].subjects, value=found[0].value)


def elsewhere(problem: Problem) -> WarmStart | None:
    """A start at which the model is finite, from ever further out in the parameters' priors."""
    prior, rng = problem.parameters, np.random.default_rng(0)
    for reach in np.linspace(0.5, 3, SETTINGS.scouts) if len(prior.start) else ():
        move = reach * prior.spread * rng.standard_normal(len(prior.start))
        for parameters in (prior.start + move, prior.start - move):
            state = start_at(problem, problem.hypers.start, parameters)
            if _evaluated(problem, state.position, state.subjects, levels(problem)[0])[1]:
                return state
    return None


def sweep(problem: Problem, state: WarmStart) -> tuple[Problem, WarmStart] | None:
    """The next level; or None if the model is not finite there.

    Hyperparameters are held until the data count in full, and the paths have come near them.
    """
    number, layout = state.sweeps, problem.program.layout
    annealing = (*levels(problem)[number:], 0.0)[0]
    learning = number >= (SETTINGS.learn_from if layout.noisy else len(levels(problem)))
    if learning and (ascended := _ascend(problem, state, annealing)):
        moved, remainder = ascended
    elif found := gauss_newton(problem, state.position, state.subjects, annealing):
        (problem, here), remainder = found, None
        moved = WarmStart(
            here.position, here.subjects, no_adjoint(here.subjects), here.weights, here.value
        )
    else:
        return None
    searching = number in range(2, SETTINGS.last_search + 1, 2) and scales.groups(layout)
    if searching and (learning or layout.noisy):
        moved = _jump(problem, moved, annealing, remainder)
    return problem, moved._replace(sweeps=number + 1)
