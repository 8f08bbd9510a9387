"""A subject's nodes in time, and the doses that act at them.

Every discontinuity is a pair of nodes at one time, with the change made in the zero-length step
between them, so no step of positive length contains one. A segment is a stretch of path with its
own start: an occasion, or what follows a steady-state dose. The latter begins one dosing interval
early, with a copy of the dose, and its start is whatever makes that cycle close (see `steady`).

A steady-state dose has endless predecessors, one `period` apart. If each begins or ends a wait w
after it is given, then one of them does so in every period, w mod period into it, and the dose's
own turn comes in period number floor(w / period). So a node stands in each period from -1 on, with
that number as its `turn`, and acts unless the dose's own turn has passed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .small import previous

BOLUS, INFUSION_ON, INFUSION_OFF, INPUT_CHANGE = 1, 2, 3, 4
# These wait for no lag. RUNNING turns on the infusions that began before its node, ENDLESS_OFF
# stops an endless one, and at STEADY the state becomes a steady state, or gains one.
RUNNING, ENDLESS_OFF, STEADY = 5, 6, 7
RATE_FROM_MODEL, DURATION_FROM_MODEL = -1.0, -2.0


class Schedule(NamedTuple):
    """Nodes in their order when no dose is delayed. Times are standardised.

    `route` is -1 unless the node belongs to a dose and moves with its lag. `at_end` nodes also
    wait for the infusion's length, which is scaled by the bioavailability if it `stretches`.
    `cycle_end` is -1 except at the start of a steady-state cycle, and `source` except where the
    steady state of that segment is added. `given_time` and `given_inputs` are those of the dose.
    On a continued path, `epoch` counts the steady states that have replaced what was there: a dose
    of an earlier epoch no longer acts.
    """

    time: Float[Array, "node"]
    segment: Int[Array, "node"]
    first: Bool[Array, "node"]
    occasion: Int[Array, "node"]
    action: Int[Array, "node"]
    route: Int[Array, "node"]
    amount: Float[Array, "node"]
    duration: Float[Array, "node"]
    at_end: Bool[Array, "node"]
    stretches: Bool[Array, "node"]
    period: Float[Array, "node"]
    turn: Int[Array, "node"]
    cycle_end: Int[Array, "node"]
    source: Int[Array, "node"]
    epoch: Int[Array, "node"]
    inputs: Float[Array, "node input"]
    given_time: Float[Array, "node"]
    given_inputs: Float[Array, "node input"]


class Dosing(NamedTuple):
    """Per dose: the change of state per unit amount, the lag, and what sets an infusion's length.

    `effect` includes the `bioavailability`.
    """

    effect: Float[Array, "dose state"]
    lag: Float[Array, "dose"]
    duration: Float[Array, "dose"]
    rate: Float[Array, "dose"]
    bioavailability: Float[Array, "dose"]


class Forcing(NamedTuple):
    """What the doses do: a jump on arriving at a node, and an inflow from there on."""

    time: Float[Array, "node"]
    jump: Float[Array, "node state"]
    inflow: Float[Array, "node state"]


def latest(flag: Bool[Array, "node"]) -> Int[Array, "node"]:
    """The index of the last flagged node at or before each node, or -1."""
    return jax.lax.cummax(jnp.where(flag, jnp.arange(len(flag)), -1))


def leading(holds: Callable[[Array], Array], nodes: int, like: Array) -> Array:
    """How many nodes come before the first at which `holds` fails, for each entry of `like`."""

    def halve(span: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = span
        middle = (low + high) // 2
        passed = (low < high) & holds(middle)
        return jnp.where(passed, middle + 1, low), jnp.where(passed, high, middle)

    none = jnp.zeros(like.shape, int)
    return jax.lax.while_loop(lambda span: (span[0] < span[1]).any(), halve, (none, none + nodes))[
        0
    ]


def earliest(flag: Bool[Array, "node"]) -> Int[Array, "node"]:
    """The index of the first flagged node at or after each node, or the number of nodes."""
    return jax.lax.cummin(jnp.where(flag, jnp.arange(len(flag)), len(flag)), reverse=True)


def _durations(schedule: Schedule, dosing: Dosing) -> Array:
    by_rate = schedule.amount / dosing.rate
    given = jnp.where(schedule.duration == RATE_FROM_MODEL, by_rate, schedule.duration)
    given = jnp.where(given == DURATION_FROM_MODEL, dosing.duration, given)
    # An infusion of which nothing arrives keeps a length to divide by.
    share = dosing.bioavailability
    return given * jnp.where(schedule.stretches & (share > 0), share, 1.0)


def _whole_periods(wait: Array, period: Array) -> Array:
    """floor(wait / period), or 0 with no period. Rounding never makes it one too few."""
    ratio = jax.lax.stop_gradient(wait / jnp.where(period > 0, period, 1.0))
    return jnp.where(period > 0, jnp.floor(ratio + 0.1 * jnp.finfo(ratio.dtype).eps ** 0.5), 0.0)


def _timing(schedule: Schedule, dosing: Dosing, wraps: bool) -> tuple[Array, Array | float]:
    """When each node acts, and for how many doses. `wraps` says whether any may have a period."""
    wait = dosing.lag + jnp.where(schedule.at_end, _durations(schedule, dosing), 0.0)
    count: Array | float = 1.0
    if wraps:
        begins, whole = (_whole_periods(each, schedule.period) for each in (dosing.lag, wait))
        running = (schedule.action == RUNNING) & (schedule.period > 0)
        count = jnp.where(running, whole - begins, schedule.turn <= whole)
        wait -= whole * schedule.period
        wait -= jax.lax.stop_gradient(jnp.minimum(wait, 0.0))
    moves = (schedule.route >= 0) & (schedule.action < RUNNING)
    return schedule.time + jnp.where(moves, wait, 0.0), count


def reorder(schedule: Schedule, dosing: Dosing, wraps: bool) -> tuple[Schedule, Int[Array, "node"]]:
    """The schedule sorted by the times at which delayed doses act, and the order taken."""
    time = jax.lax.stop_gradient(_timing(schedule, dosing, wraps)[0])
    order = jnp.lexsort((time, schedule.segment))
    moved = jax.tree.map(lambda column: column[order], schedule)
    cycle_end = jnp.where(moved.cycle_end >= 0, jnp.argsort(order)[moved.cycle_end], -1)
    return moved._replace(cycle_end=cycle_end, inputs=moved.inputs[latest(moved.route < 0)]), order


def replacing(schedule: Schedule) -> Bool[Array, "node"]:
    """Where a continued path takes the steady state of its `source`."""
    return (schedule.source >= 0) & (schedule.epoch > 0)


def forcing(schedule: Schedule, dosing: Dosing, wraps: bool, continued: bool) -> Forcing:
    (time, count), action = _timing(schedule, dosing, wraps), schedule.action
    afresh = latest(schedule.first | replacing(schedule) if continued else schedule.first)
    if continued:
        count = count * ~(replacing(schedule)[afresh] & (schedule.epoch < schedule.epoch[afresh]))
    change = dosing.effect * (count * schedule.amount)[:, None]
    on = (action == INFUSION_ON) | (action == RUNNING)
    switch = on * 1.0 - ((action == INFUSION_OFF) | (action == ENDLESS_OFF))
    duration = jnp.where(switch != 0, _durations(schedule, dosing), 1.0)
    running = jnp.cumsum(change * (switch / duration)[:, None], axis=0)
    return Forcing(
        time=time,
        jump=jnp.where((action == BOLUS)[:, None], change, 0.0),
        inflow=running - running[afresh],
    )


def step_lengths(schedule: Schedule, time: Float[Array, "node ..."]) -> Float[Array, "node ..."]:
    """The length of the step into each node; zero into the first of a segment."""
    return jnp.where(schedule.first, 0.0, (time - previous(time)).T).T
