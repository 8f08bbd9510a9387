"""The two kinds of site that the primitives declare, and the notes they leave for inference."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, Literal, TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array
from numpyro.primitives import apply_stack

NOTE, DECLARATION = "megpode", "megpode.declaration"
Primitive = TypeVar("Primitive", bound=Callable)
Setting: TypeAlias = dist.Distribution | ArrayLike | None
Role = Literal["field", "covariate", "start", "parameter", "factor", "level", "class"]


class ModelError(ValueError):
    """The model cannot be used as declared. The message names the part and the remedy."""


def declaration(primitive: Primitive) -> Primitive:
    """Send each call as a NumPyro message, which a handler can read, change or answer."""

    @wraps(primitive)
    def call(*args: Any, **kwargs: Any) -> Any:
        message = {"type": DECLARATION, "fn": primitive, "args": args, "kwargs": kwargs}
        return apply_stack(message | {"value": None})["value"]

    return cast(Primitive, call)


@dataclass
class Hint:
    """About a hyperparameter: where a search should start, and what it belongs to.

    `kind` is "field" for the many scales of a field's prior, which are held at their best values,
    "path" for others so held, and "reported" for those that get an interval. `summary` gives the
    start, the prior's median and its sd on the unconstrained scale, where they are known.
    """

    kind: str
    labels: tuple[str, ...] | None = None
    summary: tuple[ArrayLike, ArrayLike, float] | None = None


@dataclass
class Effect:
    """About a standard normal site z that stands for the centred effect `unwhiten(z)`.

    Inference that moves the scales inside `unwhiten` must hold that effect still, not z, so it may
    set `value` to the one that it wants. `trust_radius` bounds one move of a nonlinear effect.
    `scaled_by` cuts z into runs of given lengths, each with the site, if any, whose entries are the
    sds of its equal parts. The shared weights of a learned `function` hold it. `fixed_sds` has,
    by label, any sd that was given as a number, and `logged` whether it is an effect on a
    logarithm. `powers` pairs labels with the columns of which they have a power.
    """

    role: Role
    local: bool
    unwhiten: Callable[[Array], Array]
    trust_radius: float = np.inf
    labels: tuple[str, ...] | None = None
    scaled_by: tuple[tuple[str | None, int], ...] = ()
    value: Array | None = None
    function: Any = None
    fixed_sds: tuple[float | None, ...] = ()
    logged: tuple[bool, ...] = ()
    powers: tuple[tuple[str, str], ...] = ()


def hyperparameter(
    name: str,
    setting: Setting,
    median: ArrayLike,
    spread: float,
    *,
    start: ArrayLike | None = None,
    kind: str = "reported",
    labels: tuple[str, ...] | None = None,
) -> Array:
    """A positive array shaped like `median`: fixed, under the user's prior, or else log-normal."""
    shape = jnp.shape(median)
    if setting is None:
        setting = dist.LogNormal(jnp.log(median), spread)
        hint = Hint(kind, labels, (median if start is None else start, median, spread))
    elif isinstance(setting, dist.Distribution):
        hint = Hint("reported" if kind == "field" else kind, labels)
    else:
        return _fixed(name, setting, shape)
    prior = _expanded(name, setting, shape)
    return jnp.broadcast_to(numpyro.sample(name, prior, infer={NOTE: hint}), shape)


def _expanded(name: str, prior: dist.Distribution, shape: tuple[int, ...]) -> dist.Distribution:
    if prior.event_shape:
        return prior
    if prior.batch_shape not in (shape, (), (1,)):
        raise ModelError(f"The prior of {name!r} has shape {prior.batch_shape}, not {shape}.")
    return (prior.expand(shape) if shape else prior).to_event()


def _fixed(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    if isinstance(value, int | float | list | tuple | np.ndarray):
        numbers = np.asarray(value, dtype=float)
        if not (np.isfinite(numbers) & (numbers >= 0)).all():
            raise ModelError(f"{name!r} must be finite and not negative, but is {value}.")
    value = jnp.asarray(value, dtype=float)
    if value.shape not in (shape, (), (1,)):
        raise ModelError(f"{name!r} has shape {value.shape}; give one number or shape {shape}.")
    return jnp.broadcast_to(value if shape else value.reshape(()), shape)


def effect(name: str, shape: tuple[int, ...], note: Effect) -> Array:
    """Declare a Gaussian effect. A local one has the subjects as its first axis."""
    unit = numpyro.sample(name, dist.Normal().expand(shape).to_event(), infer={NOTE: note})
    return note.unwhiten(jnp.broadcast_to(unit, shape)) if note.value is None else note.value
