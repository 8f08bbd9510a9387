"""A subject's likelihood given its coefficients, by the iterated extended Kalman smoother."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import kalman
from .collocation import Linearised, linearise
from .small import matmul
from .system import Coefficients, Record, System, restore

_LARGEST_MOVE = 1e3


class Marginal(NamedTuple):
    log_likelihood: Array
    path: Float[Array, "node state"]


def given_coefficients(linearised: Linearised) -> kalman.Chain:
    """The chain with the coefficients held at their reference: only its constant column."""
    chain = linearised.chain
    return chain._replace(offset=chain.offset[..., -1:], target=chain.target[..., -1:])


def _solved(chain: kalman.Chain, shocks: Array | None) -> tuple[Array, Array]:
    """The smoothed means and the log likelihood. Given its noise, a chain needs no filter."""
    if shocks is None:
        known = kalman.gains(chain)
        filtered = kalman.kalman_filter(chain, known)
        return kalman.smooth(chain, known, filtered), kalman.log_likelihood(known, filtered)[0]
    noise = matmul(chain.noise_root[..., : shocks.shape[-1]], shocks[..., None])
    move = kalman.recur(chain.transition, chain.offset + noise)
    return move, -((chain.target - matmul(chain.design, move)) ** 2).sum() / 2


def iterate(
    system: System,
    coefficients: Coefficients,
    record: Record,
    path: Float[Array, "node state"],
    iterations: int,
    shocks: Float[Array, "node state"] | None = None,
) -> Marginal:
    """Linearise, filter and smooth, `iterations` times from `path`.

    The path is integrated out, unless `shocks` gives every step's unit noise. Then this is
    Newton's method on the collocation equations, and the likelihood is that of the one path.
    """
    # With no params, linearising finds no slopes in them.
    params, coefficients = coefficients.params, coefficients._replace(params=jnp.zeros(0))
    system = system.taking(lambda _: params)

    def once(path: Array, _: None) -> tuple[Array, Array]:
        linearised = linearise(system, coefficients, record, path, interaction=1.0)
        move, log_likelihood = _solved(given_coefficients(linearised), shocks)
        move = restore(move[:, : system.size, 0], linearised.order)
        most = _LARGEST_MOVE * (1 + jax.lax.stop_gradient(jnp.abs(path)))
        return path + jnp.clip(move, -most, most), log_likelihood + linearised.constant

    if iterations == 1:  # outside a loop, whichever result goes unused is never computed
        return Marginal(*once(path, None)[::-1])
    path, log_likelihood = jax.lax.scan(once, path, length=iterations)
    return Marginal(log_likelihood[-1], path)
