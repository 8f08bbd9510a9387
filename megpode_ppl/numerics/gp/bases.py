"""Finite feature maps whose inner products approximate a kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from numpy.typing import NDArray

Covariance = Callable[[Array, Array], Array]
Features = Callable[[Array], Array]


def whitener(covariance: Covariance, points: Float[Array, "point input"]) -> Array:
    """L^-1, with L L^T = k(Z, Z) plus a jitter that suits the precision in use."""
    gram = jax.vmap(jax.vmap(covariance, (0, None)), (None, 0))(points, points)
    eye = jnp.eye(len(points))
    jitter = (1e-7 if gram.dtype == jnp.float64 else 1e-4) * jnp.trace(gram) / len(points)
    return solve_triangular(jnp.linalg.cholesky(gram + jitter * eye), eye, lower=True)


class Mixed(NamedTuple):
    """A matrix times other features. A weighted sum of them can mix its weights instead."""

    raw: Features
    mixing: Float[Array, "feature feature"]

    def __call__(self, x: Array) -> Array:
        return self.raw(x) @ self.mixing.T


def inducing_features(covariance: Covariance, points: Float[Array, "point input"]) -> Mixed:
    """L^-1 k(Z, x)."""
    return Mixed(lambda x: jax.vmap(covariance, (0, None))(points, x), whitener(covariance, points))


def fourier_features(frequencies: Float[Array, "pair input"]) -> Features:
    """Cosine and sine pairs at frequencies drawn from the kernel's spectrum."""

    def features(x: Array) -> Array:
        phase = frequencies @ x
        return jnp.concatenate([jnp.cos(phase), jnp.sin(phase)]) / np.sqrt(len(frequencies))

    return features


def hilbert_indices(inputs: int, size: int) -> NDArray:
    """The `size` lowest modes of a cube, as positive integers per axis."""
    modes = np.ones((1, 0), dtype=int)
    for _ in range(inputs):
        grown = np.column_stack(
            [np.repeat(modes, size, axis=0), np.tile(np.arange(1, size + 1), len(modes))]
        )
        modes = grown[np.argsort((grown**2).sum(1), kind="stable")[:size]]
    return modes


def hilbert_features(
    log_spectrum: Callable[[Array], Array], half_width: Float[Array, "input"], size: int
) -> Features:
    """Laplace eigenfunctions of a centred box, weighted by the root of the spectral density.

    They are zero outside the box, where the sines would otherwise repeat with the sign flipped.
    """
    frequencies = hilbert_indices(len(half_width), size) * np.pi / (2 * half_width)
    weights = jnp.exp(0.5 * (jax.vmap(log_spectrum)(frequencies) - jnp.log(half_width).sum()))

    def features(x: Array) -> Array:
        inside = jnp.clip(x, -half_width, half_width) + half_width
        return weights * jnp.sin(frequencies * inside).prod(-1)

    return features
