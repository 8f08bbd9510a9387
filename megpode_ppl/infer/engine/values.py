"""From flat draws back to the model's own named sites."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.study import Study
from ...numerics.system import Context
from .chunks import Chunk, by_subject
from .draws import in_blocks, over_draws
from .posterior import Population, Posterior, Random
from .problem import Linearisation, Problem
from .program import Program, Run, size
from .runtime import each
from .signature import signed

_NATURAL = " in the data's units"


class Noiseless(Random):
    """Draws without noise: each is the posterior's centre."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(0, count)

    def normal(self, purpose: str, shape: tuple[int, ...], label: str = "") -> NDArray:
        return np.zeros((self.count, *shape))


def named_values(program: Program, run: Run) -> dict[str, Array]:
    """The latent and deterministic sites, and any learned start in the data's units."""
    layout, path = program.layout, run.law.path
    latent = {site.name for sites in layout.sites for site in sites}
    values = {
        name: site["value"]
        for name, site in run.trace.items()
        if name in latent or site["type"] == "deterministic"
    }
    learned = np.flatnonzero(layout.learned_start)
    for site in layout.shared:
        if site.kind == "start":
            typical = path.start[0].at[learned].set(path.typical_start)
            values[site.name + _NATURAL] = path.space.natural(typical)[learned]
            values[f"{site.name}.subject{_NATURAL}"] = path.space.natural(path.start)[:, learned]
    return values


def in_data_units(values: dict[str, NDArray]) -> dict[str, NDArray]:
    """The site of a learned start holds a unit normal, which means nothing to a reader."""
    natural = {k.removesuffix(_NATURAL): v for k, v in values.items() if k.endswith(_NATURAL)}
    return {k: v for k, v in values.items() if not k.endswith(_NATURAL)} | natural


@signed(work="little")
def _site_values(program: Program, study: Study, population: Population, local: Array) -> dict:
    return over_draws(program, partial(named_values, program), study, population, local)


@lru_cache(maxsize=32)
def _subject_sites(program: Program, structure: Any, *probes: tuple) -> frozenset[str]:
    def values(study: Study) -> dict:
        zeros = (np.zeros(size(sites)) for sites in program.layout.sites)
        return named_values(program, program.run(study, *zeros))

    with jax.enable_x64(True):
        one, two = (jax.eval_shape(values, structure.unflatten(leaves)) for leaves in probes)
    personal = [name for name in one if one[name].shape != two[name].shape]
    return frozenset([*personal, *(name.removesuffix(_NATURAL) for name in personal)])


def subject_sites(program: Program, study: Study) -> frozenset[str]:
    """The sites whose first axis is the subject."""
    probes = (jax.tree.leaves(study.take(np.zeros(count, int))) for count in (1, 2))
    shapes = (tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in each) for each in probes)
    return _subject_sites(program, jax.tree.structure(study), *shapes)


class _Watched(dict):
    def __init__(self, columns: dict) -> None:
        super().__init__(columns)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return super().__getitem__(name)


@lru_cache(maxsize=32)
def _columns_read(program: Program, structure: Any, leaves: tuple) -> frozenset[str]:
    read: set[str] = set()

    def run(study: Study) -> None:
        watched = _Watched(study.subjects.columns)
        study = replace(study, subjects=study.subjects._replace(columns=watched))
        program.run(study, *(np.zeros(size(sites)) for sites in program.layout.sites))
        read.update(watched.read)

    with jax.enable_x64(True):
        jax.eval_shape(run, structure.unflatten(leaves))
    return frozenset(read)


def columns_read(problem: Problem) -> frozenset[str]:
    """The subject-level columns that the model asks for by name."""
    if not problem.study.subjects.columns:
        return frozenset()
    leaves, structure = jax.tree.flatten(problem.study.take(np.zeros(1, int)))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _columns_read(problem.program, structure, shapes)


def site_values(
    posterior: Posterior,
    population: Population,
    local: Callable[[Chunk], NDArray] | None,
    omit: frozenset[str] = frozenset(),
) -> dict[str, NDArray]:
    """Every latent and deterministic site, by draw; without `local`, those that subjects share."""
    problem = posterior.problem
    personal = subject_sites(problem.program, problem.study)

    def at(study: Study, local: NDArray) -> dict[str, NDArray]:
        function = partial(_site_values, problem.program, study)
        return in_blocks(problem.program, function, population, local)

    if local is None:
        zeros = np.zeros((1, len(population.shared), size(problem.program.layout.local)))
        values = at(problem.study.take(np.zeros(1, int)), zeros)
        return {name: value[0] for name, value in values.items() if name not in personal}

    def evaluate(chunk: Chunk) -> dict:
        values = at(chunk.batch.study, local(chunk))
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
    return {name: value[0] for name, value in values.items() if not name.endswith(_NATURAL)}


@signed(work="little")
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
