"""A scale for positive values that is logarithmic above a knee and linear below it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Warp(NamedTuple):
    """x = foot exp(asinh(r sinh u)), with r = 1 + knee / (2 foot).

    Above `foot` this is nearly u = asinh(x / knee). Below it x bends toward zero, which it never
    reaches, so a measured zero is only a small value. With no knee, u is the logarithm.
    """

    knee: Any
    foot: Any

    @property
    def _ratio(self) -> Array:
        return 1 + self.knee / (2 * self.foot)

    def _sinh(self, x: Array) -> Array:
        return (x / self.foot - self.foot / x) / (2 * self._ratio)

    def forward(self, x: Array) -> Array:
        return jnp.arcsinh(self._sinh(x))

    def back(self, u: Array) -> Array:
        return self.foot * jnp.exp(jnp.arcsinh(self._ratio * jnp.sinh(u)))

    def stretch(self, x: Array) -> Array:
        """dx/du."""
        slope = (1 + (self.foot / x) ** 2) / (2 * self.foot * self._ratio)
        return jnp.sqrt(1 + self._sinh(x) ** 2) / slope


def warp_for(knee: Any, least: Any, sd: Any) -> Warp:
    """The foot lies under the smallest positive value, and is small beside the values' sd."""
    return Warp(knee, jnp.minimum(least / 2, sd / 10))
