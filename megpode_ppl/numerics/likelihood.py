"""Measurement error, censoring, and their Gaussian approximation about a prediction.

One law covers every error model:  g(y) = g(m) + sd(m) u,  with m the noise-free output, g the
identity or the log, sd(m)^2 = additive^2 + (proportional m)^2, and u standard normal or Student-t.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, Bool, Float

_LEAST_CURVATURE = 1e-6
# How many sds away an open end of a censoring interval is put.
_FAR, _FAR_IN_HEAVY_TAILS = 1e3, 1e6


class Measured(NamedTuple):
    """Values with finite filler where not `present`. Bounds differ only where censored."""

    value: Float[Array, "node output"]
    lower: Float[Array, "node output"]
    upper: Float[Array, "node output"]
    present: Bool[Array, "node output"]


class Tails(NamedTuple):
    """A unit noise as numbers: one over its degrees of freedom, and its log density at zero."""

    weight: Array | float
    log_peak: Array | float


def tails_of(df: float) -> Tails:
    """The normal law is the Student-t whose `weight` is too small to change any digit."""
    if math.isinf(df):
        return Tails(1e-60, -math.log(2 * math.pi) / 2)
    peak = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return Tails(1 / df, peak)


class Noise(NamedTuple):
    """One output's error. `floor` is a level far below the data, under which the log is linear.

    `df` is compiled into the code. Where it is NaN, `given` holds the tails as numbers instead,
    which serves for all but censoring.
    """

    additive: Array
    proportional: Array
    floor: Array
    log: bool = False
    df: float = math.inf
    given: Tails | None = None

    @property
    def tails(self) -> Tails:
        return self.given or tails_of(self.df)

    def link(self, y: Array) -> Array:
        if not self.log:
            return y
        return jnp.log(jnp.maximum(y, self.floor)) + jnp.minimum(y / self.floor - 1, 0.0)

    def slope(self, y: Array) -> Array:
        return 1 / jnp.maximum(y, self.floor) if self.log else jnp.ones_like(y)

    def sd(self, mean: Array) -> Array:
        return jnp.sqrt(self.additive**2 + self.proportional**2 * (mean**2 + self.floor**2))

    def measure(self, mean: Array, unit_noise: Array) -> Array:
        noisy = self.link(mean) + self.sd(mean) * unit_noise
        return jnp.exp(noisy) if self.log else noisy

    def unit_log_pdf(self, u: Array) -> Array:
        if math.isinf(self.df):
            return stats.norm.logpdf(u)
        weight, log_peak = self.tails
        return log_peak - (1 + weight) / (2 * weight) * jnp.log1p(weight * u**2)

    def unit_log_cdf(self, u: Array) -> Array:
        return special.log_ndtr(u) if math.isinf(self.df) else _student_log_cdf(self.df, u)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _student_log_cdf(df: float, u: Array) -> Array:
    """By the incomplete beta function, from whichever side keeps its argument away from 1."""
    central = jnp.abs(u) < 1
    a, b = jnp.where(central, 0.5, df / 2), jnp.where(central, df / 2, 0.5)
    mass = special.betainc(a, b, jnp.where(central, u**2, df) / (df + u**2))
    tail = jnp.where(central, 1 - mass, mass) / 2
    return jnp.where(u < 0, jnp.log(tail), jnp.log1p(-tail))


@_student_log_cdf.defjvp
def _student_slope(df: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The density over the cdf. The chain rule would meet zero times infinity at u = 0."""
    value = _student_log_cdf(df, *primals)
    return value, jnp.exp(stats.t.logpdf(primals[0], df) - value) * tangents[0]


class Expansion(NamedTuple):
    """log p(y | m + d) ~ constant - (target - weight d)^2 / 2, for small d."""

    weight: Array
    target: Array
    constant: Array


def _interval(noise: Noise, low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """Log mass of [low, high] in unit noise; its slope and curvature as the mean rises; and its
    slope in the log of the sd."""
    flip = low + high > 0  # work in the lower tail, where the log cdf keeps its digits
    near, far = jnp.where(flip, -low, high), jnp.where(flip, -high, low)
    top, bottom = noise.unit_log_cdf(jnp.stack([near, far]))
    log_mass = top + jnp.log(-jnp.expm1(bottom - top))
    ends = jnp.stack([low, high])
    density = jnp.exp(noise.unit_log_pdf(ends) - log_mass)
    pull = density * ends * _precision(noise, ends)
    score = density[0] - density[1]
    # Heavy tails are not log-concave: bound the step that the expansion would take.
    least = jnp.maximum(jnp.abs(score) / (3 + jnp.abs(near)), _LEAST_CURVATURE)
    curvature = score**2 + pull[1] - pull[0]
    widening = density[0] * low - density[1] * high
    return log_mass, score, jnp.maximum(curvature, least), widening


def _precision(noise: Noise, u: Array) -> Array:
    """The weight of iteratively reweighted least squares: score = precision * residual."""
    return (1 + noise.tails.weight) / (1 + noise.tails.weight * u**2)


def expand(
    noise: Noise,
    mean: Array,
    measured: Measured,
    *,
    censored: bool,
    blend: Array | float = 0.0,
    interaction: Array | float = 0.0,
) -> Expansion:
    """Expand one output's log likelihood about `mean`.

    With `interaction` at 1, the slope is exact and the curvature is Fisher's information, as in
    FOCE with interaction. At 0 the error sd is held at its value at `mean`.

    With `blend` at 1 the sd and the log's slope are taken at the data instead, which is safe
    while the prediction is still far off.
    """
    value, lower, upper, present = measured
    level = jnp.where(present, mean + blend * (value - mean), value)
    sd, slope = noise.sd(level), noise.slope(level)
    centre = noise.link(level) + slope * (jnp.where(present, mean, value) - level)
    u = (noise.link(value) - centre) / sd
    curvature = _precision(noise, u)
    score, log_density = curvature * u, noise.unit_log_pdf(u) + jnp.log(noise.slope(value) / sd)
    widening = score * u - 1
    if censored:
        bounded = lower < upper
        open_below = jnp.isinf(lower) | (noise.log & (lower <= 0))
        low, high = (
            (noise.link(jnp.where(is_open, value, end)) - centre) / sd
            for end, is_open in ((lower, open_below), (upper, jnp.isinf(upper)))
        )
        far = _FAR if math.isinf(noise.df) else _FAR_IN_HEAVY_TAILS
        low = jnp.where(open_below | ~bounded, jnp.minimum(high, 0) - far, low)
        high = jnp.where(jnp.isinf(upper), jnp.maximum(low, 0) + far, high)
        log_density, score, curvature, widening = (
            jnp.where(bounded, within, exact)
            for within, exact in zip(
                _interval(noise, low, high), (log_density, score, curvature, widening), strict=True
            )
        )
    growth = interaction * (1 - blend) * noise.proportional**2 * level / sd
    # An outlier loses its weight but still pulls the sd up, so that pull keeps its own curvature.
    about_sd = 2 / (1 + 3 * noise.tails.weight)
    if censored:
        about_sd = jnp.where(lower < upper, 2 * curvature, about_sd)
    score, curvature = score + growth * widening, curvature + growth**2 * about_sd
    root = jnp.sqrt(curvature)
    parts = (root * slope / sd, score / root, log_density + score**2 / (2 * curvature))
    return Expansion(*(jnp.where(present, part, 0.0) for part in parts))


def log_density(noise: Noise, mean: Array, measured: Measured, *, censored: bool) -> Array:
    """The exact log likelihood of each value, and zero where there is none."""
    expansion = expand(noise, mean, measured, censored=censored)
    return expansion.constant - expansion.target**2 / 2
