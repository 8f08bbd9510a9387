"""The joint Gaussian solve over shared and local weights, one Schur complement per subject.

Subject i contributes unit-variance rows  e_i + A_i w + U_i z_i ~ N(0, I),  with w shared and
z_i ~ N(0, I). Only sums of (shared x shared) matrices pass between subjects. The functions take
a leading subject axis, and arrays of NumPy's or of JAX's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

Array: TypeAlias = Any


class Rows(NamedTuple):
    shared: Float[Array, "subject row shared"]
    local: Float[Array, "subject row local"]
    residual: Float[Array, "subject row"]


class Eliminated(NamedTuple):
    """z_i | w ~ N(-gain (e + A w), root root^T); `rest` is [A e] less what z_i explains."""

    root: Float[Array, "subject local local"]
    gain: Float[Array, "subject local row"]
    rest: Float[Array, "subject row shared+1"]
    log_determinant: Float[Array, "subject"]


def _augmented(rows: Rows) -> Array:
    xp = rows.local.__array_namespace__()
    return xp.concatenate([rows.shared, rows.residual[..., None]], axis=-1)


def inverse_root(precision: Float[Array, "subject n n"]) -> Float[Array, "subject n n"]:
    """Upper-triangular roots of the inverses, in turn, since batched LAPACK calls can deadlock."""
    eye = jnp.eye(precision.shape[-1])

    def one(matrix: Array) -> Array:
        lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return solve_triangular(lower, eye, lower=True).T

    return jax.lax.map(one, precision) if len(eye) else precision


def eliminate(rows: Rows, invert: Callable[[Any], Any] = inverse_root) -> Eliminated:
    xp = rows.local.__array_namespace__()
    root = invert(xp.eye(rows.local.shape[-1]) + rows.local.mT @ rows.local)
    half = rows.local @ root
    both = _augmented(rows)
    log_determinant = -2 * xp.log(xp.diagonal(root, axis1=1, axis2=2)).sum(-1)
    return Eliminated(root, root @ half.mT, both - half @ (half.mT @ both), log_determinant)


def schur(rows: Rows, eliminated: Eliminated) -> Array:
    """G, such that the log likelihood of w is -(w, 1)^T G (w, 1) / 2 plus constants."""
    width = eliminated.rest.shape[-1]
    return _augmented(rows).reshape(-1, width).T @ eliminated.rest.reshape(-1, width)


def local_mean(
    rows: Rows, eliminated: Eliminated, shared: Float[Array, "shared draw"]
) -> Float[Array, "subject local draw"]:
    return -eliminated.gain @ (rows.shared @ shared + rows.residual[..., None])


def row_gradient(
    rows: Rows,
    eliminated: Eliminated,
    mean: Float[Array, "shared"],
    covariance: Float[Array, "shared shared"],
) -> Rows:
    """Gradient of the log marginal likelihood in the rows, given the posterior of w.

    By Fisher's identity it is -E[r (w, z, 1)^T], with r the rows' residual, so nothing has to be
    differentiated through a factorisation.
    """
    rest = eliminated.rest[..., :-1]
    residual = rest @ mean + eliminated.rest[..., -1]
    local = local_mean(rows, eliminated, mean[:, None])
    spread = rest @ covariance
    coupling = spread @ (eliminated.gain @ rows.shared).mT
    return Rows(
        shared=-(residual[..., None] * mean + spread),
        local=coupling - eliminated.gain.mT - residual[..., None] * local.mT,
        residual=-residual,
    )
