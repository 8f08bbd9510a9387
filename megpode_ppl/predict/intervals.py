"""Moments and intervals of a new measurement, from draws of its noise-free value."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray
from scipy import special

from ..infer.engine.problem import Problem
from .projection import Projected

TAILS = np.array([0.025, 0.975])
_NEWTON_STEPS = 4
# A step this small a share of the longest allowed is the last: the next would be its square.
_CLOSE = 0.02
_TAME, _RUNAWAY = 10.0, 10.0
_NOTHING = 1e-120
Laws = tuple[tuple[bool, float], ...]


class Band(NamedTuple):
    """`diverged` is the share of draws that escaped, which the other fields leave out."""

    mean: Float[NDArray, "target output"]
    sd: Float[NDArray, "target output"]
    pred_sd: Float[NDArray, "target output"]
    lower: Float[NDArray, "target output"]
    upper: Float[NDArray, "target output"]
    diverged: Float[NDArray, "target output"]


class ErrorLaw(NamedTuple):
    """link(y) = centre + sd u for each (target, draw), with u standard normal or Student-t."""

    centre: NDArray
    sd: NDArray
    log: bool
    df: float

    def cdf(self, u: NDArray) -> NDArray:
        return special.ndtr(u) if math.isinf(self.df) else special.stdtr(self.df, u)

    def log_cdf(self, u: NDArray) -> NDArray:
        return special.log_ndtr(u) if math.isinf(self.df) else np.log(self.cdf(u))

    def log_pdf(self, u: NDArray) -> NDArray:
        if math.isinf(self.df):
            return -(u**2 + math.log(2 * math.pi)) / 2
        constant = special.betaln(0.5, self.df / 2) + math.log(self.df) / 2
        return -(self.df + 1) / 2 * np.log1p(u**2 / self.df) - constant

    def link(self, y: NDArray) -> NDArray:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y, 0.0)) if self.log else y

    def unlink(self, z: NDArray) -> NDArray:
        return np.exp(np.minimum(z, 700.0)) if self.log else z

    def variance(self) -> NDArray:
        """Of a measurement about the noise-free value."""
        if self.log:
            return np.exp(2 * self.centre + self.sd**2) * np.expm1(self.sd**2)
        return self.sd**2 * (1.0 if math.isinf(self.df) else self.df / (self.df - 2))

    def measure(self, rng: np.random.Generator) -> NDArray:
        shape = self.centre.shape
        u = rng.standard_normal(shape) if math.isinf(self.df) else rng.standard_t(self.df, shape)
        return self.unlink(self.centre + self.sd * u)


def error_law(values: NDArray, noise: NDArray, law: tuple[bool, float]) -> ErrorLaw:
    """For one output; `noise` has (additive, proportional, floor) on its last axis."""
    additive, proportional, floor = np.moveaxis(noise, -1, 0)
    sd = np.sqrt(additive**2 + proportional**2 * (values**2 + floor**2))
    return ErrorLaw(np.log(np.maximum(values, floor)) if law[0] else values, sd, *law)


def quantiles(values: Float[NDArray, "target draw"], levels: ArrayLike) -> NDArray:
    """As `np.quantile` over the draws, which is several times slower than a whole sort."""
    ordered, (part, whole) = np.sort(values).T, np.modf(np.multiply(levels, values.shape[1] - 1))
    below = whole.astype(int)
    low, high = ordered[below], ordered[np.minimum(below + 1, len(ordered) - 1)]
    return low + part[:, None] * (high - low)


def tame(values: NDArray, failed: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Finite draws, their weights, and the share that ran away or failed, which get no weight.

    One draw far out in a heavy tail would decide a mean, so the others are pulled in to ten
    robust sds of the median, which is well outside any interval that is reported.
    """
    values = np.clip(np.nan_to_num(values), -1e100, 1e100)
    low, middle, high = quantiles(values, [0.2, 0.5, 0.8])[..., None]
    reach = _TAME * (high - low) / 1.68 + 1e-3 * np.abs(middle)
    failed = failed | (np.abs(values - middle) > _RUNAWAY * reach + np.abs(middle).max())
    weight = ~failed | failed.all(1, keepdims=True)
    values = np.clip(values, middle - reach, middle + reach)
    return values, weight / weight.sum(1, keepdims=True), failed.mean(1)


def moments(values: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    mean = (weight * values).sum(1)
    return mean, np.sqrt((weight * (values - mean[:, None]) ** 2).sum(1))


def _interval(law: ErrorLaw, weight: NDArray) -> NDArray:
    """Of the mixture over draws: bounded Newton steps from those of a stratified sample."""
    count = law.centre.shape[1]
    strata = (np.random.default_rng(0).permutation(count) + 0.5) / count
    u = special.ndtri(strata) if math.isinf(law.df) else special.stdtrit(law.df, strata)
    best = np.take_along_axis(law.centre, weight.argmax(1)[:, None], 1)
    sample = np.where(weight > 0, law.centre, best) + law.sd * u
    z = quantiles(sample, TAILS)
    largest = (z[1] - z[0]) / 8 + law.sd.min(1)
    close, largest = _CLOSE * largest, np.tile(largest, (2, 1))
    tail, target = np.nonzero(np.ones_like(z))
    for _ in range(_NEWTON_STEPS):
        sd, share, limit = law.sd[target], weight[target], largest[tail, target]
        u = (z[tail, target, None] - law.centre[target]) / sd
        excess = (share * law.cdf(u)).sum(-1) - TAILS[tail]
        density = (share / sd * np.exp(law.log_pdf(u))).sum(-1)
        step = excess / np.maximum(density, np.abs(excess) / limit + 1e-300)
        z[tail, target] -= step
        largest[tail, target] = np.where(np.abs(step) < 0.99 * limit, limit, limit / 2)
        moving = np.abs(step) > close[target]
        tail, target = tail[moving], target[moving]
    return law.unlink(z)


def output_band(drawn: Projected, laws: Laws, positive: NDArray) -> Band:
    columns = []
    for index, law in enumerate(laws):
        values, weight, diverged = tame(drawn.outputs[..., index], drawn.failed)
        # The floor keeps a likelihood finite at zero. An interval has no need of it.
        noise = drawn.noise[..., index] * [1, 1, 0] + [0, 0, _NOTHING]
        error = error_law(values, noise, law)
        mean, sd = moments(values, weight)
        lower, upper = _interval(error, weight)
        pred_sd = np.sqrt(sd**2 + (weight * error.variance()).sum(1))
        lower = np.maximum(lower, 0.0) if positive[index] else lower
        lower, upper = (np.where(np.abs(end) < 1e6 * _NOTHING, 0.0, end) for end in (lower, upper))
        columns.append((mean, sd, pred_sd, lower, upper, diverged))
    return Band(*np.moveaxis(np.array(columns), 0, -1))


def band_of_outputs(problem: Problem) -> Callable[[Projected], Band]:
    """Intervals stop at zero for a positive state, or a function of states that all are."""
    layout, seen = problem.program.layout, problem.data.observations
    states = dict(zip(layout.states, layout.positive, strict=True))
    signed = any(not known and name not in problem.data.outputs for name, known in states.items())
    positive = [
        states.get(name, not (signed or (seen.upper[seen.output == index] < 0).any()))
        for index, name in enumerate(problem.data.outputs)
    ]
    return partial(output_band, laws=layout.laws, positive=np.array(positive))


def state_band(drawn: Projected) -> Band:
    """For the states themselves, which have no measurement error."""
    columns = []
    for values in np.moveaxis(drawn.states, -1, 0):
        values, weight, diverged = tame(values, drawn.failed)
        mean, sd = moments(values, weight)
        kept = np.where(weight > 0, values, mean[:, None])
        columns.append((mean, sd, sd, *quantiles(kept, TAILS), diverged))
    return Band(*np.moveaxis(np.array(columns), 0, -1))
