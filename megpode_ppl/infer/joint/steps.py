"""Levels 2 and 3: a step of the shared block and the hyperparameters, and its line search.

When the hyperparameters move, the shared block follows to the optimum of its linear model under
the new values. So a change of scale or of length-scale does not throw the field off the data.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.program import per_entry, size
from ..engine.priors import Position
from ..engine.problem import Problem
from .curvature import Memory, newton_step, no_memory
from .gradient import Gradient, gradient
from .linear_model import follow, relinearise
from .modes import Subjects
from .objective import Evaluation, Kept, objective
from .settings import SETTINGS


class Iterate(NamedTuple):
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
    def weights(self) -> NDArray:
        return self.here.weights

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


def _of_field(problem: Problem) -> NDArray:
    return per_entry(problem.program.layout.hypers, lambda site: site.kind == "field")


def tolerance(problem: Problem) -> float:
    if problem.integration == "importance":
        return SETTINGS.sampled_tolerance * sum(map(size, problem.program.layout.common))
    # A field's scales matter only through each subject's prior, so they get a tolerance for each.
    scales = _of_field(problem).sum() * max(problem.measured_subjects / SETTINGS.large_study - 1, 0)
    return SETTINGS.tolerance * (1 + len(problem.hypers.start) + scales)


def _rest_is_settled(problem: Problem, iterate: Iterate) -> bool:
    """Whether all but a field's scales are as near their best as they would be in a small study."""
    scales = _of_field(problem)
    if not scales.any() or problem.measured_subjects <= SETTINGS.large_study:
        return True
    gains = np.delete(iterate.step * iterate.slope.whitened / 2, np.flatnonzero(scales))
    return bool(gains.sum() + iterate.here.unsettled < SETTINGS.trial_gain)


def has_converged(problem: Problem, iterate: Iterate) -> bool:
    """At a kink, or under a rule's own error, the gradient does not vanish. There it is enough
    that it promises little."""
    least = tolerance(problem)
    if iterate.stalled:
        least = max(SETTINGS.trial_gain, 10 * least if problem.integration != "laplace" else least)
    return bool(iterate.exact) and iterate.decrement < least and _rest_is_settled(problem, iterate)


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
) -> Iterate | None:
    """An iterate that is accurate enough for a step that should `gain` this much."""
    near = inner_tolerance(problem, gain)
    found = objective(problem, position, subjects, near, adjoint=adjoint, annealing=annealing)
    slope = found and _slope(problem, found, adjoint, exact=not (gain and adjoint.path.any()))
    if found is None or slope is None:
        return None
    memory = memory or no_memory(len(slope.whitened))
    step = newton_step(problem, slope, memory, warm=not annealing)
    return Iterate(found[0], slope, memory, step, not gain)


def longest(problem: Problem, iterate: Iterate) -> float:
    """The share of the step that keeps everything within its trust radius."""
    hypers, shared = np.split(iterate.step, [len(iterate.slope.hypers)])
    radius = problem.parameters.trust_radius
    sizes = (
        hypers / (SETTINGS.hyper_radius * problem.hypers.trust_radius),
        iterate.here.root[: len(radius)] @ shared / radius,
    )
    return 1 / np.abs(np.concatenate(sizes)).max(initial=1.0)


def attempt(
    problem: Problem, iterate: Iterate, share: float, near: float | None = None
) -> tuple[Evaluation, Kept] | None:
    here, slope = iterate.here, iterate.slope
    hypers, shared = np.split(share * iterate.step, [len(slope.hypers)])
    point = here.point._replace(hypers=here.position.hypers + hypers)
    model = relinearise(
        problem, point, here.subjects, here.weights, slope.remainder, here.annealing
    )
    if model is None:
        return None
    # The linear model's optimum lies a whole Newton step away, and ours replaces that step.
    mean = model.shared.mean + model.shared.root @ (shared - slope.whitened[len(hypers) :])
    near = near or inner_tolerance(problem, share * iterate.promise)
    moved = follow(problem, model, mean)
    return objective(problem, *moved, near, adjoint=slope.adjoint, annealing=here.annealing)


def line_search(problem: Problem, iterate: Iterate) -> tuple[tuple[Evaluation, Kept], float] | None:
    """The first share of the step at which the objective is higher, if there is one."""
    share, rate = min(iterate.reach, longest(problem, iterate)), 2 * iterate.promise
    for _ in range(SETTINGS.backtracks):
        found = attempt(problem, iterate, share)
        gain = -np.inf if found is None else found[0].value - iterate.here.value
        # Where the subjects have not found their modes, the value is only a guess.
        if (
            found is not None
            and gain > 0
            and found[0].unsettled < gain / 10 + 2 * iterate.here.unsettled
        ):
            return found, share
        # To the top of the parabola through what is known.
        share *= np.clip(rate * share / (2 * (rate * share - min(gain, 0.0))), *SETTINGS.shortening)
    return None


def _made_exact(problem: Problem, iterate: Iterate, memory: Memory) -> Iterate:
    """The same point with its adjoint solved, and a step from this memory."""
    slope = _slope(problem, (iterate.here, {}), iterate.slope.adjoint, exact=True)
    if slope is None:
        return iterate._replace(failures=SETTINGS.failures)
    return Iterate(
        iterate.here,
        slope,
        memory,
        newton_step(problem, slope, memory),
        True,
        1.0,
        iterate.failures,
    )


def step_once(problem: Problem, iterate: Iterate) -> Iterate:
    """One step that raises the objective. Failing that, the best gradient and no memory."""
    searched = line_search(problem, iterate) if iterate.promise > 0 else None
    # While steps go as promised, the adjoint can lag: it changes little from one to the next.
    exact = searched is not None and searched[1] < SETTINGS.shortening[0]
    exact |= problem.integration != "laplace"
    slope = searched and _slope(problem, searched[0], iterate.slope.adjoint, exact=exact)
    none = no_memory(len(iterate.step))
    if searched is None or slope is None:
        if iterate.exact and (problem.integration != "laplace" or not len(iterate.memory.steps)):
            return iterate._replace(failures=SETTINGS.failures)
        return _made_exact(problem, iterate._replace(failures=iterate.failures + 1), none)
    (here, _), share = searched
    memory = iterate.memory.after(share * iterate.step, iterate.slope.whitened - slope.whitened)
    # Curvature that was measured over a whole trust radius says little about its far end.
    memory = none if share == longest(problem, iterate) < 1 else memory
    reach = min(1.0, SETTINGS.lengthening * share)
    step = newton_step(problem, slope, memory)
    iterate = Iterate(here, slope, memory, step, exact, reach, iterate.failures)
    if not exact and has_converged(problem, iterate._replace(exact=True, failures=0)):
        return _made_exact(problem, iterate, memory)
    return iterate
