"""A learned factor on a rate: the exponential of a shared and a local Gaussian process.

A flow that is its source times a positive rate keeps states positive, keeps mass, and leaves an
empty system empty, none of which a term added to the field does.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float

from ..design.study import Study
from .functions import Parameters
from .sites import Effect, effect, hyperparameter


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
        return _features(x, knots, reference) @ weights


def _features(x: Array, knots: Array, reference: Array) -> Array:
    return jnp.log((knots + jnp.maximum(x, 0.0)) / (knots + reference))


def learned_factor(
    name: str,
    study: Study,
    state: str,
    knots: Array,
    reference: Array,
    *,
    size: float,
    spread: float = 1.5,
) -> Factor:
    """A factor in the equation of `state`, whose shared weights are about as large as `size`.

    `spread` is the prior sd of the log of that size. The site `name` is the population's factor
    at each of the knots.
    """
    shared, local = (
        hyperparameter(f"{name}.{part}.amplitude", None, median, sd, kind="field")
        for part, median, sd in (("shared", size, spread), ("local", size / 5, 1.5))
    )
    weights = effect(f"{name}.shared", knots.shape, Effect("field", False, lambda z: shared * z))
    numpyro.deterministic(name, jnp.exp(_features(knots[:, None], knots, reference) @ weights))
    own = Effect("factor", True, lambda z: local * z, 0.5, (state,))
    weights = weights + effect(f"{name}.local", (study.num_subjects, len(knots)), own)
    values = [*weights.T, *knots, reference]
    return Factor({f"{name}.{index}": value for index, value in enumerate(values)})
