"""CoDA: a neural field whose weights move linearly with a code of two numbers per subject."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from megpode_ppl.data import SimulatedStudy

from ..tasks import Case, Forecast, Samples, Times, as_samples
from .networks import Layer, Network, apply, flow, xavier
from .solvers import Grid, back_to_zero, make_grid, onward, solve
from .training import Objective, Pace, descend

EPOCHS, ADAPT_EPOCHS = 10_000, 2_000
_WIDTHS, _CODE = (64, 64, 64), 2
_CODE_PENALTY, _OFFSET_PENALTY, _START_PENALTY = 1e-4, 1e-6, 1e-3
# The paper takes one step per interval, which across the gap is a third of a period.
_EXTRA_STEPS = 5
_NOISE_FLOOR = 1e-3


class Shared(NamedTuple):
    """`hyper` has a leading axis for the entries of the code."""

    base: Network
    hyper: Network


class Own(NamedTuple):
    """`start` is the state at the subject's first sample."""

    code: Float[Array, "subject code"]
    start: Float[Array, "subject state"]


def _activation(x: Array) -> Array:
    return jax.nn.silu(x) / 1.1


def _network(shared: Shared, code: Array) -> Network:
    return jax.tree.map(lambda base, hyper: base + jnp.tensordot(code, hyper, 1), *shared)


@jax.jit
def _paths(shared: Shared, own: Own, grid: Grid) -> Float[Array, "subject time state"]:
    """One subject at a time, so that its weights stay in the processor's nearest cache."""

    def one(subject: tuple[Own, Grid]) -> Array:
        own, grid = subject
        return flow(_activation, _network(shared, own.code), own.start, grid.steps)[grid.nodes]

    return jax.lax.map(one, (own, grid))


def _misfit(shared: Shared, own: Own, samples: Samples, grid: Grid, centre: Array) -> Array:
    """The sum of squares, with the penalties on codes and starts."""
    errors = samples.seen * (_paths(shared, own, grid) - samples.values)
    penalty = _CODE_PENALTY * jnp.sum(own.code**2)
    return jnp.sum(errors**2) + penalty + _START_PENALTY * jnp.sum((own.start - centre) ** 2)


def _loss(parameters: tuple[Shared, Own], data: tuple[Samples, Grid], *_: Array) -> Array:
    shared, own = parameters
    rows = [leaf.reshape(_CODE, -1) for leaf in jax.tree.leaves(shared.hyper)]
    offsets = jnp.sum(own.code.T @ own.code * sum(row @ row.T for row in rows))
    total = _misfit(shared, own, *data, own.start.mean(axis=0)) + _OFFSET_PENALTY * offsets
    return total / data[0].seen.sum()


def _adaptation_loss(own: Own, data: tuple[Shared, Samples, Grid, Array], *_: Array) -> Array:
    shared, samples, grid, centre = data
    return _misfit(shared, own, samples, grid, centre) / samples.seen.sum()


def _in_nats(mean_square: float) -> float:
    return float(np.log(2 * np.pi * np.e * mean_square) / 2)


@cache
def _training(pace: Pace, steps: float) -> Objective:
    return Objective(_loss, optax.adam(pace.rate(lambda _: 1e-3, steps)), _in_nats)


_ADAPTATION = Objective(_adaptation_loss, optax.adam(1e-3), _in_nats)


@jax.jit
def _average_path(shared: Shared, own: Own, steps: Array) -> Array:
    networks = jax.vmap(partial(_network, shared))(own.code)

    def field(x: Array) -> Array:
        return jax.vmap(lambda network: apply(_activation, network, x))(networks).mean(axis=0)

    return solve(field, own.start.mean(axis=0), steps)


@dataclass(frozen=True)
class Coda:
    shared: Shared
    own: Own
    samples: Samples
    noise: float
    case: Case
    curve: list[tuple[int, float]]
    notes: list[str]

    def _forecast(self, own: Own, samples: Samples, times: Times) -> Forecast:
        """Through the subject's sampling times, so that the steps are close to those trained on."""
        later = np.maximum(times, samples.times[:, :1])
        grid = make_grid(np.hstack([samples.times, later]), _EXTRA_STEPS)
        mean = np.asarray(_paths(self.shared, own, grid))[:, -len(times) :]
        return Forecast(mean, np.full(mean.shape, self.noise))

    def predict(self, times: Times) -> Forecast:
        return self._forecast(self.own, self.samples, times)

    def predict_population(self, times: Times) -> np.ndarray:
        """From the mean of the subjects' first states, each taken back to time 0."""
        starts = _paths(self.shared, self.own, back_to_zero(self.samples.times[:, 0]))[:, 0]
        own, grid = self.own._replace(start=starts), onward(np.zeros(1), times)
        return np.asarray(_average_path(self.shared, own, grid.steps[0]))[grid.nodes[0]]

    def predict_new(self, study: SimulatedStudy) -> Forecast:
        samples = as_samples(study)
        own = Own(
            np.tile(self.own.code.mean(axis=0), (len(samples.times), 1)), samples.values[:, 0]
        )
        data = (self.shared, samples, make_grid(samples.times, 1), self.own.start.mean(axis=0))
        found = descend(_ADAPTATION, own, data, ADAPT_EPOCHS * self.case.effort, self.case.seed)
        return self._forecast(found.parameters, samples, study.times)


def _initial(samples: Samples, seed: int) -> tuple[Shared, Own]:
    random, (subjects, _, states) = np.random.default_rng(seed), samples.values.shape
    base = xavier(random, (states, *_WIDTHS, states))
    base[-1] = Layer(0.1 * base[-1].weight, base[-1].bias)
    hyper = jax.tree.map(lambda leaf: random.uniform(-0.1, 0.1, (_CODE, *leaf.shape)), base)
    return Shared(base, hyper), Own(np.zeros((subjects, _CODE)), samples.values[:, 0])


def train(study: SimulatedStudy, case: Case, pace: Pace) -> Coda:
    samples = as_samples(study)
    grid = make_grid(samples.times, _EXTRA_STEPS)
    first = _initial(samples, case.seed)
    steps = EPOCHS * case.effort
    found = descend(_training(pace, steps), first, (samples, grid), steps, case.seed)
    errors = np.asarray(_paths(*found.parameters, grid) - samples.values)[samples.seen]
    noise = max(_NOISE_FLOOR, float(np.sqrt(np.mean(errors**2))))
    return Coda(*found.parameters, samples, noise, case, found.curve, found.notes)
