"""How covariates move a subject: a parameter by a slope, a step or a power; weights by a kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from ..data.population import DataError
from ..design.study import Study
from .sites import Effect, ModelError, Setting, effect, hyperparameter


class Covariate(Protocol):
    """An effect on the parameter `name`, on whose scale a large departure has this `size`."""

    def shift(self, name: str, study: Study, size: Array | float) -> Float[Array, "subject"]: ...


@dataclass(frozen=True)
class Slope:
    """Linear in a number, about its mean; or a step from a category's first level."""

    column: str

    def shift(self, name: str, study: Study, size: Array | float) -> Array:
        column, shift = study.column(self.column), jnp.zeros(study.num_subjects)
        values, site = study.subjects.columns[column.name], f"{name}.{column.name}"
        if column.levels is None:
            centre, spread = study.centres[column.name][:2]
            shift += numpyro.sample(site, dist.Normal(0, size / spread)) * (values - centre)
        for code, level in list(enumerate(column.levels or ()))[1:]:
            shift += numpyro.sample(f"{site}.{level}", dist.Normal(0, size)) * (values == code)
        return shift


@dataclass(frozen=True)
class Power:
    """In `covariates=`: a log-normal parameter times (column / reference) ** exponent.

    Args:
        reference: where the parameter has its typical value; by default, the subjects' median.
        exponent: a fixed number, such as 0.75; or a prior, or None, to estimate it as the site
            `parameter.column`.
    """

    column: str
    reference: float | None = None
    exponent: Setting = None

    def __post_init__(self) -> None:
        if self.reference is not None and not 0 < self.reference < np.inf:
            raise ModelError(f"The reference of a Power must be above 0, not {self.reference!r}.")

    def shift(self, name: str, study: Study, size: Array | float) -> Array:
        column = study.column(self.column).name
        if column not in study.description.positive:
            raise DataError(
                f"{name!r} has a power of {column!r}, which must be a number above zero for every "
                f"subject. Correct it, or give the covariate as {column!r} alone."
            )
        exponent = dist.Normal(0, 2) if self.exponent is None else self.exponent
        if isinstance(exponent, dist.Distribution):
            exponent = numpyro.sample(f"{name}.{column}", exponent)
        reference = self.reference or study.centres[column][2]
        return exponent * jnp.log(study.subjects.columns[column] / reference)


def as_covariate(given: str | Covariate) -> Covariate:
    return Slope(given) if isinstance(given, str) else given


def covariate_shift(
    name: str, study: Study, units: int, unwhiten: Callable[[Array], Array]
) -> Array | float:
    """A covariate moves subjects as their own `units` effects do, times `name.relevance`."""
    columns = [column for column in study.description.columns if column.used]
    if not columns:
        return 0.0
    names, ones = tuple(column.name for column in columns), np.ones(len(columns))
    # A prior that leant further toward none would shrink a modest effect out of its own interval.
    relevance = hyperparameter(f"{name}.relevance", None, 0.3 * ones, 1.0, labels=names)
    per_feature = relevance[np.repeat(np.arange(len(columns)), [c.width for c in columns]), None]
    note = Effect("covariate", False, lambda unit: per_feature * unwhiten(unit))
    return study.subjects.features @ effect(f"{name}.covariates", (len(per_feature), units), note)
