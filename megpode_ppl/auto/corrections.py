"""The space of corrections, for a user's equations with "auto" GPs beside them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..data.population import PopulationData
from ..design.reference import reference_of
from ..design.study import Study, view
from ..infer.engine.method import Method
from ..infer.engine.problem import Linearisation
from ..infer.engine.runtime import working
from ..model.discovery import discover_on
from ..model.mapping import once
from ..model.program import Program
from ..numerics.system import Context
from ..primitives.learned.corrections import Corrected
from ..primitives.states import MOST_STATES
from .candidates import Candidate
from .search import Move, Space
from .settings import SETTINGS

_SUMMARIES = (np.min, np.mean, np.max)


def is_open(model: Callable, data: PopulationData, method: Method) -> bool:
    if not method.has_evidence:
        return False
    with working():
        study = view(data).under(method.formulation)
        layout = discover_on(model, study, data, reference_of(data))[0].layout
    return layout.open and layout.normalised


@once
def _roles(
    program: Program, study: Study, at: Linearisation
) -> tuple[Float[Array, "output state"], Array, Array]:
    """How much each output depends on each state; the least of each; and which states are dosed.

    `at.path` holds the states' least, mean and greatest values.
    """
    run, (least, mean, most) = program.at(study, at.point, at.local), at.path
    context = Context(study.scaling.span / 2, study.scaling.inputs.mean)
    slopes = jax.jacfwd(run.system.output)(mean, run.coefficients.params, context)
    plain = np.array([not state.warped for state in run.space.states])
    dosed = np.isin(run.space.names, run.dosed)
    declared = np.array([state.positive for state in run.space.states])
    positive = plain & (declared | (run.space.natural(least) >= 0))
    return jnp.abs(slopes) * (most - least), positive, jnp.asarray(dosed)


def _repairs(plain: Candidate) -> Iterator[list[Move]]:
    """Factors on the positive states that are measured or dosed; and a pool beside the first."""
    problem, at = plain.result.progress.problem, plain.result.progress.linearisation
    names, span = problem.program.layout.states, np.stack([f(at.path, 0) for f in _SUMMARIES])
    one = Linearisation(at.point, at.local[0], span)
    found = _roles(problem.program, problem.single, one)
    dependence, positive, dosed = map(np.asarray, found)
    losses: dict[str, str] = {}
    for output, (name, row) in enumerate(zip(problem.data.outputs, dependence, strict=True)):
        values = problem.whole.observations.value[problem.whole.observations.output == output]
        if row.max() > 0 and positive[row.argmax()] and np.median(values) > 0:
            losses.setdefault(names[row.argmax()], name)
    stores = [names[k] for k in np.flatnonzero(dosed & positive) if names[k] not in losses]
    pool = next(iter(losses), None) if len(names) < MOST_STATES else None
    if plain.model == Corrected(getattr(plain.model, "model", plain.model)):
        yield [partial(replace, losses=tuple(losses.items()), transfers=tuple(stores))]
        yield [partial(replace, pool=pool)]


def _cost(model: Callable) -> float:
    """Each correction is a claim about the mechanism."""
    if not isinstance(model, Corrected):
        return SETTINGS.claim
    return SETTINGS.claim * (bool(model.losses or model.transfers) + (model.pool is not None))


def corrections_space(model: Callable) -> Space:
    """`model` itself has the additive GPs, which may also serve equations that blow up alone."""
    return Space([Corrected(model)], [_repairs, lambda best: [[lambda _: model]]], [model], _cost)
