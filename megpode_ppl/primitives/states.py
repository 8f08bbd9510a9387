"""The states of a model, and the map between their own units and standardised ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ..design.scaling import ANCHORS, Spread
from ..design.study import Study
from ..numerics.system import Context
from ..numerics.warp import Warp, warp_for
from .sites import ModelError

MOST_STATES = 12
TIME = "t"
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53)


@dataclass(frozen=True)
class State:
    """One state of the ODE. A plain name stands for `State(name)`, and `ode` supplies the name.

    A state named like an output takes its scale from the data. For another, `scale` is its typical
    size, by default that of a dose or else of the outputs. `initial` fixes its starting value, to
    a number or one per subject. A `positive` state is never drawn below zero. With `log`, the
    Gaussian processes and the diffusion act on its logarithm. With a `knee`, they act on a
    scale that is logarithmic above that value and linear below it, on which the state is positive
    but may come as near to zero as the data do.
    """

    name: str = ""
    initial: ArrayLike | None = None
    scale: ArrayLike | None = None
    positive: bool = False
    log: bool = False
    knee: ArrayLike | None = None

    @property
    def warped(self) -> bool:
        return self.log or self.knee is not None


States = Sequence[str | State] | None


class Domain(NamedTuple):
    """Where a kernel's inputs lie, in standardised units, of which one is `unit` of theirs.

    `first_length` is where the search for a length-scale starts, if not at its prior's median.
    """

    names: tuple[str, ...]
    time: str
    unit: Float[Array, "input"]
    low: Float[Array, "input"]
    high: Float[Array, "input"]
    size: Float[Array, "input"]
    anchors: Float[Array, "anchor input"]
    first_length: float | None = None

    def only(self, names: Sequence[str]) -> "Domain":
        if tuple(names) == self.names:
            return self
        index = np.array([self.names.index(name) for name in names], dtype=int)
        columns: Any = (column[..., index] for column in map(jnp.asarray, self[2:-1]))
        return Domain._make((tuple(names), self.time, *columns, self.first_length))


def _even(axis: int) -> np.ndarray:
    """One axis of the Halton sequence: any first few points fill the unit cube evenly."""
    base, digits = _PRIMES[axis % len(_PRIMES)], np.arange(8)
    places = np.arange(1, ANCHORS + 1)[:, None] // base**digits % base
    return places @ float(base) ** -(digits + 1.0)


def _measured(spread: Spread, *, centred: bool) -> tuple[Array, ...]:
    """Offset, unit, low, high, size and anchors. Zero stays zero unless it is far from the data."""
    mean, sd = jnp.asarray(spread.mean), jnp.asarray(spread.sd)
    offset = mean if centred else jnp.where(jnp.abs(mean) > 5 * sd, mean, 0.0)
    low, high, anchors = ((v - offset) / sd for v in (spread.low, spread.high, spread.anchors))
    return offset, sd, low, high, jnp.sqrt(1 + ((mean - offset) / sd) ** 2), anchors


def _kneed(warp: Warp, spread: Spread) -> tuple[Array, ...]:
    """As `_measured`, for one output."""
    low, high, anchors = (warp.forward(jnp.maximum(v, warp.foot)) for v in spread[2:])
    offset, unit, one = (low + high) / 2, (high - low) / 5, jnp.ones(())
    return offset, unit, -2.5 * one, 2.5 * one, one, (anchors - offset) / unit


def _unmeasured(state: State, study: Study, axis: int) -> tuple[Array, ...]:
    outputs, dosed = study.scaling.outputs, bool(study.description.routes)
    typical = jnp.exp(jnp.log(outputs.mean**2 + outputs.sd**2).mean() / 2)
    scale = jnp.asarray(study.scaling.dose_unit if dosed else typical)
    scale = scale if state.scale is None else jnp.asarray(state.scale, float)
    low, one = (0.0 if state.positive and not state.log else -2.0), jnp.ones(())
    offset, unit = (jnp.log(scale), one) if state.log else (0 * one, scale)
    return offset, unit, low * one, 2 * one, one, jnp.asarray(low + (2 - low) * _even(axis))


@dataclass(frozen=True)
class Space:
    """x = offset + unit * s, on a log or warped scale if so. `domain` adds inputs and time."""

    states: tuple[State, ...]
    offset: Float[Array, "state"]
    domain: Domain
    input_centre: Float[Array, "input"]
    warp: Warp

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @property
    def unit(self) -> Float[Array, "state"]:
        return self.domain.unit[: len(self.states)]

    @property
    def logged(self) -> np.ndarray:
        return np.array([state.log for state in self.states])

    @property
    def kneed(self) -> np.ndarray:
        return np.array([state.knee is not None for state in self.states])

    def _by_scale(self, value: Array, plain: Array, log: Callable, warped: Callable) -> Array:
        """Each function sees only its own states, as another's could make its gradient NaN."""
        for own, function in ((self.logged, log), (self.kneed, warped)):
            if own.any():
                plain = jnp.where(own, function(jnp.where(own, value, 1.0)), plain)
        return plain

    def natural(self, standard: Float[Array, "... state"]) -> Float[Array, "... state"]:
        value = self.offset + self.unit * standard
        return self._by_scale(value, value, jnp.exp, self.warp.back)

    def standard(self, natural: Float[Array, "... state"]) -> Float[Array, "... state"]:
        value = self._by_scale(natural, natural, jnp.log, self.warp.forward)
        return (value - self.offset) / self.unit

    def stretch(self, natural: Float[Array, "... state"]) -> Float[Array, "... state"]:
        """The change in each natural state per standardised unit."""
        return self.unit * self._by_scale(natural, 1.0, lambda x: x, self.warp.stretch)

    def point(self, standard: Array, context: Context, names: Sequence[str]) -> Array:
        """The named coordinates of the domain."""
        if tuple(names) == self.names:
            return standard
        inputs = (context.inputs - self.input_centre) / self.domain.unit[len(self.states) : -1]
        whole = jnp.concatenate([standard, inputs, context.time[None]])
        return whole[np.array([self.domain.names.index(name) for name in names], dtype=int)]


def declared(states: States, study: Study) -> tuple[State, ...]:
    given = study.outputs if states is None else [states] if isinstance(states, str) else states
    parsed = tuple(State(state) if isinstance(state, str) else state for state in given)
    names = [state.name for state in parsed]
    if not 0 < len(names) <= MOST_STATES:
        raise ModelError(f"A model can have 1 to {MOST_STATES} states, not {len(names)}.")
    if "" in names:
        raise ModelError("A State needs a name, unless it is given to ode() under one.")
    for name in names:
        if (names + list(study.description.inputs)).count(name) > 1:
            raise ModelError(f"The name {name!r} is used for more than one state or input.")
    for state in parsed:
        if state.knee is not None and (state.log or state.name not in study.outputs):
            raise ModelError(
                f"The state {state.name!r} has a knee, so it must be named like an output, and "
                "cannot be on the log scale too."
            )
        if isinstance(state.knee, int | float) and not 0 <= state.knee < np.inf:
            raise ModelError(f"The knee of {state.name!r} must be 0 or more, not {state.knee}.")
    return parsed


def make_space(states: States, study: Study) -> Space:
    parsed, scaling = declared(states, study), study.scaling
    tables = {
        log: _measured(scaling.log_outputs if log else scaling.outputs, centred=log)
        for log in {state.log for state in parsed}
    }
    columns = [
        tuple(part[..., study.outputs.index(state.name)] for part in tables[state.log])
        if state.name in study.outputs
        else _unmeasured(state, study, axis)
        for axis, state in enumerate(parsed)
    ]
    warps = [Warp(1.0, 1.0)] * len(parsed)
    for axis, state in enumerate(parsed):
        if state.knee is not None:
            index = study.outputs.index(state.name)
            spread = Spread(*(part[..., index] for part in scaling.outputs))
            warps[axis] = warp_for(state.knee, scaling.least[index], spread.sd)
            columns[axis] = _kneed(warps[axis], spread)
    warp = Warp(*(jnp.asarray(part, float) for part in zip(*warps, strict=True)))
    inputs = _measured(scaling.inputs, centred=True)
    columns += [tuple(part[..., i] for part in inputs) for i in range(len(scaling.inputs.mean))]
    span = jnp.asarray(scaling.span)
    columns.append((0 * span, scaling.time_unit, 0 * span, span, span, span * _even(len(parsed))))
    offset, *rest = (jnp.stack(parts, -1) for parts in zip(*columns, strict=True))
    names = (*(state.name for state in parsed), *study.description.inputs)
    domain = Domain((*names, time_name(names)), time_name(names), *rest)
    return Space(parsed, offset[: len(parsed)], domain, inputs[0], warp)


def time_name(taken: Sequence[str]) -> str:
    """What time is called among a kernel's inputs: "t", unless a state or input has that name."""
    return next(name for name in (TIME, "time", "time_") if name not in taken)


def unused(name: str, taken: Sequence[str]) -> str:
    """The name, with as many underscores in front as it takes to begin no other."""
    while any(other.startswith(name) for other in taken):
        name = f"_{name}"
    return name
