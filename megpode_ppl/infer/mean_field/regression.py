"""The paper's field updates: mixed ridge regression in natural parameters.

A subject's whitened pseudo-data obey  target = shared w + local z + N(0, I),  one row for each
node and component of the field. Arrays have a leading subject axis.
"""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...native.kalman import inverse_root
from ...numerics.blocks import Rows


class Natural(NamedTuple):
    """q(b) proportional to exp(-b^T precision b / 2 + information_vector^T b)."""

    precision: Float[NDArray, "*subject n n"]
    information_vector: Float[NDArray, "*subject n"]

    def toward(self, other: "Natural", share: float) -> "Natural":
        return Natural(*(old + share * (new - old) for old, new in zip(self, other, strict=True)))


class Moments(NamedTuple):
    mean: Float[NDArray, "subject n"]
    root: Float[NDArray, "subject n n"]


def moments(natural: Natural) -> Moments:
    root = inverse_root(natural.precision)
    return Moments((root @ (root.mT @ natural.information_vector[..., None]))[..., 0], root)


def local_update(
    rows: Rows, shared_mean: NDArray, prior_precision: Float[NDArray, "local"]
) -> Natural:
    """The local posteriors with the shared weights at their mean."""
    target = -(rows.residual + rows.shared @ shared_mean)
    precision = np.diag(prior_precision) + rows.local.mT @ rows.local
    return Natural(precision, (rows.local.mT @ target[..., None])[..., 0])


class SharedUpdate(Protocol):
    def __call__(self, design: NDArray, spread: NDArray) -> NDArray:
        """The design times the inverse of the rows' covariance.

        `spread` is a root of the local field's posterior covariance at the rows.
        """


def plain(design: NDArray, spread: NDArray) -> NDArray:
    return design


def inflated(design: NDArray, spread: NDArray) -> NDArray:
    return design / (1 + (spread**2).sum(-1, keepdims=True))


def collapsed(design: NDArray, spread: NDArray) -> NDArray:
    half = spread @ inverse_root(np.eye(spread.shape[-1]) + spread.mT @ spread)
    return design - half @ (half.mT @ design)


SHARED_UPDATES: dict[str, SharedUpdate] = {
    "plain": plain,
    "inflated": inflated,
    "collapsed": collapsed,
}


def shared_update(rule: SharedUpdate, rows: Rows, local: Moments) -> Natural:
    """What these subjects add to the shared prior, with the local weights at their means."""
    target = -(rows.residual + (rows.local @ local.mean[..., None])[..., 0])
    weighted = rule(rows.shared, rows.local @ local.root)
    return Natural(
        *(np.tensordot(weighted, part, ([0, 1], [0, 1])) for part in (rows.shared, target))
    )
