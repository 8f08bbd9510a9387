"""A learned factor on a rate: the exponential of a shared and a local Gaussian process.

A flow that is its source times a positive rate keeps states positive, keeps mass, and leaves an
empty system empty, none of which a term added to the field does.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .functions import Parameters
from .sites import Effect, effect, hyperparameter
from .study import Study


class Factor(NamedTuple):
    """exp(sum of w_j log((h_j + x) / (h_j + reference))), which is 1 at the `reference`.

    A weight of -1 alone is the Michaelis-Menten law, and equal weights tend to a power law.
    """

    params: dict[str, Float[Array, "subject"]]

    def __call__(self, x: Array, p: Parameters) -> Array:
        return jnp.exp(self.exponent(x, p))

    def exponent(self, x: Array, p: Parameters) -> Array:
        *values, reference = (p[name] for name in self.params)
        weights, knots = jnp.split(jnp.stack(values), 2)
        return (weights * jnp.log((knots + jnp.maximum(x, 0.0)) / (knots + reference))).sum()


def learned_factor(
    name: str, study: Study, state: str, knots: Array, reference: Array, *, size: float
) -> Factor:
    """A factor in the equation of `state`, whose shared weights are about as large as `size`."""
    count, note = len(knots), {"kind": "field", "labels": None}
    shared = hyperparameter(f"{name}.shared.amplitude", None, size, 1.5, **note)  # type: ignore[arg-type]
    local = hyperparameter(f"{name}.local.amplitude", None, size / 5, 1.5, **note)  # type: ignore[arg-type]
    weights = effect(f"{name}.shared", (count,), Effect("field", False, lambda z: shared * z))
    own = Effect("factor", True, lambda z: local * z, 0.5, (state,))
    weights = weights + effect(f"{name}.local", (study.num_subjects, count), own)
    values = [*weights.T, *knots, reference]
    return Factor({f"{name}.{index}": value for index, value in enumerate(values)})
