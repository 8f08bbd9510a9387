"""Other values of the parameters that the data may not tell from the fitted ones."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...model.program import Layout, Point, size
from ...numerics.symmetric import eigh
from ..engine.communicator import Communicator
from ..engine.problem import Problem
from ..engine.runtime import working
from . import warm_start
from .objective import Evaluation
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


def _few(problem: Problem) -> Problem:
    """Some subjects, spread over the study, solved roughly and on a grid that does not grow."""
    alone = replace(problem, communicator=Communicator(), integration="laplace")
    rough = replace(alone, fineness=SETTINGS.scout_fineness, first_nodes=0.0)
    return rough.some(SETTINGS.scouted * problem.classes)


def _differ(one: Evaluation, other: Evaluation, least: NDArray | None) -> bool:
    """By at least so much in some parameter, or else by more than the posterior allows."""
    ours, theirs = one.position.parameters, other.position.parameters
    far = apart(ours, theirs, other.root) if least is None else np.abs(ours - theirs) > least
    return bool(far.any())


def _scouted(problem: Problem, hypers: NDArray, starts: list[NDArray]) -> list[Evaluation]:
    """Where Gauss-Newton leads from each start, with the hyperparameters held.

    The first start is home. At each level, any other is dropped if it has come back to one before
    it, or is far behind home. None is left if home is not finite.
    """
    stages = [(level, SETTINGS.early_gain) for level in warm_start.levels(problem)[::2]]
    begun = (warm_start.start_at(problem, hypers, each) for each in starts)
    states = [(each.position, each.subjects) for each in begun]
    handicap = SETTINGS.as_good + SETTINGS.handicap * problem.measured_subjects
    radius, kept = problem.parameters.trust_radius, []
    for annealing, least in (*stages, (0.0, SETTINGS.scout_gain)):
        how = (annealing, least, SETTINGS.scout_steps)
        reached = [warm_start.gauss_newton(problem, at, own, *how) for at, own in states]
        if reached[0] is None:
            return []
        kept = [reached[0][1]]
        for _, here in filter(None, reached[1:]):
            # Until all the data count, what they will determine may still look free.
            least_gap = SETTINGS.linear * radius if annealing else None
            distinct = all(_differ(here, other, least_gap) for other in kept)
            kept += [here] * (distinct and here.value > kept[0].value - handicap - 2 * least)
        states = [(here.position, here.subjects) for here in kept]
    # One that is left on a ridge would pass for an optimum.
    return kept[:1] + [here for here in kept[1:] if warm_start.promise(here) < SETTINGS.as_good]


def other_start(problem: Problem, point: Point, root: NDArray) -> NDArray | None:
    """The best other optimum that scattered starts find on a few subjects, if any is close.

    The hyperparameters suit the fitted optimum, so another is allowed to trail it for each subject.
    """
    prior, few = problem.parameters, _few(problem)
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
        found = _scouted(few, point.hypers, [point.parameters, *starts])
    if not found:
        return None
    home, *close = found
    # The scout from the fitted values moves a little, as its subjects are few; or off a plateau.
    if (np.abs(home.position.parameters - point.parameters) > prior.trust_radius).any():
        close.append(home)
    close = [o for o in close if apart(o.position.parameters, point.parameters, o.root).any()]
    return max(close, key=lambda other: other.value).position.parameters if close else None
