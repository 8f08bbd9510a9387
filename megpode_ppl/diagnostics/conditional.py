"""What follows from each subject's model, linearised about its own mode as in FOCE."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import special

from ..design.padding import padded_cells
from ..infer.engine import linear
from ..infer.engine.chains import about, effect_slopes, linearised
from ..infer.engine.chunks import Chunk, by_subject
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Linearisation, Problem
from ..infer.engine.runtime import each
from ..infer.engine.values import Noiseless
from ..infer.integrals.classes import own_terms
from ..infer.joint.posterior import JointPosterior
from ..model.program import size
from ..native import kalman
from ..numerics.blocks import Rows
from ..numerics.likelihood import Scatter
from ..numerics.symmetric import eigh
from ..primitives.sites import ModelError
from .measurements import censored, expect

# A subject's covariance is dense, so its memory grows with the square of the number of values.
MOST_WHITENED = 2048


def _residuals(problem: Problem, chunk: Chunk, at: Linearisation) -> tuple[Rows, NDArray]:
    """Each value less its linearised prediction, and the covariance that the path's noise adds.

    Both are in sds of the value's error, and the rows are as `record.rows` lists them.
    """
    model, count = (
        linearised(replace(problem, interaction=False), chunk, about(problem, chunk, at)),
        chunk.record.rows.shape[1],
    )
    chain, (index, real) = model.chain, (part[:, :count] for part in model.data_rows(chunk.record))
    # With no data to condition on, the filter's means are the predictions.
    blind = chain._replace(design=np.zeros(chain.design.shape))
    gains = kalman.gains(blind, model.counts)
    cells = chain.target - chain.design @ kalman.kalman_filter(blind, gains).mean
    listed = np.where(real[..., None], cells.reshape(-1, cells.shape[-1])[index], 0.0)
    chosen = np.zeros((*chain.design.shape[:3], count))
    chosen.reshape(-1, count)[index[real], np.nonzero(real)[1]] = 1.0
    seeds = chain.design.mT @ chosen
    nothing = kalman.Filtered(np.zeros(seeds.shape), np.zeros(chosen.shape))
    pulls = kalman.smooth(blind, gains, nothing, seeds).costate
    shocks = (chain.noise_root.mT @ pulls).reshape(len(pulls), -1, count)
    effects = effect_slopes(problem.program, chunk.study, at.point, at.local)
    return effects.rows(listed, size(problem.program.layout.local)), shocks.mT @ shocks


def _whitened(errors: NDArray, covariance: NDArray) -> NDArray:
    """By the symmetric root, as in NONMEM, so that the order of the values does not matter."""
    if not np.isfinite(covariance).all():
        return np.nan * errors
    values, vectors = eigh(covariance)
    return vectors @ (errors @ vectors / np.sqrt(values))


def weighted_residuals(posterior: Posterior) -> Float[NDArray, "observation"]:
    """CWRES, with the error's sd at the individual prediction. NaN unless errors are normal."""
    best, problem = posterior.at_best, posterior.problem
    seen = problem.data.observations
    # The padding's index is -1, and lands in a place of its own.
    result, sd = np.full((2, len(seen.time) + 1), np.nan)
    if not (isinstance(best, JointPosterior) and problem.program.layout.normalised):
        return result[:-1]
    for own, _, law, arguments in expect(best, Noiseless()).by_output():
        if isinstance(law, Scatter) and np.isinf(law.df):
            sd[:-1][own] = law.noise(arguments).sd(arguments[0])[:, 0]
    sd[:-1][censored(seen)] = np.nan

    def fill(chunk: Chunk) -> None:
        at = best.linearisation.of(chunk)
        rows, noise = _residuals(problem, chunk, at)
        cells = padded_cells(problem.grid, chunk.place).reshape(len(chunk.subjects), -1)
        cells = np.pad(cells, ((0, 0), (0, 1)), constant_values=-1)
        listed = np.take_along_axis(cells, np.asarray(chunk.record.rows), 1)
        errors = rows.residual + rows.shared @ best.shared.mean
        for k, own in enumerate(listed):
            if (normal := np.isfinite(sd[own])).any():
                effects, scale = rows.local[k, normal], sd[own[normal]]
                covariance = np.eye(len(scale)) + effects @ effects.T + noise[k][normal][:, normal]
                covariance *= np.outer(scale, scale)
                result[own[normal]] = _whitened(scale * errors[k, normal], covariance)

    each(fill, [c for c in problem.chunks if c.record.rows.shape[1] <= MOST_WHITENED])
    return result[:-1]


def subject_log_likelihood(posterior: Posterior, random: Random) -> Float[NDArray, "subject draw"]:
    """Of a subject's values given each draw of the population, its own part integrated out."""
    if not isinstance(posterior.gaussian, JointPosterior):
        raise ModelError(
            'Leaving out subjects needs a likelihood for each: fit with method="joint".'
        )
    problem, at, drawn = posterior.problem, posterior.linearisation, posterior.population(random)
    hypers, ones = np.atleast_2d(drawn.hypers), np.ones((random.count, 1))
    shared = np.hstack([drawn.parameters - at.point.parameters, drawn.shared, ones]).T

    def in_class(chunk: Chunk, fitted: JointPosterior) -> NDArray:
        result, modes = (
            np.empty((len(chunk.subjects), random.count)),
            fitted.linearisation.of(chunk),
        )
        for first, own in enumerate(hypers):
            schur, constant = own_terms(linear.condense(problem, chunk, modes.with_hypers(own)))
            columns = shared[:, first :: len(hypers)]
            constant = (constant + fitted.beyond_laplace(chunk))[:, None]
            result[:, first :: len(hypers)] = constant - (columns * (schur @ columns)).sum(1) / 2
        return result

    def one(chunk: Chunk) -> NDArray:
        return special.logsumexp([in_class(chunk, fitted) for fitted in classes], 0)

    classes = posterior.gaussian.in_each_class
    return by_subject(problem.chunks, each(one, problem.chunks), problem.data.num_subjects)
