"""The dose that is likeliest to meet a target, by scaling a schedule.

Each draw's exposure is solved at a few scales and interpolated between them, so the kinetics need
not be linear. Further scales are then solved where the answer lies.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from numpy.typing import NDArray

from ..data.cohort import Covariates
from ..data.population import DataError, Doses
from ..data.schedule import Schedule, is_per
from ..design.study import own_name
from ..infer.engine.posterior import Posterior, Random
from ..predict import exposure
from ..predict.occasions import Occasion, for_occasion
from ..predict.prediction import doubted
from ..predict.simulation import new_subjects
from ..predict.stand_ins import doses_for
from ..status import STATUS

# The first scales, in e-folds. They reach a thousand times the schedule, either way.
_FIRST, _ROUNDS, _BETWEEN = np.linspace(-7, 7, 9), 2, 48
# Doses are as good as the best if they have this share of its probability. Below the second
# probability, a target is not met.
_AS_GOOD, _UNMET = 0.9, 0.05
# From each row's log scale: its exposures, by row, draw and target.
Exposures = Callable[[NDArray], Float[NDArray, "row draw target"]]


class Targets(NamedTuple):
    measures: list[str]
    low: NDArray
    high: NDArray
    output: int

    def probability(self, values: Float[NDArray, "... draw target"]) -> NDArray:
        """A path that blew up meets none."""
        return ((self.low <= values) & (values <= self.high)).all(-1).mean(-1)

    def of(self, values: Float[NDArray, "row draw output measure"]) -> NDArray:
        return values[:, :, self.output, [exposure.MEASURES.index(name) for name in self.measures]]


def as_targets(ranges: Mapping[str, Any], output: str | None, outputs: tuple[str, ...]) -> Targets:
    """An end that is None is open."""
    given, ends = {name: each for name, each in ranges.items() if each is not None}, []
    if not given:
        raise DataError("Give a target: auc=, cmax= or trough=, each as (low, high).")
    if output not in outputs and (output is not None or len(outputs) > 1):
        raise DataError(f"Say with output= which the targets are for: {', '.join(outputs)}.")
    for name, pair in given.items():
        try:
            low, high = np.array(pair, float)
        except (TypeError, ValueError):
            low = high = 0
        ends.append((np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)))
        if not ends[-1][0] < ends[-1][1] or np.isnan([low, high]).all():
            raise DataError(
                f"{name} is a range (low, high), with None for an open end, not {pair!r}."
            )
    lows, highs = np.transpose(ends)
    return Targets(list(given), lows, highs, outputs.index(output or outputs[0]))


def _scaled(doses: Doses, scale: NDArray) -> Doses:
    """An infusion keeps its length."""
    factor = scale[doses.subject]
    rate = np.where(doses.rate > 0, doses.rate * factor, doses.rate)
    return doses._replace(amount=doses.amount * factor, rate=rate)


def _good_range(targets: Targets, scales: NDArray, values: NDArray) -> tuple[float, float, float]:
    """The lowest, the chosen and the highest of one row's best log scales.

    Where more drug, or less, would always do, the chosen one is the nearest that is as good.
    """
    scales, rows = np.unique(scales, return_index=True)
    share = np.linspace(0, 1, _BETWEEN, endpoint=False)
    fine, chances = np.ravel(scales[:-1, None] + share * np.diff(scales)[:, None]), []
    for left, right in zip(values[rows[:-1]], values[rows[1:]], strict=True):
        along = share[:, None, None]
        with np.errstate(all="ignore"):
            geometric = left * (right / left) ** along
            between = np.where(left * right > 0, geometric, left + along * (right - left))
        chances.append(targets.probability(between))
    chance = np.concatenate(chances)
    good = chance >= _AS_GOOD * chance.max()
    first = int(good.argmax())
    last = first + int(np.append(good[first:], False).argmin()) - 1
    low, high = fine[first], fine[last]
    chosen = high if first == 0 else low if last == len(fine) - 1 else (low + high) / 2
    near = _FIRST[1] - _FIRST[0]
    return max(low, chosen - near), chosen, min(high, chosen + near)


def _search(targets: Targets, exposures: Exposures, rows: int) -> tuple[NDArray, NDArray]:
    """Each row's scale, and the probability there."""
    scales: list[NDArray] = []
    values = []
    wanted, total = np.repeat(_FIRST[:, None], rows, 1), len(_FIRST) + 3 * _ROUNDS
    for _ in range(_ROUNDS + 1):
        for scale in wanted:
            STATUS.say(f"dose {len(scales) + 1} of {total}")
            scales.append(scale)
            values.append(exposures(np.exp(scale)))
        by_row = zip(np.transpose(scales), np.swapaxes(values, 0, 1), strict=True)
        wanted = np.transpose([_good_range(targets, *each) for each in by_row])
    return np.exp(wanted[1]), targets.probability(exposures(np.exp(wanted[1])))


def _first_amounts(doses: Doses, count: int) -> NDArray:
    """Of each subject's first dose that has one, or else the rate of an endless infusion."""
    amounts = pd.Series(np.where(doses.amount > 0, doses.amount, doses.rate), doses.subject)
    first = amounts[amounts > 0].groupby(level=0).first().reindex(range(count))
    if first.isna().all():
        raise DataError("The schedule gives no drug, so there is nothing to scale.")
    return first.to_numpy()


def _table(
    labels: Any, amounts: NDArray, found: tuple[NDArray, NDArray], doubts: list
) -> pd.DataFrame:
    scale, chance = np.where(found[1] < _UNMET, np.nan, found[0]), found[1]
    table = pd.DataFrame({"amount": amounts * scale, "scale": scale, "probability": chance})
    table = table.set_axis(pd.Index(labels, name="subject"))[np.isfinite(amounts)]
    if len(unmet := table.index[table["amount"].isna()]):
        doubts.append(
            f"No dose meets the targets for {', '.join(map(repr, unmet[:5]))}"
            f"{' and others' * (len(unmet) > 5)}, from a thousandth of this schedule to a thousand "
            "times it, so the amount is NaN. Try another interval between doses, or wider targets."
        )
    table.attrs = doubted(xr.Dataset(), doubts).attrs
    return table


@STATUS.waiting("finding the dose")
def for_subjects(
    whole: Posterior,
    window: NDArray,
    schedule: Schedule,
    targets: Targets,
    random: Random,
    occasion: Occasion,
) -> pd.DataFrame:
    posterior, path = for_occasion(whole, schedule, occasion)
    doses, labels = doses_for(posterior.problem, schedule), posterior.problem.data.subjects
    assert doses is not None
    amounts = _first_amounts(doses, len(labels))

    def exposures(scale: NDArray) -> NDArray:
        whose: Any = ("fitted", _scaled(doses, scale), path)
        return targets.of(exposure.drawn(posterior, window, None, random, whose))

    return _table(labels, amounts, _search(targets, exposures, len(labels)), [])


@STATUS.waiting("finding the dose")
def for_population(
    posterior: Posterior,
    window: NDArray,
    schedule: Schedule,
    targets: Targets,
    seed: int,
    subjects: int | None,
    covariates: Covariates | None,
) -> pd.DataFrame:
    """One scale for them all. A dose that is given per unit of a covariate is reported so."""
    new = new_subjects(posterior, subjects, 1, seed, schedule, covariates)
    data, doses = new.design.problem.data, new.doses
    assert doses is not None
    per = data.attributes.get(own_name(is_per(schedule) or "", data.attributes), 1.0)
    amount = (_first_amounts(doses, data.num_subjects) / per)[:1]

    def exposures(scale: NDArray) -> NDArray:
        whose: Any = ("new", _scaled(doses, np.repeat(scale, data.num_subjects)), 1)
        values = exposure.drawn(new.design, window, None, new.random, whose, new.kept)
        return targets.of(new.by_subject(values)[None])

    return _table(["population"], amount, _search(targets, exposures, 1), list(new.doubts))
