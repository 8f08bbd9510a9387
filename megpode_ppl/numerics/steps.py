"""Every step of a path at once, linearised about that path: by collocation, or exactly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .schedule import Forcing, Schedule, step_lengths
from .small import inverse, matmul, matvec, previous
from .system import Coefficients, Context, System, context_of


class Steps(NamedTuple):
    """The step into each node ends `defect` beyond the path, and has these derivatives.

    `transition` is in the state before, and `gain` in an inflow, for each unit that it brings.
    """

    defect: Float[Array, "node state"]
    transition: Float[Array, "node state state"]
    params: Float[Array, "node state param"]
    weights: list[Array]
    gain: Float[Array, "node state state"]


class Legs(NamedTuple):
    """By an accurate solve from the node before: how far beyond the path each step ends, and the
    state `halfway` along it."""

    defect: Float[Array, "node state"]
    halfway: Float[Array, "node state"]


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


def moved_forcing(system: System, schedule: Schedule, params: Array) -> tuple[Forcing, Forcing]:
    return system.forcing(schedule, params), jax.jacfwd(system.forcing, 1)(schedule, params)


def without_transients(settling: Float[Array, "... state state"], bend: Array) -> Array:
    """A cubic's `bend`, less what comes of modes that die out within its step.

    `settling` is (I - h J / 3)^-1. Slow modes are changed only in the third order of h.
    """
    removed = bend
    for _ in range(3):
        removed -= matvec(settling, removed)
    return bend - removed


def lobatto(
    system: System,
    coefficients: Coefficients,
    schedule: Schedule,
    path: Float[Array, "node state"],
    solved: Float[Array, "node state"] | None = None,
) -> Steps:
    """The Lobatto IIIC rule, which is of fourth order and L-stable.

    Its three stages X, at the beginning, middle and end, solve W (X - x) = h f(X), where W has the
    rows (3, 4, -1), (-1, 0, 1) and (1, -4, 3). This is one Newton step on those equations, from
    the path and from its cubic, or its midpoints if those were `solved`. The first two stages are
    eliminated, which leaves a `mixer` for the residual of each equation.
    """
    acts, acts_slope = moved_forcing(system, schedule, coefficients.params)
    h, eye = step_lengths(schedule, acts.time)[:, None], jnp.eye(system.size)
    end = slopes(system, coefficients, path, context_of(schedule, acts.time))
    begin, before, hh = jax.tree.map(previous, end), previous(path), h[..., None]
    first = inverse(3 * eye - hh * begin.state)
    halfway = (before + path) / 2 + without_transients(3 * first, h / 8 * (begin.value - end.value))
    if solved is not None:
        halfway += jax.lax.stop_gradient(solved - halfway)
    if system.mechanistic:  # a root or a power may be taken of a state that stays positive
        lower = jnp.minimum(before, path)
        halfway = jnp.where((lower >= 0) & (halfway < 0), lower, halfway)
    middle = slopes(system, coefficients, halfway, context_of(schedule, acts.time - h[:, 0] / 2))
    second = 4 * matmul(eye + first, inverse(4 * first - hh * middle.state))
    by_end = inverse(3 * eye + first - hh * end.state + matmul(second, eye - first))
    by_middle = matmul(by_end, second)
    by_begin = matmul(by_middle - by_end, first)
    points = list(zip((by_begin, by_middle, by_end), (begin, middle, end), strict=True))
    gain, rise, half = by_begin + by_middle + by_end, path - before, 4 * (halfway - before)
    rate = sum(matvec(mixer, point.value + acts.inflow) for mixer, point in points)
    taken = (half - rise, rise, 3 * rise - half)
    defect = h * rate - sum(matvec(mixer, x) for (mixer, _), x in zip(points, taken, strict=True))
    params = matmul(gain, acts_slope.inflow) + sum(matmul(m, point.params) for m, point in points)
    longer = jnp.asarray(rate)[..., None] * step_lengths(schedule, acts_slope.time)[:, None, :]
    weights = system.weight_columns(*((hh * mixer, point.features) for mixer, point in points))
    return Steps(
        defect + acts.jump, 6 * by_begin, hh * params + longer + acts_slope.jump, weights, gain
    )


def _exactly(system: System, params: Array, schedule: Schedule, path: Array) -> Steps:
    def arrivals(params: Array) -> tuple[Array, tuple[Array, Array]]:
        acts = system.forcing(schedule, params)
        where = (context_of(schedule), acts.inflow, step_lengths(schedule, acts.time))
        transition, gained = jax.vmap(system.linear_step, (None, 0, 0, 0))(params, *where)
        arrived = matvec(transition, previous(path)) + gained + acts.jump
        return arrived, (arrived, transition)

    slope, (arrived, transition) = jax.jacfwd(arrivals, has_aux=True)(params)
    eye = jnp.broadcast_to(jnp.eye(system.size), transition.shape)
    return Steps(arrived - path, transition, slope, [], eye)


def linearised_steps(
    system: System,
    coefficients: Coefficients,
    schedule: Schedule,
    path: Float[Array, "node state"],
    halfway: Float[Array, "node state"] | None = None,
) -> Steps:
    """The first node of a segment ignores the one before it, and arrives at the subject's start."""
    params, first = coefficients.params, schedule.first[:, None]
    if system.exact:
        steps = _exactly(system, params, schedule, path)
    else:
        steps = lobatto(system, coefficients, schedule, path, halfway)
    return steps._replace(
        defect=jnp.where(first, system.start(params) - path, steps.defect),
        transition=jnp.where(first[..., None], 0.0, steps.transition),
        params=jnp.where(first[..., None], jax.jacfwd(system.start)(params), steps.params),
    )
