"""GPs that hold only what the mean's parameters cannot (Plumlee 2017).

The columns of J(x) are the changes in the field that the parameters can make, and are orthonormal
over some visited states. A GP f(x) then becomes f(x) - J(x) c, where c is the sum of J^T f over
those states. That is still linear in its weights.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..system import Context, System


class Directions(NamedTuple):
    """J is the mean's derivative along the `tangents`, at typical `params`. `slopes` are its values
    at the visited `states`. A direction is `varying` (1) if random effects move subjects along it,
    and only those are kept from the local GPs.
    """

    params: Float[Array, "param"]
    tangents: Float[Array, "direction param"]
    varying: Float[Array, "direction"]
    states: Float[Array, "point state"]
    time: Float[Array, "point"]
    inputs: Float[Array, "point input"]
    slopes: Float[Array, "point state direction"]


def orthogonal(system: System, directions: Directions, count: int) -> System:
    """The system has `count` params, to which any endpoints have yet to add theirs."""
    params, tangents = directions.params[:count], directions.tangents[:, :count]

    def basis(x: Array, context: Context) -> Float[Array, "state direction"]:
        def along(tangent: Array) -> Array:
            return jax.jvp(lambda own: system.mean(x, own, context), (params,), (tangent,))[1]

        return jax.vmap(along, out_axes=1)(tangents)

    contexts, blocks = Context(directions.time, directions.inputs), []
    for term in system.terms:
        features = jax.vmap(term.features)(directions.states, contexts)
        slopes = jnp.asarray(directions.slopes)[:, jnp.array(term.components)]
        block = jnp.einsum("asd,af->dsf", slopes, features)
        block = (block if term.mixing is None else block @ term.mixing.T).reshape(len(block), -1)
        blocks.append(block * directions.varying[:, None] if term.local else block)
    return replace(system, basis=basis, overlaps=tuple(blocks))
