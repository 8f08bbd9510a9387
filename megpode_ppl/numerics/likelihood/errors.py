"""Measurement error, censoring, and their Gaussian approximation about a prediction.

One law covers every error model:  g(y) = g(m) + sd(m) u,  with m the noise-free output, g the
identity or the log, sd(m)^2 = additive^2 + (proportional m)^2, and u standard normal or Student-t.
The same functions serve JAX's arrays and NumPy's.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import special as on_host

from .law import Arguments, Kind, Law, Measured, Quadratic, Stage, namespace, quadratic

_LEAST_CURVATURE, _WILD = 1e-6, 20.0
# How many sds away an open end of a censoring interval is put.
_FAR, _FAR_IN_HEAVY_TAILS = 1e3, 1e6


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

    `df` is fixed in the code. Where it is NaN, `given` holds the tails as numbers instead,
    which serves for all but censoring.
    """

    additive: Any
    proportional: Any
    floor: Any
    log: bool = False
    df: float = math.inf
    given: Tails | None = None

    @property
    def tails(self) -> Tails:
        return self.given or tails_of(self.df)

    @property
    def law(self) -> "Scatter":
        return Scatter(self.log, self.df)

    @property
    def numbers(self) -> tuple[Any, Any, Any]:
        return self.additive, self.proportional, self.floor

    @property
    def scales(self) -> tuple[Array, ...]:
        return self.additive, self.proportional

    def link(self, y: Any) -> Any:
        if not self.log:
            return y
        xp = namespace(y, self.floor)
        return xp.log(xp.maximum(y, self.floor)) + xp.minimum(y / self.floor - 1, 0.0)

    def slope(self, y: Any) -> Any:
        xp = namespace(y, self.floor)
        return 1 / xp.maximum(y, self.floor) if self.log else xp.ones_like(y)

    def sd(self, mean: Any) -> Any:
        variance = self.additive**2 + self.proportional**2 * (mean**2 + self.floor**2)
        return namespace(variance).sqrt(variance)

    def steadied(self, y: Any) -> Any:
        """The integral of 1 / sd from zero."""
        xp, least = namespace(y, *self.numbers), self.sd(0.0)
        rate = xp.where(self.proportional > 0, self.proportional, 1.0)
        return xp.where(self.proportional > 0, xp.arcsinh(rate * y / least) / rate, y / least)

    def centre(self, mean: Any) -> Any:
        """The middle of new values, on the scale of the error."""
        xp = namespace(mean, self.floor)
        return xp.log(xp.maximum(mean, self.floor)) if self.log else mean

    def unlink(self, z: Any) -> Any:
        xp = namespace(z)
        return xp.exp(xp.minimum(z, 700.0)) if self.log else z

    def measure(self, mean: Any, unit_noise: Any) -> Any:
        return self.unlink(self.centre(mean) + self.sd(mean) * unit_noise)

    def standardised(self, mean: NDArray, value: NDArray) -> NDArray:
        """The unit noise that gives this value."""
        with np.errstate(divide="ignore"):
            linked = np.log(np.maximum(value, 0.0)) if self.log else value
        return (linked - self.centre(mean)) / self.sd(mean)

    def unit_log_pdf(self, u: Any) -> Any:
        weight, log_peak = self.tails
        if math.isinf(self.df):
            return log_peak - u**2 / 2
        return log_peak - (1 + weight) / (2 * weight) * namespace(u).log1p(weight * u**2)

    def unit_log_cdf(self, u: Any) -> Any:
        if namespace(u) is np:
            return on_host.log_ndtr(u) if math.isinf(self.df) else np.log(self.unit_cdf(u))
        if self.df == 4:
            return _four_degrees_log_cdf(u)
        return special.log_ndtr(u) if math.isinf(self.df) else _student_log_cdf(self.df, u)

    def unit_cdf(self, u: NDArray) -> NDArray:
        return on_host.ndtr(u) if math.isinf(self.df) else on_host.stdtr(self.df, u)

    def unit_quantile(self, p: NDArray) -> NDArray:
        return on_host.ndtri(p) if math.isinf(self.df) else on_host.stdtrit(self.df, p)


def _four_degrees_log_cdf(u: Array) -> Array:
    """The default Student-t's, in a closed form that a tape can hold: (1 + x)^2 (2 - x) / 4."""
    root = jnp.sqrt(4 + u**2)
    rise = jnp.where(u < 0, 4 / (root - jnp.minimum(u, 0.0)), root + u) / root
    return 2 * jnp.log(rise / 2) + jnp.log(3 - rise)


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
    xp = namespace(low, high)
    flip = low + high > 0  # work in the lower tail, where the log cdf keeps its digits
    near, far = xp.where(flip, -low, high), xp.where(flip, -high, low)
    top, bottom = noise.unit_log_cdf(xp.stack([near, far]))
    log_mass = top + xp.log(-xp.expm1(bottom - top))
    ends = xp.stack([low, high])
    density = xp.exp(noise.unit_log_pdf(ends) - log_mass)
    pull = density * ends * _precision(noise, ends)
    score = density[0] - density[1]
    # Heavy tails are not log-concave: bound the step that the expansion would take.
    least = xp.maximum(xp.abs(score) / (3 + xp.abs(near)), _LEAST_CURVATURE)
    curvature = score**2 + pull[1] - pull[0]
    widening = density[0] * low - density[1] * high
    return log_mass, score, xp.maximum(curvature, least), widening


def _precision(noise: Noise, u: Array) -> Array:
    """The weight of iteratively reweighted least squares: score = precision * residual."""
    return (1 + noise.tails.weight) / (1 + noise.tails.weight * u**2)


def expand(
    noise: Noise,
    mean: Array,
    measured: Measured,
    *,
    censored: bool,
    far: Array | bool = False,
    interaction: Array | float = 0.0,
) -> Expansion:
    """Expand one output's log likelihood about `mean`.

    With `interaction` at 1, the slope is exact and the curvature is Fisher's information, as in
    FOCE with interaction. At 0 the error sd is held at its value at `mean`.

    For a prediction that may be `far` off, both sides are put on the scale on which the sd is
    constant. One that is a thousand times too low then costs as much as one that is as much too
    high, where under proportional error it would cost without bound, and the other almost nothing.
    """
    value, lower, upper, present = measured
    xp = namespace(mean, *measured, *noise.numbers)
    level = xp.where(present, mean, value)
    sd, slope = noise.sd(level), noise.slope(level)
    steadied = far is not False and not noise.log

    def standardised(y: Array) -> Array:
        plain = (noise.link(y) - noise.link(level)) / sd
        return (
            xp.where(far, noise.steadied(y) - noise.steadied(level), plain) if steadied else plain
        )

    u, spread = standardised(value), xp.where(far, noise.sd(value), sd) if steadied else sd
    curvature = _precision(noise, u)
    score, log_density = curvature * u, noise.unit_log_pdf(u) + xp.log(noise.slope(value) / spread)
    widening = score * u - 1
    if censored:
        bounded = lower < upper
        open_below = xp.isinf(lower) | (noise.log & (lower <= 0))
        low, high = (
            standardised(xp.where(is_open, value, end))
            for end, is_open in ((lower, open_below), (upper, xp.isinf(upper)))
        )
        remote = _FAR if math.isinf(noise.df) else _FAR_IN_HEAVY_TAILS
        low = xp.where(open_below | ~bounded, xp.minimum(high, 0) - remote, low)
        high = xp.where(xp.isinf(upper), xp.maximum(low, 0) + remote, high)
        log_density, score, curvature, widening = (
            xp.where(bounded, within, exact)
            for within, exact in zip(
                _interval(noise, low, high), (log_density, score, curvature, widening), strict=True
            )
        )
    growth = interaction * (1 - far) * noise.proportional**2 * level / sd
    # An outlier loses its weight but still pulls the sd up, so that pull keeps its own curvature.
    about_sd = 2 / (1 + 3 * noise.tails.weight)
    if censored:
        about_sd = xp.where(lower < upper, 2 * curvature, about_sd)
    score, curvature = score + growth * widening, curvature + growth**2 * about_sd
    root = xp.sqrt(curvature)
    parts = (root * slope / sd, score / root, log_density + score**2 / (2 * curvature))
    return Expansion(*(xp.where(present, part, 0.0) for part in parts))


def log_density(noise: Noise, mean: Array, measured: Measured, *, censored: bool) -> Array:
    """The exact log likelihood of each value, and zero where there is none."""
    expansion = expand(noise, mean, measured, censored=censored)
    return expansion.constant - expansion.target**2 / 2


@dataclass(frozen=True)
class Scatter(Law):
    """A `Noise` as a law, whose arguments are the mean and the noise's `numbers`.

    Its own rows are for an sd that differs by subject. Otherwise `expand` above is quicker.
    An sd that `follows` the states may be far too small while a search is still far off, so the
    tails are then heavy.
    """

    log: bool = False
    df: float = math.inf
    censored: bool = False
    follows: bool = False

    @property
    def kind(self) -> Kind:
        return "continuous"

    @property
    def moving(self) -> tuple[int, ...]:
        return (0, 1, 2)

    @property
    def rows(self) -> int:
        return 2

    @property
    def takes_limits(self) -> bool:
        return True

    def noise(self, arguments: Arguments) -> Noise:
        return Noise(arguments[1], arguments[2], arguments[3], self.log, self.df)

    def expand(self, arguments: Arguments, measured: Measured, stage: Stage) -> Quadratic:
        """One row is on the mean, and one on the log of the sd."""
        mean, noise = arguments[0], self.noise(arguments)
        if self.follows and not self.censored:
            tails = map(partial(jnp.where, stage.far), tails_of(4), noise.tails)
            noise, stage = (
                noise._replace(df=math.nan, given=Tails(*tails)),
                stage._replace(far=False),
            )

        def scaled(factor: Array) -> Array:
            wider = noise._replace(
                additive=factor * noise.additive, proportional=factor * noise.proportional
            )
            return log_density(wider, mean, measured, censored=self.censored)

        held = expand(noise, mean, measured, censored=self.censored, far=stage.far)
        widening = jax.jvp(scaled, (jnp.ones(()),), (jnp.ones(()),))[1]
        by_log_sd = jax.grad(lambda z: jnp.log(self.noise((*z, noise.floor)).sd(z[0])))
        root = math.sqrt(2 / (1 + 3 / self.df))
        if self.follows:  # many sds out, the true curvature is far above Fisher's
            root = jnp.sqrt(root**2 + 2 * jnp.maximum(widening - _WILD**2, 0.0))
        second = stage.interaction * (1 - stage.far) * root * by_log_sd(jnp.stack(arguments[:3]))
        weight = jnp.stack([jnp.zeros(3).at[0].set(held.weight), second])
        value = held.constant - held.target**2 / 2
        return quadratic(weight, jnp.stack([held.target, (1 - stage.far) * widening / root]), value)

    def sample(self, arguments: Arguments, key: Array) -> Array:
        unit = jax.random.normal(key) if math.isinf(self.df) else jax.random.t(key, self.df)
        return self.noise(arguments).measure(arguments[0], unit)

    def log_likelihood(self, arguments: Arguments, measured: Measured) -> NDArray:
        censored = bool((measured.lower < measured.upper).any())
        with np.errstate(all="ignore"):
            value = log_density(self.noise(arguments), arguments[0], measured, censored=censored)
        return np.where(np.isnan(value), -np.inf, value)

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        noise = self.noise(arguments)
        return noise.unit_cdf(noise.standardised(arguments[0], value))

    def variance(self, arguments: Arguments) -> NDArray:
        noise = self.noise(arguments)
        squared = noise.sd(arguments[0]) ** 2
        if self.log:
            return np.exp(2 * noise.centre(arguments[0]) + squared) * np.expm1(squared)
        return squared * (1.0 if math.isinf(self.df) else self.df / (self.df - 2))

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        shape = np.shape(arguments[0])
        unit = rng.standard_normal(shape) if math.isinf(self.df) else rng.standard_t(self.df, shape)
        return self.noise(arguments).measure(arguments[0], unit)
