"""Counts, yes or no, and ordered levels. Forecasts use SciPy's functions, which are far quicker."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array
from numpy.typing import NDArray
from scipy import special

from .family import Family
from .law import Arguments, Kind, Support, namespace

# NumPy draws no Poisson count of a mean much above this.
_LARGEST_RATE = 1e15
# A cutpoint this far out stands for none.
_BEYOND = 1e3


@dataclass(frozen=True)
class PoissonLaw(Family):
    """The one argument is the mean."""

    @property
    def kind(self) -> Kind:
        return "count"

    @property
    def support(self) -> Support:
        return Support(0, whole=True)

    def log_prob(self, arguments: Arguments, value: Array) -> Array:
        return value * jnp.log(arguments[0]) - arguments[0] - gammaln(value + 1)

    def mean_of(self, arguments: Arguments) -> Array:
        return arguments[0]

    def variance_of(self, arguments: Arguments) -> Any:
        return arguments[0]

    def variance(self, arguments: Arguments) -> NDArray:
        return self.variance_of(arguments)

    def sample(self, arguments: Arguments, key: Array) -> Array:
        return jax.random.poisson(key, arguments[0]).astype(float)

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        return np.where(value < 0, 0.0, special.pdtr(np.maximum(value, 0), arguments[0]))

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        return 1.0 * rng.poisson(np.clip(arguments[0], 0, _LARGEST_RATE))


@dataclass(frozen=True)
class NegativeBinomialLaw(PoissonLaw):
    """A Poisson count whose rate is gamma. The arguments are its mean and its relative sd."""

    def log_prob(self, arguments: Arguments, value: Array) -> Array:
        mean, size = arguments[0], arguments[1] ** -2.0
        ways = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
        return ways + value * jnp.log(mean / size) - (value + size) * jnp.log1p(mean / size)

    def variance_of(self, arguments: Arguments) -> Any:
        return arguments[0] + (arguments[0] * arguments[1]) ** 2

    def sample(self, arguments: Arguments, key: Array) -> Array:
        (first, second), size = jax.random.split(key), arguments[1] ** -2.0
        return super().sample((arguments[0] * jax.random.gamma(first, size) / size,), second)

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        size, count = arguments[1] ** -2.0, np.floor(np.maximum(value, 0)) + 1
        return np.where(value < 0, 0.0, special.betainc(size, count, size / (size + arguments[0])))

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        size = arguments[1] ** -2.0
        return super().measure((rng.gamma(size, np.maximum(arguments[0], 0) / size),), rng)


@dataclass(frozen=True)
class BinomialLaw(Family):
    """The arguments are the mean, the log odds and the `trials`: a number, or a column's value."""

    trials: float | str = 1

    @property
    def kind(self) -> Kind:
        return "binary" if self.trials == 1 else "count"

    @property
    def support(self) -> Support:
        return Support(0, self.trials, whole=True)

    @property
    def moving(self) -> tuple[int, ...]:
        return (1,)

    @property
    def direct(self) -> bool:
        return False

    def log_prob(self, arguments: Arguments, value: Array) -> Array:
        _, odds, trials = arguments
        ways = gammaln(trials + 1) - gammaln(value + 1) - gammaln(trials - value + 1)
        return ways + value * odds - trials * jnp.logaddexp(odds, 0.0)

    def mean_of(self, arguments: Arguments) -> Array:
        return arguments[2] * jax.nn.sigmoid(arguments[1])

    def variance_of(self, arguments: Arguments) -> Array:
        return self.mean_of(arguments) * jax.nn.sigmoid(-arguments[1])

    def sample(self, arguments: Arguments, key: Array) -> Array:
        return jax.random.binomial(key, arguments[2], jax.nn.sigmoid(arguments[1]))

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        _, odds, trials = arguments
        count = np.clip(np.floor(value), 0, trials)
        within = special.betainc(np.maximum(trials - count, 1), count + 1, special.expit(-odds))
        return np.where(value < 0, 0.0, np.where(value >= trials, 1.0, within))

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        return 1.0 * rng.binomial(np.round(arguments[2]).astype(int), special.expit(arguments[1]))


@dataclass(frozen=True)
class OrdinalLaw(Family):
    """Proportional odds: a value rises a level for each cutpoint that m plus logistic noise passes.

    The arguments are the mean, m and the cutpoints.
    """

    low: int
    high: int

    @property
    def kind(self) -> Kind:
        return "ordinal"

    @property
    def support(self) -> Support:
        return Support(self.low, self.high, whole=True)

    @property
    def moving(self) -> tuple[int, ...]:
        return (1,)

    def log_prob(self, arguments: Arguments, value: Array) -> Array:
        edges = jnp.stack([-_BEYOND, *arguments[2:], _BEYOND])
        index = jnp.clip(value - self.low, 0, self.high - self.low).astype(int)
        below, above = edges[index], edges[index + 1]
        sides = jnp.stack([arguments[1] - below, above - arguments[1]])
        return jax.nn.log_sigmoid(sides).sum() + jnp.log(-jnp.expm1(below - above))

    def mean_of(self, arguments: Arguments) -> Array:
        return self.low + sum(jax.nn.sigmoid(arguments[1] - cut) for cut in arguments[2:])

    def variance_of(self, arguments: Arguments) -> Array:
        levels = jnp.arange(self.low, self.high + 1.0)
        shares = jnp.exp(jax.vmap(self.log_prob, (None, 0))(arguments, levels))
        return shares @ (levels - self.mean_of(arguments)) ** 2

    def _level(self, arguments: Arguments, noise: Any) -> Any:
        passed = [arguments[1] + noise > cut for cut in arguments[2:]]
        return self.low + 1.0 * namespace(noise).stack(passed).sum(0)

    def sample(self, arguments: Arguments, key: Array) -> Array:
        return self._level(arguments, jax.random.logistic(key))

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        edge = np.array(-math.inf)
        for level, cut in enumerate((*arguments[2:], math.inf), self.low):
            edge = np.where(value >= level, cut, edge)
        return special.expit(edge - arguments[1])

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        return self._level(arguments, rng.logistic(size=np.shape(arguments[1])))
