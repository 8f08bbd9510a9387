"""Equations, their start and their doses, declared in one call."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from jax.typing import ArrayLike

from ..design.study import Data
from .field import KernelChoice, hierarchical_field
from .path import Path, collocation, iwp_trajectory
from .routes import Routes
from .sites import ModelError
from .states import State


def _state(name: str, given: ArrayLike | State | None) -> State:
    if not isinstance(given, State):
        return State(name, given)
    if given.name not in ("", name):
        raise ModelError(f"initial= has a State named {given.name!r} under the name {name!r}.")
    return replace(given, name=name)


def _complete(rates: Any, names: tuple[str, ...]) -> Any:
    if isinstance(rates, Mapping):
        known = f"The states are {', '.join(names)}."
        for name in (each for each in rates if each not in names):
            raise ModelError(f"There is a rate for {name!r}, which is no state. {known}")
        for name in (each for each in names if each not in rates):
            raise ModelError(f"There is no rate for the state {name!r}. {known}")
    return rates


def ode(
    name: str,
    data: Data,
    rates: Callable,
    *,
    initial: Mapping[str, ArrayLike | State | None],
    params: Mapping[str, ArrayLike] | None = None,
    doses: Routes = None,
    gp: KernelChoice = None,
    start_time: float | None = None,
) -> Path:
    """Declare differential equations, and return each subject's path, for `observe`.

    This is `hierarchical_field`, `iwp_trajectory` and `collocation`, all under one name.

    Args:
        rates: a JAX function `rates(x, p)` that gives dx/dt, by state or in order. It reads states
            as `x.central`, and parameters, inputs and the time as `p.CL` and `p.t`.
        initial: the states in order, each with its initial value, a `State`, or None to learn it.
        params: what `p` holds: numbers, or one for each subject.
        doses: the state or `Route` that doses enter, or one for each compartment of the table.
        gp: "auto" to look for what the equations miss, or a kernel for GPs to add to them.
        start_time: when the initial values hold; by default, time 0 or the first record.
    """
    if not isinstance(initial, Mapping):
        raise ModelError('initial= is a dict by state, such as {"depot": 0, "central": 0}.')
    states, names = [_state(*each) for each in initial.items()], tuple(initial)
    field = hierarchical_field(
        name,
        data,
        states=states,
        mean=lambda x, p: _complete(rates(x, p), names),
        params=params,
        shared=gp,
        local=gp,
    )
    path = iwp_trajectory(name, data, states=states, doses=doses, start_time=start_time)
    return collocation(name, path, field)
