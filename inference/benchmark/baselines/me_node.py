"""ME-NODE: a latent field dz/dt = G(z) w, with an encoded start and a random effect w.

In the paper's settings w is one number, so it only rescales time: z(t; w) = z(w t; 1). All the
candidates for w are therefore read off one solve.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from megpode_ppl.data import SimulatedStudy

from ..tasks import Case, Forecast, Samples, Times, as_samples, of_draws
from .networks import Layer, Network, apply, flow, xavier
from .training import Objective, Pace, descend

EPOCHS = 1_000
_LATENT, _RECOGNITION, _UNITS = 13, 20, 100
_NOISE, _NOISE_FLOOR = 0.1, 1e-3
_EFFECT_DRAWS, _ANNEALING_EPOCHS = 20, 100
_STEPS, _FORECAST_STEPS = 20, 40
# The paper gives the number kept, but not the number of candidates.
_CANDIDATE_STARTS, _KEPT = 10, 10

_tanh_network = partial(apply, jnp.tanh)


class Encoder(NamedTuple):
    """An ODE-RNN. Its memory is a mean and an sd, of which the mean drifts between samples."""

    drift: Network
    update: Network
    reset: Network
    proposal: Network
    head: Network


class Parameters(NamedTuple):
    encoder: Encoder
    field: Network
    decoder: Network
    effect_mean: Array
    effect_log_sd: Array


def _encode(encoder: Encoder, subject: Samples) -> tuple[Array, Array]:
    """The mean and sd of the latent state at time 0, from the samples read backwards."""

    def read(memory: Array, sample: tuple) -> tuple[Array, None]:
        values, seen, back = sample
        given = jnp.concatenate([seen * values, seen])
        both = jnp.concatenate([memory, given])
        keep = jax.nn.sigmoid(_tanh_network(encoder.update, both))
        reset = jax.nn.sigmoid(_tanh_network(encoder.reset, both))
        proposal = _tanh_network(encoder.proposal, jnp.concatenate([reset * memory, given]))
        mean, sd = jnp.split(
            jnp.where(seen.any(), keep * memory + (1 - keep) * proposal, memory), 2
        )
        return jnp.concatenate([mean - back * _tanh_network(encoder.drift, mean), abs(sd)]), None

    given = (subject.values, subject.seen, jnp.diff(subject.times, prepend=0.0))
    memory = jax.lax.scan(read, jnp.zeros(2 * _RECOGNITION), given, reverse=True)[0]
    mean, sd = jnp.split(_tanh_network(encoder.head, memory), 2)
    return mean, abs(sd) + 1e-5


def decoded(
    parameters: Parameters, start: Array, effects: Float[Array, "draw"], times: Array, steps: int
) -> Float[Array, "draw time state"]:
    """One solve in rescaled time, and its cubic Hermite interpolant at each draw's times."""
    scaled = jnp.outer(abs(effects), times)
    step = jax.lax.stop_gradient(scaled.max()) / steps
    path = flow(jnp.tanh, parameters.field, start, jnp.full(steps, step))
    (decoder,) = parameters.decoder
    values = path @ decoder.weight + decoder.bias
    slopes = step * _tanh_network(parameters.field, path) @ decoder.weight
    offset = (scaled / step)[..., None] - jnp.arange(steps + 1)
    near = jnp.maximum(1 - abs(offset), 0.0)
    return near**2 * (3 - 2 * near) @ values + near**2 * offset @ slopes


def _draw(parameters: Parameters, mean: Array, sd: Array, key: Array) -> tuple[Array, Array]:
    start, effects = jnp.split(jax.random.normal(key, (_LATENT + _EFFECT_DRAWS,)), [_LATENT])
    return mean + sd * start, parameters.effect_mean + jnp.exp(parameters.effect_log_sd) * effects


def _squares(paths: Array, subject: Samples) -> Array:
    return jnp.sum(subject.seen * (paths - subject.values) ** 2, axis=(-2, -1))


def _divergence(mean: Array, sd: Array) -> Array:
    """From the standard normal."""
    return jnp.sum((mean**2 + sd**2 - 1) / 2 - jnp.log(sd))


def _loss(parameters: Parameters, data: tuple[Samples, Array], key: Array, step: Array) -> Array:
    """One subject's negative bound per measurement, under the best of its draws."""
    samples, order = data
    subject = jax.tree.map(lambda leaf: leaf[order[step % len(order)]], samples)
    mean, sd = _encode(parameters.encoder, subject)
    paths = decoded(parameters, *_draw(parameters, mean, sd, key), subject.times, _STEPS)
    divergence = _divergence(mean, sd)
    divergence += _divergence(parameters.effect_mean, jnp.exp(parameters.effect_log_sd))
    weight = jnp.minimum(1.0, step // len(samples.times) / _ANNEALING_EPOCHS)
    total = _squares(paths, subject).min() / (2 * _NOISE**2) + weight * divergence
    return total / subject.seen.sum() + np.log(2 * np.pi * _NOISE**2) / 2


@cache
def _objective(subjects: int, pace: Pace, steps: float) -> Objective:
    rate = pace.rate(optax.exponential_decay(1e-3, subjects, 0.999, staircase=True), steps)
    return Objective(_loss, optax.chain(optax.clip_by_global_norm(1.0), optax.adamax(rate)))


@jax.jit
def _kept_paths(parameters: Parameters, samples: Samples, times: Array, key: Array) -> tuple:
    """The draws that best fit each subject: their sums of squares, and their paths at `times`."""

    def one(given: tuple[Samples, Array]) -> tuple[Array, Array]:
        subject, key = given
        law, both = _encode(parameters.encoder, subject), jnp.concatenate([subject.times, times])
        paths = jax.lax.map(
            lambda key: decoded(parameters, *_draw(parameters, *law, key), both, _FORECAST_STEPS),
            jax.random.split(key, _CANDIDATE_STARTS),
        )
        past, future = jnp.split(jnp.concatenate(paths), [len(subject.times)], axis=1)
        best = jnp.argsort(_squares(past, subject))[:_KEPT]
        return _squares(past[best].mean(axis=0), subject), future[best]

    return jax.lax.map(one, (samples, jax.random.split(key, len(samples.times))))


@dataclass(frozen=True)
class MeNode:
    parameters: Parameters
    samples: Samples
    seed: int
    curve: list[tuple[int, float]]
    notes: list[str]

    def _forecast(self, samples: Samples, times: Times) -> Forecast:
        key = jax.random.key(self.seed)
        squares = _kept_paths(self.parameters, self.samples, times, key)[0]
        noise = max(_NOISE_FLOOR, np.sqrt(squares.sum() / self.samples.seen.sum()))
        paths = np.asarray(_kept_paths(self.parameters, samples, times, key)[1])
        return of_draws(paths, noise)

    def predict(self, times: Times) -> Forecast:
        return self._forecast(self.samples, times)

    def predict_population(self, times: Times) -> np.ndarray:
        return self.predict(times).mean.mean(axis=0)

    def predict_new(self, study: SimulatedStudy) -> Forecast:
        return self._forecast(as_samples(study), study.times)


def initial(random: np.random.Generator, states: int) -> Parameters:
    memory = 2 * _RECOGNITION
    gates = [xavier(random, (memory + 2 * states, _UNITS, memory)) for _ in range(3)]
    drift = xavier(random, (_RECOGNITION, _UNITS, _UNITS, _RECOGNITION))
    field = xavier(random, (_LATENT, _UNITS, _UNITS, _LATENT))
    for network in (drift, field):
        network[-1] = Layer(0.1 * network[-1].weight, network[-1].bias)
    encoder = Encoder(drift, *gates, xavier(random, (memory, _UNITS, 2 * _LATENT)))
    return Parameters(encoder, field, xavier(random, (_LATENT, states)), 1.0, np.log(0.1))


def train(study: SimulatedStudy, case: Case, pace: Pace) -> MeNode:
    samples, random = as_samples(study), np.random.default_rng(case.seed)
    subjects, first = len(samples.times), initial(random, len(study.states))
    order = np.concatenate([random.permutation(subjects) for _ in range(EPOCHS)])
    steps = len(order) * case.effort
    found = descend(_objective(subjects, pace, steps), first, (samples, order), steps, case.seed)
    return MeNode(found.parameters, samples, case.seed, found.curve, found.notes)
