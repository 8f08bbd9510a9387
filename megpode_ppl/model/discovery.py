"""Learning a model's structure by tracing it, and refusing by name what cannot be handled."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from ..data.population import PopulationData
from ..design.reference import Reference
from ..design.study import Study, Ungrouped, with_groups
from ..primitives.distribution import KalmanMarginal, measured_states
from ..primitives.flat import Flat
from ..primitives.sites import NOTE, Effect, Hint, ModelError
from .classes import MOST_CLASSES
from .mapping import once
from .plain_sites import GIVEN, AsEffects, Native, bare, find_native, refuse, with_endpoints
from .program import (
    TRACING,
    Layout,
    Program,
    Site,
    alone,
    class_effects,
    execute,
    flatten,
    is_prior_term,
    size,
    split,
)
from .recording import recorded
from .staging import remembered

_PROBE = 3
_QUARTILES = (0.25, 0.5, 0.75)


class PriorSummary(NamedTuple):
    """On the unconstrained scale: where to start, the prior's centre and sd, and a trust radius."""

    start: Array
    centre: Array
    spread: Array
    trust_radius: Array


def _unwrapped(law: Any) -> Any:
    """A site's distribution, without what plates and masks put around it."""
    while hasattr(law, "base_dist"):
        law = law.base_dist
    return law


def _quartiles(name: str, prior: Any, free: Callable) -> Array:
    base = getattr(prior, "base_dist", prior) if prior.event_shape else prior
    levels = jnp.array(_QUARTILES)
    try:
        if base.event_shape or base.batch_shape != prior.shape():
            raise NotImplementedError
        return jax.vmap(lambda q: free(base.icdf(jnp.full(prior.shape(), q))))(levels)
    except (NotImplementedError, ImportError):
        try:
            draws = prior.sample(jax.random.key(0), (201,))
        except NotImplementedError:
            raise refuse(name, "its prior is improper. Give it a wide proper one.") from None
        return jnp.quantile(jax.vmap(free)(draws), levels, axis=0)


def _summary(name: str, prior: Any, hint: Hint | None) -> PriorSummary:
    free = biject_to(prior.support).inv
    if isinstance(own := bare(prior), Flat):
        start = free(jnp.asarray(own.initial))
        reach = jnp.full(start.shape, own.reach)
        return PriorSummary(start, start, 3 * reach, reach)
    if hint is not None and hint.summary is not None:
        first, median, sd = hint.summary
        start, centre = (free(jnp.broadcast_to(v, prior.shape())) for v in (first, median))
        spread = jnp.full(start.shape, sd)
    elif type(prior) in (dist.Normal, dist.LogNormal):
        start = centre = jnp.broadcast_to(jnp.asarray(prior.loc, float), prior.shape())
        spread = jnp.broadcast_to(jnp.asarray(prior.scale, float), prior.shape())
    else:
        low, start, high = _quartiles(name, prior, free)
        centre, spread = start, (high - low) / 1.349
    unbounded = getattr(prior.support, "base_constraint", prior.support) is constraints.real
    return PriorSummary(start, centre, spread, spread if unbounded else jnp.ones_like(spread))


class _Survey(Messenger):
    """Gives every latent site its starting value, and records what kind it is."""

    def __init__(self) -> None:
        self.summaries: dict[str, PriorSummary] = {}
        self.free: list[Site] = []
        self.foreign = False
        self.discrete: list[str] = []
        self.trace: dict = {}
        self.notes: list[Effect] = []
        self.effects: dict[bool, list[Site]] = {False: [], True: []}
        super().__init__()

    def process_message(self, message: dict) -> None:
        name = message.get("name", "")
        if message["type"] in ("param", "mutable"):
            raise refuse(name, "it has no prior. Declare it with numpyro.sample.")
        if message["type"] != "sample":
            return
        prior, note = message["fn"], message["infer"].get(NOTE)
        self.foreign |= note is None and not isinstance(prior, KalmanMarginal)
        if message["value"] is not None:
            message["infer"] = message["infer"] | {GIVEN: True}
            return
        if isinstance(_unwrapped(prior), KalmanMarginal):
            raise refuse(name, "its data were replaced by a draw. Fit the conditioned model.")
        if message["cond_indep_stack"] and note is not None:
            raise refuse(name, "it is inside a plate. The primitives cover all subjects already.")
        if isinstance(note, Effect):
            message["value"] = jnp.zeros(prior.shape())
            centred = jax.eval_shape(note.unwhiten, message["value"]).shape[note.local :]
            shape = prior.shape()[note.local :]
            site = Site(
                name, shape, note.role, note.labels, centred, note.trust_radius, note.scaled_by
            )._replace(fixed_sds=note.fixed_sds, logged=note.logged, powers=note.powers)
            self.effects[note.local].append(site)
            self.notes.append(note)
            return
        if prior.support.is_discrete:
            message["value"] = jnp.zeros(prior.shape(), int)
            self.discrete.append(name)
            return
        summary = self.summaries[name] = _summary(name, prior, note)
        message["value"] = biject_to(prior.support)(summary.start)
        kind, labels = ("user", None) if note is None else (note.kind, note.labels)
        self.free.append(Site(name, summary.start.shape, kind, labels))


def _survey(model: Callable, study: Study, native: Native) -> tuple[_Survey, str, KalmanMarginal]:
    survey = _Survey()
    with TRACING, handlers.trace() as trace, survey, AsEffects(native):
        model(study)
    found, survey.trace = [], trace
    for name, site in trace.items():
        inner = _unwrapped(site.get("fn"))
        if isinstance(inner, KalmanMarginal):
            if inner is not site["fn"] or site["scale"] is not None:
                raise refuse(name, "it is scaled, masked or in a plate. Observe it plainly.")
            if site["value"] is not inner.observed:
                raise refuse(name, "its value was replaced. Change the table instead.")
            found.append(name)
    if len(found) > 1:
        raise refuse(found[1], "a model observes once. Give one observe() all the outputs.")
    if not found:
        raise ModelError("The model observes nothing: end it with observe(name, path, data).")
    return (
        survey,
        found[0],
        with_endpoints(trace[found[0]]["fn"], [trace[n] for n in native.endpoints]),
    )


class _Blank(Messenger):
    """Makes each centred effect zero, which cuts the coefficients off from the effects' scales."""

    def process_message(self, message: dict) -> None:
        note = message["infer"].get(NOTE) if message["type"] == "sample" else None
        if isinstance(note, Effect) and message["value"] is None:
            message["value"] = jnp.zeros(message["fn"].shape())
            note.value = jnp.zeros(jax.eval_shape(note.unwhiten, message["value"]).shape)


def _parameter_names(
    model: Callable, study: Study, survey: _Survey, native: Native
) -> frozenset[str]:
    """The sites that reach a subject's coefficients other than by scaling an effect."""
    effects = {site.name: site for sites in survey.effects.values() for site in sites}

    def reached(**values: Any) -> tuple:
        free = {site.name: values[site.name] for site in survey.free}
        given = (model, native, values["/"], free)
        run = execute(*given, {name: values[name] for name in effects}, {})
        with TRACING, _Blank():
            coefficients = execute(*given, {}, {}).law.coefficients
        system, trace = run.law.system, run.trace
        scales = [system.diffusion, system.slack, system.prior, [n.scales for n in system.noises]]
        scales += [
            trace[n]["infer"][NOTE].unwhiten(jnp.ones(trace[n]["fn"].shape())) for n in effects
        ]
        priors = {n: s for n, s in trace.items() if is_prior_term(s) and n not in native.endpoints}
        terms = {n: s["fn"].log_prob(s["value"]) for n, s in priors.items()}
        return coefficients, scales, terms, [trace[f"{n}.class"]["fn"] for n in native.classes]

    shapes = {
        s.name: jax.ShapeDtypeStruct(s.shape, float) for s in (*survey.free, *effects.values())
    }
    coefficients, scales, terms, classes = eval_provenance(reached, **shapes, **{"/": study})
    located, scaling, mixing = (
        frozenset().union(*jax.tree.leaves(part)) for part in (coefficients, scales, classes)
    )
    for name, sources in terms.items():
        for source in sorted(sources & set(effects)):
            raise refuse(
                name,
                f"it depends on the effect {source!r}, as only an observed site with one "
                "value for each subject may.",
            )
    for name in native.effects:
        if f"{name}.effect" in scaling:
            raise refuse(name, "it sets the sd of another effect. Multiply a unit normal by it.")
    for name in sorted(
        located & scaling - mixing - {"/", *(f"{n}.effect" for n in native.classes)}
    ):
        raise refuse(name, "it sets both the dynamics and a scale. Use two sites.")
    return located


def _probe(study: Study, subjects: int) -> Study:
    return study.take(np.linspace(0, study.num_subjects - 1, subjects).astype(int))


def _layout(model: Callable, single: Study, several: Study) -> Layout:
    native = Native()
    survey, observed, law = _survey(model, single, native)
    located: frozenset = frozenset()
    if survey.foreign:
        native = find_native(survey.trace, _survey(model, several, native)[0].trace, _PROBE)
        if any(native):
            survey, observed, law = _survey(model, single, native)
        for name in survey.discrete:
            raise refuse(
                name,
                "it is discrete. For a mixture, put it in a plate over the subjects. Otherwise fit "
                "one model for each of its values.",
            )
        located = _parameter_names(model, single, survey, native)
    states, field = law.path.space.states, law.path.field
    corrective = field is not None and field.corrective
    parameters = tuple(site for site in survey.free if site.name in located)
    if math.prod(s.shape[0] for s in survey.effects[True] if s.kind == "class") > MOST_CLASSES:
        raise refuse(native.classes[-1], f"a mixture may have at most {MOST_CLASSES} classes.")
    bounded = any(state.positive and not state.warped for state in states)
    return Layout(
        hypers=tuple(site for site in survey.free if site.name not in located),
        parameters=parameters,
        shared=tuple(survey.effects[False]),
        local=tuple(survey.effects[True]),
        observed=observed,
        states=tuple(state.name for state in states),
        positive=tuple(state.positive or state.warped for state in states),
        learned_start=tuple(state.initial is None for state in states),
        grid_options=law.path.grid_options,
        laws=tuple(noise.law for noise in law.system.noises),
        errors=tuple(type(error).__name__ for error in law.errors),
        strict=tuple(error.needs_positive for error in law.errors),
        normalised=law.system.slack is None,
        mechanistic=field is not None and field.mean is not None,
        flexible=bool(law.system.terms),
        rolled=law.system.mechanistic,
        exact=law.system.exact,
        measured=tuple(measured_states(law.system, single.outputs, law.path.space.names).tolist()),
        noisy=law.system.noisy,
        solved=law.system.slack is None and (corrective or bounded or not law.system.terms),
        open=field is not None and field.open and field.correction is None,
        added=law.path.added,
        functions=tuple((n.function.name, n.function.labels) for n in survey.notes if n.function),
        residual_rows=law.system.residual_rows,
        native=native,
        endpoints=tuple(each.law for each in law.system.endpoints),
        integration=law.path.integration,
        flat=all(isinstance(bare(survey.trace[site.name]["fn"]), Flat) for site in survey.free),
    )


def _discover(model: Callable, structure: Any, leaves: tuple) -> Program:
    found = []
    probes = jax.tree.unflatten(structure, leaves)
    jax.eval_shape(lambda single, several: found.append(_layout(model, single, several)), *probes)
    return Program(model, found[0])


@once
def _moves_coefficients(program: Program, study: Study) -> tuple[Array, ...]:
    """Which parameters do, for a subject with no effects and for one with some."""
    hypers, parameters, shared = (jnp.zeros(size(sites)) for sites in program.layout.common)

    def params(parameters: Array, local: Array) -> Array:
        return program.execute(study, hypers, parameters, shared, local).law.coefficients.params

    slope = jax.vmap(jax.jacfwd(params), (None, 0))
    classes = class_effects(program.layout, centred=False)
    return tuple((slope(parameters + 0.1, classes + u) != 0).any((0, 1, 2)) for u in (0.0, 1.0))


def _with_scales_as_hypers(program: Program, study: Study) -> Program:
    """A site that only multiplies effects, as omega does in exp(omega * eta), is their scale."""
    layout = program.layout
    moves = _moves_coefficients(recorded(program, study), _probe(study, _PROBE))
    without, under = (split(layout.parameters, np.asarray(each)) for each in moves)
    scales = tuple(s for s in layout.parameters if under[s.name].any() > without[s.name].any())
    rest = tuple(site for site in layout.parameters if site not in scales)
    layout = layout._replace(hypers=layout.hypers + scales, parameters=rest)
    return Program(program.model, layout._replace(non_centred=bool(scales)))


def discover(model: Callable, study: Study) -> Program:
    leaves, structure = jax.tree.flatten((_probe(study, 1), _probe(study, _PROBE)))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    program = remembered((model, structure, shapes), partial(_discover, model, structure, shapes))
    return _with_scales_as_hypers(program, study) if program.layout.native.effects else program


def discover_on(
    model: Callable, study: Study, data: PopulationData, reference: Reference
) -> tuple[Program, Study]:
    """With the study, to which the groups that the model asks for are added."""
    try:
        return discover(model, replace(study, tails=None)), study
    except Ungrouped as asked:
        study = with_groups(study, asked.args[0], data, reference)
    return discover_on(model, study, data, reference)


@once
def _summaries(program: Program, study: Study) -> tuple[PriorSummary, PriorSummary, Array]:
    layout = program.layout
    first = alone(study, jax.tree.map(lambda column: column[0], study.subjects))
    survey, _, law = _survey(program.model, first, layout.native)
    summaries = survey.summaries
    hypers, parameters = (
        PriorSummary(
            *(flatten(sites, {k: g[part] for k, g in summaries.items()}) for part in range(4))
        )
        for sites in (layout.hypers, layout.parameters)
    )

    def params(study: Study) -> Array:
        units = (jnp.zeros(size(sites)) for sites in (layout.shared, layout.local))
        # Slopes on covariates start at zero, where they would hide how the covariate is used.
        nudged = parameters.start + 0.1 * parameters.trust_radius
        return program.execute(study, hypers.start, nudged, *units).law.coefficients.params

    declares_values = law.coefficients.params.shape[-1] > sum(layout.learned_start)
    if not (study.description.columns and declares_values):
        return hypers, parameters, jnp.array(True)
    apart = jax.vmap(lambda subject: params(alone(study, subject))[0])(study.subjects)
    return hypers, parameters, jnp.allclose(params(study), apart, atol=0, equal_nan=True)


def prior_summaries(program: Program, study: Study) -> tuple[PriorSummary, PriorSummary]:
    """Of the hyperparameters and of the parameters, as flat NumPy vectors."""
    hypers, parameters, separable = _summaries(program, _probe(study, _PROBE))
    if not separable:
        raise ModelError(
            "A subject's parameters depend on the other subjects' covariates, as through "
            "weight.mean(). Write such a reference value as a number."
        )
    return hypers, parameters
