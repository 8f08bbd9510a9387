"""Gradient descent in compiled blocks, for the whole of a budget."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

BLOCKS = 50
# By default XLA hands reductions to a library that is several times slower at these sizes.
_COMPILER = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_prefer_vector_width": 512,
}


class Objective(NamedTuple):
    """`loss(parameters, data, key, step)`, and how to descend it.

    `in_nats` puts the loss in nats per measurement, so that all methods' curves read alike.
    """

    loss: Callable[[PyTree, Any, Array, Array], Array]
    optimiser: optax.GradientTransformation
    in_nats: Callable[[float], float] = float


class Descent(NamedTuple):
    parameters: PyTree
    curve: list[tuple[int, float]]
    notes: list[str]


class Pace(NamedTuple):
    """The paper's learning rate times `factor`, and whether it falls to zero along a cosine."""

    factor: float = 1.0
    decays: bool = False

    def rate(self, usual: optax.Schedule, steps: float) -> optax.Schedule:
        share = optax.cosine_decay_schedule(1.0, round(steps), 1.0 * (not self.decays))
        return lambda step: self.factor * usual(step) * share(step)


@partial(jax.jit, static_argnums=0, compiler_options=_COMPILER)
def _block(objective: Objective, state: tuple, data: Any, key: Array, steps: Array) -> tuple:
    def update(state: tuple, step: Array) -> tuple[tuple, Array]:
        parameters, moments = state
        loss, slope = jax.value_and_grad(objective.loss)(
            parameters, data, jax.random.fold_in(key, step), step
        )
        # One solve that overflows must not end the run.
        slope = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0.0), slope)
        change, moments = objective.optimiser.update(slope, moments)
        return (optax.apply_updates(parameters, change), moments), loss

    return jax.lax.scan(update, state, steps)


def descend(
    objective: Objective, parameters: PyTree, data: Any, steps: float, seed: int
) -> Descent:
    """The parameters that end the block of lowest mean loss, so that a late spike costs nothing."""
    length, key = max(1, round(steps / BLOCKS)), jax.random.key(seed)
    parameters = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), parameters)
    state, best, losses = (parameters, objective.optimiser.init(parameters)), parameters, []
    while len(losses) < BLOCKS:
        state, trace = _block(objective, state, data, key, len(losses) * length + np.arange(length))
        finite = np.asarray(trace)[np.isfinite(trace)]
        losses.append(objective.in_nats(float(finite.mean())) if len(finite) else np.inf)
        if losses[-1] == min(losses):
            best = state[0]
    curve = [((block + 1) * length, loss) for block, loss in enumerate(losses)]
    return Descent(best, curve, ["full budget"])
