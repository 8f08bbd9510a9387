"""The paper's path update, and what it yields: pseudo-data and expected log densities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...design.study import Study
from ...numerics import blocks, kalman
from ...numerics.collocation import linearise, slopes
from ...numerics.marginal import given_coefficients
from ...numerics.schedule import step_lengths
from ...numerics.small import inverse, matmul, matvec, previous, sandwich
from ...numerics.system import Record, context_of
from ..engine.chunks import Batch
from ..engine.linear import rows_in_effects
from ..engine.problem import Linearisation, over_subjects
from ..engine.program import Program, Run
from ..engine.runtime import compiled

LINEARISATIONS = 8


class Start(NamedTuple):
    """The law of the initial states that are not declared, which `free` marks."""

    mean: Float[Array, "state"]
    root: Float[Array, "state state"]
    free: Float[Array, "state"]


class Smoothed(NamedTuple):
    """Moments of (x, v). `lag_one` is the covariance with the next node."""

    mean: Float[Array, "subject node 2*state"]
    covariance: Float[Array, "subject node 2*state 2*state"]
    lag_one: Float[Array, "subject node 2*state 2*state"]


def _field_rows(
    program: Program, study: Study, at: Linearisation, record: Record, slope: Array, weight: Array
) -> blocks.Rows:
    """Rows weight * (f(x) - slope) at the nodes of one subject's present path."""
    run = program.at(study, at.point, at.local)
    system, schedule = run.system, record.schedule
    own = jax.lax.stop_gradient(run.coefficients)
    field = slopes(system, own, at.path, context_of(schedule))
    inflow = system.forcing(schedule, own.params).inflow
    by_params = field.params + jax.jacfwd(system.forcing, 1)(schedule, own.params).inflow
    eye = jnp.broadcast_to(jnp.eye(system.size), field.state.shape)
    gap = (field.value + inflow - slope)[..., None]
    columns = jnp.concatenate([by_params, *system.weight_columns((eye, field.features)), gap], -1)
    columns = (weight[..., None] * columns).reshape(-1, columns.shape[-1])
    return rows_in_effects(program, study, at.point, at.local, columns)


def _with_start(chain: kalman.Chain, record: Record, path: Array, start: Start) -> kalman.Chain:
    size, first = path.shape[-1], record.schedule.first[:, None]
    begins = jnp.where(first & (start.free > 0), start.mean - path, chain.offset[:, :size, 0])
    root = jnp.where(first[..., None], start.root, chain.noise_root[:, :size, :size])
    return chain._replace(
        offset=chain.offset.at[:, :size, 0].set(begins),
        noise_root=chain.noise_root.at[:, :size, :size].set(root),
    )


@compiled()
def smooth(
    program: Program,
    batch: Batch,
    at: Linearisation,
    roots: tuple[Array, Array],
    start: Start,
    annealing: Array,
) -> Smoothed:
    """Smooth under the field's mean, with its variance added to the collocation noise."""

    def one(study: Study, record: Record, local: Array, path: Array, root: Array) -> Smoothed:
        run = program.at(study, at.point, local)

        def once(path: Array, _: None) -> tuple[Array, Smoothed]:
            here = Linearisation(at.point, local, path)
            rows = _field_rows(program, study, here, record, 0 * path, jnp.ones_like(path))
            variance = ((rows.shared @ roots[0]) ** 2).sum(-1) + ((rows.local @ root) ** 2).sum(-1)
            extra = {"field_variance": variance.reshape(path.shape), "annealing": annealing}
            model = linearise(run.system, run.coefficients, record, path, **extra)
            chain = _with_start(given_coefficients(model), record, path, start)
            known = kalman.gains(chain)
            move = kalman.smooth(chain, known, kalman.kalman_filter(chain, known))[..., 0]
            mean = move + jnp.pad(path, ((0, 0), (0, path.shape[-1])))
            return mean[:, : path.shape[-1]], Smoothed(
                mean, *kalman.smooth_covariances(chain, known)
            )

        return jax.tree.map(lambda x: x[-1], jax.lax.scan(once, path, length=LINEARISATIONS)[1])

    return over_subjects(one, batch, at.local, at.path, roots[1])


def _distinct(record: Record) -> Array:
    schedule = record.schedule
    return schedule.first | (schedule.action > 0) | (step_lengths(schedule, schedule.time) > 0)


def pseudo_data(
    program: Program, batch: Batch, at: Linearisation, smoothed: Smoothed
) -> blocks.Rows:
    """Smoothed derivatives against the field at the smoothed states, whitened by their sds."""
    size = at.path.shape[-1]

    def one(study: Study, record: Record, local: Array, own: Smoothed) -> blocks.Rows:
        slack = jax.lax.stop_gradient(program.at(study, at.point, local).system.slack)
        variance = jnp.diagonal(own.covariance, axis1=1, axis2=2)[:, size:] + slack**2
        weight = jnp.where(_distinct(record)[:, None], jax.lax.rsqrt(variance), 0.0)
        here = Linearisation(at.point, local, own.mean[:, :size])
        return _field_rows(program, study, here, record, own.mean[:, size:], weight)

    return over_subjects(one, batch, at.local, smoothed)


def _expected_data(run: Run, record: Record, own: Smoothed) -> Array:
    """E log p(y | x), by a three-point rule in each output, which is exact for additive error."""
    system, params = run.system, run.coefficients.params
    path, context = (
        own.mean[:, : system.size],
        context_of(record.schedule),
    )
    slope = jax.vmap(jax.jacfwd(system.output), (0, None, 0))(path, params, context)
    spread = sandwich(slope, own.covariance[:, : system.size, : system.size])
    sd = jnp.sqrt(jnp.maximum(jnp.diagonal(spread, axis1=1, axis2=2), 0.0))
    sd = jnp.where(record.measured.present, sd, 0.0)
    points = system.outputs(path, params, context) + np.sqrt(3) * np.c_[[-1, 0, 1]][..., None] * sd
    expansion = system.expand(jax.lax.stop_gradient(points), record.measured)
    return np.array([1, 4, 1]) / 6 @ (expansion.constant - expansion.target**2 / 2).sum((1, 2))


def _expected_steps(run: Run, record: Record, own: Smoothed) -> Array:
    """E log p(s' | s) under the trajectory prior, state by state."""
    size, lengths = run.system.size, step_lengths(record.schedule, record.schedule.time)
    assert run.system.prior is not None
    # A step far shorter than the rest holds no information, only rounding error.
    counted = lengths > 1e-3 * lengths.max()
    step = run.system.prior.step(jnp.where(counted, lengths, 1.0)[:, None])

    def pairs(covariance: Array) -> Array:
        return jnp.einsum("kidjd->kdij", covariance.reshape(-1, 2, size, 2, size))

    mean, covariance = own.mean.reshape(-1, 2, size).mT, pairs(own.covariance)
    gap = mean - matvec(step.transition, previous(mean))
    cross = matmul(step.transition, previous(pairs(own.lag_one)))
    second = covariance + sandwich(step.transition, previous(covariance)) - cross - cross.mT
    second += gap[..., :, None] * gap[..., None, :]
    squares = jnp.trace(sandwich(inverse(step.root), second), axis1=-2, axis2=-1)
    log_root = jnp.log(step.root[..., 0, 0] * step.root[..., 1, 1])
    return jnp.where(counted[:, None], -squares / 2 - log_root, 0.0).sum()


@compiled()
def expected_log_density(
    program: Program, batch: Batch, at: Linearisation, smoothed: Smoothed
) -> tuple[Array, Array]:
    """The EM objective of the noise and the process scale, and its gradient.

    Under flat priors its maximum is the paper's pair of closed-form updates.
    """

    def total(hypers: Array) -> Array:
        def one(study: Study, record: Record, local: Array, own: Smoothed) -> Array:
            run = program.at(study, at.point._replace(hypers=hypers), local)
            return _expected_data(run, record, own) + _expected_steps(run, record, own)

        return batch.weight @ over_subjects(one, batch, at.local, smoothed)

    return jax.value_and_grad(total)(at.point.hypers)
