"""GP-ODE: one sparse variational GP field for everybody, fitted by multiple shooting.

Each iteration draws one field, as random Fourier features corrected at the inducing points, and
five sets of shooting states. For speed, training solves the Chebyshev interpolant of that draw.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int
from numpy.polynomial import Chebyshev, Polynomial
from scipy.cluster.vq import kmeans2

from megpode_ppl.data import SimulatedStudy

from ..tasks import Case, Forecast, Samples, Times, as_samples, of_draws
from .chebyshev import Points, interpolant
from .solvers import Grid, back_to_zero, make_grid, onward, rk4_step, solve
from .training import Objective, Pace, descend

ITERATIONS, ADAPT_ITERATIONS = 10_000, 300
_INDUCING, _FEATURES = 16, 256
_LENGTHSCALE, _VARIANCE, _JITTER = 1.3, 0.5, 1e-5
_CONTINUITY_SD, _START_PENALTY = 1e-3, 1e-3
_STATE_DRAWS, _FORECAST_DRAWS = 5, 16
# In place of the paper's adaptive solver: RK4 steps of at most about a twentieth of the study.
_EXTRA_STEPS = 11
# cos(2 pi r) for |r| <= 1/2 as a polynomial in r^2, good to float32. XLA's cosine is 10x slower.
_COSINE = Chebyshev.interpolate(lambda u: np.cos(2 * np.pi * np.sqrt(u)), 6, (0, 0.25))


class Process(NamedTuple):
    """One RBF process per output. Whitened inducing values are N(`mean`, `root` `root`^T)."""

    inducing: Float[Array, "point state"]
    log_lengthscale: Float[Array, "output state"]
    log_amplitude: Float[Array, "output"]
    mean: Float[Array, "output point"]
    root: Float[Array, "output point point"]


class Parameters(NamedTuple):
    process: Process
    states: Float[Array, "subject sample state"]
    log_state_sd: Float[Array, "subject sample state"]
    log_noise: Float[Array, "state"]


class Shooting(NamedTuple):
    """`opens` is the sample at which a step begins a new interval, or else -1."""

    samples: Samples
    grid: Grid
    opens: Int[np.ndarray, "subject step"]
    low: Float[np.ndarray, "state"]
    high: Float[np.ndarray, "state"]


def _cosine(angle: Array) -> Array:
    turns = angle / (2 * np.pi)
    coefficients = _COSINE.convert(kind=Polynomial).coef[::-1]
    return jnp.polyval(coefficients, (turns - jnp.round(turns)) ** 2)


def _correlation(process: Process, x: Points) -> Float[Array, "output inducing point"]:
    scale = jnp.exp(-process.log_lengthscale)[:, None, :, None]
    return jnp.exp(-jnp.sum((scale * (process.inducing[..., None] - x)) ** 2, axis=2) / 2)


def _cholesky(process: Process) -> Array:
    gram = _correlation(process, process.inducing.T)
    return jnp.linalg.cholesky(gram + _JITTER * jnp.eye(_INDUCING))


def draw_field(process: Process, key: Array, spread: float = 1.0) -> Callable[[Points], Points]:
    """A posterior draw by Matheron's rule, or with no `spread` the posterior mean."""
    states = len(process.mean)
    unit = jax.random.normal(key, (states, _FEATURES, states + 3))
    frequencies = unit[..., 3:] * jnp.exp(-process.log_lengthscale)[:, None]
    # The radius and angle of a normal pair give each feature a weight and a uniform phase.
    weights = spread * jnp.hypot(unit[..., :1], unit[..., 1:2]) / np.sqrt(_FEATURES)
    phases = jnp.arctan2(unit[..., :1], unit[..., 1:2])

    def prior(x: Points) -> Points:
        return jnp.sum(weights * _cosine(frequencies @ x + phases), axis=1)

    lower, amplitude = _cholesky(process), jnp.exp(process.log_amplitude)[:, None]
    whitened = process.mean[..., None] + spread * jnp.tril(process.root) @ unit[:, :_INDUCING, 2:3]
    missing = whitened - solve_triangular(lower, prior(process.inducing.T)[..., None], lower=True)
    update = solve_triangular(lower, missing, lower=True, trans=1)
    return lambda x: amplitude * (prior(x) + jnp.sum(update * _correlation(process, x), axis=1))


def series_terms(states: int) -> int:
    return 16 if states <= 2 else 9


def _shoot(
    field: Callable, states: Float[Array, "subject sample state draw"], data: Shooting
) -> Array:
    """Where each sample's state has got to by the next sample."""
    subjects, _, width, draws = states.shape

    def advance(x: Points, given: tuple) -> tuple[Points, Points]:
        step, opens, start = given
        x = rk4_step(field, jnp.where(opens, start, x), step)
        return x, x

    everyone = jnp.arange(subjects)[:, None]
    starts = states[everyone, data.opens].transpose(1, 2, 0, 3).reshape(-1, width, subjects * draws)
    steps, opens = (
        jnp.repeat(each.T, draws, axis=1) for each in (data.grid.steps, data.opens >= 0)
    )
    ends = jax.lax.scan(advance, starts[0], (steps, opens, starts))[1]
    ends = ends.reshape(-1, width, subjects, draws).transpose(2, 0, 1, 3)
    return ends[everyone, data.grid.nodes[:, 1:] - 1]


def _loss(parameters: Parameters, data: Shooting, key: Array, _: Array) -> Array:
    """The negative evidence bound per measurement, without its constants."""
    (process, mean, log_sd, log_noise), samples = parameters, data.samples
    field_key, state_key = jax.random.split(key)
    sd, states = jnp.exp(log_sd), mean.shape[-1]
    drawn = mean[..., None] + sd[..., None] * jax.random.normal(
        state_key, (*sd.shape, _STATE_DRAWS)
    )
    field = interpolant(draw_field(process, field_key), data.low, data.high, series_terms(states))
    jumps = (_shoot(field, drawn, data) - mean[:, 1:, :, None]) ** 2
    continuity = jnp.sum(jumps.mean(axis=-1) + sd[:, 1:] ** 2) / (2 * _CONTINUITY_SD**2)
    squares = ((samples.values - mean) ** 2 + sd**2) * jnp.exp(-2 * log_noise)
    misfit = jnp.sum(samples.seen * (squares / 2 + log_noise))
    start_prior = jnp.sum(mean[:, 0] ** 2 + sd[:, 0] ** 2) / 2
    root = jnp.tril(process.root)
    divergence = (jnp.sum(process.mean**2) + jnp.sum(root**2)) / 2
    divergence -= jnp.log(abs(jnp.diagonal(root, axis1=1, axis2=2))).sum()
    return (misfit + continuity + start_prior - log_sd.sum() + divergence) / samples.seen.sum()


def _follow(field: Callable, starts: Array, grid: Grid) -> Float[Array, "subject time state"]:
    paths = solve(field, starts.T, grid.steps.T).transpose(2, 0, 1)
    return jnp.take_along_axis(paths, grid.nodes[..., None], axis=1)


@partial(jax.jit, static_argnums=4)
def _drawn_paths(process: Process, starts: Array, grid: Grid, key: Array, spread: float) -> Array:
    def one(given: tuple[Array, Array]) -> Array:
        return _follow(draw_field(process, given[1], spread), given[0], grid)

    return jax.lax.map(one, (starts, jax.random.split(key, len(starts))))


def _adaptation_loss(starts: Array, data: tuple, key: Array, _: Array) -> Array:
    process, samples, grid, centre = data
    paths = _follow(draw_field(process, key, 0.0), starts, grid)
    squares = jnp.sum(samples.seen * (paths - samples.values) ** 2)
    return (squares + _START_PENALTY * jnp.sum((starts - centre) ** 2)) / samples.seen.sum()


@cache
def _training(pace: Pace, steps: float) -> Objective:
    return Objective(_loss, optax.adam(pace.rate(lambda _: 5e-3, steps)))


_ADAPTATION = Objective(_adaptation_loss, optax.adam(5e-3), lambda square: np.log(square) / 2)


@dataclass(frozen=True)
class GpOde:
    parameters: Parameters
    samples: Samples
    case: Case
    curve: list[tuple[int, float]]
    notes: list[str]

    def _forecast(self, starts: np.ndarray, begin: np.ndarray, times: Times) -> Forecast:
        grid, key = onward(begin, times, 20), jax.random.key(self.case.seed)
        paths = np.asarray(_drawn_paths(self.parameters.process, starts, grid, key, 1.0))
        return of_draws(paths.swapaxes(0, 1), np.exp(self.parameters.log_noise))

    def _mean_paths(self, starts: np.ndarray, grid: Grid) -> np.ndarray:
        key = jax.random.key(0)
        return np.asarray(_drawn_paths(self.parameters.process, starts[None], grid, key, 0.0)[0])

    def predict(self, times: Times) -> Forecast:
        """From each subject's last shooting state before these times."""
        sampled = self.samples.times
        last = (np.arange(len(sampled)), np.maximum((sampled <= times[0]).sum(axis=1) - 1, 0))
        mean, sd = self.parameters.states[last], np.exp(self.parameters.log_state_sd[last])
        random = np.random.default_rng(self.case.seed)
        starts = random.normal(mean, sd, (_FORECAST_DRAWS, *mean.shape))
        return self._forecast(starts, sampled[last], times)

    def predict_population(self, times: Times) -> np.ndarray:
        """From the mean of the subjects' first states, each taken back to time 0."""
        back = back_to_zero(self.samples.times[:, 0])
        start = self._mean_paths(self.parameters.states[:, 0], back).mean(axis=0)
        return self._mean_paths(start, onward(np.zeros(1), times))[0]

    def predict_new(self, study: SimulatedStudy) -> Forecast:
        samples, centre = as_samples(study), self.parameters.states[:, 0].mean(axis=0)
        data = (self.parameters.process, samples, make_grid(samples.times, 1), centre)
        steps = ADAPT_ITERATIONS * self.case.effort
        found = descend(_ADAPTATION, samples.values[:, 0], data, steps, self.case.seed)
        starts = np.tile(found.parameters, (_FORECAST_DRAWS, 1, 1))
        return self._forecast(starts, samples.times[:, 0], study.times)


def _initial(samples: Samples, seed: int) -> Parameters:
    """Inducing values start from a regression on finite differences, weighted by their noise."""
    values, states = samples.values, samples.values.shape[-1]
    process = Process(
        kmeans2(values.reshape(-1, states), _INDUCING, minit="++", seed=seed)[0],
        np.full((states, states), np.log(_LENGTHSCALE)),
        np.full(states, np.log(_VARIANCE) / 2),
        np.zeros((states, _INDUCING)),
        np.tile(1e-3 * np.eye(_INDUCING), (states, 1, 1)),
    )
    middles = ((values[:, 1:] + values[:, :-1]) / 2).reshape(-1, states)
    lengths = np.diff(samples.times).reshape(-1, 1)
    features = np.linalg.solve(_cholesky(process)[0], _correlation(process, middles.T)[0]).T
    sd = 0.1 + lengths**3
    design = np.sqrt(_VARIANCE) * lengths * features / sd
    changes = np.diff(values, axis=1).reshape(-1, states) / sd
    mean = np.linalg.solve(design.T @ design + np.eye(_INDUCING), design.T @ changes).T
    log_sd = np.full(values.shape, np.log(_CONTINUITY_SD))
    return Parameters(process._replace(mean=mean), values, log_sd, np.full(states, np.log(0.1)))


def shooting(samples: Samples) -> Shooting:
    grid = make_grid(samples.times, _EXTRA_STEPS)
    opens = np.full(grid.steps.shape, -1)
    np.put_along_axis(opens, grid.nodes[:, :-1], np.arange(grid.nodes.shape[1] - 1), axis=1)
    low, high = samples.values.min(axis=(0, 1)), samples.values.max(axis=(0, 1))
    margin = 0.1 * (high - low)
    return Shooting(samples, grid, opens, low - margin, high + margin)


def train(study: SimulatedStudy, case: Case, pace: Pace) -> GpOde:
    samples = as_samples(study)
    first = _initial(samples, case.seed)
    steps = ITERATIONS * case.effort
    found = descend(_training(pace, steps), first, shooting(samples), steps, case.seed)
    parameters = jax.tree.map(np.asarray, found.parameters)
    return GpOde(parameters, samples, case, found.curve, found.notes)
