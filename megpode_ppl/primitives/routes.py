"""Where doses go, and what the model does to them on the way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from ..design.study import Study
from ..numerics.schedule import DURATION_FROM_MODEL, RATE_FROM_MODEL, Dosing
from ..numerics.system import Context
from .functions import Bound, Parameters, at_occasion, bind_number, per_occasion
from .sites import ModelError
from .states import Space

PerDose: TypeAlias = ArrayLike | Callable[[Parameters], ArrayLike]
_DEFAULTS = {"bioavailability": 1.0, "lag": 0.0, "duration": 1.0, "rate": 1.0}


@dataclass(frozen=True)
class Route:
    """Where one compartment's doses go.

    The state rises by `bioavailability` times the amount, `lag` after the recorded time. With
    RATE -2 an infusion lasts `duration`, and with RATE -1 it lasts the amount over `rate`. Each is
    a number, one per subject, or a function of `p`, which holds a dose's time `t` and its inputs.

    `bioavailability_scales` concerns infusions given by their rate: it scales that "rate", or as
    in NONMEM their "duration". An infusion given by its length always keeps that length.
    """

    state: str
    bioavailability: PerDose = 1.0
    lag: PerDose | None = None
    duration: PerDose | None = None
    rate: PerDose | None = None
    bioavailability_scales: Literal["rate", "duration"] = "rate"

    def __post_init__(self) -> None:
        if self.bioavailability_scales not in ("rate", "duration"):
            raise ModelError(
                'bioavailability_scales is "rate" or "duration", not '
                f"{self.bioavailability_scales!r}."
            )

    @property
    def stretches(self) -> bool:
        return self.bioavailability_scales == "duration"


Routes = str | Route | Mapping[str | int, str | Route] | None


def _route(label: str, doses: Routes, space: Space) -> Route:
    names = space.names
    if isinstance(doses, Mapping):
        doses = {str(key): value for key, value in doses.items()}.get(label)
    if doses is None:
        numbered = label.isdecimal() and 1 <= int(label) <= len(names)
        doses = names[int(label) - 1] if numbered and label not in names else label
    route = Route(doses) if isinstance(doses, str) else doses
    if route.state not in names:
        raise ModelError(
            f"The doses into compartment {label!r} go to {route.state!r}, but the states are "
            f"{', '.join(names)}. Say where they go with doses={{{label!r}: {names[0]!r}}}."
        )
    if space.states[names.index(route.state)].warped:
        raise ModelError(f"The state {route.state!r} is dosed, so it cannot be on a log scale.")
    return route


def make_routes(doses: Routes, space: Space, study: Study) -> tuple[Route, ...]:
    """One for each compartment that the table doses."""
    labels = study.description.routes
    routes = tuple(_route(label, doses, space) for label in labels)
    for index, code in study.description.modelled:
        needed = {RATE_FROM_MODEL: "rate", DURATION_FROM_MODEL: "duration"}[code]
        if getattr(routes[index], needed) is None:
            raise ModelError(
                f"The doses into compartment {labels[index]!r} have RATE {code:g}, which leaves "
                f"their {needed} to the model. Declare it with Route(..., {needed}=)."
            )
    return routes


def _per_dose(what: str, value: PerDose, study: Study) -> Bound:
    if callable(value):
        return bind_number(what, value, study)
    return Bound(lambda x, own, at: at_occasion(own, study, at), per_occasion(what, value, study))


def bind_routes(routes: tuple[Route, ...], space: Space, study: Study) -> Bound:
    """`apply(route, own, context)` gives the `Dosing` of doses by their routes and contexts."""
    scaling = study.scaling
    bound = [
        {
            key: _per_dose(f"The {key} of doses into {route.state!r}", value, study)
            for key in _DEFAULTS
            if (value := getattr(route, key)) is not None
        }
        for route in routes
    ]
    entered = np.array([[route.state == name for name in space.names] for route in routes])

    def apply(route: Int[Array, "dose"], own: Any, context: Context) -> Dosing:
        values = {key: jnp.full(route.shape, default) for key, default in _DEFAULTS.items()}
        for index, parts in enumerate(bound):
            # A function sees only its own route's doses, as at another its gradient may be NaN.
            mine = route == index
            at = Context(
                jnp.where(mine, context.time, scaling.span / 2),
                jnp.where(mine[:, None], context.inputs, scaling.inputs.mean),
                context.occasion,
            )
            for key, part in parts.items():
                value = jax.vmap(part.apply, (None, None, 0))(None, own[index][key], at)
                values[key] = jnp.where(mine, value, values[key])
        return Dosing(
            effect=values["bioavailability"][:, None] * (entered / space.unit)[route],
            lag=jnp.maximum(values["lag"], 0.0) / scaling.time_unit,
            duration=values["duration"] / scaling.time_unit,
            rate=values["rate"] * scaling.time_unit,
            bioavailability=values["bioavailability"],
        )

    return Bound(apply, [{key: part.values for key, part in parts.items()} for parts in bound])
