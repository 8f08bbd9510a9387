"""What follows from each subject's model, linearised about its own mode as in FOCE."""

import jax
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..design.padding import padded_cells
from ..design.study import Study
from ..infer.engine import linear
from ..infer.engine.chunks import Batch, Chunk, by_subject
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.problem import Linearisation, over_subjects
from ..infer.engine.program import Program
from ..infer.engine.runtime import each
from ..infer.engine.signature import signed
from ..infer.engine.values import Noiseless
from ..infer.joint.posterior import JointPosterior
from ..numerics import kalman
from ..numerics.blocks import Rows
from ..numerics.collocation import linearise
from ..numerics.likelihood import Scatter
from ..numerics.small import following
from ..numerics.symmetric import eigh
from ..numerics.system import Record, permute, restore
from ..primitives.sites import ModelError
from .measurements import censored, expect

# A subject's covariance is dense, so its memory grows with the square of the number of values.
MOST_WHITENED = 2048


@signed()
def _residuals(program: Program, batch: Batch, at: Linearisation) -> tuple[Rows, Array]:
    """Each value less its linearised prediction, and the covariance that the path's noise adds.

    Both are in sds of the value's error, and the rows are as `record.rows` lists them.
    """

    def one(study: Study, record: Record, local: Array, path: Array) -> tuple[Rows, Array]:
        run, outputs = program.at(study, at.point, local), len(study.outputs)
        chain, _, order = linearise(run.system, run.coefficients, record, path)
        design, target = chain.design[:, :outputs], chain.target[:, :outputs]
        cells = restore(target - design @ kalman.recur(chain.transition, chain.offset), order)
        listed = cells.reshape(-1, cells.shape[-1]).at[record.rows].get(mode="fill", fill_value=0.0)
        chosen = jax.nn.one_hot(record.rows, len(path) * outputs).T.reshape(len(path), outputs, -1)
        seeds = design.mT @ permute(chosen, order)
        pulls = kalman.recur(following(chain.transition).mT, seeds, reverse=True)
        shocks = (chain.noise_root.mT @ pulls).reshape(-1, len(record.rows))
        return linear.rows_in_effects(program, study, at.point, local, listed), shocks.T @ shocks

    return over_subjects(one, batch, at.local, at.path)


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
        rows, noise = jax.device_get(_residuals(problem.program, chunk.batch, at))
        cells = padded_cells(problem.grid, chunk.place).reshape(len(chunk.subjects), -1)
        cells = np.pad(cells, ((0, 0), (0, 1)), constant_values=-1)
        listed = np.take_along_axis(cells, np.asarray(chunk.batch.record.rows), 1)
        errors = rows.residual + rows.shared @ best.shared.mean
        for k, own in enumerate(listed[: chunk.count]):
            if (normal := np.isfinite(sd[own])).any():
                effects, scale = rows.local[k, normal], sd[own[normal]]
                covariance = np.eye(len(scale)) + effects @ effects.T + noise[k][normal][:, normal]
                covariance *= np.outer(scale, scale)
                result[own[normal]] = _whitened(scale * errors[k, normal], covariance)

    each(fill, [c for c in problem.chunks if c.batch.record.rows.shape[1] <= MOST_WHITENED])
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

    def one(chunk: Chunk) -> NDArray:
        result = np.empty((len(chunk.subjects), random.count))
        for first, own in enumerate(hypers):
            model = jax.device_get(linear.condense(problem, chunk, at.of(chunk).with_hypers(own)))
            columns, (rows, eliminated) = shared[:, first :: len(hypers)], model[:2]
            errors = rows.shared @ columns[:-1] + rows.residual[..., None]
            volume = eliminated.log_determinant + model.gains.log_determinant.sum(1)
            squares = (errors * (eliminated.rest @ columns)).sum(1)
            constant = model.linearised.constant - volume / 2
            result[:, first :: len(hypers)] = constant[:, None] - squares / 2
        return result

    return by_subject(problem.chunks, each(one, problem.chunks), problem.data.num_subjects)
