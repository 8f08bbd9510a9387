"""Accurate solves of a subject's own field: the paths of a fit, of draws and of forecasts."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from . import steady
from .markov import safe_sqrt
from .schedule import STEADY, Schedule, earliest, latest, leading, step_lengths
from .small import inverse, matvec
from .solver import Accuracy, Solve, advance, begun
from .steps import Legs, without_transients
from .system import Coefficients, Context, System, context_of, permute, restarts, restore

# The relative error allowed in one step. A learned field is never known to more than the second.
_TOLERANCE, _LEARNED_TOLERANCE = 1e-5, 5e-4


def accuracy_of(system: System, tolerance: Array | float | None = None) -> Accuracy:
    """Equations may take a state through many decades and back. A GP acts on the data's scale."""
    if system.terms:
        escape = 1e30 if system.mechanistic else 1e6
        return Accuracy(_LEARNED_TOLERANCE if tolerance is None else tolerance, 0.1, escape)
    return Accuracy(_TOLERANCE if tolerance is None else tolerance, 1e-6, 1e30, system.regrows)


class _Stretch(NamedTuple):
    """A stretch of time in which no dose begins or ends."""

    end: Context
    length: Array
    inflow: Float[Array, "state"]


def _across(
    system: System, own: Coefficients, solve: Solve, leg: _Stretch, accuracy: Accuracy
) -> Solve:
    if system.linear:
        transition, gained = system.linear_step(own.params, leg.end, leg.inflow, leg.length / 2)
        halfway = matvec(transition, solve.state) + gained
        moved = matvec(transition, halfway) + gained
        failed = solve.failed | ~(jnp.abs(moved).max() <= accuracy.escape)
        return Solve(jnp.where(failed, solve.state, moved), solve.step, failed, solve.peak, halfway)

    def rate(x: Array, time: Array) -> Array:
        return system.drift(x, own, leg.end._replace(time=time)) + leg.inflow

    return advance(rate, solve, leg.end.time, leg.length, accuracy)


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
    legs: Legs


class Steering(NamedTuple):
    """What the data say of the diffusion in each step: a posterior draw of it, and a feedback.

    `noise` was drawn together with a linearised path. A solve that arrives d short of that path
    gets `gain` d more, which is how the noise's posterior mean responds to its starting point.
    Without diffusion both are zero, and the solve is left alone.
    """

    noise: Float[Array, "node state"]
    gain: Float[Array, "node state state"]


class Guide(NamedTuple):
    """A linearised path to `aim` at, by `steering` or, at the nodes that are `pinned`, outright."""

    aim: Float[Array, "node state"]
    steering: Steering | None
    pinned: Bool[Array, "node"] | None = None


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
    guide: Guide | None = None,
    *,
    tolerance: Array | float | None = None,
    leak: Array | float = 0.0,
) -> Rollout:
    """Solve the field along a plan. Half of each step's diffusion enters at either end.

    With a `guide`, the plan is the fitted grid. `leak` is as for a steady state.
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

    accuracy, guide = (
        accuracy_of(system, tolerance),
        jax.tree.map(lambda x: permute(x, order), guide),
    )

    def step(solve: Solve, node: tuple) -> tuple[Solve, Rollout]:
        leg, (jump, added), kick, is_given, value, reset, guide = node
        shaken = (lambda x, push: x) if system.diffusion is None else partial(_pushed, system)
        solve = solve._replace(state=shaken(solve.state, kick[0]))
        solve = _across(system, coefficients, solve, leg, accuracy)
        arrived, failed = solve.state + jump, solve.failed & ~is_given
        state = jnp.where(is_given | reset, value, shaken(arrived + added, kick[1]))
        if guide is not None and guide.steering is not None:
            noise, gain = guide.steering
            push = noise + matvec(gain, guide.aim - noise - state)
            state = _pushed(system, state, push, measured=True)
        # Only rounding, or a field that still drains an empty state, can have crossed zero.
        state = jnp.where(state < system.positive_floor, system.positive_floor, state)
        stuck = failed
        if guide is not None and guide.pinned is not None:
            state, stuck = jnp.where(guide.pinned, guide.aim, state), failed & ~guide.pinned
        onward = Solve(state, jnp.where(solve.failed, 1.0, solve.step), stuck, solve.peak, state)
        return onward, Rollout(state, failed, Legs(arrived - state, solve.halfway))

    def run(starts: Array, lengths: Array, kicks: Array, reset: Array, guide: Any) -> Rollout:
        values = jnp.where(anchored, fitted[anchor], starts)
        values = steady.taken(schedule, values) if system.continued else values
        added = steady.added(schedule, values) if system.superposed else jnp.zeros_like(values)
        legs = _Stretch(context_of(schedule, time), lengths, acts.inflow)
        nodes = (legs, (acts.jump, added), kicks, given, values, reset, guide)
        return jax.lax.scan(step, begun(starts[0]), nodes)[1]

    reset = never = jnp.zeros(starts.shape, bool)
    if system.steady:
        cyclic = (schedule.cycle_end >= 0) & ~_waiting(schedule, anchor)
        cyclic &= True if guide is None or guide.pinned is None else ~guide.pinned
        begins = latest(schedule.first)
        within = cyclic[begins] & (jnp.arange(len(time)) <= schedule.cycle_end[begins])

        def cycles(starts: Array) -> Array:
            return run(starts, jnp.where(within, lengths, 0.0), 0 * kicks, never, None).path

        closing = (starts, cyclic, accuracy.tolerance, leak)
        starts, reset = steady.solve_starts(system, schedule, cycles, *closing)
    return jax.tree.map(lambda x: restore(x, order), run(starts, lengths, kicks, reset, guide))


def follow(
    system: System, coefficients: Coefficients, schedule: Schedule, guide: Guide, **options: Any
) -> Rollout:
    """The path that given coefficients and given noise really lead to, on the fitted grid."""
    nodes, system = len(schedule.time), replace(system, diffusion=None)
    plan, calm = Plan(schedule, jnp.full(nodes, -1), jnp.zeros(nodes)), jnp.zeros((nodes, 2, 1))
    return roll_out(system, coefficients, plan, guide.aim, calm, guide, **options)


def interpolate(
    system: System,
    coefficients: Coefficients,
    schedule: Schedule,
    path: Float[Array, "node state"],
    segment: Int[Array, "target"],
    time: Float[Array, "target"],
    shocks: Float[Array, "target state"],
) -> Float[Array, "target state"]:
    """A solve from the node before; or for a noisy path, its cubic plus a Brownian bridge.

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
    if not system.noisy:
        lengths = (u * h)[:, 0]
        end = Context(acts.time[left] + lengths, schedule.inputs[left], schedule.occasion[left])

        def onward(x: Array, leg: _Stretch) -> Array:
            return _across(system, coefficients, begun(x), leg, accuracy_of(system)).state

        state = jax.vmap(onward)(path[left], _Stretch(end, lengths, acts.inflow[left]))
        return jnp.maximum(state, system.positive_floor)
    ends = jnp.stack([left, right])
    context = Context(acts.time[ends], schedule.inputs[ends], schedule.occasion[ends])
    drift = jax.vmap(jax.vmap(system.drift, (0, None, 0)), (0, None, 0))
    rate_left, rate_right = drift(path[ends], coefficients, context) + acts.inflow[ends]
    rise = path[right] - path[left]
    bulge = (1 - u) * (h * rate_left - rise) - u * (h * rate_right - rise)
    if system.mechanistic:
        last = jax.tree.map(lambda part: part[1], context)
        slope = jax.vmap(jax.jacfwd(system.drift), (0, None, 0))(path[right], coefficients, last)
        slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
        bulge = without_transients(inverse(jnp.eye(system.size) - h[..., None] * slope / 3), bulge)
    state = _pushed(system, path[left] + u * rise, u * (1 - u) * bulge, measured=True)
    if system.diffusion is not None:
        state = _pushed(system, state, system.diffusion * safe_sqrt(h * u * (1 - u)) * shocks)
    return jnp.maximum(state, system.positive_floor)
