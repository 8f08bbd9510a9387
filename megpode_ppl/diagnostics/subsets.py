"""A fit seen through some of its subjects, which bounds the time and memory of a diagnostic."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..data.population import DataError
from ..infer.fitted import Fitted
from ..infer.subsets import GaussianPosterior, evenly, restrict
from ..predict.fields import Label, subject_index

Labels = Sequence[Label] | Label | None
_GROUP = 256


def gaussian(fit: Fitted) -> Fitted:
    """At the best hyperparameters; after MCMC, of the fit from which the chains started."""
    return replace(fit, posterior=fit.posterior.at_best)


def rows_of(fit: Fitted, subjects: Labels) -> NDArray:
    if subjects is None:
        return np.arange(fit.data.num_subjects)
    labels = [subjects] if isinstance(subjects, str | int | np.integer) else list(subjects)
    if not labels:
        raise DataError("Name at least one subject, or leave subjects= out.")
    rows = [subject_index(fit.posterior.problem, label) for label in labels]
    return np.array(list(dict.fromkeys(rows)))


def restricted(fit: Fitted, rows: NDArray) -> Fitted:
    part = restrict(fit.posterior, rows)
    return (
        fit
        if part is fit.posterior
        else replace(fit, posterior=part, basis=fit.basis or fit.data, alternatives=())
    )


def thinned(fit: Fitted, subjects: int, observations: int | None = None) -> Fitted:
    """Evenly spaced subjects: at most this many, holding about this many measurements at most."""
    count, seen = fit.data.num_subjects, len(fit.data.observations.time)
    if observations is not None and seen > observations:
        subjects = min(subjects, count * observations // seen)
    return restricted(fit, evenly(count, subjects))


def in_groups(fit: Fitted) -> Iterator[Fitted]:
    """Consecutive subjects, few enough at a time that all their draws fit in memory."""
    count = fit.data.num_subjects
    groups = -(-count // _GROUP) if isinstance(fit.posterior, GaussianPosterior) else 1
    for rows in np.array_split(np.arange(count), groups):
        yield restricted(fit, rows)
