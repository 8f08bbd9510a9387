"""What results and diagnostics read from one execution of a model, beside its system."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ..numerics.system import Context
from ..primitives.functions import Bound, per_occasion
from ..primitives.path import Path
from .program import Execution, Layout

NATURAL = " in the data's units"
_OF_ROUTES = ("bioavailability", "lag", "duration", "rate")


def named_values(layout: Layout, run: Execution) -> dict[str, Array]:
    """The latent and deterministic sites, and any learned start in the data's units."""
    path = run.law.path
    latent = {site.name for sites in layout.sites for site in sites}
    values = {
        name: site["value"]
        for name, site in run.trace.items()
        if name in latent or site["type"] == "deterministic"
    }
    learned = np.flatnonzero(layout.learned_start)
    for site in layout.shared:
        if site.kind == "start":
            typical = path.start[0].at[learned].set(path.typical_start)
            values[site.name + NATURAL] = path.space.natural(typical)[learned]
            values[f"{site.name}.subject{NATURAL}"] = path.space.natural(path.start)[:, learned]
    return values


def in_data_units(values: dict[str, NDArray]) -> dict[str, NDArray]:
    """The site of a learned start holds a unit normal, which means nothing to a reader."""
    natural = {k.removesuffix(NATURAL): v for k, v in values.items() if k.endswith(NATURAL)}
    return {k: v for k, v in values.items() if not k.endswith(NATURAL)} | natural


def _params(bound: Bound | None) -> dict[str, Array]:
    """A correction nests the values of what it corrects first among its own."""
    values = bound.values if bound else ()
    while values and not isinstance(values, dict):
        values = values[0]
    return values or {}


def received(path: Path) -> OrderedDict:
    """By the name to show, and whether it was given in the `params` of the field or the output."""
    found: OrderedDict = OrderedDict()
    for place, bound in (
        ("field", path.field.mean if path.field else None),
        ("output", path.output),
    ):
        found |= {(name, place): value[0] for name, value in _params(bound).items()}
    for route in path.routes:
        for key in _OF_ROUTES:
            if isinstance(value := getattr(route, key), jax.Array):
                found[f"{key} into {route.state}", ""] = per_occasion(key, value, path.study)[0]
    for state, value in zip(path.space.states, path.space.natural(path.start)[0], strict=True):
        if state.initial is None or isinstance(state.initial, jax.Array):
            found[f"{state.name} at the start", ""] = value
    return found


def arguments_at(
    path: Path, function: Any, x: Array, context: Context
) -> Float[Array, "call argument"]:
    """Of every call that the first subject makes to a learned function, in this state."""
    calls = [jnp.zeros((0, len(function.labels))), *(each[:1] for each in function.outside)]
    for bound in (path.field.mean if path.field else None, path.output):
        if bound is not None:
            own = jax.tree.map(lambda column: column[0], bound.values)
            calls.append(bound.arguments(x, own, context).get(function.name, calls[0]))
    return jnp.concatenate(calls)
