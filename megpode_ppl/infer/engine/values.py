"""From flat draws back to the model's own named sites."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.study import Study
from ...model.mapping import once, per_draw
from ...model.program import Program, size
from ...model.readings import NATURAL
from ...numerics.system import Context
from ...status import STATUS
from .chunks import Chunk, by_subject
from .posterior import Population, Posterior, Random
from .problem import Linearisation, Problem
from .runtime import each


class Noiseless(Random):
    """Draws without noise: each is the posterior's centre."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(0, count)

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        return np.zeros((self.count, *shape))


_site_values = per_draw()(lambda _, run: run.values)


def subject_sites(program: Program) -> frozenset[str]:
    """The sites whose first axis is the subject."""
    return program.edition.personal


def columns_read(problem: Problem) -> frozenset[str]:
    """The subject-level columns that the model asks for by name."""
    return problem.program.edition.columns


@STATUS.waiting("drawing the parameters")
def site_values(
    posterior: Posterior,
    population: Population,
    local: Callable[[Chunk], NDArray] | None,
    omit: frozenset[str] = frozenset(),
) -> dict[str, NDArray]:
    """Every latent and deterministic site, by draw; without `local`, those that subjects share."""
    problem = posterior.problem
    personal = subject_sites(problem.program)

    at = partial(_site_values, problem.program)
    if local is None:
        zeros = np.zeros((1, len(population.shared), size(problem.program.layout.local)))
        values = at(problem.single, population, zeros)
        return {name: value[0] for name, value in values.items() if name not in personal}

    def evaluate(chunk: Chunk) -> dict:
        values = at(chunk.study, population, local(chunk))
        first = chunk is problem.chunks[0]
        return {
            name: value[:, :, 0] if name in personal else value[0]
            for name, value in values.items()
            if name not in omit and (first or name in personal)
        }

    parts, count = each(evaluate, problem.chunks), problem.data.num_subjects
    return {
        name: by_subject(problem.chunks, [part[name] for part in parts], count).swapaxes(0, 1)
        if name in personal
        else value
        for name, value in parts[0].items()
    }


def best_local(posterior: Posterior) -> NDArray:
    """Every subject's unit effects at the posterior's centre."""
    problem = posterior.problem
    parts = each(lambda chunk: posterior.effects(chunk, Noiseless()), problem.chunks)
    return by_subject(problem.chunks, parts, problem.data.num_subjects)[:, 0]


def best_values(posterior: Posterior) -> dict[str, NDArray]:
    centre = Noiseless()
    own = partial(posterior.effects, random=centre)
    values = site_values(posterior, posterior.population(centre), own)
    return {name: value[0] for name, value in values.items() if not name.endswith(NATURAL)}


@once
def _fingerprint(program: Program, study: Study, at: Linearisation) -> Array:
    run = program.at(study, at.point, at.local)
    system, own = run.system, run.coefficients
    context = Context(study.scaling.span / 2, study.scaling.inputs.mean)
    outputs = system.output(at.path, own.params, context) / study.scaling.outputs.sd
    dosing: tuple = ()
    if system.dosing is not None:
        routes = jnp.arange(len(study.description.routes))
        dose = system.dosing(routes, own.params, context)
        dosing = (dose.effect, dose.lag, *program.layout.grid_options.stretched)
    parts = (system.start(own.params), system.drift(at.path, own, context), outputs, *dosing)
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def fingerprint(problem: Problem, at: Linearisation) -> NDArray:
    """The model's start, field, outputs and dosing at one place: enough to tell models apart."""
    one = Linearisation(at.point, at.local[0], np.abs(at.path).mean(0) + 0.1)
    return np.asarray(_fingerprint(problem.program, problem.single, one))
