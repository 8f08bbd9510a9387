"""The joint Gaussian solve over shared and local weights, one Schur complement per subject.

Subject i contributes unit-variance rows  e_i + A_i w + U_i z_i ~ N(0, I),  with w shared and
z_i ~ N(0, I). Only sums of (shared x shared) matrices pass between subjects. The functions take
a leading subject axis.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ..native.kalman import inverse_root


class Rows(NamedTuple):
    shared: Float[NDArray, "subject row shared"]
    local: Float[NDArray, "subject row local"]
    residual: Float[NDArray, "subject row"]


class Eliminated(NamedTuple):
    """z_i | w ~ N(-gain (e + A w), root root^T); `rest` is [A e] less what z_i explains."""

    root: Float[NDArray, "subject local local"]
    gain: Float[NDArray, "subject local row"]
    rest: Float[NDArray, "subject row shared+1"]
    log_determinant: Float[NDArray, "subject"]


def _augmented(rows: Rows) -> NDArray:
    return np.concatenate([rows.shared, rows.residual[..., None]], axis=-1)


def eliminate(rows: Rows) -> Eliminated:
    root = inverse_root(np.eye(rows.local.shape[-1]) + rows.local.mT @ rows.local)
    half = rows.local @ root
    both = _augmented(rows)
    log_determinant = -2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum(-1)
    return Eliminated(root, root @ half.mT, both - half @ (half.mT @ both), log_determinant)


def schur(rows: Rows, eliminated: Eliminated) -> NDArray:
    """G, such that the log likelihood of w is -(w, 1)^T G (w, 1) / 2 plus constants."""
    width = eliminated.rest.shape[-1]
    return _augmented(rows).reshape(-1, width).T @ eliminated.rest.reshape(-1, width)


def local_mean(
    rows: Rows, eliminated: Eliminated, shared: Float[NDArray, "shared draw"]
) -> Float[NDArray, "subject local draw"]:
    return -eliminated.gain @ (rows.shared @ shared + rows.residual[..., None])


def row_gradient(
    rows: Rows,
    eliminated: Eliminated,
    mean: Float[NDArray, "shared"],
    covariance: Float[NDArray, "shared shared"],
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
