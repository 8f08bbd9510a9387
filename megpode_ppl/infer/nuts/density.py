"""One subject's part of the model's own density, and a draw of its path."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...design.study import Study
from ...model.mapping import per_subject
from ...model.program import Program, Run
from ...numerics import kalman, marginal
from ...numerics.collocation import linearise
from ...numerics.likelihood import Measured
from ...numerics.schedule import Schedule
from ...numerics.system import Record, restore
from ..engine.posterior import Population


class Unknowns(NamedTuple):
    """`shocks` are every step's unit noise, unless the path is integrated out.

    The density is multiplied by `one`, so that the reverse pass gives it too, as that derivative.
    """

    population: Population
    local: Float[Array, "local"]
    shocks: Float[Array, "node state"] | None
    one: Array


class Fixed(NamedTuple):
    """A subject's data, its fitted path, and its `share` of the population's prior."""

    schedule: Schedule
    measured: Measured
    path: Float[Array, "node state"]
    share: Array

    @property
    def record(self) -> Record:
        return Record(self.schedule, self.measured, None)  # type: ignore[arg-type]


_AXES = Unknowns("", "s", "sn", ""), Fixed("sn", "sn", "sn", "")  # type: ignore[arg-type]


def _near(program: Program, run: Run, at: Unknowns, fixed: Fixed) -> marginal.Marginal:
    """By two Gauss-Newton steps from the fitted path."""
    known = not (program.layout.noisy or any(program.layout.learned_start))
    shocks = jnp.zeros_like(fixed.path) if known else at.shocks
    step = partial(marginal.iterate, run.system, run.coefficients, fixed.record)
    return step(step(fixed.path, 1, shocks).path, 1, shocks)


@per_subject(*_AXES, moving=[0])
def density(program: Program, study: Study, at: Unknowns, fixed: Fixed) -> Array:
    """The log likelihood, with the share of the log prior of all but the effects and shocks."""
    run = program.run(study, *at.population, at.local)
    return at.one * (_near(program, run, at, fixed).log_likelihood + fixed.share * run.log_prior)


@per_subject(*_AXES, "sn", "sn")
def drawn_path(
    program: Program, study: Study, at: Unknowns, fixed: Fixed, steps: Array, rows: Array
) -> Float[Array, "node state"]:
    """One that is integrated out is drawn by this unit noise, for its steps and its rows."""
    run = program.run(study, *at.population, at.local)
    path = _near(program, run, at, fixed).path
    if at.shocks is not None:
        return path
    model = linearise(run.system, run.coefficients, fixed.record, path, interaction=1.0)
    chain = marginal.given_coefficients(model)
    noise = (steps[..., None], rows[:, : chain.design.shape[1], None])
    move = kalman.sample_smoothed(chain, kalman.gains(chain), *noise)
    return path + restore(move[:, : path.shape[-1], 0], model.order)
