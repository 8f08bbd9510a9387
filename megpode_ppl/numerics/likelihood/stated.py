"""A likelihood that a model states for each value, with no distribution behind it."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from .law import Arguments, Kind, Law, Measured, Quadratic, Stage, quadratic


@dataclass(frozen=True)
class Stated(Law):
    """The arguments are the likelihood and its log. The curvature is the square of the score."""

    @property
    def kind(self) -> Kind:
        return "stated"

    @property
    def moving(self) -> tuple[int, ...]:
        return (1,)

    def expand(self, arguments: Arguments, measured: Measured, stage: Stage) -> Quadratic:
        return quadratic(jnp.ones((1, 1)), jnp.ones(1), arguments[1])

    def sample(self, arguments: Arguments, key: Array) -> Array:
        return jnp.nan * arguments[0]

    def log_likelihood(self, arguments: Arguments, measured: Measured) -> NDArray:
        return arguments[1]

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        return np.nan * arguments[0]

    def variance(self, arguments: Arguments) -> NDArray:
        return np.nan * arguments[0]

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        return np.nan * arguments[0]
