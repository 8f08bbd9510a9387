"""The mechanistic baseline: the true equations, fitted by the paper's SAEM-style alternation.

A subject's unknowns are one vector: the parameters of the equations, and then its state at time 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.optimize import least_squares

from megpode_ppl.data import SimulatedStudy

from ..equations import EQUATIONS, Equations
from ..tasks import Case, Forecast, Samples, Times, as_samples
from .solvers import Grid, onward, solve

ITERATIONS = 100
_STEPS = 80
_FIRST_SD, _FIRST_NOISE, _LEAST_SD = 0.3, 0.1, 1e-4
_WINDOWS = (0.25, 0.5, 0.75, 1.0)
_MODE_STEPS = 4

Unknowns = Float[np.ndarray, "subject unknown"]
Linearised = Callable[[Unknowns], tuple[np.ndarray, np.ndarray]]


class Population(NamedTuple):
    """`sd` is of the unknowns that are `random`."""

    typical: Float[np.ndarray, "unknown"]
    random: Bool[np.ndarray, "unknown"]
    sd: Float[np.ndarray, "random"]
    noise: float


@partial(jax.jit, static_argnums=0)
def _solve_all(equations: Equations, unknowns: Array, steps: Array) -> tuple[Array, Array]:
    def path(own: Array, steps: Array) -> tuple[Array, Array]:
        parameters, start = jnp.split(own, [len(equations.names)])
        parameters = jnp.exp(parameters) if equations.logged else parameters
        states = solve(lambda x: jnp.stack(equations.rates(x, *parameters)), start, steps)
        return states, states

    return jax.vmap(jax.jacfwd(path, has_aux=True))(unknowns, steps)


def _paths(equations: Equations, unknowns: Unknowns, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The paths at the grid's times, and their derivatives in the unknowns on a last axis."""
    with jax.enable_x64(True):
        slopes, paths = _solve_all(equations, unknowns, grid.steps)
    at = (np.arange(len(unknowns))[:, None], grid.nodes)
    return np.asarray(paths)[at], np.asarray(slopes)[at]


def _grid(subjects: int, times: np.ndarray) -> Grid:
    return onward(np.zeros(subjects), times, max(0, _STEPS - times.shape[-1]))


def _residuals(equations: Equations, samples: Samples) -> Linearised:
    grid, seen = _grid(len(samples.times), samples.times), samples.seen

    def linearised(unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        paths, slopes = _paths(equations, unknowns, grid)
        errors = np.where(seen, samples.values - paths, 0.0).reshape(len(seen), -1)
        return errors, np.where(seen[..., None], slopes, 0.0).reshape(*errors.shape, -1)

    return linearised


def _modes(residuals: Linearised, population: Population, unknowns: Unknowns) -> Unknowns:
    """Each subject's conditional mode, by Gauss-Newton steps that shorten when they fail."""
    typical, random, sd, noise = population

    def step_from(unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
        errors, slopes = residuals(unknowns)
        errors, slopes = errors / noise, slopes[..., random] * sd / noise
        effects = (unknowns - typical)[:, random] / sd
        downhill = np.einsum("sni,sn->si", slopes, errors) - effects
        step = np.zeros_like(unknowns)
        curvature = slopes.mT @ slopes + np.eye(len(sd))
        step[:, random] = sd * np.linalg.solve(curvature, downhill[..., None])[..., 0]
        return (np.sum(errors**2, axis=1) + np.sum(effects**2, axis=1))[:, None], step

    cost, step = step_from(unknowns)
    for _ in range(_MODE_STEPS):
        trial_cost, trial_step = step_from(unknowns + step)
        better = trial_cost < cost
        unknowns = np.where(better, unknowns + step, unknowns)
        cost, step = np.where(better, trial_cost, cost), np.where(better, trial_step, step / 3)
    return unknowns


def _maximise(
    residuals: Linearised, population: Population, unknowns: Unknowns, count: int
) -> tuple[Population, Unknowns]:
    """Move the parameters that all share, then match the moments of effects and residuals."""
    (errors, slopes), random = residuals(unknowns), population.random
    if not random.all():
        # Letting the effects respond to the move reaches the same optimum in far fewer rounds.
        own, common = slopes[..., random] * population.sd / population.noise, slopes[..., ~random]
        response = np.linalg.solve(own.mT @ own + np.eye(own.shape[-1]), own.mT @ common)
        curvature = np.sum(common.mT @ (common - own @ response), axis=0)
        move = np.linalg.solve(curvature, np.einsum("sni,sn->i", common, errors))
        move /= max(1.0, abs(move).max() / 0.1)
        unknowns = unknowns.copy()
        unknowns[:, ~random] += move
        unknowns[:, random] -= response @ move * population.sd / population.noise
    sd = np.maximum(unknowns[:, random].std(axis=0), _LEAST_SD)
    noise = float(np.sqrt(np.sum(errors**2) / count))
    return Population(unknowns.mean(axis=0), random, sd, noise), unknowns


def _windows(samples: Samples) -> list[Samples]:
    """Ever longer beginnings of the study. Fitting them in turn avoids slipping a cycle."""
    early = (samples.times[..., None] <= share * samples.times.max() for share in _WINDOWS)
    return [samples._replace(seen=samples.seen & each) for each in early]


@dataclass(frozen=True)
class Saem:
    equations: Equations
    population: Population
    unknowns: Unknowns
    curve: list[tuple[int, float]]
    notes: list[str]

    def _forecast(self, unknowns: Unknowns, times: Times) -> Forecast:
        mean = _paths(self.equations, unknowns, _grid(len(unknowns), times))[0]
        return Forecast(mean, np.full(mean.shape, self.population.noise))

    def predict(self, times: Times) -> Forecast:
        return self._forecast(self.unknowns, times)

    def predict_population(self, times: Times) -> np.ndarray:
        everyone = np.broadcast_to(self.population.typical, self.unknowns.shape)
        return self._forecast(everyone, times).mean[0]

    def predict_new(self, study: SimulatedStudy) -> Forecast:
        samples = as_samples(study)
        unknowns = np.tile(self.population.typical, (len(samples.times), 1))
        for window in [*_windows(samples), samples, samples]:
            unknowns = _modes(_residuals(self.equations, window), self.population, unknowns)
        return self._forecast(unknowns, study.times)


def _initial(equations: Equations, samples: Samples) -> Population:
    """Parameters from the trapezoid rule between close samples, and starts from the earliest."""
    lengths = np.diff(samples.times)[..., None]
    close = lengths <= np.quantile(lengths, 0.8)

    def defects(parameters: np.ndarray) -> np.ndarray:
        parameters = np.exp(parameters) if equations.logged else parameters
        rates = np.stack(equations.rates(np.moveaxis(samples.values, -1, 0), *parameters), -1)
        change = lengths * (rates[:, 1:] + rates[:, :-1]) / 2
        return (close * (np.diff(samples.values, axis=1) - change)).ravel()

    parameters = least_squares(defects, np.full(len(equations.names), 0.5)).x
    start = samples.values[np.argsort(samples.times[:, 0])[:5], 0].mean(axis=0)
    random = np.array([name in equations.random for name in equations.names] + [True] * len(start))
    sd = np.full(random.sum(), _FIRST_SD)
    return Population(np.concatenate([parameters, start]), random, sd, _FIRST_NOISE)


def train(study: SimulatedStudy, case: Case) -> Saem:
    equations, samples = EQUATIONS[case.system], as_samples(study)
    population = _initial(equations, samples)
    unknowns = np.tile(population.typical, (len(samples.times), 1))
    for window in _windows(samples):
        unknowns = _modes(_residuals(equations, window), population, unknowns)
    residuals, losses = _residuals(equations, samples), []
    while len(losses) < ITERATIONS * case.effort:
        unknowns = _modes(residuals, population, unknowns)
        population, unknowns = _maximise(residuals, population, unknowns, samples.seen.sum())
        losses.append(float(np.log(2 * np.pi * np.e * population.noise**2) / 2))
    unknowns = _modes(residuals, population, unknowns)
    return Saem(equations, population, unknowns, list(enumerate(losses, 1)), ["full budget"])
