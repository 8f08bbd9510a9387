"""Static covariates: as a model reads them, and as features of the kernel between subjects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..data.population import DataError

MOST_LEVELS = 30
_KNOTS = np.array([0.0, -1.5, 1.5])
_LENGTHSCALE = 3.0


class Column(NamedTuple):
    """A subject-level column. `levels` is None for a number; `used` if it was asked for."""

    name: str
    levels: tuple[str, ...] | None
    used: bool

    @property
    def width(self) -> int:
        return len(_KNOTS) if self.levels is None else len(self.levels)


@dataclass(frozen=True, eq=False)
class Category:
    """A categorical covariate inside a model. Compare it with a level: `sex == "male"`."""

    name: str
    levels: tuple[str, ...]
    codes: Array

    def __eq__(self, level: object) -> Array:  # type: ignore[override]
        if str(level) not in self.levels:
            raise DataError(
                f"The covariate {self.name!r} has no level {level!r}; "
                f"its levels are {', '.join(self.levels)}."
            )
        return jnp.asarray(self.codes == self.levels.index(str(level)))

    def __ne__(self, level: object) -> Array:  # type: ignore[override]
        return ~(self == level)


def describe_columns(
    covariates: Mapping[str, NDArray], attributes: Mapping[str, NDArray]
) -> tuple[Column, ...]:
    columns = []
    for name, values in {**attributes, **covariates}.items():
        levels = None if values.dtype.kind in "fiub" else tuple(sorted(set(map(str, values))))
        if levels is None or len(levels) <= MOST_LEVELS:
            columns.append(Column(name, levels, name in covariates))
        elif name in covariates:
            raise DataError(
                f"The covariate {name!r} has {len(levels)} categories, and at most {MOST_LEVELS} "
                "can be used. Group them, or leave it out."
            )
    return tuple(columns)


def labels_of(values: NDArray) -> list[str]:
    return [f"{v:.15g}" for v in values] if values.dtype.kind == "f" else list(map(str, values))


def encode(column: Column, values: NDArray) -> NDArray:
    """Floats: the number itself, or the index of the level and -1 for one not seen before."""
    if column.levels is None:
        if values.dtype.kind not in "fiub":
            raise DataError(f"The covariate {column.name!r} was a number in the fit, but is text.")
        return values.astype(float)
    index = {level: float(code) for code, level in enumerate(column.levels)}
    return np.array([index.get(label, -1.0) for label in labels_of(values)])


def raw_features(column: Column, values: NDArray, centre: NDArray) -> NDArray:
    """A number has a smooth RBF kernel, and a category one that is 1 within a level and 0 across.

    `centre` holds the mean and sd of the subjects that were fitted.
    """
    if column.levels is not None:
        return (values[:, None] == np.arange(column.width)).astype(float)
    near, gram = (
        np.exp(-0.5 * ((points[:, None] - _KNOTS) / _LENGTHSCALE) ** 2)
        for points in ((values - centre[0]) / centre[1], _KNOTS)
    )
    return _LENGTHSCALE * np.linalg.solve(np.linalg.cholesky(gram), near.T).T


def centre_of(reference: NDArray) -> NDArray:
    """The mean and sd. Rounding leaves the sd of equal values above 0, so their range decides."""
    return np.array([reference.mean(), reference.std() if np.ptp(reference) else 1.0])
