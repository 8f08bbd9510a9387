"""Algebra on state-sized matrices, written as elementwise arithmetic.

A library call per 2 x 2 matrix costs far more than its arithmetic, and batched LAPACK calls can
deadlock jaxlib on small machines. These forms fuse with their neighbours and broadcast over any
leading axes.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_ELEMENTWISE = 4


def matmul(a: Float[Array, "... i k"], b: Float[Array, "... k j"]) -> Float[Array, "... i j"]:
    if not 0 < a.shape[-1] <= _ELEMENTWISE:
        return a @ b
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def matvec(a: Float[Array, "... i k"], x: Float[Array, "... k"]) -> Float[Array, "... i"]:
    return matmul(a, x[..., None])[..., 0]


def sandwich(a: Float[Array, "... i k"], b: Float[Array, "... k k"]) -> Float[Array, "... i i"]:
    """a b a^T."""
    return matmul(matmul(a, b), a.mT)


@jax.custom_jvp
def inverse(a: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Gauss-Jordan without pivoting, for matrices whose leading minors are away from zero."""
    eye = jnp.eye(a.shape[-1], dtype=a.dtype)
    for k in range(a.shape[-1]):
        here = eye[k] > 0
        row = jnp.where(here, 1.0, a[..., k : k + 1, :]) / a[..., k : k + 1, k : k + 1]
        rest = jnp.where(here, 0.0, a) - a[..., :, k : k + 1] * row
        a = jnp.where(here[:, None], row, rest)
    return a


@inverse.defjvp
def _inverse_slope(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Far less code than the derivative of every step of the elimination."""
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


def previous(values: Float[Array, "node ..."]) -> Float[Array, "node ..."]:
    """Each node's predecessor; the first node stands in for its own."""
    return jnp.take(values, jnp.arange(len(values)) - 1, axis=0, mode="clip")


def following(values: Float[Array, "node ..."]) -> Float[Array, "node ..."]:
    """Each node's successor; zero after the last."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
