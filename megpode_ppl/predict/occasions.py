"""Which occasion a prediction is for. One that is yet to come has effects of its own."""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..data.population import DataError, Doses, Inputs, Occasions, PopulationData, inputs_at, take
from ..data.schedule import Schedule
from ..design.reference import period_input
from ..infer.engine.posterior import Posterior
from .adaptation import under_population
from .plans import last_occasions, stacked
from .stand_ins import doses_for

Occasion: TypeAlias = int | Literal["new", "last"] | None


def _last_samples(data: PopulationData) -> NDArray:
    """By subject, the time of the last one on its last path, or infinity if there is none."""
    seen, time = data.observations, np.full(data.num_subjects, -np.inf)
    seen = take(seen, seen.occasion == last_occasions(data)[seen.subject])
    np.maximum.at(time, seen.subject, seen.time)
    return np.where(np.isfinite(time), time, np.inf)


def _first_doses(doses: Doses, after: NDArray) -> NDArray:
    """By subject, the time of the first one that is given from then on, or infinity."""
    given = ((doses.amount > 0) | (doses.rate != 0)) & (doses.time >= after[doses.subject])
    time = np.full(len(after), np.inf)
    np.minimum.at(time, doses.subject[given], doses.time[given])
    return time


def _inputs_from(data: PopulationData, time: NDArray) -> Inputs:
    """A row for each subject that repeats the inputs in force then, after its other records."""
    order = 1 + max(data.observations.order.max(initial=0), data.doses.order.max(initial=0))
    subjects = np.arange(data.num_subjects)
    rows = Inputs(subjects, last_occasions(data), time, order + 0 * subjects, np.zeros(0))
    return rows._replace(value=inputs_at(data, rows))


def _sorted(table: Inputs) -> Inputs:
    return take(table, np.lexsort(table[3::-1]))


def _with_period(data: PopulationData, index: int, label: float, begins: NDArray) -> PopulationData:
    """A subject whose table has itself gone on to a later label by then keeps that."""
    new, old = _inputs_from(data, begins), data.inputs
    sampled = _inputs_from(data, _last_samples(data)).value[:, index]
    goes_on = np.isfinite(begins) & (new.value[:, index] == sampled)
    later = goes_on[old.subject] & (old.occasion == new.occasion[old.subject])
    later &= (old.time > begins[old.subject]) & (old.value[:, index] == sampled[old.subject])
    both = stacked(old, take(new, goes_on))
    both.value[np.append(later, goes_on[goes_on]), index] = label
    return replace(data, inputs=_sorted(both))


def _with_path(data: PopulationData) -> PopulationData:
    subjects, number = np.arange(data.num_subjects), last_occasions(data) + 1
    paths = stacked(data.occasions, Occasions(subjects, number, np.full(len(subjects), np.nan)))
    data_inputs = data.inputs
    if data.input_names:
        last = _inputs_from(data, np.full(len(subjects), np.inf))
        data_inputs = _sorted(
            stacked(data.inputs, last._replace(occasion=number, time=0.0 * number))
        )
    return replace(data, occasions=take(paths, np.lexsort(paths[1::-1])), inputs=data_inputs)


def for_occasion(
    posterior: Posterior, schedule: Schedule | None, occasion: Occasion
) -> tuple[Posterior, int | None]:
    """The posterior to predict from, and the path, from 1, or None for each subject's last."""
    if isinstance(occasion, str) and occasion not in ("new", "last"):
        raise DataError(f'occasion is a number from 1, "new" or "last", not {occasion!r}.')
    if occasion not in (None, "new"):
        return posterior, None if isinstance(occasion, str) else occasion
    problem, data = posterior.problem, posterior.problem.data
    varying = [s.name for s in problem.program.layout.local if s.name.endswith(".occasion_effect")]
    if occasion is None and not (varying and schedule is not None):
        return posterior, None
    doses, sampled = doses_for(problem, schedule), _last_samples(data)
    periods, index = problem.study.description.periods, period_input(data)
    if varying and periods and index is not None:
        begins = sampled if doses is None else _first_doses(doses, sampled)
        if not np.isfinite(begins).any():
            return posterior, None
        later = _with_period(data, index, max(periods[1]) + 1, begins)
    elif occasion == "new":
        if data.routes and (doses is None or len(set(doses.subject)) < data.num_subjects):
            raise DataError("A new occasion starts afresh, so it needs doses= for every subject.")
        later = _with_path(data)
    else:
        assert doses is not None
        begins = _first_doses(doses, np.full(len(sampled), -np.inf))
        if (np.isfinite(begins) & (begins >= sampled)).any():
            raise DataError(
                f"{varying[0].rpartition('.')[0]} varies by occasion, and these doses follow the "
                'last sample. Pass occasion="new" for a fresh occasion with an effect of its own, '
                'or occasion="last" to go on with the last one.'
            )
        return posterior, None
    return under_population(posterior, later)[0], None
