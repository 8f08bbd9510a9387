"""What the priors say at a position, and the shared effects that it comes to."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ...design.study import Study
from ...model.mapping import per_subject
from ...model.program import Point, Program, size
from ...model.staging import pruned
from .problem import Problem


class Position(NamedTuple):
    """All that subjects share. `shared` holds the shared unit effects."""

    hypers: Float[NDArray, "hyper"]
    parameters: Float[NDArray, "parameter"]
    shared: Float[NDArray, "shared"]

    @property
    def mean(self) -> NDArray:
        """Itself, as a value of the shared block of a model that is linearised here."""
        return np.concatenate([0 * self.parameters, self.shared])


class Prior(NamedTuple):
    """The log prior, with its slope and precision in the parameters; and the centred effects.

    `of_parameters` is the part of its value that is their own density.
    """

    value: Array
    by_parameters: Array
    precision: Array
    of_parameters: Array
    centred: Float[Array, "shared_centred"]


@per_subject("", moving=[0])
def _prior(program: Program, study: Study, at: Position) -> Prior:
    layout, still = program.layout, program.still()

    @pruned
    def density(parameters: Array) -> tuple[Array, tuple[Array, Array]]:
        run = program.run(study, at.hypers, parameters, still.shared, still.local)
        return run.log_prior, (run.log_prior, run.of_parameters)

    def slope(parameters: Array) -> tuple[Array, tuple]:
        found, values = jax.jacfwd(density, has_aux=True)(parameters)
        return found, (found, *values)

    curvature, (by_parameters, value, own) = jax.jacfwd(slope, has_aux=True)(at.parameters)
    common, none = (jnp.zeros(size(sites, centred=True)) for sites in layout.effects)
    moved = program.centred(
        study, Point(at.hypers, at.parameters, common), none, still._replace(shared=at.shared)
    )
    return Prior(value, by_parameters, -curvature, own, moved.shared)


def position_of(problem: Problem, point: Point) -> Position:
    """With no shared effects."""
    return Position(point.hypers, point.parameters, np.zeros(size(problem.program.layout.shared)))


def prior_at(problem: Problem, position: Position) -> Prior:
    return Prior(*(part[0] for part in _prior(problem.program, problem.single, position)))


def prior_slope(problem: Problem, position: Position, **weights: NDArray | float) -> Position:
    """The gradient of the sum of these parts of the `Prior`, each times its weights."""
    count, centred = len(position.parameters), size(problem.program.layout.shared, centred=True)
    none = Prior(0.0, np.zeros(count), np.zeros((count, count)), 0.0, np.zeros(centred))
    given = Prior(*(np.asarray(part, float)[None] for part in none._replace(**weights)))
    (slope,) = _prior.pull_back(problem.program, problem.single, position, weights=given)
    return Position(*(part[0] for part in slope))
