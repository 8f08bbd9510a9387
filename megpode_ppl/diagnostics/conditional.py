"""What follows from each subject's model, linearised about its own mode as in FOCE."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..design.padding import padded_cells
from ..infer.engine import linear
from ..infer.engine.chunks import Chunk, by_subject
from ..infer.engine.posterior import Posterior, Random
from ..infer.engine.runtime import each
from ..infer.joint.posterior import JointPosterior
from ..numerics.likelihood import Scatter
from ..primitives.sites import ModelError
from .measurements import censored


def _innovations(
    errors: Float[NDArray, "subject row"], design: Float[NDArray, "subject row local"]
) -> Float[NDArray, "subject row"]:
    """Errors whitened in order by their covariance, I + design design^T, which is never formed."""
    white, effects = np.empty_like(errors), np.zeros_like(design[:, 0])
    covariance = np.tile(np.eye(design.shape[-1]), (len(design), 1, 1))
    for index, row in enumerate(design.swapaxes(0, 1)):
        spread = (covariance @ row[..., None])[..., 0]
        sd = np.sqrt(1 + (row * spread).sum(1))[:, None]
        white[:, index] = (errors[:, index] - (row * effects).sum(1)) / sd[:, 0]
        effects += spread / sd * white[:, index, None]
        covariance -= (spread / sd)[:, :, None] * (spread / sd)[:, None]
    return white


def weighted_residuals(posterior: Posterior) -> Float[NDArray, "observation"]:
    """CWRES, with the error's sd at the individual prediction. NaN unless errors are normal."""
    best, problem = posterior.at_best, replace(posterior.problem, interaction=False)
    seen, layout = problem.data.observations, problem.program.layout
    # The padding's index is -1, and lands in a place of its own.
    result = np.full(len(seen.time) + 1, np.nan)
    if not (isinstance(best, JointPosterior) and layout.normalised):
        return result[:-1]

    def fill(chunk: Chunk) -> None:
        rows = jax.device_get(linear.condense(problem, chunk, best.linearisation.of(chunk)).rows)
        cells = padded_cells(problem.grid, chunk.place).reshape(len(chunk.subjects), -1)
        cells = np.pad(cells, ((0, 0), (0, 1)), constant_values=-1)
        listed = np.take_along_axis(cells, np.asarray(chunk.batch.record.rows), 1)
        white = _innovations(rows.residual + rows.shared @ best.shared.mean, rows.local)
        result[listed] = white[:, : listed.shape[1]]

    each(fill, problem.chunks)
    normal = np.array([isinstance(law, Scatter) and np.isinf(law.df) for law in layout.laws])
    return np.where(normal[seen.output] & ~censored(seen), result[:-1], np.nan)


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
