"""What the table's covariates add to a subject's weights or start, by a sum of their kernels."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from ..design.study import Study
from .sites import Effect, effect, hyperparameter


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
