"""The linearised model, solved exactly.

`condense` turns each subject of a chunk into rows in the shared and local effects, and eliminates
the local ones. `solve_shared` adds the chunks' small sums to the prior.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import linalg

from ...model.program import Point, size
from ...native import kalman
from ...numerics import blocks
from ...numerics.symmetric import eigh
from .chains import About, Effects, Linearised, about, effect_slopes, linearised, through_chains
from .chunks import Chunk
from .priors import Prior
from .problem import Gaussian, Linearisation, Problem

# Of a prior, in its own sds: where it is locally flat, the Gaussian must still not be far wider.
_LEAST_PRECISION = 0.5


class Condensed(NamedTuple):
    """A chunk at one linearisation. `constant` and `schur` make up its log likelihood.

    `columns` holds the `rows` as they are in each subject's coefficients.
    """

    rows: blocks.Rows
    eliminated: blocks.Eliminated
    schur: Float[NDArray, "shared+1 shared+1"]
    constant: float
    linearised: Linearised
    effects: Effects
    gains: kalman.Gains
    filtered: kalman.Filtered
    columns: Float[NDArray, "subject row coefficient+1"]
    about: About


def eliminated(rows: blocks.Rows) -> tuple[blocks.Eliminated, NDArray, float]:
    """With the chunk's Schur complement, and what that leaves of its log likelihood."""
    found = blocks.eliminate(rows)
    return found, blocks.schur(rows, found), -found.log_determinant.sum() / 2


def condense(
    problem: Problem, chunk: Chunk, at: Linearisation, annealing: float = 0.0
) -> Condensed:
    """`at` is the chunk's own."""
    return condense_about(problem, chunk, about(problem, chunk, at, annealing))


def condense_about(problem: Problem, chunk: Chunk, where: About) -> Condensed:
    model, at = linearised(problem, chunk, where), where.at
    effects = effect_slopes(problem.program, chunk.study, at.point, at.local)
    gains = kalman.gains(model.chain, model.counts)
    filtered, (index, real) = (
        kalman.kalman_filter(model.chain, gains),
        model.data_rows(chunk.record),
    )
    columns = filtered.innovation.reshape(-1, filtered.innovation.shape[-1])[index]
    columns[~real] = 0.0
    rows = effects.rows(columns, size(problem.program.layout.local))
    solved, schur, constant = eliminated(rows)
    constant += (model.constant - gains.log_determinant / 2).sum()
    return Condensed(rows, solved, schur, constant, model, effects, gains, filtered, columns, where)


def pull_back(
    problem: Problem,
    chunk: Chunk,
    condensed: Condensed,
    on_columns: NDArray,
    on_effects: Effects,
    on_chain: Iterable[NDArray] = (),
    *,
    alone: bool = False,
    combined: Float[NDArray, "subject coefficient+1 few"] | None = None,
) -> Linearisation:
    """Each subject's derivatives of these parts of its model times weights; and of its constant
    too, unless they are wanted `alone`.

    It costs less if `on_columns` is for a few columns, `combined` from the model's own.
    """
    chains, filtered, at = condensed.linearised, condensed.filtered, condensed.about.at
    chain = chains.chain
    if combined is not None:
        filtered = kalman.kalman_filter(chain := chain.at(combined), condensed.gains)
    on_innovations, volume = np.zeros(filtered.innovation.shape), float(not alone)
    index, real = chains.data_rows(chunk.record)
    on_innovations.reshape(-1, on_columns.shape[-1])[index[real]] = on_columns[real]
    slopes = kalman.filter_slopes(chain, condensed.gains, filtered, on_innovations, volume)
    slopes = slopes if combined is None else slopes.at(combined.mT)
    for total, part in zip(slopes, on_chain, strict=False):
        total += part
    both = chains._replace(chain=slopes, constant=np.full(len(on_columns), volume))
    slope = through_chains(problem, chunk, condensed.about, both)
    point, centred = effect_slopes.pull_back(
        problem.program, chunk.study, at.point, at.local, weights=on_effects
    )
    return Linearisation(Point(*map(np.add, point, slope.point)), slope.local + centred, slope.path)


def natural_prior(problem: Problem, prior: Prior) -> tuple[NDArray, NDArray]:
    """Precision and linear term over the shared block, made safely convex in the parameters."""
    count, spread = len(prior.by_parameters), problem.parameters.spread
    precision = np.eye(count + size(problem.program.layout.shared))
    if count:
        values, vectors = eigh(prior.precision * np.outer(spread, spread))
        convex = (vectors * np.maximum(values, _LEAST_PRECISION)) @ vectors.T
        precision[:count, :count] = convex / np.outer(spread, spread)
    return precision, np.pad(prior.by_parameters, (0, len(precision) - count))


def before_convexity(problem: Problem, prior: Prior, slope: NDArray) -> NDArray:
    """A slope in the parameters' block of `natural_prior`, as one in `prior.precision`."""
    scale = np.outer(*[problem.parameters.spread] * 2)
    values, vectors = eigh(prior.precision * scale)
    rise, run = (np.subtract.outer(v, v) for v in (np.maximum(values, _LEAST_PRECISION), values))
    ratio = np.where(run == 0, values > _LEAST_PRECISION, rise / np.where(run == 0, 1.0, run))
    return scale * (vectors @ (ratio * (vectors.T @ (slope / scale) @ vectors)) @ vectors.T)


def solve_shared(problem: Problem, prior: Prior, schur: NDArray) -> tuple[Gaussian, float]:
    """The posterior of the shared block, and what integrating it out adds to the log evidence."""
    precision, information = natural_prior(problem, prior)
    lower = np.linalg.cholesky(precision + schur[:-1, :-1])
    root = linalg.lapack.dtrtri(lower, lower=1)[0].T if len(lower) else lower
    half = root.T @ (information - schur[:-1, -1])
    gained = half @ half - schur[-1, -1] + len(prior.by_parameters) * np.log(2 * np.pi)
    return Gaussian(root @ half, root), float(gained / 2 - np.log(np.diag(lower)).sum())
