"""What any likelihood offers.

A `Law` is code alone, and can be hashed. Its numbers come as `Arguments`: a tuple of arrays that
broadcast together, the first of which is the expected value.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

Arguments: TypeAlias = tuple[Any, ...]
Kind = Literal["continuous", "count", "binary", "ordinal", "event", "stated"]


class Measured(NamedTuple):
    """Values with finite filler where not `present`. Bounds differ only where censored."""

    value: Float[Array, "node output"]
    lower: Float[Array, "node output"]
    upper: Float[Array, "node output"]
    present: Bool[Array, "node output"]


class Stage(NamedTuple):
    """Whether a search is still `far` off, and its `interaction`. See `errors.expand`."""

    far: Array | bool = False
    interaction: Array | float = 1.0


class Quadratic(NamedTuple):
    """The log likelihood of one value after a change d in its moving arguments.

    It is about constant - |target - weight d|^2 / 2, with the exact value and slope at d = 0.
    """

    weight: Float[Array, "row moving"]
    target: Float[Array, "row"]
    constant: Array


def quadratic(weight: Array, target: Array, log_likelihood: Array) -> Quadratic:
    return Quadratic(weight, target, log_likelihood + target @ target / 2)


class Support(NamedTuple):
    """The values that a law can give. `high` may be the name of a column."""

    low: float = -math.inf
    high: float | str = math.inf
    whole: bool = False
    open_ends: bool = False

    @property
    def ends(self) -> tuple[float, Any]:
        return self.low, self.high


@dataclass(frozen=True)
class Law(ABC):
    """`expand` and `sample` are JAX code for one value. The other methods take NumPy arrays."""

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    @property
    def support(self) -> Support:
        return Support()

    @property
    def moving(self) -> tuple[int, ...]:
        """The arguments that depend on a subject's path or effects."""
        return (0,)

    @property
    def rows(self) -> int:
        return len(self.moving)

    @property
    def direct(self) -> bool:
        """Whether the model's output is on the scale of the values, which can then guide it."""
        return self.kind in ("continuous", "count")

    @property
    def is_probability(self) -> bool:
        """Whether a prediction is of a probability, and not of a new value."""
        return self.kind in ("binary", "event", "stated")

    @property
    def takes_limits(self) -> bool:
        """Whether a value may be censored."""
        return False

    def counted(self, measured: Measured, time: Array, occasion: Array) -> Measured:
        """A subject's values as `expand` wants them, of which only the `present` ones count."""
        return measured

    @abstractmethod
    def expand(self, arguments: Arguments, measured: Measured, stage: Stage) -> Quadratic: ...

    @abstractmethod
    def sample(self, arguments: Arguments, key: Array) -> Array: ...

    @abstractmethod
    def log_likelihood(self, arguments: Arguments, measured: Measured) -> NDArray:
        """The log density of each value, or the log probability of its censoring interval."""

    @abstractmethod
    def cdf(self, arguments: Arguments, value: NDArray) -> NDArray:
        """The probability of this value or less."""

    @abstractmethod
    def variance(self, arguments: Arguments) -> NDArray: ...

    @abstractmethod
    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        """A new value for each set of arguments."""

    def ranks(self, arguments: Arguments, measured: Measured) -> tuple[NDArray, NDArray]:
        """The ends of the stretch of the distribution function that a value stands for."""
        lower = measured.lower - self.support.whole
        return self.cdf(arguments, np.asarray(lower)), self.cdf(arguments, np.asarray(measured[2]))


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of these is JAX's, and otherwise NumPy, which has nothing to compile."""
    return jnp if any(isinstance(each, jax.Array) for each in arrays) else np


def softly_positive(x: Array, floor: float) -> Array:
    """x itself where that is far above `floor`, and floor^2 / |x| far below zero."""
    larger = (jnp.hypot(x, 2 * floor) + jnp.where(x >= 0, x, -x)) / 2
    return jnp.where(x >= 0, larger, floor**2 / larger)
