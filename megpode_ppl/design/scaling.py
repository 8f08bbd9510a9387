"""The scales of a study, measured once, in which every default prior is stated.

Nothing here depends on units, on the order of rows, or on the model.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.population import DataError, PopulationData

ANCHORS = 256
_POOLED_SUBJECTS = 400
_SLOPE_STEPS = 12


class Spread(NamedTuple):
    """Per variable. `anchors` are points where the data lie; any first few are spread out."""

    mean: NDArray
    sd: NDArray
    low: NDArray
    high: NDArray
    anchors: NDArray


class Scaling(NamedTuple):
    """Standardised time is (t - origin) / time_unit, in which typical rates are near 1.

    `span` is the standardised length of the study, and `onset` the standardised wait from a dose
    to an early sample. `least` is each output's smallest positive value.
    """

    origin: NDArray
    time_unit: NDArray
    span: NDArray
    onset: NDArray
    dose_unit: NDArray
    least: NDArray
    outputs: Spread
    log_outputs: Spread
    inputs: Spread


def trend(time: NDArray, value: NDArray, at: NDArray) -> NDArray:
    """The population's rough course: means over bins of time, joined by lines."""
    distinct, index = np.unique(time, return_inverse=True)
    rank = np.cumsum(np.bincount(index)) - 1
    bins = np.unique(rank * min(24, max(len(time) // 4, 2)) // len(time), return_inverse=True)[1]
    size = np.bincount(bins[index])
    centres = np.bincount(bins[index], distinct[index]) / size
    return np.interp(at, centres, np.bincount(bins[index], value) / size)


def guess_outputs(
    data: PopulationData, subject: NDArray, occasion: NDArray, time: NDArray, fallback: NDArray
) -> NDArray:
    """A plain interpolation of the data: the population's trend plus each path's own departure."""
    seen, guess = data.observations, np.tile(fallback, (len(time), 1))
    stride = data.occasions.occasion.max() + 1
    for output in np.unique(seen.output):
        rows = seen.output == output
        times, values = seen.time[rows], seen.value[rows]
        paths, wanted = (seen.subject * stride + seen.occasion)[rows], subject * stride + occasion
        left, right = np.searchsorted(paths, wanted), np.searchsorted(paths, wanted, "right")
        within = np.clip(time, times[np.minimum(left, len(times) - 1)], times[right - 1])
        start, width = times.min(), 2 * np.ptp(times) or 1.0
        keys, index = np.unique(paths + (times - start) / width, return_inverse=True)
        departure = np.bincount(index, values - trend(times, values, times)) / np.bincount(index)
        own = np.interp(wanted + (within - start) / width, keys, departure)
        course = trend(times, values, time) + np.where(right > left, own, 0.0)
        guess[:, output] = np.clip(course, values.min(), values.max())
    return guess


def _farthest_points(pool: NDArray) -> NDArray:
    """Rows of `pool`, each as far as can be from those before it, from the most central on."""
    chosen = [int(np.argmin((pool**2).sum(1).round(7)))]
    distance, columns = np.full(len(pool), np.inf), pool.T.copy()
    for _ in range(ANCHORS - 1):
        distance = np.minimum(distance, ((columns - pool[chosen[-1], :, None]) ** 2).sum(0))
        chosen.append(int(np.argmax(distance.round(7))))
    return np.array(chosen)


def _spread(columns: list[NDArray], pool: NDArray) -> Spread:
    mean, sd, low, high = (
        np.array([measure(column) for column in columns], dtype=float)
        for measure in (np.mean, np.std, np.min, np.max)
    )
    flat = sd <= 1e-12 * np.abs(mean)
    sd = np.where(flat, np.where(mean != 0, 0.1 * np.abs(mean), 1.0), sd)
    anchors = pool[_farthest_points((pool - mean) / sd)] if columns else np.zeros((ANCHORS, 0))
    return Spread(mean, sd, np.where(flat, low - sd, low), np.where(flat, high + sd, high), anchors)


def _onset(data: PopulationData) -> float:
    """A short wait between a dose and the next sample: the design's own view of what is fast."""
    doses, seen = data.doses, data.observations
    subject, time = np.append(doses.subject, seen.subject), np.append(doses.time, seen.time)
    is_dose = np.arange(len(time)) < len(doses.time)
    order = np.lexsort((is_dose, time, subject))
    wait = np.diff(time[order])
    follows = is_dose[order][:-1] & ~is_dose[order][1:] & (np.diff(subject[order]) == 0)
    return float(np.quantile(wait[follows], 0.25)) if follows.any() else np.inf


def measure_scaling(data: PopulationData) -> Scaling:
    seen = data.observations
    columns = [seen.value[seen.output == index] for index in range(len(data.outputs))]
    for name, column in zip(data.outputs, columns, strict=True):
        if not len(column):
            raise DataError(f"The output {name!r} has no values. Leave it out with outputs=.")
    origin = min(seen.time.min(), data.doses.time.min(initial=np.inf))
    length = seen.time.max() - origin
    if not length > 0:
        raise DataError(
            f"Every measurement was made at time {origin:g}, so nothing can be learned about "
            "change. Check which column holds the time."
        )
    labels = np.argsort(data.subjects)
    labels = labels[np.isin(labels, seen.subject)]
    subjects = labels[:: -(-len(labels) // _POOLED_SUBJECTS)]
    times = origin + length * np.linspace(0, 1, 2 * _SLOPE_STEPS + 1)
    at = np.repeat(subjects, len(times))
    pool = guess_outputs(data, at, 0 * at, np.tile(times, len(subjects)), np.zeros(len(columns)))
    outputs = _spread(columns, pool)
    least = np.array([c[c > 0].min() if (c > 0).any() else 1.0 for c in columns])
    logs = [np.log(np.maximum(column, low)) for column, low in zip(columns, least, strict=True)]
    changes = np.diff(pool.reshape(len(subjects), len(times), -1)[:, ::2] / outputs.sd, axis=1)
    span = float(np.clip(_SLOPE_STEPS * np.sqrt(np.mean(changes**2)), 1, 40))
    # An endless infusion counts for what it gives in one unit of time.
    amounts = np.where(data.doses.amount != 0, data.doses.amount, data.doses.rate * length / span)
    amounts = amounts[amounts > 0]
    inputs = np.unique(data.inputs.value, axis=0) if data.input_names else data.inputs.value
    return Scaling(
        origin=np.asarray(origin),
        time_unit=np.asarray(length / span),
        span=np.asarray(span),
        onset=np.asarray(min(_onset(data) / length, 1.0) * span),
        dose_unit=np.asarray(np.median(amounts) if len(amounts) else 1.0),
        least=least,
        outputs=outputs,
        log_outputs=_spread(logs, np.log(np.maximum(pool, least))),
        inputs=_spread(list(data.inputs.value.T), inputs),
    )
