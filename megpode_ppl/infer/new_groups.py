"""New subjects from groups that were not fitted, such as a new site, whose effect they share.

Each such group adds an entry b to the shared block, with a unit normal prior. The new subjects
inform b given the population a, which they leave as it was. With G their information about
(a, b, 1), b given a is normal, with precision I + G_bb and mean -(I + G_bb)^-1 (G_ba a + G_b1).
"""

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..model.program import Sites, size
from .engine import linear
from .engine.priors import Position, prior_at
from .engine.problem import Gaussian, Linearisation, Problem
from .engine.runtime import each
from .joint.posterior import JointPosterior
from .joint.settings import SETTINGS
from .joint.uncertainty import Uncertainty


def _added(before: Sites, now: Sites, *, centred: bool = False) -> NDArray:
    """Marks the entries of the new groups, which come last in their sites."""
    sizes = ([size((site,), centred=centred) for site in sites] for sites in (before, now))
    return np.concatenate([np.arange(new) >= old for old, new in zip(*sizes, strict=True)])


def _widened(values: NDArray, added: NDArray) -> NDArray:
    wider = np.zeros((len(added), *values.shape[1:]))
    wider[~added] = values
    return wider


def _given(problem: Problem, at: Linearisation, known: Gaussian, added: NDArray) -> Gaussian:
    """The whole shared block, from the `known` part and the subjects linearised at `at`."""
    parts = each(lambda chunk: linear.condense(problem, chunk, at.of(chunk)).schur, problem.chunks)
    rows = np.sum(parts, 0)[:-1][added]
    covariance = np.linalg.inv(np.eye(len(rows)) + rows[:, :-1][:, added])
    slope = -covariance @ rows[:, :-1][:, ~added]
    mean, root = _widened(known.mean, added), _widened(_widened(known.root, added).T, added).T
    mean[added] = slope @ known.mean - covariance @ rows[:, -1]
    root[np.ix_(added, ~added)] = slope @ known.root
    root[np.ix_(added, added)] = np.linalg.cholesky(covariance)
    return Gaussian(mean, root)


def adapt_with_groups(fitted: JointPosterior, problem: Problem) -> tuple[JointPosterior, bool]:
    """As `fitted.adapt`, for a problem that has more groups. It alternates subjects and groups."""
    sites = (fitted.problem.program.layout.shared, problem.program.layout.shared)
    point, centred = fitted.linearisation.point, _added(*sites, centred=True)
    count = len(point.parameters)
    added = np.append(np.zeros(count, bool), _added(*sites))
    shared = Gaussian(_widened(fitted.shared.mean, added), np.eye(len(added)))
    point = point._replace(shared=_widened(point.shared, centred))
    for _ in range(SETTINGS.inner_iterations):
        effects = prior_at(
            problem, Position(point.hypers, point.parameters, shared.mean[count:])
        ).centred
        point = point._replace(shared=np.where(centred, effects, point.shared))
        held = replace(fitted, linearisation=fitted.linearisation._replace(point=point))
        adapted, settled = replace(held, shared=shared).adapt(problem)
        where = (adapted.problem, adapted.linearisation)
        before, shared = shared, _given(*where, fitted.shared, added)
        moved = np.abs(shared.mean - before.mean)[added] / np.diag(shared.root)[added]
        if still := moved.max() < SETTINGS.adapted:
            break

    @cache
    def uncertainty() -> Uncertainty:
        root, hypers, known, widths = fitted.uncertainty()
        means, roots = (np.zeros((len(hypers), *part.shape)) for part in shared)
        for k, own in enumerate(map(Gaussian, *known)):
            at = adapted.linearisation.with_hypers(hypers[k])
            means[k], roots[k] = _given(adapted.problem, at, own, added)
        return Uncertainty(root, hypers, Gaussian(means, roots), widths)

    return replace(adapted, shared=shared, uncertainty=uncertainty), bool(settled and still)
