"""Mixtures. A subject is fitted once in each class, and its likelihood is the sum of theirs.

A problem that is `by_class` lists each subject's copies in turn. A copy's class is set by its
centred effects, which no search moves (see `model.classes`), and its likelihood includes the
probability of that class.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from ...design.padding import bounds
from ...model.program import class_table
from ..engine import linear
from ..engine.chunks import by_subject
from ..engine.problem import Linearisation, Problem


class Classes(NamedTuple):
    """Each subject's probability of each class, and its mode in that class."""

    probability: Float[NDArray, "subject class"]
    local: Float[NDArray, "subject class local_centred"]
    path: Float[NDArray, "node class state"]


def by_class(problem: Problem) -> Problem:
    count = len(class_table(problem.program.layout))
    if count == 1:
        return problem
    return replace(problem.among(np.arange(problem.data.num_subjects).repeat(count)), classes=count)


def by_person(problem: Problem) -> Problem:
    """Undo `by_class`."""
    if problem.classes == 1:
        return problem
    rows = np.arange(0, problem.data.num_subjects, problem.classes)
    return replace(problem.among(rows), classes=1)


def twin_nodes(problem: Problem) -> NDArray:
    """By (node, class), the rows of the grid of a problem that is by class. Copies share a grid."""
    subject = problem.grid["subject"]
    first = np.flatnonzero(subject % problem.classes == 0)
    length = np.diff(bounds(problem.grid, problem.data.num_subjects))[subject[first]]
    return first[:, None] + length[:, None] * np.arange(problem.classes)


def gathered(
    problem: Problem, at: Linearisation, weights: NDArray
) -> tuple[Problem, Linearisation, Classes | None]:
    """A problem that is by class as one of whole subjects, each in its likeliest class."""
    if problem.classes == 1:
        return problem, at, None
    people, probability = by_person(problem), weights.reshape(-1, problem.classes)
    found = Classes(
        probability, at.local.reshape(*probability.shape, -1), at.path[twin_nodes(problem)]
    )
    best, nodes = probability.argmax(1), people.grid["subject"]
    local, path = (
        found.local[np.arange(len(best)), best],
        found.path[np.arange(len(nodes)), best[nodes]],
    )
    return people, Linearisation(at.point, local, path), found


def spread_out(
    problem: Problem, at: Linearisation, classes: Classes | None
) -> tuple[Problem, Linearisation]:
    """Undo `gathered`."""
    if classes is None:
        return problem, at
    copies = by_class(problem)
    path = np.empty((len(copies.grid), at.path.shape[1]))
    path[twin_nodes(copies)] = classes.path
    return copies, Linearisation(at.point, classes.local.reshape(-1, at.local.shape[1]), path)


class Terms(NamedTuple):
    """Given the shared block w, the log likelihood is constant - (w, 1) schur (w, 1) / 2."""

    schur: Float[NDArray, "*subject shared+1 shared+1"]
    constant: Float[NDArray, "*subject"]

    def at(self, mean: NDArray) -> NDArray:
        column = np.append(mean, 1)
        return self.constant - self.schur @ column @ column / 2


def own_terms(condensed: linear.Condensed) -> Terms:
    """Each subject's."""
    rows, eliminated = condensed.rows, condensed.eliminated
    both = np.concatenate([rows.shared, rows.residual[..., None]], -1)
    volume = eliminated.log_determinant + condensed.gains.log_determinant
    # Far from the data the two terms nearly cancel, and their rounding must not pass for a fit.
    constant = condensed.linearised.constant - 1e-12 * np.abs(condensed.linearised.constant)
    return Terms(both.mT @ eliminated.rest, constant - volume / 2)


def chunk_terms(
    problem: Problem, condensed: linear.Condensed, more: NDArray | float = 0.0
) -> Terms:
    """With `more` added to each subject's. They are summed, unless they have yet to be weighted."""
    if problem.classes == 1:
        return Terms(condensed.schur, condensed.constant + np.sum(more))
    own = own_terms(condensed)
    return own._replace(constant=own.constant + more)


def shares(problem: Problem, log_likelihood: Float[NDArray, "subject"]) -> NDArray:
    """Each copy's share of its subject's likelihood. One that could not be solved has none."""
    values = np.nan_to_num(log_likelihood, nan=-np.inf, neginf=-np.inf)
    return special.softmax(values.reshape(-1, problem.classes), 1).ravel()


def weighted(weights: NDArray, values: NDArray) -> NDArray:
    """Rows times their weights. One that does not count may hold anything."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    return np.where(weights < 1e-12, 0.0, values) * weights


def summed(
    problem: Problem, parts: Sequence[Terms], mean: NDArray | None, weights: NDArray | None = None
) -> tuple[Terms, NDArray]:
    """The study's terms, and each copy's weight: as given, or else its share at this `mean`."""
    count, columns = problem.data.num_subjects, zip(*parts, strict=True)
    if problem.classes == 1:
        return Terms(*map(problem.communicator.sum_chunks, columns)), np.ones(count)
    own = Terms(*(by_subject(problem.chunks, column, count) for column in columns))
    weights = shares(problem, own.at(mean)) if weights is None else weights  # type: ignore[arg-type]
    schur, constant = (weighted(weights, part).sum(0) for part in own)
    return Terms(schur, constant + special.entr(weights).sum()), weights


def apart_in_classes(problem: Problem) -> NDArray:
    """Where the parameters begin. Classes that began alike would never part."""
    start = problem.parameters.start.copy()
    for value in np.unique(start) if problem.classes > 1 else ():
        if (alike := problem.parameters.start == value).sum() > 1:
            start[alike] += (
                np.linspace(-0.3, 0.3, alike.sum()) * problem.parameters.trust_radius[alike]
            )
    return start
