"""Cross-validation: the same model, refitted without the values that it must then predict."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from ..auto.backtest import progress
from ..data.population import DataError, Observations, PopulationData, take
from ..infer.ascent import refit
from ..infer.engine.posterior import Random
from ..infer.fitted import Fitted
from ..predict.adaptation import under_population
from ..predict.intervals import Band, law_band
from ..predict.prediction import DRAWS
from .measurements import Expected, check_count, expect, records

Fold = tuple[Fitted, Observations]


def _keeping(data: PopulationData, rows: NDArray) -> PopulationData:
    return replace(data, observations=take(data.observations, rows))


def _by_subject(fit: Fitted, folds: int, known: float) -> Iterator[Fold]:
    data = fit.data
    if data.num_subjects < 3:
        raise DataError('Leaving out subjects needs at least three of them; try by="time".')
    labels = Random(fit.seed, 1).stream("folds").permutation(sorted(data.subjects)).tolist()
    for fold in range(min(folds, len(labels))):
        out = set(labels[fold::folds])
        held = data.select([label for label in data.subjects if label in out])
        given = progress(held.observations) < known
        if not given.all():
            trained = refit(
                fit, data.select([label for label in data.subjects if label not in out])
            )
            posterior, settled = under_population(trained.posterior, _keeping(held, given))
            adapted = replace(trained, posterior=posterior, converged=settled and trained.converged)
            yield adapted, take(held.observations, ~given)


def _by_time(fit: Fitted, folds: int, known: float) -> Iterator[Fold]:
    seen = fit.data.observations
    share, cuts = progress(seen), np.linspace(known, 1, folds + 1) - 1e-9
    for begin, end in pairwise(cuts):
        if (held := (share >= begin) & (share < end)).any():
            yield refit(fit, _keeping(fit.data, share < begin)), take(seen, held)


def _band(expected: Expected) -> Band:
    columns = np.zeros((len(Band._fields), len(expected.value)))
    for rows, _, law, arguments in expected.by_output():
        columns[:, rows] = law_band(law, arguments, expected.failed[rows])
    return Band(*columns)


def _scores(fit: Fitted, held: Observations) -> pd.DataFrame:
    random = Random(fit.seed, DRAWS)
    expected = expect(fit.posterior, random, seen=held)
    return records(fit.data, held).assign(
        **_band(expected)._asdict(),
        pit=expected.rank(random.stream("rank", fit.data.subjects[0])),
        log_density=special.logsumexp(expected.log_likelihood(), axis=1) - np.log(DRAWS),
        converged=fit.converged,
    )


def cross_validate(
    fit: Fitted,
    by: Literal["subject", "time"] = "subject",
    *,
    folds: int | None = None,
    known: float | None = None,
) -> pd.DataFrame:
    """Each held-out value with its prediction, `pit` and `log_density`. Every fold is a new fit.

    By "subject", each of `folds` groups (5) is left out of the population's fit, and then predicted
    from the first `known` share (0) of its own sampling times. By "time", every subject's times
    after the first `known` share (0.5) form `folds` blocks (2), each forecast from all before it.
    The choices that the default model made on the whole study are kept.
    """
    if by not in ("subject", "time"):
        raise ValueError(f'by is "subject" or "time", not {by!r}.')
    if fit.basis is not None:
        raise DataError("Cross-validate the population's own fit, not one that came from adapt.")
    make, least, usual = (_by_subject, 2, (5, 0.0)) if by == "subject" else (_by_time, 1, (2, 0.5))
    folds = check_count("folds", usual[0] if folds is None else folds, least)
    known = usual[1] if known is None else known
    if not (0 <= known < 1 and (known > 0 or by == "subject")):
        raise ValueError(f"known is a share below 1, and by time above 0, but is {known!r}.")
    tables = [
        _scores(*fold).assign(fold=number + 1)
        for number, fold in enumerate(make(fit, folds, known))
    ]
    if not tables:
        raise DataError("No value is left to predict: each subject has too few. Lower known=.")
    return pd.concat(tables, ignore_index=True)
