"""An adaptive solver for one small ODE.

It is written out because it runs for thousands of draws at once, must flag a draw that escapes
instead of failing, and has to flatten to a tape.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .small import inverse, matvec

ESCAPE = 1e6
_MOST_STEPS = 400


class Solve(NamedTuple):
    """`failed` marks a path that escaped or was too stiff to follow; it stays where it was."""

    state: Float[Array, "state"]
    step: Array
    failed: Array


def _runge_kutta(rate: Callable[[Array, Array], Array], x: Array, t: Array, h: Array) -> tuple:
    """The classical step, and its gap to the third-order step that ends on a fifth slope."""

    def stage(carry: tuple[Array, Array, Array], row: Array) -> tuple[tuple, None]:
        (slope, total, error), (reach, closing, weight, error_weight) = carry, row
        slope = rate(x + h * (reach * (1 - closing) * slope + closing * total), t + reach * h)
        return (slope, total + weight * slope, error + error_weight * slope), None

    tableau = jnp.array(
        [[0, 0, 1, 0], [3, 0, 2, 0], [3, 0, 2, 0], [6, 0, 1, 1], [6, 6, 0, -1]], x.dtype
    )
    _, total, error = jax.lax.scan(stage, (jnp.zeros_like(x),) * 3, tableau / 6)[0]
    return x + h * total, h * error


def _rosenbrock(rate: Callable[[Array, Array], Array], x: Array, t: Array, h: Array) -> tuple:
    """The A-stable step of fourth order of Shampine (1982), and its gap to that of third order."""
    slope, derivative = jax.linearize(rate, x, t)
    columns = jax.vmap(lambda unit: derivative(unit[:-1], unit[-1]))(
        jnp.eye(len(x) + 1, dtype=x.dtype)
    )
    columns = h * jnp.nan_to_num(columns, posinf=0.0, neginf=0.0)
    gain, by_time = inverse(2 * jnp.eye(len(x), dtype=x.dtype) - columns[:-1].T), columns[-1]
    k1 = matvec(gain, slope + by_time / 2)
    k2 = matvec(gain, rate(x + 2 * h * k1, t + h) - 1.5 * by_time - 8 * k1)
    slope = rate(x + h * (1.92 * k1 + 0.24 * k2), t + 0.6 * h)
    k3 = matvec(gain, slope + 2.42 * by_time + 14.88 * k1 + 2.4 * k2)
    k4 = matvec(gain, slope + 0.116 * by_time - 0.896 * k1 - 0.432 * k2 - 0.4 * k3)
    moved = x + h * (228 * k1 + 54 * k2 + 25 * k3 + 125 * k4) / 108
    return moved, h * (34 * k1 + 21 * k2 + 125 * k4) / 108


def advance(
    rate: Callable[[Array, Array], Array],
    solve: Solve,
    end: Array,
    length: Array,
    tolerance: float,
    *,
    stiff: bool = False,
) -> Solve:
    """Follow dx/dt = rate(x, t) for `length`, of either sign, up to the time `end`."""

    def unfinished(carry: tuple[Solve, Array, Array]) -> Array:
        return (carry[1] > 0) & ~carry[0].failed

    def attempt(carry: tuple[Solve, Array, Array]) -> tuple[Solve, Array, Array]:
        (x, step, _), left, count = carry
        h, sign = jnp.where(left < 1.1 * step, left, step), jnp.sign(length)
        moved, error = (_rosenbrock if stiff else _runge_kutta)(
            rate, x, end - sign * left, sign * h
        )
        size = jnp.maximum(jnp.abs(x), jnp.abs(moved))
        ratio = jnp.max(jnp.abs(error) / (tolerance * (size + 0.1 * size.max()) + 1e-14))
        ratio = jax.lax.stop_gradient(jnp.where(jnp.isnan(ratio), jnp.inf, ratio))
        good = ratio <= 1
        proposed = h * jnp.clip(0.85 * jax.lax.rsqrt(jnp.sqrt(ratio)), 0.1, 4.0)
        x, left = jnp.where(good, moved, x), jnp.where(good, left - h, left)
        failed = (jnp.abs(x).max() > ESCAPE) | ((count >= _MOST_STEPS) & (left > 0))
        step = jnp.where(good & (h < step), jnp.maximum(step, proposed), proposed)
        return Solve(x, step, failed), left, count + 1

    return jax.lax.while_loop(unfinished, attempt, (solve, jnp.abs(length), jnp.zeros((), int)))[0]
