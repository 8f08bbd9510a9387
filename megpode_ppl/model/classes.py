"""A Bernoulli or Categorical site with a value for each subject: the classes of a mixture.

The site gets a unit normal effect for each of its values, and takes the value at which the log
probability plus that effect's Gumbel transform is greatest. So a new subject is drawn as any other
is, and the typical one is in the commonest class. An effect of `SURE` for one value and minus that
for the rest sets the class outright. Nothing has a derivative in these effects.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

SURE = 7.0
MOST_CLASSES = 16
_BINARY = (dist.BernoulliProbs, dist.BernoulliLogits)
DISCRETE = (*_BINARY, dist.CategoricalProbs, dist.CategoricalLogits)


def probabilities(law: Any) -> Float[Array, "*subject value"]:
    return jnp.stack([1 - law.probs, law.probs], -1) if isinstance(law, _BINARY) else law.probs


def chosen(law: Any, effects: Float[Array, "subject value"]) -> Array:
    """A value of no probability is still taken if it is set outright."""
    above = jax.lax.erfc(effects.clip(-SURE, SURE) / np.sqrt(2)) / 2
    merit = jnp.log(probabilities(law) + 1e-10) - jnp.log(-jnp.log1p(-above))
    return jnp.argmax(jax.lax.stop_gradient(merit), -1)
