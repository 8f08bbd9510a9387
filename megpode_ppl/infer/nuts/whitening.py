"""Unit normals carried to the weights by a linear model's posterior, and the way back for slopes.

With a precision P = (R R^T)^-1, a unit normal u goes to m + R u, at a log Jacobian of log det R.
That is done for the shared block, and then for each subject's effects given it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from ...native.kalman import inverse_root
from ...numerics import blocks


class Carried(NamedTuple):
    """Each has a first axis of subjects, or of one for the shared block."""

    root: Float[NDArray, "each n n"]
    mean: Float[NDArray, "each n 1"]
    unit: Float[NDArray, "each n 1"]

    @property
    def value(self) -> Float[NDArray, "each n"]:
        return (self.mean + self.root @ self.unit)[..., 0]

    @property
    def log_jacobian(self) -> Float[NDArray, "each"]:
        return np.log(np.diagonal(self.root, 0, 1, 2)).sum(1)

    def back(self, slope: Float[NDArray, "each n"], weight: NDArray) -> tuple[NDArray, ...]:
        """For `slope` times the value plus `weight` times the log Jacobian: the derivatives in the
        unit, in P m, and twice that in P."""
        on_unit = self.root.mT @ slope[..., None]
        on_linear, lower = self.root @ on_unit, np.tril(self.unit * on_unit.mT)
        inner = lower + np.tril(lower, -1).mT + weight[:, None, None] * np.eye(slope.shape[1])
        outer = on_linear * self.mean.mT
        return on_unit[..., 0], on_linear, -self.root @ inner @ self.root.mT - outer - outer.mT


class Part(NamedTuple):
    """A chunk's rows, which count toward the shared block with these `shares`."""

    rows: blocks.Rows
    eliminated: blocks.Eliminated
    shares: Float[NDArray, "subject 1 1"]

    def carry(self, shared: NDArray, units: Float[NDArray, "subject local"]) -> Carried:
        mean = blocks.local_mean(self.rows, self.eliminated, shared[:, None])
        return Carried(self.eliminated.root, mean, units[..., None])

    def through_own(
        self, own: Carried, shared: NDArray, slope: NDArray, weight: NDArray
    ) -> tuple[NDArray, NDArray, blocks.Rows]:
        """As `Carried.back`: in the units, in the shared block, and in the rows."""
        a, u, e = self.rows
        on_unit, on_linear, on_precision = own.back(slope, weight)
        on_residual = -u @ on_linear
        on_local = u @ on_precision - (a @ shared + e)[..., None] * on_linear.mT
        on_rows = blocks.Rows(on_residual * shared, on_local, on_residual[..., 0])
        return on_unit, (on_residual.mT @ a).sum((0, 1)), on_rows

    def through_shared(self, on_schur: NDArray, rows: blocks.Rows) -> blocks.Rows:
        """Add to the slopes of the `rows`, given twice those of the Schur complement."""
        on_both = self.shares * self.eliminated.rest @ on_schur
        on_local = -(on_both @ self.eliminated.rest.mT) @ self.rows.local
        return blocks.Rows(*map(np.add, rows, (on_both[..., :-1], on_local, on_both[..., -1])))


def carry_shared(parts: Sequence[Part], prior: tuple[NDArray, NDArray], unit: NDArray) -> Carried:
    """The `prior` is a precision and a linear term."""
    schur = sum(
        blocks.schur(rows, solved._replace(rest=shares * solved.rest))
        for rows, solved, shares in parts
    )
    assert isinstance(schur, np.ndarray)
    root = inverse_root((prior[0] + schur[:-1, :-1])[None])
    mean = root @ (root.mT @ (prior[1] - schur[:-1, -1])[:, None])
    return Carried(root, mean, unit[None, :, None])


def back_to_schur(shared: Carried, slope: NDArray) -> tuple[NDArray, NDArray]:
    """The derivatives in the unit, and twice those in the Schur complement."""
    on_unit, on_linear, on_precision = (part[0] for part in shared.back(slope[None], np.ones(1)))
    return on_unit, np.block([[on_precision, -on_linear], [-on_linear.T, np.zeros((1, 1))]])
