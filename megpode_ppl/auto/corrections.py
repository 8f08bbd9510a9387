"""The search among corrections, for a user's equations with "auto" GPs beside them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..data.population import DataError, PopulationData
from ..design.reference import reference_of
from ..design.study import Study, view
from ..infer.ascent import AscentResult
from ..infer.engine.method import FitError, Method
from ..infer.engine.problem import Linearisation
from ..infer.engine.runtime import working
from ..infer.fitted import Fitted
from ..model.discovery import discover_on
from ..model.mapping import once
from ..model.program import Program
from ..numerics.system import Context
from ..primitives.learned.corrections import Corrected
from ..primitives.states import MOST_STATES
from .contest import CLEAR, Candidate, Contest, assess
from .description import label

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


def _rivals(plain: Candidate) -> tuple[Corrected, Corrected]:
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
    factors = replace(plain.model, losses=tuple(losses.items()), transfers=tuple(stores))
    return factors, replace(plain.model, pool=pool)


def _best(contest: Contest, plain: Candidate, model: Callable) -> Candidate:
    """Each correction must clearly beat all that is simpler."""
    factors, pool = _rivals(plain)
    single = [(each, CLEAR) for each in (factors, pool) if each != plain.model]
    best = contest.challenge(plain, single, claim=True)
    tried = [contest.tried[each] for each, _ in single if each in contest.tried]
    if len(tried) == 2 and all(each.evidence > plain.evidence + CLEAR for each in tried):
        best = contest.challenge(best, [(replace(factors, pool=pool.pool), CLEAR)], claim=True)
    return contest.challenge(best, [(model, CLEAR)], claim=True)


def choose(
    contest: Contest, model: Callable, checked: Callable[[AscentResult], AscentResult]
) -> Fitted:
    """`model` itself has the additive GPs. `checked` tries a result against other optima."""

    def settled(candidate: Candidate) -> Candidate:
        if (result := checked(candidate.result)) is not candidate.result:
            contest.tried[candidate.model] = assess(result)
        return contest.tried[candidate.model]

    plain = None
    # Equations that blow up by themselves may still serve with GPs.
    with suppress(FitError, DataError):
        plain = settled(contest.enter(Corrected(model)))
    best = contest.finish(_best(contest, plain, model)) if plain else contest.enter(model)
    best = best if best is plain else settled(best)
    tried = contest.record()
    chosen = label(best.model, contest.data)
    note = f"Of {len(tried)} ways to correct the equations, evidence and backtest chose: {chosen}."
    return replace(best.record(), notes=(note,), candidates=tried)
