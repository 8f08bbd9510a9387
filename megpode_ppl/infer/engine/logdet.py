"""The slope of the evidence that a linear model cannot see, and the row that puts it back.

A subject's coefficients also set the field's Jacobian, and so how fast its uncertainty grows. Left
alone, a linear model favours unstable fields, which explain the differences between subjects with
the smallest effects. So the evidence is also differentiated in a nudge that moves the model's
derivatives and not its values. That log-determinant gradient is a row of the next linear model.

Nudge and gradient cover the weights. Where the GPs correct a mean, its unconstrained parameters
come first: they also scale their random effects, and would otherwise grow to shrink those.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...design.study import Study
from ...numerics.collocation import Probe
from ...numerics.system import Record
from .chunks import Batch
from .problem import Linearisation, over_subjects
from .program import Point, Program

# The row also has curvature, which bounds what it can promise: here by one nat a subject.
_WEIGHT = 0.5**0.5


def nudged(program: Program, point: Point, nudge: Array | None) -> Point:
    if nudge is None or not (program.layout.corrective and nudge.size):
        return point
    return point._replace(parameters=point.parameters + nudge[: len(point.parameters)])


def probe(
    program: Program, study: Study, point: Point, local: Array, weights: Array, nudge: Array | None
) -> Probe:
    if nudge is None or not nudge.size:
        return Probe(weights)
    params = None
    if program.layout.corrective:
        moved = nudged(program, jax.lax.stop_gradient(point), nudge)
        params = program.at(study, moved, local).coefficients.params
    return Probe(weights + nudge[-len(weights) :], params)


def in_coefficients(
    program: Program, batch: Batch, at: Linearisation, logdet_slope: Array
) -> Array:
    """The gradient with its slopes in the unconstrained parameters carried over to the params."""
    if not (program.layout.corrective and logdet_slope.size):
        return logdet_slope

    def one(study: Study, _: Record, local: Array, own: Array) -> Array:
        def params(change: Array) -> Array:
            move = program.still()._replace(parameters=change)
            return program.at(study, at.point, local, move).coefficients.params

        slope, count = jax.jacfwd(params)(program.still().parameters), len(at.point.parameters)
        size = jnp.linalg.norm(slope, axis=1, keepdims=True)
        size = jnp.where(size > 0, size, 1.0)
        carried = own[:count] @ jnp.linalg.pinv(slope / size, 1e-8) / size[:, 0]
        return jnp.concatenate([carried, own[count:]])

    return over_subjects(one, batch, at.local, logdet_slope)


def with_row(columns: Array, constant: Array, slope: Array) -> tuple[Array, Array]:
    """Add the row whose log density at the point is 0, with this slope in the coefficients."""
    if not slope.size:
        return columns, constant
    row = jnp.pad(_WEIGHT * slope, ((0, 0), (columns.shape[-1] - slope.shape[-1] - 1, 1)))
    row = row.at[:, -1].set(-1 / _WEIGHT)
    return jnp.concatenate([columns, row[:, None]], 1), constant + 0.5 / _WEIGHT**2
