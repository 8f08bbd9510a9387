"""What each covariate does to the typical subject's parameters and exposure, as ratios."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ..data.population import DataError
from ..data.schedule import Schedule
from ..data.times import as_times
from ..infer.engine.posterior import Random
from ..infer.engine.problem import Problem
from ..infer.fitted import Fitted
from ..predict import exposure as exposures
from ..predict.covariates import used_covariates
from ..predict.individual import received
from ..predict.stand_ins import new_doses, stand_ins, typical_subject

_COLUMNS = ["quantity", "covariate", "value", "reference", "estimate", "lower", "upper"]
_DRAWS = 512


def _settings(problem: Problem) -> list[tuple[str, str | float, str | float]]:
    """Each covariate's other levels, or its 5th and 95th percentiles, beside its reference."""
    typical, found = typical_subject(problem)[1].columns, []
    for name in used_covariates(problem):
        levels, values = problem.study.column(name).levels, problem.study.subjects.columns[name]
        ends = np.quantile(values, [0.05, 0.5, 0.95], method="nearest").tolist()
        usual = levels[int(typical[name][0])] if levels else ends[1]
        others = levels or sorted({*ends} if len({*ends}) > 1 else {values.min(), values.max()})
        found += [(name, each, usual) for each in others if each != usual]
    return found


def covariate_effects(
    fit: Fitted,
    *,
    exposure: ArrayLike | None = None,
    measure: str = "auc",
    doses: Schedule | None = None,
) -> pd.DataFrame:
    """The ratio of each `quantity` at a covariate's `value` to that at its `reference`.

    A number is at its 5th and 95th percentiles, against its median, and a category at each level,
    against its commonest. The quantities are the positive parameters that the covariate changes.

    Args:
        exposure: a window (start, end), over which each output's `measure` is a quantity too.
        doses: the schedule for that; by default, the doses of the subject with the median total.
    """
    if measure not in exposures.MEASURES[:-1]:
        raise DataError(f"measure is one of {', '.join(exposures.MEASURES[:-1])}, not {measure!r}.")
    problem, random = fit.posterior.problem, Random(fit.seed, _DRAWS)
    row, subject = typical_subject(problem)

    def quantities(name: str, value: str | float) -> dict[str, NDArray]:
        given = {name: np.array([value])}
        design = stand_ins(fit.posterior, row, given, subject, dosed=doses is None)
        found = {k: v[0] for k, v in received(design, random, "typical", lambda _, x: x).items()}
        if exposure is None:
            return found
        whose = ("typical", new_doses(problem, design.problem, doses, by_id=False), 1)
        values = exposures.drawn(design, as_times(exposure, fit.data), None, random, whose)  # type: ignore[arg-type]
        own = values[0, ..., exposures.MEASURES.index(measure)].T
        return found | {f"{measure} of {k}": v for k, v in zip(fit.data.outputs, own, strict=True)}

    rows = []
    for name, value, reference in _settings(problem):
        theirs = quantities(name, reference)
        for quantity, ours in quantities(name, value).items():
            if not np.allclose(ours, theirs[quantity], 1e-6, 0, equal_nan=True) and (
                np.mean((ours > 0) & (theirs[quantity] > 0)) > 0.95
            ):
                band = np.nanquantile(ours / theirs[quantity], [0.5, 0.025, 0.975])
                rows.append((quantity, name, value, reference, *band))
    return pd.DataFrame(rows, columns=_COLUMNS)
