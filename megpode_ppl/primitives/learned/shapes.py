"""The features of a learned function. Each kind is a named tuple of arrays, with `features`."""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...numerics.gp.kernels import level_off

# The most half-waves in a cosine, over all its arguments, by their number.
_HALF_WAVES = {1: 7, 2: 4, 3: 3}


def _steps() -> NDArray:
    """Where a monotone function can rise, across its range and a little beyond.

    It is made afresh, since JAX can fail on a NumPy array that it meets in both precisions.
    """
    return np.linspace(-0.1, 1.1, 13)


def _frequencies(arguments: int) -> NDArray:
    most = _HALF_WAVES.get(arguments, 2)
    return np.array([k for k in product(range(most + 1), repeat=arguments) if 0 < sum(k) <= most])


class Smooth(NamedTuple):
    """A parabola in each argument, and the cosines of a Matern-5/2 process (Solin and Sarkka 2020).

    The cosines are flat at the ends of the range and stay so, and the parabola levels off beyond.
    """

    low: Float[Array, "argument"]
    high: Float[Array, "argument"]

    def features(self, x: Float[Array, "argument"]) -> Array:
        unit = (x - self.low) / (self.high - self.low)
        centred = 2 * level_off(unit, 0 * unit, 0 * unit + 1) - 1
        waves = jnp.cos(np.pi * _frequencies(len(x)) * jnp.clip(unit, 0, 1)).prod(1)
        return jnp.concatenate([jnp.ones(1), centred, centred**2 - 1 / 3, waves])

    @staticmethod
    def spectrum(lengthscale: Float[Array, "argument"]) -> Array:
        """The prior sd of each weight but the constant's. `lengthscale` is a share of the range."""
        count = len(lengthscale)
        squared = ((np.pi * _frequencies(count) * lengthscale) ** 2).sum(1)
        waves = (1 + squared / 5) ** -(1.25 + count / 4) / 2
        return jnp.concatenate([jnp.ones(count), jnp.full(count, 0.5), waves])


class Rising(NamedTuple):
    """A constant and smooth steps, which rise by 1 in all across the range.

    The constant is the value at the low end. Data are usually sparse at the high end, and doubt
    about the steps there would otherwise shift the whole function.
    """

    low: Float[Array, "1"]
    high: Float[Array, "1"]

    def features(self, x: Float[Array, "1"]) -> Array:
        unit, steps = (x - self.low) / (self.high - self.low), _steps()
        gap = steps[1] - steps[0]
        return jnp.append(1.0, gap * jax.nn.sigmoid(2 * (unit - steps) / gap))

    @staticmethod
    def heights(weights: Float[Array, "subject weight"], sign: float) -> Array:
        """From a `Smooth` function's weights, and one more for the level, to this one's."""
        at_steps = jax.vmap(Smooth(np.zeros(1), np.ones(1)).features)(_steps()[:, None])  # type: ignore[arg-type]
        slopes = sign * jax.nn.softplus(weights[:, 1:] @ at_steps.T)
        return jnp.concatenate([weights[:, :1], slopes], 1)


class Ramps(NamedTuple):
    """log((h + x) / (h + reference)) for each knot h, with x at least 0.

    In an exponent, a weight of -1 alone is the Michaelis-Menten law, and equal weights tend to a
    power law.
    """

    knots: Float[Array, "knot"]
    reference: Array

    def features(self, x: Float[Array, "1"]) -> Array:
        return jnp.log((self.knots + jnp.maximum(x, 0.0)) / (self.knots + self.reference))


Shape = Smooth | Rising | Ramps
