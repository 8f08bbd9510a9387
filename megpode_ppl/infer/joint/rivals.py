"""Other values of the parameters that the data may not tell from the fitted ones."""

import numpy as np
from numpy.typing import NDArray

from ...model.program import Layout, Point, size
from ...numerics.symmetric import eigh
from ..engine.problem import Problem
from ..engine.runtime import working
from . import warm_start
from .objective import Evaluation, objective
from .settings import SETTINGS


def parameter_names(layout: Layout) -> list[str]:
    """One for each entry of the flat vector."""
    return [
        f"{site.name}[{index}]" if site.shape else site.name
        for site in layout.parameters
        for index in range(size((site,)))
    ]


def confounded(problem: Problem, root: NDArray) -> list[str]:
    """The parameters of which some combination keeps its prior's variance, though each has data.

    In prior sds, P projects on such combinations. A parameter that the data do not bear on at all
    has only a diagonal entry in P, and is told by its wide interval.
    """
    scaled = root[: len(problem.parameters.spread)] / problem.parameters.spread[:, None]
    values, vectors = eigh(scaled @ scaled.T)
    unknown = vectors[:, values > SETTINGS.unlearned]
    projector = unknown @ unknown.T
    coupling = np.abs(projector - np.diag(np.diag(projector))).max(0, initial=0.0)
    names = parameter_names(problem.program.layout)
    return [names[index] for index in np.flatnonzero(coupling > SETTINGS.coupled)]


def apart(one: NDArray, other: NDArray, root: NDArray) -> NDArray:
    """Which parameters differ by more than a posterior with this root allows."""
    return np.abs(one - other) > SETTINGS.apart * np.linalg.norm(root[: len(one)], axis=1)


def _scout(problem: Problem, hypers: NDArray, parameters: NDArray) -> Evaluation | None:
    """Where Gauss-Newton leads from these parameters, with the hyperparameters held."""
    state: warm_start.Warming | None = warm_start.start_at(problem, hypers, parameters)
    for _ in range(SETTINGS.scout_sweeps):
        assert state is not None
        annealing = warm_start.cooled(state.annealing, warm_start.Approach().cooling)
        last, state = state, warm_start.gauss_newton(problem, state._replace(annealing=annealing))
        if state is None or (not annealing and abs(state.value - last.value) < SETTINGS.loosest):
            break
    found = state and objective(problem, state.position, state.subjects, SETTINGS.loosest)
    return found[0] if found and found[0].unsettled < SETTINGS.as_good else None


def rival_start(problem: Problem, point: Point, root: NDArray) -> NDArray | None:
    """The best other optimum that scattered starts find on one chunk of subjects, if any is close.

    The hyperparameters suit the fitted optimum, so another is allowed to trail it for each subject.
    """
    prior, few = problem.parameters, problem.first_chunk()
    if not len(point.parameters):
        return None
    noise = np.random.default_rng(0).standard_normal((SETTINGS.scouts // 2, len(prior.start)))
    # A parameter that the data say little of may lie on a plateau, so it is also moved alone.
    vague = np.linalg.norm(root[: len(prior.start)], axis=1) > SETTINGS.vague * prior.spread
    moves = np.vstack([noise, np.eye(len(vague))[vague]])
    starts = point.parameters + SETTINGS.scatter * prior.trust_radius * np.vstack([moves, -moves])
    reach = SETTINGS.scatter * prior.spread
    starts = starts.clip(prior.centre - reach, prior.centre + reach)
    with working():
        home, *others = (_scout(few, point.hypers, each) for each in (point.parameters, *starts))
    if home is None:
        return None
    least = home.value - SETTINGS.as_good - SETTINGS.handicap * len(few.chunks[0].subjects)
    close = [
        other
        for other in others
        if other and other.value > least
        if apart(other.position.parameters, home.position.parameters, home.root).any()
    ]
    # The scout from the fitted values moves a little, as its subjects are few; or off a plateau.
    if (np.abs(home.position.parameters - point.parameters) > prior.trust_radius).any():
        close.append(home)
    close = [o for o in close if apart(o.position.parameters, point.parameters, o.root).any()]
    return max(close, key=lambda other: other.value).position.parameters if close else None
