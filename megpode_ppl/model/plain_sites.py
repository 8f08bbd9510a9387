"""Plain NumPyro sites with a value for each subject: latent ones become effects or classes, and
observed ones endpoints of the subject's likelihood."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.primitives import Messenger

from ..numerics.likelihood.wrapped import wrap
from ..numerics.system import Endpoint
from ..primitives.distribution import KalmanMarginal
from ..primitives.sites import NOTE, Effect, ModelError
from .classes import DISCRETE, chosen, probabilities

# Whoever traces for `find_native` marks with this the sites that came with a value.
GIVEN = "megpode.given"
_GAUSSIAN = (dist.Normal, dist.LogNormal, dist.MultivariateNormal)


class Native(NamedTuple):
    """The names of such sites. Each of the `classes` is also the endpoint `name.class`."""

    effects: tuple[str, ...] = ()
    endpoints: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()

    @property
    def measured(self) -> tuple[str, ...]:
        """The endpoints that are data."""
        return self.endpoints[: len(self.endpoints) - len(self.classes)]


def refuse(name: str, reason: str) -> ModelError:
    return ModelError(f"CoordinateAscent cannot handle the site {name!r}: {reason}")


def bare(law: Any) -> Any:
    """Without what plates put around it."""
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    return law


def _check_effect(name: str, site: dict, subjects: int) -> None:
    if isinstance(bare(site["fn"]), DISCRETE):
        if site["fn"].shape() != (subjects,):
            raise refuse(name, "a class is one value for each subject. Use one Categorical.")
    elif type(bare(site["fn"])) not in _GAUSSIAN:
        raise refuse(
            name,
            f"it has a value per subject, from a {type(bare(site['fn'])).__name__}. Draw a "
            "Normal, LogNormal or MultivariateNormal and transform that, or use random_effect. "
            "The classes of a mixture come from a Bernoulli or a Categorical.",
        )
    if site["fn"].shape()[0] != subjects:
        raise refuse(name, "its subjects are not its first axis. Give their plate the lowest dim=.")


def _check_endpoint(name: str, site: dict, subjects: int) -> None:
    law = bare(site["fn"])
    if isinstance(law, dist.Unit):
        raise refuse(name, "it is a factor for each subject. Write it as numpyro.sample(obs=).")
    if jnp.shape(site["value"]) != (subjects,) or law.shape() not in ((), (subjects,)):
        raise refuse(
            name,
            "an endpoint is one number for each subject. Put it in a column of the table, and "
            "observe it with obs=mp.covariate(column, data).",
        )


def find_native(single: dict, several: dict, subjects: int) -> Native:
    """From the traces of a model on one subject, and on so many."""

    def shapes(site: dict) -> tuple:
        return site["fn"].shape(), jnp.shape(site["value"])

    found: dict[bool, list[str]] = {False: [], True: []}
    for name, site in several.items():
        if site["type"] != "sample" or isinstance(site["fn"], KalmanMarginal):
            continue
        if name not in single:
            raise refuse(name, "it is declared in a loop over subjects. Use one site in a plate.")
        if shapes(site) == shapes(single[name]) or isinstance(site["infer"].get(NOTE), Effect):
            continue
        if site["scale"] is not None or isinstance(site["fn"], dist.MaskedDistribution):
            raise refuse(
                name, "it has a value per subject, and is scaled or masked. Leave that out."
            )
        observed = bool(site["infer"].get(GIVEN))
        (_check_endpoint if observed else _check_effect)(name, site, subjects)
        found[observed].append(name)
    classes = tuple(name for name in found[False] if several[name]["fn"].support.is_discrete)
    effects = tuple(name for name in found[False] if name not in classes)
    return Native(effects, (*found[True], *(f"{name}.class" for name in classes)), classes)


class AsEffects(Messenger):
    """Declares `name.effect` in the place of each named site, which becomes deterministic."""

    def __init__(self, native: Native) -> None:
        self.names = (*native.effects, *native.classes)
        self.laws: dict[str, Any] = {}
        self.pending: dict[str, tuple[str, Callable[[Array], Array]]] = {}
        self.values: dict[str, Array] = {}
        super().__init__()

    def process_message(self, message: dict) -> None:
        if message["type"] != "sample" or (name := message["name"]) not in self.names:
            return
        law, shape = bare(message["fn"]), message["fn"].shape()
        logged, flat = isinstance(law, dist.LogNormal), (shape[0], int(np.prod(shape[1:])))

        def unwhiten(unit: Array) -> Array:
            if isinstance(law, dist.MultivariateNormal):
                return (law.scale_tril * unit.reshape(shape)[..., None, :]).sum(-1).reshape(flat)
            return (law.scale * unit.reshape(shape)).reshape(flat)

        def natural(centred: Array) -> Array:
            value = law.loc + centred.reshape(shape)
            return jnp.exp(value) if logged else value

        if isinstance(law, DISCRETE):
            flat, self.laws[name] = (shape[0], probabilities(law).shape[-1]), law
            note = Effect("class", True, lambda unit: unit, labels=(name,))
            self.pending[f"{name}.effect"] = name, partial(chosen, law)
        else:
            labels = tuple(f"{name}[{k}]" for k in range(flat[1])) if shape[1:] else (name,)
            note = Effect("parameter", True, unwhiten, 1.0 if logged else np.inf, labels)
            note.logged = (logged,) * len(labels)
            self.pending[f"{name}.effect"] = name, natural
        message.update(name=f"{name}.effect", cond_indep_stack=[], infer={NOTE: note})
        message["fn"] = dist.Normal().expand(flat).to_event()

    def postprocess_message(self, message: dict) -> None:
        if message["type"] == "sample" and message["name"] in self.pending:
            (name, natural), note = self.pending[message["name"]], message["infer"][NOTE]
            centred = note.unwhiten(message["value"]) if note.value is None else note.value
            if name in self.laws:
                note.value = jax.lax.stop_gradient(centred)
            message["value"] = self.values[name] = natural(centred)

    def __exit__(self, *failure: Any) -> None:
        super().__exit__(*failure)
        for name, value in self.values.items():
            numpyro.deterministic(name, value)
        for name in (each for each in self.laws if each in self.values):
            numpyro.sample(f"{name}.class", self.laws[name], obs=self.values[name])


def _of_one(law: Any, row: Any) -> Any:
    """A distribution over subjects, as that of the one in this row."""
    if not law.batch_shape:
        return law
    inner = own = jax.tree.map(lambda x: jnp.asarray(x)[row % len(x)] if jnp.ndim(x) else x, law)
    while inner is not None:
        inner._batch_shape, inner = (), getattr(inner, "base_dist", None)
    return own


def with_endpoints(law: KalmanMarginal, sites: list[dict]) -> KalmanMarginal:
    """Each subject's value, and the arguments of its distribution, join its params."""
    if not sites:
        return law
    params, endpoints = law.coefficients.params, []
    count = params.shape[1]
    for site in sites:
        laws: list = []

        def row(index: Array, site: dict = site, laws: list = laws) -> Array:
            value = jnp.asarray(site["value"], float)[index]
            family, arguments = wrap(_of_one(bare(site["fn"]), index), value, censored=False)
            laws.append(family)
            return jnp.stack([value, *arguments])

        at = params.shape[1]
        params = jnp.hstack([params, jax.vmap(row)(jnp.arange(len(params)))])

        def given(own: Array, at: int = at, end: int = params.shape[1]) -> tuple:
            return own[at], tuple(own[at + 1 : end])

        endpoints.append(Endpoint(laws[0], given))
    joined = copy.copy(law)
    joined.system = replace(law.system.taking(lambda own: own[:count]), endpoints=(*endpoints,))
    joined.coefficients = law.coefficients._replace(params=params)
    return joined
