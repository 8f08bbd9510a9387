"""Accurate solves of a subject's own field: draws, forecasts, and checks on the grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from . import steady
from .markov import safe_sqrt
from .schedule import STEADY, Schedule, earliest, leading, step_lengths
from .small import matvec, previous
from .solver import Solve, advance
from .system import Coefficients, Context, System, context_of, permute, restarts, restore


def _advance(
    system: System, rate: Callable, solve: Solve, end: Array, length: Array, finer: float = 1.0
) -> Solve:
    """Drawn rate constants can be very fast, while a GP's Jacobian is mild and costly to find."""
    return advance(rate, solve, end, length, finer * system.tolerance, stiff=not system.terms)


def _driven(system: System, coefficients: Coefficients, at: Context, inflow: Array) -> Callable:
    return lambda x, t: system.drift(x, coefficients, at._replace(time=t)) + inflow


def step_by_step(
    system: System, coefficients: Coefficients, schedule: Schedule, path: Array
) -> Float[Array, "node state"]:
    """Where an accurate solve from each node of `path` arrives at the next, in acting order."""
    acts = system.forcing(schedule, coefficients.params)

    def one(x: Array, length: Array, end: Context, inflow: Array) -> Array:
        rate, begin = _driven(system, coefficients, end, inflow), Solve(x, length, jnp.array(False))
        return _advance(system, rate, begin, end.time, length, 0.25).state

    lengths = step_lengths(schedule, acts.time)
    arrived = jax.vmap(one)(previous(path), lengths, context_of(schedule, acts.time), acts.inflow)
    return jnp.where(schedule.first[:, None], path, arrived + acts.jump)


class Plan(NamedTuple):
    """A roll-out: the schedule, and where it takes over from a fitted path.

    At a node with `anchor` >= 0 the state is the fitted path's at that index, and nothing before
    it in the segment is solved. `back` moves a node to before the start of its segment.
    """

    schedule: Schedule
    anchor: Int[Array, "node"]
    back: Float[Array, "node"]


class Rollout(NamedTuple):
    path: Float[Array, "node state"]
    failed: Bool[Array, "node"]


class Steering(NamedTuple):
    """What the data say of the diffusion in each step: a posterior draw of it, and a feedback.

    `noise` was drawn together with a linearised path. A solve that arrives d short of that path
    gets `gain` d more, which is how the noise's posterior mean responds to its starting point.
    Without diffusion both are zero, and the solve is left alone.
    """

    noise: Float[Array, "node state"]
    gain: Float[Array, "node state state"]


def _pushed(system: System, state: Array, push: Array, *, measured: bool = False) -> Array:
    """state + push, except that a positive state's push shrinks with it, so it cannot reach zero.

    A rise that was `measured` is taken whole, since the data may show what the equations lack.
    """
    bounded = jnp.isfinite(system.positive_floor) & ~(measured & (push > 0))
    room = jnp.where(bounded, jnp.maximum(state - system.positive_floor, 0.0), 1.0)
    return state + jnp.where(bounded, room * jnp.tanh(push / jnp.where(room > 0, room, 1.0)), push)


def _waiting(schedule: Schedule, anchor: Array) -> Array:
    """Nodes that the next anchor of their segment will overrule."""
    ahead = earliest(anchor >= 0)
    return (ahead < len(anchor)) & (schedule.segment[ahead] == schedule.segment)


def roll_out(
    system: System,
    coefficients: Coefficients,
    plan: Plan,
    fitted: Float[Array, "fitted state"],
    shocks: Float[Array, "node 2 state"],
    steering: Steering | None = None,
) -> Rollout:
    """Solve the field along a plan. Half of each step's diffusion enters at either end.

    With `steering`, the plan is the fitted grid, and `fitted` the linearised draw on it.
    """
    schedule, order = system.arrange(plan.schedule, coefficients.params)
    anchor, back = permute(plan.anchor, order), permute(plan.back, order)
    acts = system.forcing(schedule, coefficients.params)
    time = acts.time + back
    lengths = jnp.where(_waiting(schedule, anchor), 0.0, step_lengths(schedule, time))
    diffusion = 0.0 if system.diffusion is None else system.diffusion
    kicks = shocks * (diffusion * safe_sqrt(jnp.abs(lengths) / 2)[:, None, None])
    starts = system.start(coefficients.params) + (
        restarts(schedule)[:, None] * system.restart_sd * shocks[:, 0]
    )
    given, anchored = schedule.first | (anchor >= 0), (anchor >= 0)[:, None]

    def step(solve: Solve, node: tuple) -> tuple[Solve, Rollout]:
        end, length, inflow, jump, kick, is_given, value, reset, guide = node
        rate = _driven(system, coefficients, end, inflow)
        shaken = (lambda x, push: x) if system.diffusion is None else partial(_pushed, system)
        solve = solve._replace(state=shaken(solve.state, kick[0]))
        solve = _advance(system, rate, solve, end.time, length)
        state = jnp.where(is_given | reset, value, shaken(solve.state + jump, kick[1]))
        if guide is not None:
            aim, (noise, gain) = guide
            state = _pushed(system, state, noise + matvec(gain, aim - noise - state), measured=True)
        # Only rounding, or a field that still drains an empty state, can have crossed zero.
        state = jnp.where(state < system.positive_floor, system.positive_floor, state)
        failed = solve.failed & ~is_given
        return Solve(state, solve.step, failed), Rollout(state, failed)

    def run(starts: Array, kicks: Array, reset: Array, guide: tuple | None = None) -> Rollout:
        values = jnp.where(anchored, fitted[anchor], starts)
        values = steady.taken(schedule, values) if system.continued else values
        jumps = acts.jump + steady.added(schedule, values) if system.superposed else acts.jump
        nodes = (
            context_of(schedule, time),
            lengths,
            acts.inflow,
            jumps,
            kicks,
            given,
            values,
            reset,
        )
        begin = Solve(starts[0], jnp.ones(()), jnp.array(False))
        return jax.lax.scan(step, begin, (*nodes, guide))[1]

    reset = never = jnp.zeros(starts.shape, bool)
    if system.steady:
        cyclic = (schedule.cycle_end >= 0) & ~_waiting(schedule, anchor)
        starts, reset = steady.solve_starts(
            system, schedule, lambda x: run(x, 0 * kicks, never).path, starts, cyclic
        )
    guide = steering and jax.tree.map(lambda part: permute(part, order), (fitted, steering))
    return Rollout(*(restore(part, order) for part in run(starts, kicks, reset, guide)))


def follow(
    system: System,
    coefficients: Coefficients,
    schedule: Schedule,
    linear: Float[Array, "node state"],
    steering: Steering,
) -> Rollout:
    """The path that drawn coefficients and drawn noise really give, on the fitted grid."""
    nodes = len(schedule.time)
    plan, calm = Plan(schedule, jnp.full(nodes, -1), jnp.zeros(nodes)), jnp.zeros((nodes, 2, 1))
    return roll_out(replace(system, diffusion=None), coefficients, plan, linear, calm, steering)


def interpolate(
    system: System,
    coefficients: Coefficients,
    schedule: Schedule,
    path: Float[Array, "node state"],
    segment: Int[Array, "target"],
    time: Float[Array, "target"],
    shocks: Float[Array, "target state"],
) -> Float[Array, "target state"]:
    """The collocation cubic between nodes, plus the Brownian bridge of the diffusion.

    At a discontinuity it gives the state just before it.
    """
    schedule, order = system.arrange(schedule, coefficients.params)
    path, acts = permute(path, order), system.forcing(schedule, coefficients.params)
    ahead, at = earliest(schedule.action == STEADY), jax.lax.stop_gradient(acts.time)
    settles = (
        (ahead < len(path)) & (at[ahead] == at) & (schedule.segment[ahead] == schedule.segment)
    )

    def passed(node: Array) -> Array:
        before = schedule.first[node] | (at[node] < time) | (settles[node] & (at[node] == time))
        return (schedule.segment[node] < segment) | ((schedule.segment[node] == segment) & before)

    left = jnp.maximum(leading(passed, len(path), segment) - 1, 0)
    right = jnp.minimum(left + 1, len(path) - 1)
    h = step_lengths(schedule, acts.time)[right][:, None] * (right > left)[:, None]
    u = jnp.clip((time - acts.time[left])[:, None] / jnp.where(h > 0, h, jnp.inf), 0, 1)
    ends = jnp.stack([left, right])
    context = Context(acts.time[ends], schedule.inputs[ends], schedule.occasion[ends])
    drift = jax.vmap(jax.vmap(system.drift, (0, None, 0)), (0, None, 0))
    rate_left, rate_right = drift(path[ends], coefficients, context) + acts.inflow[ends]
    rise = path[right] - path[left]
    bulge = (1 - u) * (h * rate_left - rise) - u * (h * rate_right - rise)
    state = _pushed(system, path[left] + u * rise, u * (1 - u) * bulge, measured=True)
    if system.diffusion is not None:
        state = _pushed(system, state, system.diffusion * safe_sqrt(h * u * (1 - u)) * shocks)
    return jnp.maximum(state, system.positive_floor)
