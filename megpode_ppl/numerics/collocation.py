"""Collocation, linearised about a reference path, as a linear Gaussian chain.

The chain's state is the departure from the reference. Its columns are the departures of the
subject's params and weights from theirs, and last a constant.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .kalman import Chain
from .likelihood.law import Measured, Stage
from .markov import bridge_sd, safe_sqrt
from .measurement import Entry, columns, data_rows, entries
from .schedule import Forcing, Schedule, step_lengths
from .small import inverse, matmul, matvec, previous
from .steady import close_chain
from .system import Coefficients, Context, Record, System, context_of, permute, restarts

_SLOPE_SD = 10.0
# An error's sd is never taken wholly at the data. Under a prediction many decades too high, a
# value's row would then outweigh the rest by more than the arithmetic can hold.
_MOST_BLEND = 0.999


class Linearised(NamedTuple):
    """The chain runs in the order `order`; adding `constant` completes its log likelihood."""

    chain: Chain
    constant: Array
    order: Array | None


class Slopes(NamedTuple):
    """The field at each node, with its derivatives in the state, params and weights."""

    value: Float[Array, "node state"]
    state: Float[Array, "node state state"]
    params: Float[Array, "node state param"]
    features: tuple[Array, ...]


def _with_slopes(function: Callable, at: Array) -> tuple:
    """The value, and its derivatives along a new first axis."""
    units = jnp.eye(len(at), dtype=at.dtype)
    return jax.vmap(lambda unit: jax.jvp(function, (at,), (unit,)), out_axes=(None, 0))(units)


def slopes(system: System, coefficients: Coefficients, path: Array, context: Context) -> Slopes:
    params, weights = coefficients

    def at(x: Array, context: Context) -> Slopes:
        size, both = len(x), jnp.concatenate([x, params])
        mean, by_both = _with_slopes(lambda z: system.mean(z[:size], z[size:], context), both)
        features, by_state = _with_slopes(lambda x: system.features(x, context), x)
        return Slopes(
            system.weighted(mean, weights, features),
            system.weighted(by_both[:size], weights, by_state).T,
            by_both[size:].T,
            system.mixed(features),
        )

    return jax.vmap(at)(path, context)


def _forcing(system: System, schedule: Schedule, params: Array) -> tuple[Forcing, Forcing]:
    return system.forcing(schedule, params), jax.jacfwd(system.forcing, 1)(schedule, params)


def hermite_simpson(
    system: System,
    coefficients: Coefficients,
    schedule: Schedule,
    path: Float[Array, "node state"],
) -> tuple[Array, Array, Array]:
    """Transition, offset and noise gain of the fourth-order step into each node.

    With f, f' the field at the ends and f_m at x_m = (x + x')/2 + h (f - f')/8, the step is
    x' = x + jump + h (f + 4 f_m + f')/6 + noise. J stands for df/dx.
    """
    acts, acts_slope = _forcing(system, schedule, coefficients.params)
    h = step_lengths(schedule, acts.time)[:, None]
    end = slopes(system, coefficients, path, context_of(schedule, acts.time))
    begin = jax.tree.map(previous, end)
    bend = begin.value - end.value
    middle_state = (previous(path) + path) / 2 + h * bend / 8
    middle_context = context_of(schedule, acts.time - h[:, 0] / 2)
    middle = slopes(system, coefficients, middle_state, middle_context)
    average = (begin.value + 4 * middle.value + end.value) / 6 + acts.inflow
    defect = previous(path) + acts.jump + h * average - path

    j_begin, j_middle, j_end = begin.state, middle.state, end.state
    eye, hh = jnp.eye(system.size), h[..., None]
    by_begin, by_end = (hh / 6 * (eye + sign * hh / 2 * j_middle) for sign in (1, -1))
    gain = inverse(eye - matmul(by_end, j_end) - hh / 3 * j_middle)
    transition = matmul(gain, eye + matmul(by_begin, j_begin) + hh / 3 * j_middle)
    mixers = (matmul(gain, by_begin), 2 * hh / 3 * gain, matmul(gain, by_end))
    points = list(zip(mixers, (begin, middle, end), strict=True))

    per_length = average + h / 12 * matvec(j_middle, bend)
    longer = per_length[..., None] * step_lengths(schedule, acts_slope.time)[:, None, :]
    params = matmul(gain, acts_slope.jump + hh * acts_slope.inflow + longer)
    params += sum(matmul(mixer, point.params) for mixer, point in points)
    # A start ignores the node before it, and both the transition and its mixers vanish there.
    start, first = system.start(coefficients.params), schedule.first[:, None]
    params = jnp.where(first[..., None], jax.jacfwd(system.start)(coefficients.params), params)
    weights = system.weight_columns(*((mixer, point.features) for mixer, point in points))
    offset = columns(params, weights, jnp.where(first, start - path, matvec(gain, defect)))
    return jnp.where(first[..., None], 0.0, transition), offset, gain


def _step_sd(system: System, schedule: Schedule, h: Array, annealing: Array) -> Array:
    variance = jnp.broadcast_to(annealing**2 * h, (len(h), system.size))
    if system.diffusion is not None:
        variance += system.diffusion**2 * h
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
    acts, acts_slope = _forcing(system, schedule, params)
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
    transition, offset, root = chain[:3]
    slope = jnp.pad(entry.by_state, ((0, 0), (0, offset.shape[1] - entry.by_state.shape[1])))
    transition, offset, root = (
        jnp.concatenate([part, matmul(slope[:, None], part)], 1)
        for part in (transition, offset, root)
    )
    transition, root = (jnp.pad(part, ((0, 0), (0, 0), (0, 1))) for part in (transition, root))
    return chain._replace(
        transition=transition.at[:, -1, -1].set(1.0 - entry.enters),
        offset=offset.at[:, -1, : entry.by_params.shape[1]].add(entry.by_params),
        noise_root=root,
    )


def linearise(
    system: System,
    coefficients: Coefficients,
    record: Record,
    path: Float[Array, "node state"],
    *,
    annealing: Array | float = 0.0,
    annealed: Array | float = 1.0,
    field_variance: Array | float = 0.0,
    interaction: Array | float = 0.0,
) -> Linearised:
    """The model about `path`, which comes in the schedule's own order.

    `annealing` is an extra diffusion of the `annealed` states, for a search that is still far off,
    and `field_variance` widens the published collocation noise. `interaction` is as for
    `likelihood.expand`.
    """
    annealing = jnp.asarray(annealing, path.dtype)
    schedule, order = system.arrange(record.schedule, coefficients.params)
    path = permute(path, order)
    measured = Measured(*(permute(column, order) for column in record.measured))
    time = system.forcing(schedule, coefficients.params).time
    context, stage = (
        context_of(schedule, time),
        Stage(jnp.minimum(30 * annealing, _MOST_BLEND), interaction),
    )
    entered = entries(system, coefficients.params, context, measured.present, path)
    rows = data_rows(system, coefficients, context, measured, path, stage, entered)
    design, target, constant = rows
    if system.slack is not None:
        extra = field_variance + annealing**2
        chain, more = _published(system, coefficients, schedule, path, extra)
        design = jnp.pad(design, ((0, 0), (0, 0), (0, system.size)))
        chain = chain._replace(
            design=jnp.concatenate([design, chain.design], 1),
            target=jnp.concatenate([target, chain.target], 1),
        )
        return Linearised(chain, constant + more, order)
    transition, offset, gain = hermite_simpson(system, coefficients, schedule, path)
    if system.steady:
        transition, offset = close_chain(system, schedule, path, transition, offset, annealing)
    sd = _step_sd(system, schedule, step_lengths(schedule, time)[:, None], annealing * annealed)
    chain = Chain(transition, offset, gain * sd[:, None], design, target)
    for entry in entered.values():
        chain = _remembering(chain, entry)
    return Linearised(chain, constant, order)
