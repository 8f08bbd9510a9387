"""Covariance functions of unit amplitude, on inputs already divided by their length-scales."""

import math
from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

MATERN_ORDERS = (1.5, 2.5)


def rbf(x: Float[Array, "input"], y: Float[Array, "input"]) -> Array:
    return jnp.exp(-0.5 * sum(gap**2 for gap in x - y))


def matern(x: Float[Array, "input"], y: Float[Array, "input"], nu: float) -> Array:
    squared = 2 * nu * jnp.sum((x - y) ** 2)
    # The kernel is smooth where the distance is not: keep the square root off zero.
    r = jnp.sqrt(jnp.maximum(squared, 1e-24))
    return (1 + r + (squared / 3 if nu == 2.5 else 0.0)) * jnp.exp(-r)


def periodic(phase: Float[Array, "input"], lengthscale: Float[Array, "input"]) -> Array:
    """`phase` is the gap between two inputs, in periods."""
    return jnp.exp(-2 * jnp.sum((jnp.sin(math.pi * phase) / lengthscale) ** 2))


def monomial_factors(inputs: int, degree: int) -> list[tuple[int, ...]]:
    """The inputs multiplied in each monomial, by rising degree; the constant comes first."""
    return [
        factors
        for order in range(degree + 1)
        for factors in combinations_with_replacement(range(inputs), order)
    ]


def level_off(x: Array, low: Array, high: Array) -> Array:
    """The identity on [low, high], flattening smoothly within half that width on either side."""
    inside, width = jnp.clip(x, low, high), (high - low) / 2
    excess = (x - inside) / width
    return inside + width * excess / jnp.sqrt(1 + excess**2)


def monomials(x: Float[Array, "input"], bounded: Float[Array, "input"], degree: int) -> Array:
    """Linear terms in `x`, and products in `bounded`, so that no path escapes in finite time."""
    size = len(x)
    pool = jnp.concatenate([jnp.ones(1), x, bounded])
    table = np.zeros((max(degree, 1), len(monomial_factors(size, degree))), dtype=int)
    for column, factors in enumerate(monomial_factors(size, degree)):
        table[: len(factors), column] = np.add(factors, 1 if len(factors) == 1 else 1 + size)
    return math.prod((pool[row] for row in table[1:]), start=pool[table[0]])


def saturating(
    x: Float[Array, "input"], bounded: Float[Array, "input"], half: Float[Array, "input"]
) -> Array:
    """Each input's saturation, scaled to be 1 at 1; then each of those times each other input."""
    filled = (1 + half) * x / (half + jnp.abs(x))
    one, other = np.nonzero(1 - np.eye(len(x)))
    return jnp.concatenate([filled, filled[one] * bounded[other]])
