"""From flat draws back to the model's own named sites."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.study import Study, Subjects
from ...numerics.system import Context
from .chunks import Chunk, by_subject
from .posterior import Population, Posterior, Random
from .problem import Linearisation, Problem
from .program import Program, Run, alone, size
from .runtime import each
from .signature import signed


class Noiseless(Random):
    """Draws without noise: each is the posterior's centre."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(0, count)

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        return np.zeros((self.count, *shape))


def over_draws(
    program: Program,
    function: Callable,
    study: Study,
    population: Population,
    local: Array,
    *arrays: Any,
) -> Any:
    """Map `function(run, *slices)` over the subjects and then the draws of `local` and `arrays`.

    An entry of `arrays` wrapped in a list has a subject axis but no draw axis.
    """
    hypers, count = population.hypers, len(population.shared)
    components = len(hypers) if hypers.ndim == 2 else 0

    def one_subject(subject: Subjects, local: Array, *arrays: Any) -> Any:
        @jax.jit
        def one_draw(hypers: Array, drawn: tuple) -> Any:
            *units, own = drawn
            run = program.run(alone(study, subject), hypers, *units)
            pairs = zip(arrays, own, strict=True)
            return function(run, *(a[0] if isinstance(a, list) else b for a, b in pairs))

        own = [None if isinstance(array, list) else array for array in arrays]
        drawn = (*population[1:], local, own)
        if not components:
            return jax.vmap(one_draw, (None, 0))(hypers, drawn)
        if not program.layout.flexible:
            return jax.vmap(one_draw)(hypers[np.arange(count) % components], drawn)
        # Each draw of the length-scales factorises its own kernels, which must not be batched.
        dealt = np.arange(-(-count // components) * components).reshape(-1, components).T % count
        results = jax.lax.map(
            lambda pair: jax.vmap(one_draw, (None, 0))(*pair),
            (hypers, jax.tree.map(lambda part: part[dealt], drawn)),
        )
        number = np.arange(count)
        return jax.tree.map(lambda part: part[number % components, number // components], results)

    return jax.vmap(one_subject)(study.subjects, local, *arrays)


def _named(program: Program, run: Run) -> dict[str, Array]:
    layout = program.layout
    latent = {site.name for sites in layout.sites for site in sites}
    return {
        name: site["value"]
        for name, site in run.trace.items()
        if name in latent or site["type"] == "deterministic"
    }


@signed()
def _site_values(program: Program, study: Study, population: Population, local: Array) -> dict:
    return over_draws(program, partial(_named, program), study, population, local)


def subject_sites(program: Program, study: Study) -> set[str]:
    """The sites whose first axis is the subject."""

    def values(study: Study) -> dict:
        zeros = (np.zeros(size(sites)) for sites in program.layout.sites)
        return _named(program, program.run(study, *zeros))

    with jax.enable_x64(True):
        one, two = (jax.eval_shape(values, study.take(np.zeros(n, int))) for n in (1, 2))
    return {name for name in one if one[name].shape != two[name].shape}


def site_values(
    posterior: Posterior,
    population: Population,
    local: Callable[[Chunk], NDArray] | None,
    omit: frozenset[str] = frozenset(),
) -> dict[str, NDArray]:
    """Every latent and deterministic site, by draw; without `local`, those that subjects share."""
    problem = posterior.problem
    personal = subject_sites(problem.program, problem.study)
    if local is None:
        zeros = np.zeros((1, len(population.shared), size(problem.program.layout.local)))
        values = _site_values(
            problem.program, problem.study.take(np.zeros(1, int)), population, zeros
        )
        return {name: np.asarray(v)[0] for name, v in values.items() if name not in personal}

    def evaluate(chunk: Chunk) -> dict:
        values = _site_values(problem.program, chunk.batch.study, population, local(chunk))
        first = chunk is problem.chunks[0]
        return {
            name: np.asarray(value)[:, :, 0] if name in personal else np.asarray(value)[0]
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
    parts = each(lambda chunk: posterior.individuals(chunk, Noiseless()).local, problem.chunks)
    return by_subject(problem.chunks, parts, problem.data.num_subjects)[:, 0]


def best_values(posterior: Posterior) -> dict[str, NDArray]:
    centre = Noiseless()
    values = site_values(
        posterior, posterior.population(centre), lambda c: posterior.individuals(c, centre).local
    )
    return {name: value[0] for name, value in values.items()}


@signed()
def _fingerprint(program: Program, study: Study, at: Linearisation) -> Array:
    run = program.at(study, at.point, at.local)
    system, own = run.system, run.coefficients
    context = Context(study.scaling.span / 2, study.scaling.inputs.mean)
    outputs = system.output(at.path, own.params, context) / study.scaling.outputs.sd
    dosing: tuple = ()
    if system.dosing is not None:
        routes = jnp.arange(len(study.description.routes))
        dosing = (
            *system.dosing(routes, own.params, context)[:2],
            *run.law.path.grid_options.stretched,
        )
    parts = (system.start(own.params), system.drift(at.path, own, context), outputs, *dosing)
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def fingerprint(problem: Problem, at: Linearisation) -> NDArray:
    """The model's start, field, outputs and dosing at one place: enough to tell models apart."""
    one = Linearisation(at.point, at.local[0], np.abs(at.path).mean(0) + 0.1)
    return np.asarray(_fingerprint(problem.program, problem.study.take(np.zeros(1, int)), one))
