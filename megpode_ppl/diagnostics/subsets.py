"""A fit seen through some of its subjects, which bounds the time and memory of a diagnostic."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..data.population import DataError
from ..infer.mean_field import MeanFieldPosterior
from ..infer.posterior import JointPosterior
from ..infer.problem import Problem
from ..infer.regression import Moments
from ..results.fields import subject_index
from ..results.fit import Fit

Labels = Sequence[Any] | str | int | None
GaussianPosterior = JointPosterior | MeanFieldPosterior
_GROUP = 256


def gaussian(fit: Fit) -> Fit:
    """The fit itself or, after MCMC, the Gaussian fit from which the chains started."""
    return replace(fit, posterior=getattr(fit.posterior, "laplace", fit.posterior))


def rows_of(fit: Fit, subjects: Labels) -> NDArray:
    if subjects is None:
        return np.arange(fit.data.num_subjects)
    labels = [subjects] if isinstance(subjects, str | int | np.integer) else list(subjects)
    if not labels:
        raise DataError("Name at least one subject, or leave subjects= out.")
    rows = [subject_index(fit.posterior.problem, label) for label in labels]
    return np.array(list(dict.fromkeys(rows)))


def evenly(count: int, most: int) -> NDArray:
    """At most `most` of `count` rows, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int))


def _renumbered(index: NDArray, kept: NDArray) -> NDArray:
    """Row numbers into a table after only its `kept` rows remain; -1 stays -1."""
    return np.append(np.cumsum(kept) - 1, -1)[index]


def _smaller(problem: Problem, rows: NDArray) -> Problem:
    data = problem.data
    nodes = problem.nodes[np.isin(problem.nodes["subject"], rows)]
    nodes["subject"] = np.searchsorted(rows, nodes["subject"])
    nodes["cell"] = _renumbered(nodes["cell"], np.isin(data.observations.subject, rows))
    for name in ("input_row", "given_row"):
        nodes[name] = _renumbered(nodes[name], np.isin(data.inputs.subject, rows))
    chosen = data.select([data.subjects[row] for row in rows])
    return replace(problem, data=chosen, study=problem.study.take(rows)).on(nodes)


def restricted(fit: Fit, rows: NDArray) -> Fit:
    """The same posterior over these subjects, in the study's order. A sampled one stays whole."""
    whole, rows = fit.posterior, np.unique(rows)
    if len(rows) == fit.data.num_subjects or not isinstance(whole, GaussianPosterior):
        return fit
    at, on_path = whole.reference, np.isin(whole.problem.nodes["subject"], rows)
    part = replace(
        whole,
        problem=_smaller(whole.problem, rows),
        reference=at._replace(local=at.local[rows], path=at.path[on_path]),
    )
    if isinstance(part, JointPosterior) and isinstance(whole, JointPosterior):
        part = replace(part, inherited_root=lambda: whole.hyper_root)
    if isinstance(part, MeanFieldPosterior):
        part = replace(part, local=Moments(part.local.mean[rows], part.local.root[rows]))
    return replace(fit, posterior=part, basis=fit.basis or fit.data)


def thinned(fit: Fit, subjects: int, observations: int | None = None) -> Fit:
    """Evenly spaced subjects: at most this many, holding about this many measurements at most."""
    count, seen = fit.data.num_subjects, len(fit.data.observations.time)
    if observations is not None and seen > observations:
        subjects = min(subjects, count * observations // seen)
    return restricted(fit, evenly(count, subjects))


def in_groups(fit: Fit) -> Iterator[Fit]:
    """Consecutive subjects, few enough at a time that all their draws fit in memory."""
    count = fit.data.num_subjects
    groups = -(-count // _GROUP) if isinstance(fit.posterior, GaussianPosterior) else 1
    for rows in np.array_split(np.arange(count), groups):
        yield restricted(fit, rows)
