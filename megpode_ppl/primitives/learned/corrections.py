"""Corrections to a user's equations that keep states positive: factors on flows, and a pool.

`observe` makes them, since only there are the equations, the path and the outputs all known. A
saved fit holds only their options, so what an option stands for must never change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.primitives import Messenger

from ...design.study import Data
from ...numerics.system import Context
from ..compartments import levels, pace
from ..effects import random_effects
from ..field import CORRECTION
from ..functions import Bound
from ..path import Path
from ..states import State, make_space, unused
from .function import LearnedFunction, learned_factor
from .shapes import Ramps

POOL = "hidden"


class _Answer(Messenger):
    def __init__(self, correction: "Corrected") -> None:
        self.correction = correction
        super().__init__()

    def process_message(self, message: dict) -> None:
        if message["type"] == CORRECTION:
            message["value"] = self.correction


@dataclass(frozen=True)
class Corrected:
    """A model with these corrections in the place of its "auto" GPs. With none, it stands alone.

    The flow of a state is all of the field that vanishes when that state does.

    Args:
        losses: (state, output) pairs. The part of the state's flow that no other state receives
            gets a learned factor of that output.
        transfers: states whose whole flow gets a learned factor of their own amount.
        pool: a state that exchanges with a hidden pool, at two first-order rates.
    """

    model: Callable
    losses: tuple[tuple[str, str], ...] = ()
    transfers: tuple[str, ...] = ()
    pool: str | None = None

    def __call__(self, data: Data) -> None:
        with _Answer(self):
            self.model(data)


def factor_name(state: str) -> str:
    return f"{state}.factor"


def _factor(path: Path, state: str, output: str | None) -> LearnedFunction:
    knots = levels(path.study, None if output is None else path.study.outputs.index(output))
    shape = Ramps(knots, knots[1])
    return learned_factor(
        factor_name(state), path.study, state, output or state, shape, size=0.3, spread=1.0
    )


def _with_factors(path: Path, mean: Bound, output: Bound, correction: Corrected) -> Bound:
    names, outputs = path.space.names, path.study.outputs
    seen: dict[str, str | None] = dict(correction.losses) | dict.fromkeys(correction.transfers)
    factors = {state: _factor(path, state, by) for state, by in seen.items()}

    def levels_at(x: Array, own: Any, context: Context) -> dict[str, Array]:
        values = output.apply(x, own[1], context)
        return {
            state: (x[names.index(state)] if by is None else values[outputs.index(by)])[None]
            for state, by in seen.items()
        }

    def apply(x: Array, own: Any, context: Context) -> Array:
        total = rate = mean.apply(x, own[0], context)
        for state, level in levels_at(x, own, context).items():
            alone = jnp.arange(len(names)) == names.index(state)
            flow = rate - mean.apply(jnp.where(alone, 0.0, x), own[0], context)
            flow = flow if seen[state] is None else alone * flow.sum()
            total += (factors[state].at(level, own[2][state]) - 1) * flow
        return total

    def arguments(x: Array, own: Any, context: Context) -> dict[str, Array]:
        ours = {factor_name(s): level[None] for s, level in levels_at(x, own, context).items()}
        return mean.arguments(x, own[0], context) | ours

    weights = {state: factor.weights for state, factor in factors.items()}
    return Bound(apply, (mean.values, output.values, weights), arguments)


def _of_declared(bound: Bound, count: int) -> Bound:
    return Bound(
        lambda x, *rest: bound.apply(x[:count], *rest),
        bound.values,
        lambda x, *rest: bound.arguments(x[:count], *rest),
    )


def _with_pool(path: Path, mean: Bound, state: str) -> tuple[Path, Bound]:
    """The pool starts empty, or in balance with a state whose start is learned."""
    study, space, index = path.study, path.space, path.space.names.index(state)
    name = unused(POOL, (*space.names, *study.outputs, *study.description.inputs))
    prior = dist.LogNormal(jnp.log(pace(study)), 1.5)
    rates = random_effects(name, study, {f"{name}.k_in": prior, f"{name}.k_out": prior})
    into, back = rates.values()
    start = 0 * into
    if space.states[index].initial is None:
        start = space.natural(path.start)[:, index] * into / back
    pool = State(name, initial=start, scale=space.unit[index], positive=True)
    declared = _of_declared(mean, len(space.names))

    def apply(x: Array, own: Any, context: Context) -> Array:
        flow = own[1] * x[index] - own[2] * x[-1]
        return jnp.append(declared.apply(x, own[0], context).at[index].add(-flow), flow)

    def longer(values: Array | None, last: float) -> Any:
        return None if values is None else jnp.append(values, last)

    path = replace(
        path,
        space=make_space((*space.states, pool), study),
        start=jnp.column_stack([path.start, start / space.unit[index]]),
        start_sd=longer(path.start_sd, 0.0),
        scale=longer(path.scale, 0.0),
        lengthscale=longer(path.lengthscale, 1.0),
        diffusion=longer(path.diffusion, 0.0),
        added=1,
    )
    values = (mean.values, into, back)
    return path, Bound(apply, values, lambda x, own, at: declared.arguments(x, own[0], at))


def corrected(path: Path, output: Bound) -> tuple[Path, Bound]:
    """The path and the output, under whatever correction its field was asked to take."""
    field, count = path.field, len(path.space.names)
    assert field is not None
    if (correction := field.correction) is None or field.mean is None:
        return path, output
    plain, mean, depth = field.mean, field.mean, 0
    if correction.losses or correction.transfers:
        mean, depth = _with_factors(path, mean, output, correction), 1
    if correction.pool is not None:
        path, mean = _with_pool(path, mean, correction.pool)
        output, depth = _of_declared(output, count), depth + 1

    def declared(x: Array, own: Any, context: Context) -> Array:
        for _ in range(depth):
            own = own[0]
        return jnp.pad(plain.apply(x[:count], own, context), (0, len(x) - count))

    field = replace(field, space=path.space, mean=mean, declared=declared if depth else None)
    return replace(path, field=field), output
