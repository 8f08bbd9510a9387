"""Steady states: each cycle of one dosing interval starts where it ends.

A state that only accumulates or grows has no steady state. It is *held*: it has its declared value
at the start of the cycle, and again at its end, which is the time of the dose.

A steady state that adds to what is there has two cycles in segments of their own, one with the
dose and the next without. Their difference is what is added, so a baseline is not counted twice.

On a continued path, a steady state that replaces what is there has its cycle in such a segment too.
The path takes its values, but for the states that are held, which run on: a hazard is not lost.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .kalman import recur
from .schedule import Schedule, latest, leading, replacing
from .small import inverse, matmul, matvec
from .system import System

_NEWTON_STEPS = 20
Cycles = Float[Array, "node state state"]
Held = Bool[Array, "node state"]


def _held(system: System, cycle: Cycles) -> Held:
    """States that a cycle does not shrink, and that do not act on themselves through others.

    A field that is learned always depends on its own state, even while its weights are zero.
    """
    learned = np.isin(range(system.size), [i for term in system.terms for i in term.components])
    loops = jnp.abs(cycle * cycle.mT) * (1 - jnp.eye(system.size))
    return (jnp.diagonal(cycle, 0, -2, -1) >= 1) & (loops.sum(-1) == 0) & ~learned


def _closing(cycle: Cycles, free: Held, leak: Array | float = 0.0) -> Cycles:
    """(I - cycle)^-1 in the `free` rows, with a leak that survives rounding: a sum may be kept."""
    least = max(1e-9, 8 * float(jnp.finfo(cycle.dtype).eps))
    eye, free = jnp.eye(cycle.shape[-1], dtype=cycle.dtype), free[..., None]
    return inverse(jnp.where(free, (1 + least + leak) * eye - cycle, eye))


def _at_ends(schedule: Schedule, held: Held) -> Held:
    """`held`, moved from the start of each cycle to its end."""
    start = latest(schedule.first)
    return held[start] & (schedule.cycle_end[start] == jnp.arange(len(held)))[:, None]


def _cycle(schedule: Schedule, later: int = 0) -> Array:
    """The first node of each node's `source`, or of a segment after that."""
    segment, wanted = schedule.segment, schedule.source + later
    return leading(lambda node: segment[node] < wanted, len(segment), wanted)


def added(schedule: Schedule, values: Float[Array, "node ..."]) -> Float[Array, "node ..."]:
    """What each node gains from its `source`, given `values` at the starts of the cycles."""
    change = values[_cycle(schedule)] - values[_cycle(schedule, 1)]
    return jnp.where((schedule.source >= 0) & ~replacing(schedule), change.T, 0.0).T


def taken(schedule: Schedule, values: Float[Array, "node ..."]) -> Float[Array, "node ..."]:
    """`values`, with those of its source's start at each node that replaces the state."""
    return jnp.where(replacing(schedule), values[_cycle(schedule)].T, values.T).T


def _resets(system: System, schedule: Schedule, held: Held) -> Held:
    """Where a state is set: if held at the end of a cycle, and if not where a path takes one."""
    reset = _at_ends(schedule, held)
    if system.continued:
        reset |= replacing(schedule)[:, None] & ~held[_cycle(schedule)]
    return reset


def close_chain(
    system: System, schedule: Schedule, path: Array, transition: Array, offset: Array, leak: Array
) -> tuple[Array, Array]:
    """The linearised steps about `path`, with x = P x + p solved for each cycle's composed ones.

    A `leak` draws each cycle's start toward the declared one, so that a steady state exists even
    under parameters that cannot clear the dose.
    """
    size, first = system.size, schedule.first[:, None, None]
    eye = jnp.broadcast_to(jnp.eye(size), transition.shape)
    seeds = jnp.concatenate([jnp.where(first, eye, 0.0), jnp.where(first, 0.0, offset)], -1)
    composed = recur(transition, seeds)[schedule.cycle_end]
    cycle, cyclic = composed[..., :size], (schedule.cycle_end >= 0)[:, None]
    held = cyclic & _held(system, cycle)
    gap = composed[..., size:].at[..., -1].add(path[schedule.cycle_end] - path)
    free = cyclic & ~held
    gap += leak * offset
    offset = matmul(_closing(cycle, free, leak), jnp.where(free[..., None], gap, offset))
    starts, reset = offset.at[..., -1].add(path), _resets(system, schedule, held)[..., None]
    values = starts[latest(schedule.first)]
    values = taken(schedule, values) if system.continued else values
    offset = jnp.where(reset, values.at[..., -1].add(-path), offset)
    if system.superposed:
        offset += added(schedule, starts)
    return jnp.where(reset, 0.0, transition), offset


def solve_starts(
    system: System,
    schedule: Schedule,
    solve: Callable[[Array], Array],
    declared: Float[Array, "node state"],
    cyclic: Bool[Array, "node"],
    tolerance: Array | float,
    leak: Array | float,
) -> tuple[Float[Array, "node state"], Held]:
    """The starts from which `solve` closes the `cyclic` segments, and where states are reset.

    This is Newton's method. Cycles are independent, so they share tangents. A state that has once
    been seen to shrink is not held later, when a saturated elimination may look like none.
    """
    still, cyclic = jnp.zeros_like(declared[0]), cyclic[:, None]

    def newton(carry: tuple[Array, Held, Array]) -> tuple[Array, Held, Array]:
        starts, held, left = carry
        cycle, end = jax.jacfwd(
            lambda shift: (solve(starts + shift)[schedule.cycle_end],) * 2, has_aux=True
        )(still)
        held &= _held(system, cycle)
        free = cyclic & ~held
        gap = jnp.where(free, end - starts + leak * (declared - starts), 0.0)
        moved = starts + matvec(_closing(cycle, free, leak), gap)
        # Convergence is quadratic, so the next step would be within the tolerance.
        size = jnp.abs(moved) + tolerance * jnp.abs(moved).max(1, keepdims=True)
        goes_on = (jnp.abs(moved - starts) > jnp.sqrt(tolerance) / 10 * size).any()
        return moved, held, jnp.where(goes_on, left - 1, 0)

    steps = jnp.where(cyclic.any(), _NEWTON_STEPS, 0)
    begin = (declared, jnp.broadcast_to(cyclic, declared.shape), steps)
    found = (
        newton(begin) if system.linear else jax.lax.while_loop(lambda c: c[2] > 0, newton, begin)
    )
    return found[0], _resets(system, schedule, found[1])
