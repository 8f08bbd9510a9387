"""The hierarchical vector field: a mechanistic mean, a shared GP, and one GP per subject."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.primitives import Messenger, apply_stack

from ..design.study import Data, Study, view
from ..numerics.gp.bases import Mixed
from ..numerics.system import Context, Term
from .covariates import covariate_shift
from .functions import Bound, Parameters, as_vector, bind
from .gp.amplitudes import Block, Place
from .gp.bases import Basis, as_basis
from .gp.kernels import RBF, Kernel
from .gp.rate_laws import Polynomial, Saturating
from .sites import NOTE, Effect, Hint, ModelError, declaration, effect, hyperparameter
from .states import Space, State, States, make_space

KernelChoice = Kernel | Literal["auto"] | None
_LOADING_SD = 1.5
# The type of a message that a handler answers with True, to refit a model without its GPs.
MEAN_ONLY = "megpode.mean_only"
# And of one that it answers with the corrections to make in the place of "auto" GPs.
CORRECTION = "megpode.correction"


class _MeanOnly(Messenger):
    def process_message(self, message: dict) -> None:
        if message["type"] == MEAN_ONLY:
            message["value"] = True


@dataclass(frozen=True)
class WithoutGPs:
    """The same model with both Gaussian processes switched off."""

    model: Callable

    def __call__(self, data: Data) -> None:
        with _MeanOnly():
            self.model(data)


class Relaxation(NamedTuple):
    """Adds -rate (x - memory x(0)) to the standardised field."""

    rate: Float[Array, "state"]
    memory: Float[Array, "state"]


@dataclass(frozen=True)
class Field:
    """What `hierarchical_field` returns, to be passed to `collocation`.

    It is `open` if its corrections are left to `mp.fit`, which may ask for a `correction`. Once
    that is made, `declared` is the `apply` of the mean as it was.
    """

    space: Space
    mean: Bound | None
    terms: tuple[Term, ...]
    weights: Float[Array, "subject weight"]
    corrective: bool
    relaxation: Relaxation | None = None
    open: bool = False
    correction: Any = None
    declared: Callable | None = None
    params: Mapping[str, ArrayLike] | None = None

    @property
    def states(self) -> tuple[State, ...]:
        return self.space.states


class _Part(NamedTuple):
    term: Term
    block: Block

    @property
    def scale(self) -> Array:
        return self.block.scale.ravel()


def automatic_kernel(inputs: int, *, corrective: bool = False, local: bool = False) -> Kernel:
    """Rate laws extrapolate where they are right, and the RBF takes up what they miss.

    A shared correction needs monomials too. An RBF can imitate a missing linear term only with a
    huge amplitude, at which it could cancel the whole mean and leave its parameters adrift.
    """
    if corrective and local:
        return RBF()
    laws = Polynomial(3 if inputs <= 2 else 2 if inputs <= 6 else 1)
    return (laws + Saturating() if inputs <= 3 and not corrective else laws) + RBF()


def _groups(
    space: Space, depends_on: Mapping[str, Sequence[str]] | None
) -> dict[tuple[str, ...], list[int]]:
    """The components of the field, grouped by what their Gaussian processes may see."""
    known, given = space.domain.names, dict(depends_on or {})
    for name in given:
        if name not in space.names:
            raise ModelError(f"depends_on names {name!r}; the states are {', '.join(space.names)}.")
    groups: dict[tuple[str, ...], list[int]] = {}
    for index, name in enumerate(space.names):
        inputs = given.get(name, known[:-1])
        groups.setdefault(_checked(inputs, known), []).append(index)
    return {inputs: components for inputs, components in groups.items() if inputs}


def _checked(inputs: Sequence[str], known: tuple[str, ...]) -> tuple[str, ...]:
    inputs = [inputs] if isinstance(inputs, str) else inputs
    for name in inputs:
        if name not in known:
            raise ModelError(f"A field cannot depend on {name!r}, only on {', '.join(known)}.")
    return tuple(name for name in known if name in inputs)


def _parts(
    name: str, kernel: KernelChoice, space: Space, groups: dict, template: Place
) -> list[_Part]:
    if kernel is None:
        return []
    if not (isinstance(kernel, Kernel) or kernel == "auto"):
        raise ModelError(f"{name!r} needs a kernel such as RBF(), or None, but got {kernel!r}.")
    parts, labels, lengths = [], [], template.formulation.lengthscales
    domain = space.domain._replace(first_length=lengths and lengths[template.local])
    for allowed, components in groups.items():
        auto = automatic_kernel(len(allowed), corrective=template.corrective, local=template.local)
        summands = (kernel if isinstance(kernel, Kernel) else auto).summands()
        backup = any(isinstance(each, Polynomial) and each.degree for each in summands)
        for summand in summands:
            inputs = _checked(summand.sees(allowed), space.domain.names)
            if allowed != space.domain.names[:-1]:
                inputs = tuple(each for each in inputs if each in allowed)
            if not inputs:
                continue
            labels.append(type(summand).__name__.lower())
            repeat = labels.count(labels[-1])
            place = template._replace(
                domain=domain.only(inputs),
                components=tuple(space.names[index] for index in components),
                rate=template.rate[np.array(components)],
                backup=backup,
                relax=None if template.relax is None else template.relax[np.array(components)],
            )
            block = summand.block(f"{name}.{labels[-1]}{repeat if repeat > 1 else ''}", place)
            raw, mixing = (
                block.features if isinstance(block.features, Mixed) else (block.features, None)
            )
            term = Term(
                _on_space(raw, space, inputs), tuple(components), block.scale.shape[1], mixing
            )
            if template.apart:
                term, block = term._replace(local=True), block._replace(key=(name, block.key))
            parts.append(_Part(term, block))
    return parts


def _on_space(features: Callable, space: Space, inputs: tuple[str, ...]) -> Callable:
    def at(x: Array, context: Context) -> Array:
        return features(space.point(x, context, inputs))

    return at


def _local_weights(name: str, scale: Array, rank: int, study: Study, covariates: bool) -> Array:
    """Weights with covariance S (I + L L^T) S, and K_c times that across subjects."""
    size = len(scale)
    loadings = jnp.zeros((size, 0))
    if rank:
        # Zero loadings are a saddle point of the evidence, so start beside it.
        start = 0.3 * np.random.default_rng(0).standard_normal((size, rank))
        prior = dist.Normal(0, _LOADING_SD).expand((size, rank)).to_event()
        hint = Hint("field", summary=(start, 0.0, _LOADING_SD))
        loadings = numpyro.sample(f"{name}.local.loadings", prior, infer={NOTE: hint})

    def unwhiten(unit: Array) -> Array:
        own, patterns = jnp.split(unit, [size], -1)
        return scale * (own + patterns @ loadings.T)

    shape = (study.num_subjects, size + rank)
    weights = effect(f"{name}.local", shape, Effect("field", True, unwhiten))
    return weights + (covariate_shift(name, study, size + rank, unwhiten) if covariates else 0.0)


def _paced(
    name: str, common: list[_Part], shared: Array, local: Callable[[Array], Array], scales: Array
) -> list[Array]:
    """Shared and local weights, where the local effects also speed up components of the former.

    A rate that differs between subjects multiplies a term of the shared field, whatever its shape.
    """
    owner = np.concatenate([np.repeat(part.term.components, part.term.size) for part in common])
    members = np.unique(owner)[:, None] == owner
    ones = np.ones(len(members))
    pace = hyperparameter(name, None, 0.03 * ones, 2.0, start=0.1 * ones, kind="field")
    own, faster = jnp.split(local(jnp.concatenate([scales, pace])), [len(scales)], -1)
    return [shared * (1 + faster @ members.astype(float)), own]


def _merge(parts: list[_Part], weights: list[Array], subjects: int) -> tuple[tuple, Array]:
    """Add the weights of shared and local terms that have the same features."""
    whole = jnp.concatenate([jnp.broadcast_to(w, (subjects, w.shape[-1])) for w in weights], -1)
    *blocks, none = jnp.split(whole, np.cumsum([len(part.scale) for part in parts], dtype=int), -1)
    terms: dict[Hashable, Term] = {}
    totals: dict[Hashable, Array] = {}
    for part, block in zip(parts, blocks, strict=True):
        key = part.block.key
        terms[key], totals[key] = part.term, totals.get(key, 0.0) + block
    return tuple(terms.values()), jnp.concatenate([none, *totals.values()], -1)


def _relaxation(name: str, space: Space, study: Study) -> Relaxation:
    """Both are hyperparameters: they shape the law of a path, as its diffusion does."""
    scaling, ones = study.scaling, np.ones(len(space.names))
    length = ones * scaling.span * scaling.time_unit
    rate = hyperparameter(f"{name}.relax", None, 1 / length, 1.5, labels=space.names)
    odds = hyperparameter(f"{name}.memory", None, 2 * ones, 1.5, kind="field", labels=space.names)
    return Relaxation(rate * scaling.time_unit, odds / (1 + odds))


@declaration
def hierarchical_field(
    name: str,
    data: Data,
    *,
    states: States = None,
    shared: KernelChoice = "auto",
    local: KernelChoice = "auto",
    mean: Callable[[Array, Parameters], ArrayLike | Sequence[ArrayLike]] | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    basis: str | Basis = "inducing",
    depends_on: Mapping[str, Sequence[str]] | None = None,
    rank: int | None = None,
    covariates: bool = True,
    relax: bool = False,
) -> Field:
    """Declare dx_i/dt = mean(x, p_i) + f_0(x) + g_i(x).

    Args:
        states: names or `State`s; by default, the outputs.
        shared, local: the kernels of f_0 and g_i, or None to leave one out. "auto" is a polynomial,
            saturating terms and an RBF. Beside a `mean` it is a polynomial and an RBF for f_0, and
            an RBF for g_i; and `mp.fit` weighs those against other corrections, and none.
        mean: a JAX function of the state vector and the parameters, in the data's own units.
        params: what `mean` finds in its second argument: numbers, or one per subject.
        basis: "inducing", "fourier", "hilbert", or such an object with its sizes.
        depends_on: for some states, all that their GPs may see. An empty list turns them off.
        rank: how many patterns of between-subject variation to learn across the local weights.
            By default 2 with the automatic kernel and a shared field, and otherwise none. With
            any and no mean, each subject also follows each component of f_0 at a pace of its own.
        covariates: whether subjects with like covariates have like local fields.
        relax: whether each state is also drawn back, at the learned rate `name.relax`, toward a
            level that keeps a learned share of the subject's start.
    """
    study = view(data)
    space = make_space(states, study)
    groups, rate = _groups(space, depends_on), space.unit / study.scaling.time_unit
    # A mean without parameters that only ties some states together leaves the rest to the GPs.
    corrective = mean is not None and (bool(params) or not depends_on)
    kernels = [kernel for kernel in (shared, local) if kernel is not None]
    automatic = bool(kernels) and all(isinstance(k, str) and k == "auto" for k in kernels)
    is_open = automatic and corrective and not relax
    correction = (is_open and apply_stack({"type": CORRECTION, "value": False})["value"]) or None
    if correction or apply_stack({"type": MEAN_ONLY, "value": False})["value"]:
        shared = local = None
    form = study.description.formulation
    place = Place(space.domain, (), rate, as_basis(basis), False, corrective, form, {})
    relaxation = _relaxation(name, space, study) if relax else None
    place = place._replace(relax=relaxation and relaxation.rate)
    common = _parts(f"{name}.shared", shared, space, groups, place)
    leading = form.rate_laws and not corrective
    blocks = {part.block.key: part.block for part in common if leading}
    place = place._replace(local=bool(common or mean), shared=blocks)
    place = place._replace(apart=study.directions is not None)
    own = _parts(f"{name}.local", local, space, groups, place)
    if mean is None and not common + own:
        raise ModelError(
            f"The field {name!r} is empty: give it a mean, or a shared or local kernel."
        )
    weights = [jnp.zeros(0)]
    if common:
        scale = jnp.concatenate([part.scale for part in common])
        sites = tuple((part.block.site, len(part.scale)) for part in common if form.rate_laws)
        note = Effect("field", False, lambda unit: scale * unit, scaled_by=sites)
        weights = [effect(f"{name}.shared", scale.shape, note)]
    if own:
        rank = (2 if local == "auto" and common else 0) if rank is None else rank
        declare = partial(_local_weights, name, rank=rank, study=study, covariates=covariates)
        sds = jnp.concatenate([part.scale for part in own])
        if rank and common and leading:
            weights = _paced(f"{name}.local.pace", common, weights[0], declare, sds)
        else:
            weights.append(declare(sds))
    bound = None
    if mean is not None:
        what = f"The mean of {name!r}"
        bound = bind(
            lambda x, p: as_vector(mean(x, p), space.names, what), params, study, space.names
        )
    terms, merged = _merge(common + own, weights, study.num_subjects)
    return Field(
        space, bound, terms, merged, corrective, relaxation, is_open, correction, None, params
    )
