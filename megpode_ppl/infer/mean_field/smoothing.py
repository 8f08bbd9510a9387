"""The paper's path update, and what it yields: pseudo-data and expected log densities."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...design.study import Study
from ...model.mapping import per_subject
from ...model.program import Point, Program, Run, size
from ...native import kalman
from ...native.function import Taped
from ...numerics.blocks import Rows
from ...numerics.collocation import linearise
from ...numerics.kalman import Chain, gains, smooth_covariances
from ...numerics.likelihood import Measured
from ...numerics.marginal import given_coefficients
from ...numerics.schedule import Schedule, step_lengths
from ...numerics.small import inverse, matmul, matvec, previous, sandwich
from ...numerics.steps import slopes
from ...numerics.system import Record, context_of
from ..engine.chains import Effects, effect_slopes
from ..engine.chunks import Chunk
from ..engine.problem import AT, Linearisation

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


@per_subject(AT, "sn", "sn", moving=[0])
def _field(
    program: Program, study: Study, at: Linearisation, schedule: Schedule, variance: Array
) -> tuple[Float[Array, "node state column"], Float[Array, "node state"]]:
    """f(x) at each node, as rows in the coefficients; and one over the sd of a slope there."""
    run = program.at(study, at.point, at.local)
    system, own = run.system, jax.lax.stop_gradient(run.coefficients)
    field = slopes(system, own, at.path, context_of(schedule))
    inflow = system.forcing(schedule, own.params).inflow
    by_params = field.params + jax.jacfwd(system.forcing, 1)(schedule, own.params).inflow
    eye = jnp.broadcast_to(jnp.eye(system.size), field.state.shape)
    value = (field.value + inflow)[..., None]
    columns = jnp.concatenate([by_params, *system.weight_columns((eye, field.features)), value], -1)
    distinct = schedule.first | (schedule.action > 0) | (step_lengths(schedule, schedule.time) > 0)
    weight = jax.lax.rsqrt(variance + jax.lax.stop_gradient(system.slack) ** 2)
    return columns, jnp.where(distinct[:, None], weight, 0.0)


def _as_rows(program: Program, effects: Effects, columns: NDArray) -> Rows:
    flat = columns.reshape(len(columns), -1, columns.shape[-1])
    return effects.rows(flat, size(program.layout.local))


def _with_start(chain: Chain, record: Record, path: Array, start: Start) -> Chain:
    states, first = path.shape[-1], record.schedule.first[:, None]
    own = slice(states)
    begins = jnp.where(first & (start.free > 0), start.mean - path, chain.offset[:, own, 0])
    root = jnp.where(first[..., None], start.root, chain.noise_root[:, own, own])
    return chain._replace(
        offset=chain.offset.at[:, own, 0].set(begins),
        noise_root=chain.noise_root.at[:, own, own].set(root),
    )


@per_subject(AT, "sn", "sn", "sn", "", "")
def _chains(
    program: Program,
    study: Study,
    at: Linearisation,
    schedule: Schedule,
    measured: Measured,
    variance: Array,
    start: Start,
    annealing: Array,
) -> kalman.Chains:
    run, record = program.at(study, at.point, at.local), Record(schedule, measured, None)  # type: ignore[arg-type]
    extra = {"field_variance": variance, "annealing": annealing}
    model = linearise(run.system, run.coefficients, record, at.path, **extra)
    return kalman.Chains(*_with_start(given_coefficients(model), record, at.path, start))  # type: ignore[arg-type]


_covariances = Taped(lambda _, chain: smooth_covariances(chain, gains(chain)), ["sn"])


def smooth(
    program: Program,
    chunk: Chunk,
    at: Linearisation,
    roots: tuple[NDArray, NDArray],
    start: Start,
    annealing: float,
) -> Smoothed:
    """Smooth under the field's mean, with its variance added to the collocation noise."""
    model, record, lengths = (program, chunk.study), chunk.record, chunk.lengths
    effects, states = effect_slopes(*model, at.point, at.local), at.path.shape[-1]
    # The coefficients' covariance, as a root.
    shared = len(roots[0])
    slope = effects.coefficients
    root = np.concatenate([slope[..., :shared] @ roots[0], slope[..., shared:-2] @ roots[1]], -1)
    covariance = root @ root.mT
    last = (np.arange(len(slope))[:, None], chunk.place.rows - chunk.place.rows[:, :1])
    for _ in range(LINEARISATIONS):
        columns = _field(*model, at, record.schedule, at.path, lengths=lengths)[0][..., :-1]
        rows = columns.reshape(len(columns), -1, columns.shape[-1])
        variance = np.vecdot(rows @ covariance, rows).reshape(columns.shape[:-1])
        chain = _chains(
            *model,
            at,
            record.schedule,
            record.measured,
            variance,
            start,
            annealing,
            lengths=lengths,
        )
        mean = kalman.smoothed(chain, kalman.gains(chain, lengths["n"])).mean[..., 0][last]
        mean[..., :states] += at.path
        at = at._replace(path=mean[..., :states])
    marginal, lag_one = _covariances(None, chain, lengths=lengths)
    return Smoothed(mean, marginal[last], lag_one)  # type: ignore[arg-type]


def pseudo_data(
    program: Program, chunk: Chunk, at: Linearisation, smoothed: Smoothed
) -> tuple[Rows, Callable[[Rows], NDArray]]:
    """Smoothed derivatives against the field at the smoothed states, whitened by their sds.

    The function gives the derivative of the weighted rows in the hyperparameters.
    """
    model, states = (program, chunk.study), at.path.shape[-1]
    variance = np.diagonal(smoothed.covariance, axis1=2, axis2=3)[..., states:]
    given = (at._replace(path=smoothed.mean[..., :states]), chunk.record.schedule, variance)
    columns, weight = _field(*model, *given, lengths=chunk.lengths)
    columns[..., -1] -= smoothed.mean[..., states:]
    columns *= weight[..., None]
    effects = effect_slopes(*model, at.point, at.local)

    def pull_back(weights: Rows) -> NDArray:
        flat = columns.reshape(len(columns), -1, columns.shape[-1])
        on_columns, on_effects = effects.through_rows(flat, weights)
        on_field = (on_columns.reshape(columns.shape) * weight[..., None], np.zeros(weight.shape))
        (slope,) = _field.pull_back(*model, *given, weights=on_field, lengths=chunk.lengths)
        point, _ = effect_slopes.pull_back(*model, at.point, at.local, weights=on_effects)
        return (slope.point.hypers + point.hypers).sum(0)

    return _as_rows(program, effects, columns), pull_back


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


@per_subject("", "s", "sn", "sn", moving=[0])
def _expected(
    program: Program, study: Study, point: Point, local: Array, record: tuple, own: Smoothed
) -> Array:
    given = (program.at(study, point, local), Record(*record, None), own)  # type: ignore[call-arg]
    return _expected_data(*given) + _expected_steps(*given)


def expected_log_density(
    program: Program, chunk: Chunk, at: Linearisation, smoothed: Smoothed
) -> tuple[float, NDArray]:
    """The EM objective of the noise and the process scale, and its gradient.

    Under flat priors its maximum is the paper's pair of closed-form updates.
    """
    given = (
        program,
        chunk.study,
        at.point,
        at.local,
        (chunk.record.schedule, chunk.record.measured),
        smoothed,
    )
    values = _expected(*given, lengths=chunk.lengths)
    (point,) = _expected.pull_back(*given, weights=np.ones(len(values)), lengths=chunk.lengths)
    return values.sum(), point.hypers.sum(0)
