"""A posterior over some of its subjects."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .engine.posterior import Posterior
from .integrals.classes import Classes
from .joint.posterior import JointPosterior
from .mean_field.posterior import MeanFieldPosterior
from .mean_field.regression import Moments

GaussianPosterior = JointPosterior | MeanFieldPosterior


def evenly(count: int, most: int) -> NDArray:
    """At most `most` of `count` rows, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int))


def restrict(whole: Posterior, rows: NDArray) -> Posterior:
    """The same posterior over these subjects, in the study's order. A sampled one stays whole."""
    rows = np.unique(rows)
    if len(rows) == whole.problem.data.num_subjects or not isinstance(whole, GaussianPosterior):
        return whole
    at, on_path = whole.linearisation, np.isin(whole.problem.grid["subject"], rows)
    problem = whole.problem.among(rows)
    linearisation = at._replace(local=at.local[rows], path=at.path[on_path])
    if isinstance(whole, JointPosterior):
        own = whole.classes
        classes = own and Classes(own.probability[rows], own.local[rows], own.path[on_path])
        return replace(whole, problem=problem, linearisation=linearisation, classes=classes)
    local = Moments(whole.local.mean[rows], whole.local.root[rows])
    return replace(whole, problem=problem, linearisation=linearisation, local=local)
