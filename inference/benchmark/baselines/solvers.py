"""Fixed-step solves, and the grids that they run on."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Field = Callable[[Array], Array]


def rk4_step(field: Field, state: Array, step: Array) -> Array:
    first = field(state)
    second = field(state + step / 2 * first)
    third = field(state + step / 2 * second)
    fourth = field(state + step * third)
    return state + step / 6 * (first + 2 * second + 2 * third + fourth)


def solve(field: Field, start: Array, steps: Array) -> Array:
    """The state at every node, the first included, with time on the leading axis."""

    def advance(state: Array, step: Array) -> tuple[Array, Array]:
        state = rk4_step(field, state, step)
        return state, state

    return jnp.concatenate([start[None], jax.lax.scan(advance, start, steps)[1]])


class Grid(NamedTuple):
    """Each subject's step lengths, and the node on which each of its times falls."""

    steps: Float[np.ndarray, "subject step"]
    nodes: Int[np.ndarray, "subject time"]


def make_grid(times: Float[np.ndarray, "subject time"], extra: int) -> Grid:
    """A step between neighbouring times, in any order, and `extra` more where steps are longest."""
    order = np.argsort(times, axis=1, kind="stable")
    gaps = np.diff(np.take_along_axis(times, order, axis=1), axis=1)
    pieces = np.ones(gaps.shape, dtype=int)
    for _ in range(extra):
        pieces[np.arange(len(gaps)), np.argmax(gaps / pieces, axis=1)] += 1
    steps = np.repeat((gaps / pieces).ravel(), pieces.ravel()).reshape(len(gaps), -1)
    nodes = np.pad(pieces.cumsum(axis=1), ((0, 0), (1, 0)))
    return Grid(steps, np.take_along_axis(nodes, np.argsort(order, axis=1), axis=1))


def onward(begin: Float[np.ndarray, "subject"], times: np.ndarray, extra: int = 100) -> Grid:
    """A fine grid from each subject's `begin`. Times before that are given its first node."""
    grid = make_grid(np.column_stack([begin, np.maximum(times, begin[:, None])]), extra)
    return grid._replace(nodes=grid.nodes[:, 1:])


def back_to_zero(begin: Float[np.ndarray, "subject"], steps: int = 8) -> Grid:
    return Grid(np.tile(-begin[:, None] / steps, steps), np.full((len(begin), 1), steps))
