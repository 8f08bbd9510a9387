"""Draws from a model's prior, and the measurements that they would give."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpy.typing import NDArray
from numpyro import handlers

from ..design.study import Study
from ..infer.engine.posterior import Population, Posterior, Random
from ..model.mapping import per_subject
from ..model.program import Program, execute, flatten, size, split
from ..model.readings import in_data_units, named_values
from .measurements import expect


def _from_normals(normals: dict[str, Array], site: dict) -> Array | None:
    """A site of the normal's family from given numbers. Any other has its sampler compiled."""
    law: Any = site.get("fn")
    while isinstance(law, dist.Independent | dist.ExpandedDistribution):
        law = law.base_dist
    if site["name"] not in normals or type(law) not in (
        dist.Normal,
        dist.LogNormal,
        dist.HalfNormal,
    ):
        return None
    if isinstance(law, dist.HalfNormal):
        return law.scale * jnp.abs(normals[site["name"]])
    value = law.loc + law.scale * normals[site["name"]]
    return jnp.exp(value) if isinstance(law, dist.LogNormal) else value


@per_subject("d", "d")
def _draws(program: Program, study: Study, key: Array, normals: Array) -> tuple[dict, Population]:
    layout, declared = program.layout, program.unchanged()
    given = partial(_from_normals, split(sum(layout.common, ()), normals))
    model = handlers.seed(handlers.substitute(declared, substitute_fn=given), key)
    none = split(layout.local, np.zeros(size(layout.local)))
    run = execute(model, layout.native, study, {}, none, {})
    sites = (run.trace[site.name] for site in sum(layout.common, ()))
    free = {s["name"]: dist.biject_to(s["fn"].support).inv(s["value"]) for s in sites}
    return named_values(layout, run), Population(*(flatten(s, free) for s in layout.common))  # type: ignore[arg-type]


def prior_draws(posterior: Posterior, random: Random) -> tuple[dict[str, NDArray], Population]:
    """By name, and as flat vectors. A prior that has no sampler raises NotImplementedError."""
    problem = posterior.problem
    keys = random.stream("prior keys").integers(2**32, size=(random.count, 2), dtype=np.uint32)
    normals = random.normal("prior", (size(sum(problem.program.layout.common, ())),))
    drawn = _draws(problem.program, problem.single, keys, normals)
    values, population = jax.tree.map(lambda part: part[0], drawn)
    return in_data_units(values), population


@dataclass(frozen=True)
class _Given:
    """A posterior's subjects, under other draws of the population."""

    source: Posterior
    drawn: Population

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)

    def population(self, random: Random) -> Population:
        return Population(*(part[: random.count] for part in self.drawn))


def prior_measurements(
    posterior: Posterior, population: Population, random: Random
) -> Float[NDArray, "observation draw"]:
    """Of new subjects under the study's design. They are NaN where a draw blew up."""
    given: Any = _Given(posterior, population)
    expected = expect(given, random, "new")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(expected.failed, np.nan, expected.measure(random.stream("prior noise")))
