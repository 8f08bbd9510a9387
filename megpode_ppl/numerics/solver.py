"""Two ways to follow one small ODE: an adaptive stiff solver, and the exact step of a linear one.

They are written out because they run for thousands of draws at once, must flag a draw that escapes
instead of failing, and have to flatten to a tape.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .small import inverse, matmul, matvec

Rate = Callable[[Array, Array], Array]
_MOST_STEPS = 500
# A small state may be all rounding error, so its digits are followed for only so many steps.
_MOST_FOR_DIGITS = 150


class Accuracy(NamedTuple):
    """A step's error in each state is held to `tolerance` times that state's size.

    A size counts as no less than the share `least` of the largest that the state has had, unless
    it is `deep`. A path that passes `escape` has failed.
    """

    tolerance: Array | float
    least: float
    escape: float
    deep: Array | bool = False


class Solve(NamedTuple):
    """`failed` marks a path that escaped or could not be followed; it stays where it was.

    `halfway` is the state in the middle of the last stretch that was followed.
    """

    state: Float[Array, "state"]
    step: Array
    failed: Array
    peak: Float[Array, "state"]
    halfway: Float[Array, "state"]


def begun(state: Array) -> Solve:
    return Solve(state, jnp.ones((), state.dtype), jnp.array(False), jnp.zeros_like(state), state)


def _triangle(*rows: tuple[float, ...]) -> np.ndarray:
    return np.array([(*row, *[0.0] * (6 - len(row))) for row in ((), *rows)])


# RODAS, from Hairer and Wanner (1996), section VI.4: order 4, L-stable and stiffly accurate.
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_POINTS = _triangle(
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _LAST,
    (*_LAST, 1.0),
)
_CARRIED = _triangle(
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834),
)
_TIMES, _BY_TIME = (0, 0.386, 0.21, 0.63, 1, 1), (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_BULGE = (
    (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723296),
    (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125717),
)


def rosenbrock(rate: Rate, x: Array, t: Array, h: Array, share: Array) -> tuple[Array, ...]:
    """One step; its gap to a step of third order; and the state at a `share` of the way."""
    eye = jnp.eye(len(x) + 1, dtype=x.dtype)
    columns = jax.vmap(lambda unit: jax.jvp(rate, (x, t), (unit[:-1], unit[-1]))[1])(eye)
    # A root or a power has no slope at zero. The method then loses order, which its error shows.
    columns = h * jnp.where(jnp.isfinite(columns), columns, 0.0)
    gain = inverse(4 * eye[1:, 1:] - columns[:-1].T)

    def stage(stages: Array, row: tuple) -> tuple[Array, None]:
        point, carried, time, by_time, place = row
        slope = rate(x + matvec(stages, point), t + time * h) + by_time * columns[-1]
        return stages + matvec(gain, h * slope + matvec(stages, carried))[:, None] * place, None

    tableau = [jnp.asarray(c, x.dtype) for c in (_POINTS, _CARRIED, _TIMES, _BY_TIME, np.eye(6))]
    stages = jax.lax.scan(stage, jnp.zeros((len(x), 6), x.dtype), tuple(tableau))[0]
    rise = matvec(stages, tableau[0][-1]) + stages[:, -1]
    bulge = matmul(jnp.asarray(_BULGE, x.dtype), stages[:, :-1].T)
    return x + rise, stages[:, -1], x + share * (rise + (1 - share) * (bulge[0] + share * bulge[1]))


def advance(rate: Rate, solve: Solve, end: Array, length: Array, accuracy: Accuracy) -> Solve:
    """Follow dx/dt = rate(x, t) for `length`, of either sign, up to the time `end`."""
    rounding, sign = 2 * jnp.finfo(solve.state.dtype).eps, jnp.sign(length)

    def unfinished(carry: tuple[Solve, Array, Array]) -> Array:
        return (carry[1] > 0) & ~carry[0].failed

    def attempt(carry: tuple[Solve, Array, Array]) -> tuple[Solve, Array, Array]:
        (x, step, _, peak, halfway), left, count = carry
        h = jnp.where(left < 1.1 * step, left, step)
        share = (left - jnp.abs(length) / 2) / h
        moved, error, within = rosenbrock(rate, x, end - sign * left, sign * h, share)
        before, after = jax.lax.stop_gradient((jnp.abs(x), jnp.abs(moved)))
        peak = jnp.maximum(peak, before)
        # A state that leaves zero for the first time has no size of its own yet.
        size = jnp.where(peak > 0, jnp.maximum(before, after), after.max())
        least = accuracy.tolerance * accuracy.least * peak + rounding * peak.max()
        least = jnp.where(accuracy.deep & (count < _MOST_FOR_DIGITS), rounding**2 * peak, least)
        allowed = accuracy.tolerance * size + least + jnp.finfo(x.dtype).tiny
        ratio = jnp.max(jnp.abs(jax.lax.stop_gradient(error)) / allowed)
        ratio = jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
        good, escapes = ratio <= 1, after.max() > accuracy.escape
        proposed = h * jnp.clip(0.9 * jax.lax.rsqrt(jnp.sqrt(ratio)), 0.1, 6.0)
        # A decay that overshoots zero within the error allowed must stay in a root's domain.
        moved = jnp.where((x > 0) & (moved < 0) & (before < allowed), 0.0, moved)
        halfway = jnp.where(good & (share >= 0) & (share <= 1), within, halfway)
        x, left = jnp.where(good & ~escapes, moved, x), jnp.where(good, left - h, left)
        failed = (good & escapes) | ((left > 0) & ((count >= _MOST_STEPS) | (left - h == left)))
        step = jnp.where(good & (h < step), jnp.maximum(step, proposed), proposed)
        return Solve(x, jax.lax.stop_gradient(step), failed, peak, halfway), left, count + 1

    begin = (solve._replace(halfway=solve.state), jnp.abs(length), jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, attempt, begin)[0]


def exact_step(
    matrix: Float[Array, "state state"], inflow: Float[Array, "state"], length: Array
) -> tuple[Float[Array, "state state"], Float[Array, "state"]]:
    """M and v, such that dx/dt = matrix x + inflow leads from x to M x + v.

    This is the exponential by scaling and squaring, from an L-stable Pade approximant. The count of
    squarings is fixed, so that it has derivatives; it leaves an error near 1e-10 in float64.
    """
    squarings = 12 if matrix.dtype == np.float64 else 6
    h, eye = length / 2**squarings, jnp.eye(len(matrix), dtype=matrix.dtype)
    small = h * matrix
    gain = inverse(eye - matmul(small, 2 / 3 * eye - small / 6))
    first = (matmul(gain, eye + small / 3), matvec(gain, matvec(eye - small / 6, h * inflow)))

    def twice(step: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        return (matmul(step[0], step[0]), matvec(*step) + step[1]), None

    return jax.lax.scan(twice, first, jnp.arange(squarings))[0]
