"""Collocation, linearised about a reference path, as a linear Gaussian chain.

The chain's state is the departure from the reference. Its columns are the departures of the
subject's params and weights from theirs, and last a constant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .kalman import Chain
from .likelihood.law import Measured, Stage
from .markov import bridge_sd, safe_sqrt
from .measurement import Entry, columns, data_rows, entries
from .schedule import Schedule, latest, step_lengths
from .small import matvec, previous
from .steady import close_chain
from .steps import Legs, linearised_steps, moved_forcing, slopes
from .system import Coefficients, Record, System, context_of, permute, restarts

_SLOPE_SD = 10.0
# Under an annealing of a, data count for half at this many units of time over a.
_HORIZON = 0.06


class Linearised(NamedTuple):
    """The chain runs in the order `order`; adding `constant` completes its log likelihood.

    `defect` is that of the collocation rule, `time` when each node acts and `length` that of the
    step into it, all in the same order.
    """

    chain: Chain
    constant: Array
    order: Array | None
    defect: Float[Array, "node state"]
    time: Float[Array, "node"]
    length: Float[Array, "node"]


def _stationary(decay: Array) -> Array:
    """A step takes its noise as a constant inflow. For a state that decays by so many e-folds
    meanwhile, the true variance is larger by this factor."""
    half = decay / 2 + 1e-4
    return half / jnp.tanh(half)


def _step_sd(system: System, schedule: Schedule, h: Array, annealing: Array) -> Array:
    variance = jnp.broadcast_to(annealing**2 * h, (len(h), system.size))
    if system.diffusion is not None:
        more = 1.0 if system.relaxing is None else _stationary(system.relaxing * h)
        variance += system.diffusion**2 * h * more
    if system.prior is not None:
        variance += bridge_sd(system.prior.step(h)) ** 2
    return jnp.where(restarts(schedule)[:, None], system.restart_sd, safe_sqrt(variance))


def _by_state(blocks: Float[Array, "node state 2 2"]) -> Float[Array, "node 2*state 2*state"]:
    size = blocks.shape[1]
    return jnp.einsum("kdij,de->kidje", blocks, jnp.eye(size)).reshape(-1, 2 * size, 2 * size)


def _published(
    system: System,
    coefficients: Coefficients,
    schedule: Schedule,
    path: Array,
    extra_variance: Array,
) -> tuple[Chain, Array]:
    """The trajectory prior on (x, v), with v - f(x) observed to be zero at every distinct node."""
    assert system.prior is not None and system.slack is not None
    size, params, weights = system.size, coefficients.params, len(coefficients.weights)
    acts, acts_slope = moved_forcing(system, schedule, params)
    h = step_lengths(schedule, acts.time)[:, None]
    step = system.prior.step(h)
    first, fresh = schedule.first[:, None], (schedule.first | (schedule.action > 0))[:, None]
    carried = jnp.concatenate([jnp.tile(~first, size), jnp.tile(~fresh, size)], -1)
    transition = _by_state(step.transition) * carried[..., None]
    anew = [restarts(schedule)[:, None] * system.restart_sd, fresh * jnp.full(size, _SLOPE_SD)]
    root = _by_state(step.root) + jnp.concatenate(anew, -1)[..., None] * jnp.eye(2 * size)
    padded = jnp.pad(path, ((0, 0), (0, size)))
    arrival = jnp.pad(jnp.where(first, system.start(params), acts.jump), ((0, 0), (0, size)))
    moved = jnp.where(first[..., None], jax.jacfwd(system.start)(params), acts_slope.jump)
    constant = matvec(transition, previous(padded)) + arrival - padded
    offset = columns(jnp.pad(moved, ((0, 0), (0, size), (0, 0))), weights, constant)

    field = slopes(system, coefficients, path, context_of(schedule, acts.time))
    jacobian = field.state
    precision = 1 / (system.slack**2 + extra_variance)
    weight = jnp.where(fresh | (h > 0), jnp.sqrt(precision), 0.0)[..., None]
    eye = jnp.broadcast_to(jnp.eye(size), jacobian.shape)
    target = columns(
        field.params + acts_slope.inflow,
        system.weight_columns((eye, field.features)),
        field.value + acts.inflow,
    )
    chain = Chain(
        transition, offset, root, weight * jnp.concatenate([-jacobian, eye], -1), weight * target
    )
    normaliser = jnp.where(fresh | (h > 0), jnp.log(precision / (2 * jnp.pi)) / 2, 0.0)
    return chain, normaliser.sum()


def _remembering(chain: Chain, entry: Entry) -> Chain:
    """With one more state, which takes the cumulative hazard at an entry and keeps it."""
    square, size = ((0, 0), (0, 1), (0, 1)), entry.by_state.shape[1]
    transition = jnp.pad(chain.transition, square).at[:, -1, :size].set(entry.by_state)
    offset = jnp.pad(chain.offset, ((0, 0), (0, 1), (0, 0)))
    return chain._replace(
        transition=transition.at[:, -1, -1].set(1.0 * entry.kept),
        offset=offset.at[:, -1, : entry.by_params.shape[1]].set(entry.by_params),
        noise_root=jnp.pad(chain.noise_root, square),
    )


def _trust(schedule: Schedule, time: Array, annealing: Array, span: Array | float) -> Array:
    """The weight of each node's data. A wrong model strays further the longer it has run."""
    elapsed = jax.lax.stop_gradient(time - time[latest(schedule.first)])
    return 1 / (1 + (elapsed * annealing / (_HORIZON * span)) ** 2)


def linearise(
    system: System,
    coefficients: Coefficients,
    record: Record,
    path: Float[Array, "node state"],
    *,
    legs: Legs | None = None,
    annealing: Array | float = 0.0,
    annealed: Array | float = 1.0,
    span: Array | float = 1.0,
    field_variance: Array | float = 0.0,
    interaction: Array | float = 0.0,
) -> Linearised:
    """The model about `path`, which comes in the schedule's own order.

    The `legs` of an accurate solve give the rule its midpoints. Without diffusion they also take
    the place of its steps, and it gives only their derivatives.
    `field_variance` widens the published collocation noise, and `interaction` is as
    for `likelihood.expand`.

    `annealing` eases the model for a search that is still far off. A noisy path gets that much more
    diffusion in its `annealed` states. Any other is held less to the later part of a study of this
    `span`.
    """
    eased = not isinstance(annealing, float) or annealing > 0
    annealing = jnp.asarray(annealing, path.dtype)
    schedule, order = system.arrange(record.schedule, coefficients.params)
    path = permute(path, order)
    measured = Measured(*(permute(column, order) for column in record.measured))
    time = system.forcing(schedule, coefficients.params).time
    lengths = step_lengths(schedule, time)
    timing = jax.lax.stop_gradient((time, lengths))
    context, stage = context_of(schedule, time), Stage(eased and annealing > 0, interaction)
    entered = entries(system, coefficients.params, context, measured.present, path)
    rows = data_rows(system, coefficients, context, measured, path, stage, entered)
    if eased and not system.noisy:
        rows = rows.weighted(_trust(schedule, time, annealing, span))
    design, target, constant = rows.design, rows.target, rows.constant.sum()
    if system.slack is not None:
        extra = field_variance + annealing**2
        chain, more = _published(system, coefficients, schedule, path, extra)
        design = jnp.pad(design, ((0, 0), (0, 0), (0, system.size)))
        chain = chain._replace(
            design=jnp.concatenate([design, chain.design], 1),
            target=jnp.concatenate([target, chain.target], 1),
        )
        return Linearised(chain, constant + more, order, jnp.zeros_like(path), *timing)
    legs = jax.tree.map(lambda part: permute(part, order), legs)
    halfway = None if legs is None else legs.halfway - legs.defect / 2
    steps = linearised_steps(system, coefficients, schedule, path, halfway)
    own, used = jax.lax.stop_gradient(steps.defect), steps.defect
    if legs is not None and not system.noisy:
        used = jnp.where(schedule.first[:, None], used, legs.defect + (used - own))
    transition, offset = steps.transition, columns(steps.params, steps.weights, used)
    if system.steady:
        transition, offset = close_chain(system, schedule, path, transition, offset, annealing)
    sd = _step_sd(system, schedule, lengths[:, None], annealing * annealed * system.noisy)
    chain = Chain(transition, offset, steps.gain * sd[:, None], design, target)
    for entry in entered.values():
        chain = _remembering(chain, entry)
    return Linearised(chain, constant, order, own, *timing)
