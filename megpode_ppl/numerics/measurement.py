"""A subject's data as rows of its Kalman chain, linear in the state and in the coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .likelihood.events import Hazard
from .likelihood.law import Arguments, Law, Measured, Stage
from .small import matmul, previous
from .system import Coefficients, Context, Endpoint, Noise, System


class DataRows(NamedTuple):
    """The columns of `target` are the params, the weights and a constant, as in a chain."""

    design: Float[Array, "node row state"]
    target: Float[Array, "node row column"]
    constant: Float[Array, "node"]

    def weighted(self, root: Float[Array, "node"]) -> "DataRows":
        """With each node's log likelihood times the square of this."""
        wide = root[:, None, None]
        return DataRows(self.design * wide, self.target * wide, self.constant * root**2)


def columns(params: Array, weights: list[Array] | int, constant: Array) -> Array:
    """Join the three kinds of column; a count stands for that many columns of zeros."""
    if isinstance(weights, int):
        weights = [jnp.zeros((*constant.shape, weights))]
    return jnp.concatenate([params, *weights, constant[..., None]], axis=-1)


def _of_errors(
    system: System,
    coefficients: Coefficients,
    context: Context,
    measured: Measured,
    path: Array,
    stage: Stage,
) -> DataRows:
    """A row for every output, which is zero unless that has a plain error."""
    outputs = system.outputs(path, coefficients.params, context)
    by_state, by_params = jax.vmap(jax.jacfwd(system.output, (0, 1)), (0, None, 0))(
        path, coefficients.params, context
    )
    weight, target, constant = system.expand(outputs, measured, *stage)
    plain = np.array([isinstance(each, Noise) for each in system.noises])
    present = (measured.present if plain.all() else measured.present & plain)[..., None]
    by_state, by_params = (
        jnp.where(present, slope, 0.0) * weight[..., None] for slope in (by_state, by_params)
    )
    target = columns(-by_params, len(coefficients.weights), target)
    return DataRows(by_state, target, constant.sum(-1))


def _only_if(counts: Array, values: Any) -> Any:
    """The same values, through which no derivative flows back unless they count: not even NaN."""
    return jax.tree.map(lambda x: jnp.where(counts, x, jax.lax.stop_gradient(x)), values)


def _of_value(
    law: Law,
    arguments: Callable[[Array, Coefficients], Arguments],
    x: Array,
    coefficients: Coefficients,
    measured: Measured,
    stage: Stage,
) -> DataRows:
    """Only a hazard, which is a rate of change, can depend on the weights."""
    x, (params, weights) = _only_if(measured.present, (x, coefficients))
    used = len(weights) if law.kind == "event" else 0

    def moving(x: Array, own: Array) -> tuple[Array, Arguments]:
        found = arguments(
            x, Coefficients(own[: len(params)], own[len(params) :] if used else weights)
        )
        return jnp.stack([found[k] for k in law.moving]), found

    own = jnp.concatenate([params, weights[:used]])
    slopes, found = (jax.jacrev if used else jax.jacfwd)(moving, (0, 1), has_aux=True)(x, own)
    slopes, found = _only_if(measured.present, (slopes, found))
    weight, target, constant = law.expand(found, measured, stage)
    by_state, by_own = (matmul(weight, slope) for slope in slopes)
    rows = DataRows(by_state, columns(-by_own, len(weights) - used, target), constant)
    return jax.tree.map(lambda part: jnp.where(measured.present, part, 0.0), rows)


def _of_endpoint(
    endpoint: Endpoint, coefficients: Coefficients, path: Array, stage: Stage
) -> DataRows:
    """Its rows stand at the first node."""
    value = endpoint.given(coefficients.params)[0]
    measured = Measured(value, value, value, jnp.array(True))
    where = (path[0], coefficients, measured, stage)
    rows = _of_value(endpoint.law, lambda _, own: endpoint.given(own.params)[1], *where)
    others = ((0, len(path) - 1), (0, 0), (0, 0))
    return jax.tree.map(lambda part: jnp.pad(part[None], others[: part.ndim + 1]), rows)


class Entry(NamedTuple):
    """A cumulative hazard at the entry or the visit from which a subject's risk counts.

    `total` is its value there. It is new at the next node, which has its slopes, and after that it
    is `kept`.
    """

    total: Float[Array, "node"]
    kept: Bool[Array, "node"]
    by_state: Float[Array, "node state"]
    by_params: Float[Array, "node param"]


def entries(
    system: System, params: Array, context: Context, present: Array, path: Array
) -> dict[int, Entry]:
    """By output, for the events that need one."""

    def of_output(index: int, law: Hazard) -> Entry:
        def at(x: Array, context: Context, counts: Array) -> tuple:
            def total(x: Array, params: Array) -> Array:
                x, params = _only_if(counts, (x, params))
                return system.output(x, params, context)[index]

            found = jax.value_and_grad(total, (0, 1))(x, params)
            return jax.tree.map(lambda part: jnp.where(counts, part, 0.0), found)

        assert context.occasion is not None
        source = law.entries(present[:, index], context.occasion)
        new = (source >= 0) & (source == jnp.arange(len(path)) - 1)
        total, slopes = jax.vmap(at)(previous(path), jax.tree.map(previous, context), new)
        return Entry(jnp.where(source >= 0, total[source + 1], 0.0), (source >= 0) & ~new, *slopes)

    laws = enumerate(each.law for each in system.noises)
    return {k: of_output(k, law) for k, law in laws if isinstance(law, Hazard) and law.remembers}


def data_rows(
    system: System,
    coefficients: Coefficients,
    context: Context,
    measured: Measured,
    path: Float[Array, "node state"],
    stage: Stage,
    entered: dict[int, Entry],
) -> DataRows:
    """In the order of `system.residual_rows`. The chain has a further state for each entry."""
    design, target, constant = _of_errors(system, coefficients, context, measured, path, stage)
    design = jnp.pad(design, ((0, 0), (0, 0), (0, len(entered)))) if entered else design
    places = {index: system.size + k for k, index in enumerate(entered)}
    path = jnp.column_stack([path, *(each.total for each in entered.values())]) if entered else path

    def of_output(index: int, law: Law) -> DataRows:
        def at(x: Array, context: Context, value: Measured) -> DataRows:
            def arguments(x: Array, own: Coefficients) -> Arguments:
                before = x[places[index]] if index in places else 0.0
                return system.arguments(index, x[: system.size], own, context, before)

            return _of_value(law, arguments, x, coefficients, value, stage)

        own = Measured(*(column[:, index] for column in measured))
        assert context.occasion is not None
        return jax.vmap(at)(path, context, law.counted(own, context.time, context.occasion))

    more = []
    for index, noise in enumerate(system.noises):
        if not isinstance(noise, Noise):
            rows = of_output(index, noise.law)
            design = design.at[:, index].set(rows.design[:, 0])
            target = target.at[:, index].set(rows.target[:, 0])
            more.append(DataRows(rows.design[:, 1:], rows.target[:, 1:], rows.constant))
    more += [_of_endpoint(each, coefficients, path, stage) for each in system.endpoints]
    return DataRows(
        jnp.concatenate([design, *(each.design for each in more)], 1),
        jnp.concatenate([target, *(each.target for each in more)], 1),
        constant + sum(each.constant for each in more),
    )
