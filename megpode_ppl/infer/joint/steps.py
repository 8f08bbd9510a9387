"""Levels 2 and 3: a step of the shared block and the hyperparameters, and its line search.

When the hyperparameters move, the shared block follows to the optimum of its linear model under
the new values. So a change of scale or of length-scale does not throw the field off the data.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.priors import Position
from ..engine.problem import Problem
from .curvature import Memory, newton_step, no_memory
from .gradient import Gradient, gradient
from .linear_model import follow, relinearise
from .modes import Subjects
from .objective import Evaluation, Kept, objective
from .settings import SETTINGS


class Climb(NamedTuple):
    """A point of the ascent. `step` is the next that the curvature proposes.

    `reach` is the share of it to try first. The slope is `exact` unless its adjoint is a step
    behind. `failures` counts the line searches that gained nothing.
    """

    here: Evaluation
    slope: Gradient
    memory: Memory
    step: NDArray
    exact: bool
    reach: float = 1.0
    failures: int = 0

    @property
    def stalled(self) -> bool:
        return self.failures >= SETTINGS.failures

    @property
    def promise(self) -> float:
        """What the step would gain if the objective were quadratic."""
        return float(self.step @ self.slope.whitened) / 2

    @property
    def decrement(self) -> float:
        """Newton's, of all three levels together."""
        return self.promise + self.here.unsettled


def tolerance(problem: Problem) -> float:
    return SETTINGS.tolerance * (1 + len(problem.hypers.start))


def has_converged(problem: Problem, climb: Climb) -> bool:
    """At a kink the gradient does not vanish. There it is enough that it promises little."""
    least = max(tolerance(problem), SETTINGS.trial_gain * climb.stalled)
    return bool(climb.exact) and climb.decrement < least


def inner_tolerance(problem: Problem, gain: float) -> float:
    """On each subject's distance from its mode, for a step that should gain this much."""
    each = SETTINGS.inner_share * max(gain, tolerance(problem) / 10) / problem.measured_subjects
    return min(np.sqrt(each), SETTINGS.loosest)


def _slope(
    problem: Problem, found: tuple[Evaluation, Kept], adjoint: Subjects, *, exact: bool
) -> Gradient | None:
    return gradient(problem, *found, adjoint, np.sqrt(tolerance(problem)) if exact else np.inf)


def begin(
    problem: Problem,
    position: Position,
    subjects: Subjects,
    adjoint: Subjects,
    annealing: float = 0.0,
    gain: float = 0.0,
    memory: Memory | None = None,
) -> Climb | None:
    """A climb that is accurate enough for a step that should `gain` this much."""
    near = inner_tolerance(problem, gain)
    found = objective(problem, position, subjects, near, adjoint=adjoint, annealing=annealing)
    slope = found and _slope(problem, found, adjoint, exact=not (gain and adjoint.path.any()))
    if found is None or slope is None:
        return None
    memory = memory or no_memory(len(slope.whitened))
    step = newton_step(problem, slope, memory, warm=not annealing)
    return Climb(found[0], slope, memory, step, not gain)


def _longest(problem: Problem, climb: Climb) -> float:
    """The share of the step that keeps everything within its trust radius."""
    hypers, shared = np.split(climb.step, [len(climb.slope.hypers)])
    radius = problem.parameters.trust_radius
    sizes = (
        hypers / (SETTINGS.hyper_radius * problem.hypers.trust_radius),
        climb.here.root[: len(radius)] @ shared / radius,
    )
    return 1 / np.abs(np.concatenate(sizes)).max(initial=1.0)


def attempt(problem: Problem, climb: Climb, share: float) -> tuple[Evaluation, Kept] | None:
    here, slope = climb.here, climb.slope
    hypers, shared = np.split(share * climb.step, [len(slope.hypers)])
    point = here.point._replace(hypers=here.position.hypers + hypers)
    model = relinearise(problem, point, here.subjects, slope.beyond, here.annealing)
    if model is None:
        return None
    # The linear model's optimum lies a whole Newton step away, and ours replaces that step.
    mean = model.shared.mean + model.shared.root @ (shared - slope.whitened[len(hypers) :])
    near = inner_tolerance(problem, share * climb.promise)
    moved = follow(problem, model, mean)
    return objective(problem, *moved, near, adjoint=slope.adjoint, annealing=here.annealing)


def line_search(problem: Problem, climb: Climb) -> tuple[tuple[Evaluation, Kept], float] | None:
    """The first share of the step at which the objective is higher, if there is one."""
    share, rate = min(climb.reach, _longest(problem, climb)), 2 * climb.promise
    for _ in range(SETTINGS.backtracks):
        found = attempt(problem, climb, share)
        gain = -np.inf if found is None else found[0].value - climb.here.value
        # Where the subjects have not found their modes, the value is only a guess.
        if (
            found is not None
            and gain > 0
            and found[0].unsettled < gain / 10 + 2 * climb.here.unsettled
        ):
            return found, share
        # To the top of the parabola through what is known.
        share *= np.clip(rate * share / (2 * (rate * share - min(gain, 0.0))), *SETTINGS.shortening)
    return None


def _made_exact(problem: Problem, climb: Climb, memory: Memory) -> Climb:
    """The same point with its adjoint solved, and a step from this memory."""
    slope = _slope(problem, (climb.here, {}), climb.slope.adjoint, exact=True)
    if slope is None:
        return climb._replace(failures=SETTINGS.failures)
    return Climb(
        climb.here, slope, memory, newton_step(problem, slope, memory), True, 1.0, climb.failures
    )


def climb_once(problem: Problem, climb: Climb) -> Climb:
    """One step that raises the objective. Failing that, the best gradient and no memory."""
    searched = line_search(problem, climb) if climb.promise > 0 else None
    # While steps go as promised, the adjoint can lag: it changes little from one to the next.
    exact = searched is not None and searched[1] < SETTINGS.shortening[0]
    slope = searched and _slope(problem, searched[0], climb.slope.adjoint, exact=exact)
    none = no_memory(len(climb.step))
    if searched is None or slope is None:
        if climb.exact and not len(climb.memory.steps):
            return climb._replace(failures=SETTINGS.failures)
        return _made_exact(problem, climb._replace(failures=climb.failures + 1), none)
    (here, _), share = searched
    memory = climb.memory.after(share * climb.step, climb.slope.whitened - slope.whitened)
    # Curvature that was measured over a whole trust radius says little about its far end.
    memory = none if share == _longest(problem, climb) < 1 else memory
    reach = min(1.0, SETTINGS.lengthening * share)
    step = newton_step(problem, slope, memory)
    climb = Climb(here, slope, memory, step, exact, reach, climb.failures)
    if not exact and climb.decrement < tolerance(problem):
        return _made_exact(problem, climb, memory)
    return climb
