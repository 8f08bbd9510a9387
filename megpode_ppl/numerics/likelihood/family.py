"""Any smooth density as rows of a least-squares problem, by automatic differentiation.

The slope is always exact. The curvature is Fisher's information, as in FOCE: for a continuous law
by quadrature, and for a discrete one as that in the mean plus the square of the rest of the score.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from .law import Arguments, Law, Measured, Quadratic, Stage, quadratic

# Under a sinh, these reach 16 sds either way. Their number is even, to miss a kink at the centre.
_NODES = np.linspace(-3.5, 3.5, 28)
_TINY = 1e-12
_BLOCK = 8192


def _root(information: Float[Array, "k k"], score: Float[Array, "k"]) -> tuple[Array, Array]:
    """An upper root R of the information and R^-T score, even if some arguments are redundant."""
    rest = jnp.column_stack([information + jnp.diag(1e-8 * jnp.diag(information) + 1e-30), score])
    rows = []
    for k in range(len(score)):
        rows.append(rest[k] / jnp.sqrt(rest[k, k]))
        rest = rest - jnp.outer(rows[-1][:-1], rows[-1])
    return jnp.stack(rows)[:, :-1], jnp.stack(rows)[:, -1]


@partial(jax.jit, static_argnums=(0, 1))
def _mapped(family: "Family", method: str, arguments: Arguments, *rest: Array) -> Array:
    return jax.vmap(getattr(family, method))(arguments, *rest)


@dataclass(frozen=True)
class Family(Law):
    """A law that is given by JAX functions of one value."""

    @abstractmethod
    def log_prob(self, arguments: Arguments, value: Array) -> Array: ...

    @abstractmethod
    def mean_of(self, arguments: Arguments) -> Array:
        """The expected value, from the moving arguments."""

    @abstractmethod
    def variance_of(self, arguments: Arguments) -> Array: ...

    def points(self, arguments: Arguments, units: Array) -> tuple[Array, Array]:
        """For a continuous law: values about so many sds from its centre, and log dy/d units."""
        return self.mean_of(arguments) + jnp.sqrt(self.variance_of(arguments)) * units, 0 * units

    def log_mass(self, arguments: Arguments, measured: Measured) -> Array:
        """As `log_prob`, unless the law takes limits."""
        return self.log_prob(arguments, measured.value)

    def _information(self, at: Callable[[Array], Arguments], moving: Array) -> Array:
        values, log_stretch = self.points(at(moving), jnp.sinh(_NODES))
        scored = jax.value_and_grad(lambda moving, value: self.log_prob(at(moving), value))
        log_density, scores = jax.vmap(scored, (None, 0))(moving, values)
        weights = jax.nn.softmax(log_density + log_stretch + np.log(np.cosh(_NODES)))
        return (weights[:, None, None] * scores[:, :, None] * scores[:, None]).sum(0)

    def expand(self, arguments: Arguments, measured: Measured, stage: Stage) -> Quadratic:
        def at(moving: Array) -> Arguments:
            changed = dict(zip(self.moving, moving, strict=True))
            return tuple(changed.get(k, each) for k, each in enumerate(arguments))

        moving = jnp.stack([arguments[k] for k in self.moving])
        value, score = jax.value_and_grad(lambda z: self.log_mass(at(z), measured))(moving)
        if not self.support.whole:
            information = self._information(at, moving)
            if self.takes_limits:
                censored = measured.lower < measured.upper
                information = jnp.where(censored, jnp.outer(score, score), information)
            return quadratic(*_root(information, score), value)
        mean, by_mean = jax.value_and_grad(lambda z: self.mean_of(at(z)))(moving)
        error, variance = measured.value - mean, self.variance_of(arguments) + _TINY
        rest = score - by_mean * error / variance
        # Where a prediction is still far off, its variance says little of how far it may move.
        root = jnp.sqrt((1 + stage.far * jnp.abs(error) / variance) / variance)
        if len(moving) > 1:
            target = jnp.stack([error / variance / root, 1.0])
            return quadratic(jnp.stack([root * by_mean, rest]), target, value)
        weight = jnp.sqrt((root * by_mean) ** 2 + rest**2 + _TINY**2)
        return quadratic(weight[None], score / weight, value)

    @property
    def rows(self) -> int:
        return min(len(self.moving), 2) if self.support.whole else len(self.moving)

    def on_host(self, method: str, arguments: Arguments, *rest: Any) -> NDArray:
        """A method over NumPy arrays, in blocks of one size, so that it is compiled only once."""
        leaves, structure = jax.tree.flatten((tuple(arguments), *rest))
        shape = np.broadcast_shapes(*map(np.shape, leaves))
        flat, parts = [np.broadcast_to(leaf, shape).ravel() for leaf in leaves], [np.zeros(0)]
        with jax.enable_x64(True):
            for begin in range(0, len(flat[0]), _BLOCK):
                block = (np.resize(leaf[begin : begin + _BLOCK], _BLOCK) for leaf in flat)
                parts.append(_mapped(self, method, *structure.unflatten(block)))
        return np.concatenate(parts)[: len(flat[0])].reshape(shape)

    def log_likelihood(self, arguments: Arguments, measured: Measured) -> NDArray:
        return np.fmax(self.on_host("log_mass", arguments, measured), -np.inf)

    def variance(self, arguments: Arguments) -> NDArray:
        return self.on_host("variance_of", arguments)

    def seeded(self, arguments: Arguments, seed: Array) -> Array:
        return self.sample(arguments, jax.random.key(seed)).astype(float)

    def measure(self, arguments: Arguments, rng: np.random.Generator) -> NDArray:
        return self.on_host("seeded", arguments, rng.integers(2**62, size=np.shape(arguments[0])))
