"""A prior that adds nothing, so that a fit gives the maximum likelihood."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array
from numpyro.distributions import Distribution, biject_to, constraints

from .sites import ModelError


class Flat(Distribution):
    """No prior: any value between `lower` and `upper`, with a search that begins at `initial`.

    If every prior of a model is flat, its estimates are those of maximum likelihood. `initial` may
    also be the Cholesky factor of a correlation matrix. Every draw is `initial` itself.
    """

    pytree_data_fields = ("initial",)
    pytree_aux_fields = ("lower", "upper")

    def __init__(
        self, initial: ArrayLike, lower: float = -math.inf, upper: float = math.inf
    ) -> None:
        self.initial, self.lower, self.upper = np.array(initial, float), lower, upper
        shape = self.initial.shape
        if shape:
            lower_half = shape == (shape[0],) * 2 and not np.triu(self.initial, 1).any()
            if not (lower_half and np.allclose((self.initial**2).sum(1), 1)):
                raise ModelError(
                    "Flat takes one number, or a correlation matrix's Cholesky factor."
                )
        elif not lower < self.initial < upper:
            raise ModelError(f"The initial value {initial} must lie between {lower} and {upper}.")
        super().__init__(event_shape=shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        if self.event_shape:
            return constraints.corr_cholesky
        if math.isinf(self.upper):
            return (
                constraints.real if math.isinf(self.lower) else constraints.greater_than(self.lower)
            )
        if math.isinf(self.lower):
            return constraints.less_than(self.upper)
        return constraints.interval(self.lower, self.upper)

    @property
    def reach(self) -> float:
        """How far one step of a search may go, on the unconstrained scale."""
        return max(abs(float(self.initial)) / 2, 1.0) if self.support is constraints.real else 1.0

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.initial, (*sample_shape, *self.event_shape))

    def log_prob(self, value: Array) -> Array:
        """Flat on the unconstrained scale, where a search is made, so that it moves no optimum."""
        transform = biject_to(self.support)
        return -transform.log_abs_det_jacobian(transform.inv(jnp.asarray(value)), value)
