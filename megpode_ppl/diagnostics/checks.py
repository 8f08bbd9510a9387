"""Predictions against the data, and residuals: one row for each measurement."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import linalg, special

from ..data.population import DataError, Observations
from ..infer.engine.posterior import Random
from ..infer.engine.values import Noiseless
from ..infer.fitted import Fitted
from ..numerics.likelihood import Scatter
from ..predict.prediction import DRAWS
from .conditional import weighted_residuals
from .measurements import Expected, Replicates, censored, expect, of_kind, records, replicate
from .subsets import in_groups

REPLICATES = 1024
LEVELS = (0.5, 0.8, 0.9, 0.95)
# A covariance is estimated from at least this many replicates per dimension.
_REPLICATES_PER_VALUE = 8
_FAR, _ERROR_DRAWS = 10.0, 16


def by_groups(fit: Fitted, table: Callable[[Fitted], pd.DataFrame]) -> pd.DataFrame:
    if not len(fit.data.observations.time):
        raise DataError("These subjects have no measurements, so there is nothing to check.")
    return pd.concat([table(group) for group in in_groups(fit)], ignore_index=True)


def population_prediction(fit: Fitted) -> NDArray:
    """PRED: the path with no random effects, under each subject's own covariates and doses."""
    return expect(fit.posterior, Noiseless(), "typical").value[:, 0]


def mean_of(expected: Expected) -> NDArray:
    """Over the draws that did not blow up, unless all did."""
    kept = ~expected.failed | expected.failed.all(1, keepdims=True)
    return expected.value.mean(1, where=kept)


def _individual_residuals(expected: Expected, individual: NDArray, rank: NDArray) -> NDArray:
    """For the five errors, the residual over its sd. For any other law, the rank's normal score."""
    result = special.ndtri(np.clip(rank, 1e-6, 1 - 1e-6))
    centre = expected.changed(lambda part: part.mean(1, keepdims=True))
    for rows, measured, law, arguments in centre._replace(value=individual[:, None]).by_output():
        if isinstance(law, Scatter):
            result[rows] = law.noise(arguments).standardised(arguments[0], measured.value)[:, 0]
    return np.where(censored(expected.seen), np.nan, result)


def _predictions(fit: Fitted) -> pd.DataFrame:
    random = Random(fit.seed, DRAWS)
    expected = expect(fit.posterior, random)
    individual, rank = mean_of(expected), expected.rank(random.stream("rank", fit.data.subjects[0]))
    return records(fit.data).assign(
        population=population_prediction(fit),
        individual=individual,
        iwres=_individual_residuals(expected, individual, rank),
        cwres=weighted_residuals(fit.posterior),
        pit=rank,
    )


def predictions(fit: Fitted) -> pd.DataFrame:
    """`population` (PRED) and `individual` (IPRED) predictions of every measurement.

    `iwres` is the individual residual over the error's sd, NaN if censored, and `pit` the value's
    place in the subject's own predictive law. Both use the value twice, and so flatter the fit.
    `cwres` is the conditional weighted residual of FOCE with interaction.

    For other likelihoods than the five errors, `iwres` is the randomised quantile residual: the
    normal score of `pit`. An event is predicted by its survival.
    """
    return by_groups(fit, _predictions)


def squared_errors(fit: Fitted) -> NDArray:
    """Each value's squared normal score about a drawn path of its subject, averaged over draws.

    If the model is right its mean is 1, however much the subject's own fit shrinks `iwres`.
    """
    random = Random(fit.seed, _ERROR_DRAWS, paired=False)
    drawn, rng = expect(fit.posterior, random), random.stream("rank")
    ranks = [drawn.changed(itemgetter(np.s_[:, [k]])).rank(rng) for k in range(random.count)]
    return np.mean(special.ndtri(np.clip(ranks, 1e-4, 1 - 1e-4)) ** 2, 0)


def epsilon_shrinkage(table: Fitted | pd.DataFrame) -> pd.Series:
    """By output, one less the sd of `iwres`. Above 0.3, individual fits hide a wrong model."""
    table = table if isinstance(table, pd.DataFrame) else predictions(table)
    return (1 - table.groupby("output", sort=False)["iwres"].std()).rename("epsilon_shrinkage")


def limits(seen: Observations) -> tuple[NDArray, NDArray]:
    """The lower and upper limits of quantification that apply to each measurement.

    Only censored values record one. The others take the commonest of their output, unless they lie
    beyond it.
    """
    result = []
    for sign, edge in ((1.0, seen.upper), (-1.0, seen.lower)):
        value, cut = sign * seen.value, censored(seen) & (seen.value == edge)
        limit = np.full(len(value), -np.inf)
        for output in np.unique(seen.output[cut]):
            levels, counts = np.unique(value[cut & (seen.output == output)], return_counts=True)
            usual = levels[counts.argmax()]
            limit[(seen.output == output) & (value > usual)] = usual
        result.append(sign * np.where(cut, value, limit))
    return result[0], result[1]


def _imputed(values: NDArray, seen: Observations, rng: np.random.Generator) -> NDArray:
    """Redraw whatever lies beyond a limit, in data and replicates alike, from the replicates there.

    Column 0 is the data. Treating both the same keeps them exchangeable under the model.
    """
    values = values.copy()
    for sign, limit in zip((1.0, -1.0), limits(seen), strict=True):
        for row in np.flatnonzero(np.isfinite(limit)):
            beyond = sign * values[row] <= sign * limit[row]
            if len(pool := values[row, 1:][beyond[1:]]):
                values[row, beyond] = rng.choice(pool, beyond.sum())
    return values


def _linked(fit: Fitted, values: NDArray) -> NDArray:
    """On the scale of the error, and with draws that blew up held to merely far away."""
    laws, output = fit.posterior.problem.program.layout.laws, fit.data.observations.output
    logged = np.array([isinstance(law, Scatter) and law.log for law in laws])[output, None]
    values = np.where(logged, np.log(np.maximum(values, 1e-300)), values)
    low, high = np.quantile(values[:, 1:], [0.1, 0.9], axis=1, keepdims=True)
    low, high = low - _FAR * (high - low), high + _FAR * (high - low)
    return np.hstack([values[:, :1], values[:, 1:].clip(low, high)])


def decorrelated(values: Float[NDArray, "observation study"], subject: NDArray) -> NDArray:
    """Whitened in time order, subject by subject, by the mean and covariance over the studies.

    The data are one of those studies, which makes their rank among the rest exactly uniform under
    the model. A long series is whitened in blocks.
    """
    centred = values - values.mean(1, keepdims=True)
    centred /= np.maximum(centred.std(1, keepdims=True), 1e-300)
    position = np.arange(len(subject)) - np.searchsorted(subject, subject)
    begins = np.flatnonzero(position % (values.shape[1] // _REPLICATES_PER_VALUE) == 0)
    for block in np.split(centred, begins[1:]):
        covariance = block @ block.T / values.shape[1] + 1e-10 * np.eye(len(block))
        block[:] = linalg.solve_triangular(np.linalg.cholesky(covariance), block, lower=True)
    return centred


def _rank(values: NDArray, rng: np.random.Generator) -> NDArray:
    """The place of column 0 among all the columns, in (0, 1), with ties broken at random."""
    below, tied = ((test(values, values[:, :1])).sum(1) for test in (np.less, np.equal))
    return (below + rng.integers(np.maximum(tied, 1)) + 0.5) / values.shape[1]


def discrepancies(fit: Fitted, simulated: Replicates) -> pd.DataFrame:
    seen = fit.data.observations
    rng = Random(fit.seed, 1).stream("ranks", fit.data.subjects[0])
    values, events = _imputed(np.c_[seen.value, simulated.values], seen, rng), of_kind(fit, "event")
    # A whole number stands for the stretch about it, so that its rank can be uniform.
    whole = ~of_kind(fit, "continuous")
    values[whole] += rng.random(values[whole].shape) - 0.5
    values = _linked(fit, values)
    white = values.copy()
    white[~events] = decorrelated(values[~events], seen.subject[~events])
    plain, whitened = (
        np.where(events, simulated.event_rank, _rank(v, rng)) for v in (values, white)
    )
    return records(fit.data).assign(
        expected=np.where(events, np.nan, np.median(simulated.values, axis=1)),
        wres=np.where(censored(seen) | events, np.nan, white[:, 0]),
        pit=plain,
        npde=special.ndtri(np.clip(whitened, 1e-6, 1 - 1e-6)),
        diverged=simulated.diverged,
    )


def npde(
    fit: Fitted, *, draws: int = REPLICATES, population_uncertainty: bool = True
) -> pd.DataFrame:
    """Normalised prediction distribution errors, which are standard normal if the model is right.

    Each subject is simulated `draws` times afresh. `expected` is the median of those values, `pit`
    the measurement's place among them, `wres` its decorrelated residual, and `diverged` the share
    of them that blew up. NPDE as defined holds the population at its estimates, which is stricter:
    for that, turn `population_uncertainty` off.
    """
    simulate = partial(replicate, count=draws, population_uncertainty=population_uncertainty)
    return by_groups(fit, lambda group: discrepancies(group, simulate(group)))


def residuals(fit: Fitted, *, draws: int = REPLICATES) -> pd.DataFrame:
    """The predictions with `iwres` and `cwres`, and with the population's `wres` and `npde`."""
    simulated = npde(fit, draws=draws)
    return predictions(fit).drop(columns="pit").join(simulated[["wres", "npde"]])


def npde_tests(table: Fitted | pd.DataFrame) -> pd.DataFrame:
    """By output, tests of a zero mean, a unit variance and a normal shape.

    `p_value` is the least of the three times 3. Outputs with under three values are left out.
    """
    from scipy import stats  # slow to import

    rows = {}
    table = table if isinstance(table, pd.DataFrame) else npde(table)
    for output, values in table.dropna(subset="npde").groupby("output", sort=False)["npde"]:
        count, mean, variance = len(values), values.mean(), values.var()
        if count < 3:
            continue
        below = stats.chi2.cdf((count - 1) * variance, count - 1)
        p_values = (
            2 * stats.t.sf(abs(mean) * np.sqrt(count / max(variance, 1e-300)), count - 1),
            2 * min(below, 1 - below),
            stats.shapiro(values.iloc[:: -(-count // 5000)]).pvalue if variance else 0.0,
        )
        rows[output] = (count, mean, np.sqrt(variance), *p_values, min(3 * min(p_values), 1.0))
    columns = ["count", "mean", "sd", "p_mean", "p_variance", "p_normal", "p_value"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("output")


def calibration(table: Fitted | pd.DataFrame, levels: tuple[float, ...] = LEVELS) -> pd.DataFrame:
    """By output and level, the share of values inside the central predictive interval.

    Give any table with a `pit` column. That of `cross_validate` is the honest one. For a fit it is
    that of `npde`: the intervals of a new subject.
    """
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"Each level must lie between 0 and 1, but they are {levels}.")
    table = table if isinstance(table, pd.DataFrame) else npde(table)
    rows = [
        (output, level, len(pit), float((np.abs(pit - 0.5) <= level / 2).mean()))
        for output, pit in table.dropna(subset="pit").groupby("output", sort=False)["pit"]
        for level in levels
    ]
    return pd.DataFrame(rows, columns=["output", "level", "count", "coverage"])
