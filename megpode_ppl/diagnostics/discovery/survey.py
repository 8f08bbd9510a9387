"""A fit's field, outputs, start and doses, at the states that the subjects visited."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...design.study import Study
from ...infer.engine.posterior import Population, Random
from ...infer.engine.values import Noiseless
from ...infer.fitted import Fitted
from ...model.mapping import per_draw
from ...model.program import Program, Run
from ...numerics.system import Context
from ...predict.fields import one_subject
from ...predict.stand_ins import with_values
from ..noises import KnownPopulation
from ..subsets import evenly, thinned
from ..variation import visited
from .covariates import Setting, covariate_settings
from .functions import DRAWS, new_subjects

PER_DOSE = ("bioavailability", "lag", "duration", "rate")
_POINTS, _MOST_SUBJECTS = 192, 48


class Values(NamedTuple):
    """In the data's units. `added` is the GPs' part of the field, before it is made orthogonal to
    the parameters. `arguments` holds the first call of each learned function."""

    field: Float[NDArray, "draw point state"]
    added: Float[NDArray, "draw point state"]
    outputs: Float[NDArray, "draw point output"]
    start: Float[NDArray, "draw state"]
    dosing: Float[NDArray, "draw route 4"]
    arguments: dict[str, Float[NDArray, "draw point call argument"]]


class Survey(NamedTuple):
    """`typical` has draws of the typical subject, and `new` of new ones in the best population.

    `form` has those that decide which terms there are. A declared term is there however little is
    known of its size, so its parameters are held, unless an additive GP may trade with them.
    `shifted` has the typical subject as it is, and then under
    each of the `settings` of its covariates.
    """

    points: Float[NDArray, "point variable"]
    form: Values
    typical: Values
    new: Values
    settings: list[Setting]
    shifted: Values

    @property
    def numbers(self) -> tuple[Values, Values, Values]:
        return self.typical, self.new, self.shifted


@per_draw("n", "n")
def _values(program: Program, run: Run, states: Array, contexts: Context) -> Values:
    study = run.study
    scaling = study.scaling
    space, system, own = run.space, run.system, run.coefficients
    standard, routes = space.standard(states), jnp.arange(len(study.description.routes))
    field = jax.vmap(system.drift, (0, None, 0))(standard, own, contexts)
    features = jax.vmap(system.features)(standard, contexts)[: len(system.terms)]
    added = system.weighted(0 * field, own.weights, features)
    dosing = jnp.zeros((0, len(PER_DOSE)))
    if system.dosing is not None:
        given = system.dosing(routes, own.params, jax.tree.map(lambda c: c[0 * routes], contexts))
        units = (1.0, scaling.time_unit, scaling.time_unit, 1 / scaling.time_unit)
        dosing = jnp.stack([getattr(given, key) for key in PER_DOSE], -1) * jnp.array(units)
    return Values(
        field * space.stretch(states) / scaling.time_unit,  # type: ignore[arg-type]
        added * space.stretch(states) / scaling.time_unit,  # type: ignore[arg-type]
        system.outputs(standard, own.params, contexts),  # type: ignore[arg-type]
        space.natural(system.start(own.params)),  # type: ignore[arg-type]
        dosing,  # type: ignore[arg-type]
        {
            name: jax.vmap(run.functions[name].arguments)(states, contexts)[:, :1]  # type: ignore[misc]
            for name, _ in program.layout.functions
        },
    )


def survey(fit: Fitted) -> Survey:
    program, seen = fit.posterior.problem.program, visited(thinned(fit, _MOST_SUBJECTS))
    rows = evenly(len(seen[0]), _POINTS)
    where = (seen[0][rows], Context(*(part[rows] for part in seen[1][:2])))

    def drawn(population: Population, study: Study, local: NDArray) -> Values:
        values = _values(program, study, population, local, *where)
        return jax.tree.map(lambda part: part[0], values)

    random, known = Random(fit.seed, DRAWS), KnownPopulation(fit.seed, DRAWS // 2)
    best, typical = fit.posterior.at_best, one_subject(fit.posterior, None, random)
    population = fit.posterior.population(random)
    held = np.median(population.parameters, 0) + 0 * population.parameters
    free, settings = drawn(population, *typical), covariate_settings(fit.posterior.problem)
    centre, (study, none) = best.population(Noiseless()), one_subject(best, None, Noiseless())

    def shifted(setting: Setting | None) -> Values:
        values = {setting.column: np.array([setting.value])} if setting else {}
        subjects = with_values(fit.posterior.problem, study.subjects, values)
        return drawn(centre, replace(study, subjects=subjects), none)

    return Survey(
        np.hstack([where[0], where[1].inputs]),
        free if program.layout.flexible else drawn(population._replace(parameters=held), *typical),
        free,
        drawn(best.population(known), *new_subjects(best, known)),
        settings,
        jax.tree.map(lambda *parts: np.concatenate(parts), *map(shifted, [None, *settings])),
    )
