"""Kalman filter and smoother for a linear Gaussian chain with many right-hand sides.

    x_k = A_k x_{k-1} + o_k + R_k e_k,   e_k ~ N(0, I),   x_{-1} = 0
    t_k = H_k x_k + n_k,                 n_k ~ N(0, I)

Observations come divided by their noise sd, so a missing one is a row of zeros. Offsets o and
targets t have a trailing axis of columns: means and innovations are linear in them, and gains do
not depend on them. Nothing inverts a state covariance, so R may be zero, as it is at tied times.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .small import following, inverse, matmul, matvec, previous, sandwich


class Chain(NamedTuple):
    transition: Float[Array, "node state state"]
    offset: Float[Array, "node state column"]
    noise_root: Float[Array, "node state state"]
    design: Float[Array, "node row state"]
    target: Float[Array, "node row column"]

    def at(self, weights: Float[Array, "column draw"]) -> "Chain":
        """The chain whose columns are these combinations of the present ones."""
        return self._replace(offset=self.offset @ weights, target=self.target @ weights)


class Gains(NamedTuple):
    """Everything in the filter that does not depend on offsets or targets."""

    covariance: Float[Array, "node state state"]
    gain: Float[Array, "node state row"]
    whitener: Float[Array, "node row row"]
    log_determinant: Float[Array, "node"]


class Filtered(NamedTuple):
    mean: Float[Array, "node state column"]
    innovation: Float[Array, "node row column"]


class Covariances(NamedTuple):
    """Smoothed: Var(x_k), and Cov(x_k, x_{k+1}), which is zero at the last node."""

    marginal: Float[Array, "node state state"]
    lag_one: Float[Array, "node state state"]


def _condition(covariance: Array, design: Array) -> Gains:
    """Condition on one node's rows, a scalar at a time and in Joseph's form."""
    rows = design.shape[0]

    def one_row(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (covariance, gain), (h, unit) = carry, row
        spread = matvec(covariance, h)
        variance = 1 + matvec(h[None], spread)[0]
        k = spread / variance
        news = unit - matvec(gain.T, h)
        reduced = covariance - jnp.outer(k, spread)
        covariance = reduced + jnp.outer(k - matvec(reduced, h), k)
        return (covariance, gain + jnp.outer(k, news)), (news, variance)

    start = (covariance, jnp.zeros_like(design.T))
    units = jnp.eye(rows, dtype=design.dtype)
    (covariance, gain), (news, variance) = jax.lax.scan(
        one_row, start, (design, units), unroll=rows <= 2
    )
    whitener = news * jax.lax.rsqrt(variance)[:, None]
    return Gains((covariance + covariance.T) / 2, gain, whitener, jnp.log(variance).sum())


def gains(chain: Chain) -> Gains:
    def step(covariance: Array, node: tuple[Array, Array, Array]) -> tuple[Array, Gains]:
        transition, noise, design = node
        result = _condition(sandwich(transition, covariance) + noise, design)
        return result.covariance, result

    noise = matmul(chain.noise_root, chain.noise_root.mT)
    start = jnp.zeros_like(noise[0])
    nodes = (chain.transition, noise, chain.design)
    # Recomputing a step in the reverse pass is cheaper than storing its many small parts.
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), start, nodes)[1]


def recur(matrices: Array, offsets: Array, *, reverse: bool = False) -> Array:
    """All values of y <- M_k y + o_k, from y = 0."""

    def step(value: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        value = matmul(node[0], value) + node[1]
        return value, value

    return jax.lax.scan(step, jnp.zeros_like(offsets[0]), (matrices, offsets), reverse=reverse)[1]


def _kept(chain: Chain, known: Gains) -> Array:
    """I - G H: what an update keeps of the prediction."""
    return jnp.eye(chain.design.shape[-1]) - matmul(known.gain, chain.design)


def kalman_filter(chain: Chain, known: Gains) -> Filtered:
    """Filtered means, and innovations whitened to unit variance."""
    onward = chain.transition.at[0].set(0.0)
    predicted = recur(
        matmul(onward, previous(_kept(chain, known))),
        chain.offset + matmul(matmul(onward, previous(known.gain)), previous(chain.target)),
    )
    surprise = chain.target - matmul(chain.design, predicted)
    return Filtered(predicted + matmul(known.gain, surprise), matmul(known.whitener, surprise))


def log_likelihood(known: Gains, filtered: Filtered) -> Float[Array, "column"]:
    """Log density of the targets, less that of unit noise at zero."""
    return -0.5 * (known.log_determinant.sum() + (filtered.innovation**2).sum((0, 1)))


def smooth(chain: Chain, known: Gains, filtered: Filtered) -> Float[Array, "node state column"]:
    """Smoothed means, by the Bryson-Frazier adjoint recursion."""
    ahead = following(chain.transition).mT
    score = matmul(matmul(known.whitener, chain.design).mT, filtered.innovation)
    adjoint = recur(matmul(_kept(chain, known).mT, ahead), score, reverse=True)
    return filtered.mean + matmul(matmul(known.covariance, ahead), following(adjoint))


def smooth_covariances(chain: Chain, known: Gains) -> Covariances:
    """With N_k the information that rows k onward hold about the prediction of x_k."""
    ahead = following(chain.transition)
    seen = matmul(known.whitener, chain.design)

    def step(information: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        return sandwich(node[0].mT, information) + node[1], information

    nodes = (matmul(ahead, _kept(chain, known)), matmul(seen.mT, seen))
    _, later = jax.lax.scan(step, jnp.zeros_like(ahead[0]), nodes, reverse=True)
    cross = matmul(known.covariance, ahead.mT)
    root = following(chain.noise_root)
    predicted = matmul(ahead, cross) + matmul(root, root.mT)
    return Covariances(
        known.covariance - sandwich(cross, later), cross - matmul(matmul(cross, later), predicted)
    )


class Feedback(NamedTuple):
    """Of an error in the prediction of x_k: the share that the posterior of the step's noise takes
    back, and the information that rows k onward hold about what is left."""

    gain: Float[Array, "node state state"]
    information: Float[Array, "node state state"]


def feedback(chain: Chain) -> Feedback:
    """The gain is R (I + R^T N R)^-1 R^T N, with N the information about x_k in rows k onward."""
    eye = jnp.eye(chain.transition.shape[-1])

    def step(later: Array, node: tuple[Array, Array | None, Array]) -> tuple[Array, Feedback]:
        transition, root, design = node
        information, gain = later + matmul(design.mT, design), 0 * eye
        if root is not None:
            damped = sandwich(root, inverse(eye + sandwich(root.mT, information)))
            gain = matmul(damped, information)
            information -= matmul(information, gain)
        earlier = sandwich(transition.mT, information)
        return (earlier + earlier.mT) / 2, Feedback(gain, information)

    nodes = (chain.transition, chain.noise_root, chain.design)
    return jax.lax.scan(step, 0 * eye, nodes, reverse=True)[1]


def sample_smoothed(
    chain: Chain,
    known: Gains,
    state_noise: Float[Array, "node state column"],
    row_noise: Float[Array, "node row column"],
) -> Float[Array, "node state column"]:
    """One posterior path per column: the smoothed mean of a chain with both noises added."""
    shaken = chain._replace(
        offset=chain.offset + matmul(chain.noise_root, state_noise),
        target=chain.target + row_noise,
    )
    return smooth(shaken, known, kalman_filter(shaken, known))
