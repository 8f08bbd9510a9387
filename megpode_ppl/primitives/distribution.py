"""The distribution of a study's measurements, with every latent path integrated out."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, constraints

from ..design.study import Gridded, Study
from ..numerics import flow, marginal
from ..numerics.likelihood import Measured
from ..numerics.schedule import Schedule
from ..numerics.system import Coefficients, Context, Record, System, context_of
from .likelihoods import Likelihood
from .path import Path
from .states import Space

_ITERATIONS = 5


def free_run(
    system: System, coefficients: Coefficients, schedule: Schedule, shocks: Array
) -> Array:
    """One subject's path from its own start, unconditioned."""
    nodes = len(schedule.time)
    plan = flow.Plan(schedule, jnp.full(nodes, -1), jnp.zeros(nodes))
    return flow.roll_out(system, coefficients, plan, jnp.zeros((1, system.size)), shocks).path


def measured_states(system: System, outputs: Sequence[str], states: Sequence[str]) -> np.ndarray:
    """Those that are named like an output, and are on the scale of its values."""
    direct = [name for name, own in zip(outputs, system.noises, strict=True) if own.law.direct]
    return np.array([name in direct for name in states])


def first_path(
    system: System,
    coefficients: Coefficients,
    space: Space,
    study: Study,
    schedule: Schedule,
    guess: Array,
    *,
    solved: bool = True,
) -> Float[Array, "node state"]:
    """Where to linearise first: at the data for measured states, and the others `solved`."""
    outputs, names = study.outputs, space.names
    measured = measured_states(system, outputs, names)
    index = np.array([outputs.index(name) if name in outputs else 0 for name in names])
    least = jnp.where(space.logged, jnp.asarray(study.scaling.least)[index], -jnp.inf)
    least = jnp.where(space.kneed, space.warp.foot, least)
    from_data = space.standard(jnp.maximum(guess[:, index], least))
    if (measured.all() and system.noisy) or not solved:
        return from_data
    free = free_run(system, coefficients, schedule, jnp.zeros((len(guess), 2, system.size)))
    free = free if system.mechanistic else jnp.clip(free, -1e3, 1e3)
    return jnp.where(measured & system.noisy, from_data, free)


class KalmanMarginal(Distribution):
    """The law of all measurements given the field's weights, as built by `observe`.

    `log_prob` runs an iterated extended Kalman smoother per subject, and is exact for a linear
    field with additive error. `sample` solves each subject's field, with its diffusion, and adds
    measurement error; it censors nothing. Given `shocks`, both use the one path that those drive.
    One event lists a study's measurements.
    """

    support = constraints.real_vector
    pytree_data_fields = ("coefficients", "gridded", "shocks", "observed")
    pytree_aux_fields = ("system", "path", "errors")

    def __init__(
        self,
        system: System,
        coefficients: Coefficients,
        path: Path,
        errors: tuple[Likelihood, ...],
        gridded: Gridded | None,
        *,
        shocks: Array | None = None,
    ) -> None:
        self.system, self.coefficients, self.path, self.errors = system, coefficients, path, errors
        self.gridded, self.shocks = gridded, shocks
        self.observed = jnp.zeros(0)
        if gridded is not None:
            self.observed = jnp.asarray(gridded.record.measured.value).ravel()[gridded.cells]
        super().__init__(event_shape=self.observed.shape, validate_args=False)

    def _record(self, value: Array) -> Record:
        assert self.gridded is not None
        record = jax.tree.map(jnp.asarray, self.gridded.record)
        old = record.measured
        new = old.value.ravel().at[self.gridded.cells].set(value).reshape(old.value.shape)
        lower, upper = (
            jnp.where(old.lower < old.upper, end, new) for end in (old.lower, old.upper)
        )
        return record._replace(measured=Measured(new, lower, upper, old.present))

    def by_subject(self, value: Float[Array, "observation"]) -> marginal.Marginal:
        """Each subject's log likelihood, and its smoothed path in standardised units."""
        assert self.gridded is not None
        system, shocks = self.system, self.shocks
        starts_known = all(state.initial is not None for state in self.path.space.states)
        if starts_known and not system.noisy:
            shocks = jnp.zeros((*self.gridded.guess.shape[:2], system.size))

        def one(own: Coefficients, record: Record, guess: Array, shocks: Any) -> marginal.Marginal:
            path = first_path(system, own, self.path.space, self.path.study, record.schedule, guess)
            path = jax.lax.stop_gradient(path)
            return marginal.iterate(system, own, record, path, _ITERATIONS, shocks)

        return jax.vmap(one)(self.coefficients, self._record(value), self.gridded.guess, shocks)

    def log_prob(self, value: Array) -> Array:
        def total(value: Array) -> Array:
            result = self.by_subject(value).log_likelihood.sum()
            return jnp.where(jnp.isnan(result), -jnp.inf, result)

        return jax.jit(jnp.vectorize(total, signature="(n)->()"))(value)

    def _draw(self, key: Array) -> Array:
        assert self.gridded is not None
        system, schedule = self.system, jax.tree.map(jnp.asarray, self.gridded.record.schedule)
        path_key, *keys = jax.random.split(key, 1 + len(system.noises))
        shape = schedule.time.shape

        if self.shocks is None:
            shocks = jax.random.normal(path_key, (*shape, 2, system.size))
            paths = jax.vmap(partial(free_run, system))(self.coefficients, schedule, shocks)
        else:
            paths = self.by_subject(self.observed).path

        def measure(index: int, x: Array, own: Coefficients, at: Context, key: Array) -> Array:
            return system.noises[index].law.sample(system.arguments(index, x, own, at), key)

        values = [
            jax.vmap(jax.vmap(partial(measure, index), (0, None, 0, 0)))(
                paths, self.coefficients, context_of(schedule), jax.random.split(key, shape)
            )
            for index, key in enumerate(keys)
        ]
        return jnp.stack(values, -1).ravel()[self.gridded.cells]

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.jit(jax.vmap(self._draw))(keys).reshape(*sample_shape, *self.event_shape)
