"""Times to an event. A value is 1 for an event at its time, and 0 for none since the last value.

With the cumulative hazard H and the hazard h, a path's log likelihood is the sum of log h over its
events, less H at its last value. With delayed entry, H counts from the path's first value. If
events are found only at visits, a 1 means at least one since the value before, where H begins.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..schedule import earliest, latest
from .law import Arguments, Kind, Law, Measured, Quadratic, Stage, Support, quadratic
from .law import softly_positive as positive

_NO_HAZARD = 1e-9
# An event that is not a path's last has no curvature of its own in log H, but its row needs some.
_LEAST_CURVATURE = 1e-4


def _previous(marked: Array, occasion: Array) -> Array:
    """For each node, the latest marked one before it in its path, or -1."""
    before = jnp.append(-1, latest(marked)[:-1])
    return jnp.where(occasion[before] == occasion, before, -1)


@dataclass(frozen=True)
class Hazard(Law):
    """The arguments are the survival exp(-H), log H, and log(h / H).

    In log H the likelihood is a Poisson count's, and it is linear in the last argument.
    """

    entry: str | None = None
    repeated: bool = False
    interval: bool = False

    @property
    def delayed(self) -> bool:
        return self.entry == "first_row"

    @property
    def remembers(self) -> bool:
        """Whether H counts from an earlier value."""
        return self.delayed or self.interval

    @property
    def kind(self) -> Kind:
        return "event"

    @property
    def support(self) -> Support:
        return Support(0, 1, whole=True)

    @property
    def moving(self) -> tuple[int, ...]:
        return (1,) if self.interval else (1, 2)

    def arguments(self, cumulative: Array, rate: Array, time_unit: Array) -> Arguments:
        """From H, and its rate of change in standardised time."""
        total, log_rate = positive(cumulative, _NO_HAZARD), jnp.log(positive(rate, _NO_HAZARD))
        return jnp.exp(-total), jnp.log(total), log_rate - jnp.log(total * time_unit)

    def counted(self, measured: Measured, time: Array, occasion: Array) -> Measured:
        """Events count, and each path's last value, which is marked by an infinite upper bound."""
        value, present = measured.value, measured.present
        if self.interval:
            begun = (time > time[0]) | (occasion > 0)
            later = _previous(present, occasion) >= 0
            return measured._replace(present=present & (later | begun & (not self.delayed)))
        following = jnp.append(earliest(present)[1:], len(time))
        last = present & (jnp.append(occasion, -1)[following] != occasion)
        followed = last & ((time > time[0]) | (occasion > 0))
        return Measured(
            value, value, jnp.where(last, jnp.inf, value), present & (value > 0) | followed
        )

    def entries(self, present: Array, occasion: Array) -> Array:
        """For each node, the earlier one of its path from which H counts, or -1."""
        opening = present if self.interval else present & (_previous(present, occasion) < 0)
        return _previous(opening, occasion)

    def expand(self, arguments: Arguments, measured: Measured, stage: Stage) -> Quadratic:
        (_, log_total, log_ratio), event = arguments, measured.value
        if self.interval:
            total = jnp.exp(log_total)
            chance = -jnp.expm1(-total)
            pull = total * jnp.exp(-total) / chance
            score = jnp.where(event > 0, pull, -total)
            curvature = jnp.where(event > 0, pull * (total + pull - 1), total)
            root = jnp.sqrt(curvature + event * (stage.far + _LEAST_CURVATURE) + _NO_HAZARD)
            value = jnp.where(event > 0, jnp.log(chance), -total)
            return quadratic(root[None, None], (score / root)[None], value)
        total = jnp.where(jnp.isinf(measured.upper), jnp.exp(log_total), 0.0)
        root = jnp.sqrt(total + event * (stage.far + _LEAST_CURVATURE) + _NO_HAZARD)
        weight, target = jnp.diag(jnp.stack([root, event])), [(event - total) / root, event]
        return quadratic(weight, jnp.stack(target), event * (log_total + log_ratio) - total)

    def sample(self, arguments: Arguments, key: Array) -> Array:
        return 1.0 * (jax.random.uniform(key) > arguments[0])

    def since(self, arguments: Arguments, follows: NDArray) -> Arguments:
        """With H counted from the row before, for the rows that `follows` marks."""
        total = np.exp(arguments[1])
        before = np.where(follows[:, None], np.roll(total, 1, 0), self.delayed * total)
        own = np.maximum(total - before, _NO_HAZARD)
        return np.exp(-own), np.log(own), arguments[1] + arguments[2] - np.log(own)

    def log_likelihood(self, arguments: Arguments, measured: Measured) -> NDArray:
        if self.interval:
            total = np.exp(arguments[1])
            return np.where(measured.value > 0, np.log(-np.expm1(-total)), -total)
        return measured.value * (arguments[1] + arguments[2]) - np.exp(arguments[1])

    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        return np.where(value < 0, 0.0, np.where(value < 1, arguments[0], 1.0))

    def ranks(self, arguments: Arguments, measured: Measured) -> tuple[NDArray, NDArray]:
        """Of the time of the event, which may be censored."""
        if self.interval:
            chance, event = 1 - arguments[0], measured.value > 0
            return np.where(event, 0.0, chance), np.where(event, chance, 1.0)
        return 1 - arguments[0], np.where(measured.value > 0, 1 - arguments[0], 1.0)

    def variance(self, arguments: Arguments) -> NDArray:
        return arguments[0] * (1 - arguments[0])

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        """Whether the event has happened."""
        return 1.0 * (rng.random(np.shape(arguments[0])) > arguments[0])
