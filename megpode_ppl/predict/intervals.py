"""Moments and intervals of a new measurement, from draws of its noise-free value."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from ..infer.engine.problem import Problem
from ..numerics.likelihood import Arguments, Law, Scatter
from .projection import Projected

TAILS = np.array([0.025, 0.975])
_NEWTON_STEPS = 4
# A step this small a share of the longest allowed is the last: the next would be its square.
_CLOSE = 0.02
_TAME, _RUNAWAY = 10.0, 10.0
_NOTHING = 1e-120
# New values that bracket a quantile, and the halvings that find it, if it is not a whole number.
_BRACKETING, _HALVINGS = 1024, 8


class Band(NamedTuple):
    """`diverged` is the share of draws that escaped, which the other fields leave out."""

    mean: Float[NDArray, "target output"]
    sd: Float[NDArray, "target output"]
    pred_sd: Float[NDArray, "target output"]
    lower: Float[NDArray, "target output"]
    upper: Float[NDArray, "target output"]
    diverged: Float[NDArray, "target output"]


def quantiles(values: Float[NDArray, "target draw"], levels: ArrayLike) -> NDArray:
    """As `np.quantile` over the draws, which is several times slower than a whole sort."""
    ordered, (part, whole) = np.sort(values).T, np.modf(np.multiply(levels, values.shape[1] - 1))
    below = whole.astype(int)
    low, high = ordered[below], ordered[np.minimum(below + 1, len(ordered) - 1)]
    return low + part[:, None] * (high - low)


def tame(values: NDArray, failed: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Finite draws, their weights, and the share that ran away or failed, which get no weight.

    One draw far out in a heavy tail would decide a mean, so the others are pulled in to ten
    robust sds of the median, which is well outside any interval that is reported.
    """
    values = np.clip(np.nan_to_num(values), -1e100, 1e100)
    low, middle, high = quantiles(values, [0.2, 0.5, 0.8])[..., None]
    reach = _TAME * (high - low) / 1.68 + 1e-3 * np.abs(middle)
    failed = failed | (np.abs(values - middle) > _RUNAWAY * reach + np.abs(middle).max())
    weight = ~failed | failed.all(1, keepdims=True)
    values = np.clip(values, middle - reach, middle + reach)
    return values, weight / weight.sum(1, keepdims=True), failed.mean(1)


def moments(values: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    mean = (weight * values).sum(1)
    return mean, np.sqrt((weight * (values - mean[:, None]) ** 2).sum(1))


def _interval(law: Scatter, arguments: Arguments, weight: NDArray) -> NDArray:
    """Of the mixture over draws: bounded Newton steps from those of a stratified sample."""
    noise, count = law.noise(arguments), weight.shape[1]
    centre, spread = noise.centre(arguments[0]), noise.sd(arguments[0])
    u = noise.unit_quantile((np.random.default_rng(0).permutation(count) + 0.5) / count)
    best = np.take_along_axis(centre, weight.argmax(1)[:, None], 1)
    sample = np.where(weight > 0, centre, best) + spread * u
    z = quantiles(sample, TAILS)
    largest = (z[1] - z[0]) / 8 + spread.min(1)
    close, largest = _CLOSE * largest, np.tile(largest, (2, 1))
    tail, target = np.nonzero(np.ones_like(z))
    for _ in range(_NEWTON_STEPS):
        sd, share, limit = spread[target], weight[target], largest[tail, target]
        u = (z[tail, target, None] - centre[target]) / sd
        excess = (share * noise.unit_cdf(u)).sum(-1) - TAILS[tail]
        density = (share / sd * np.exp(noise.unit_log_pdf(u))).sum(-1)
        step = excess / np.maximum(density, np.abs(excess) / limit + 1e-300)
        z[tail, target] -= step
        largest[tail, target] = np.where(np.abs(step) < 0.99 * limit, limit, limit / 2)
        moving = np.abs(step) > close[target]
        tail, target = tail[moving], target[moving]
    return noise.unlink(z)


def _bisected(law: Law, arguments: Arguments, weight: NDArray) -> NDArray:
    """The least values at which the mixture's distribution function reaches the tails."""
    again = tuple(np.tile(part, -(-_BRACKETING // weight.shape[1])) for part in arguments)
    ordered = np.sort(law.measure(again, np.random.default_rng(0))).T
    places = (np.array([[0.0, 0.92], [0.08, 1.0]]) * (len(ordered) - 1)).astype(int)
    whole, (low, high) = law.support.whole, ordered[places]
    low = low - whole
    for _ in range(64 if whole else _HALVINGS):
        tail, target = np.nonzero(high - low > whole)
        if not len(tail):
            break
        middle = (low + high)[tail, target] / 2
        middle = np.floor(middle) if whole else middle
        below = law.cdf(tuple(part[target] for part in arguments), middle[:, None])
        reached = (weight[target] * below).sum(1) >= TAILS[tail]
        high[tail[reached], target[reached]] = middle[reached]
        low[tail[~reached], target[~reached]] = middle[~reached]
    return high if whole else (low + high) / 2


def law_band(law: Law, arguments: Arguments, failed: NDArray) -> tuple[NDArray, ...]:
    """The fields of a `Band`, for one output. A probability's interval is of that probability."""
    values, weight, diverged = tame(arguments[0], failed)
    if isinstance(law, Scatter):
        # The floor keeps a likelihood finite at zero. An interval has no need of it.
        arguments = (values, *arguments[1:3], _NOTHING)
        ends = _interval(law, arguments, weight)
        ends = np.where(np.abs(ends) < 1e6 * _NOTHING, 0.0, ends)
    else:
        if law.support.high != np.inf:
            kept = ~failed | failed.all(1, keepdims=True)
            values, weight, diverged = arguments[0], kept / kept.sum(1)[:, None], failed.mean(1)
        best = weight.argmax(1)[:, None]
        arguments = tuple(
            np.where(weight > 0, part, np.take_along_axis(part, best, 1))
            for part in (values, *arguments[1:])
        )
        bounded = law.is_probability
        ends = quantiles(arguments[0], TAILS) if bounded else _bisected(law, arguments, weight)
    mean, sd = moments(values, weight)
    scatter = (weight * np.where(weight > 0, law.variance(arguments), 0.0)).sum(1)
    return mean, sd, np.sqrt(sd**2 + scatter), *ends, diverged


def output_band(
    drawn: Projected, laws: Sequence[Law], positive: NDArray, unsigned: NDArray
) -> Band:
    """An interval stops at zero if its output is `positive`, or `unsigned` and drawn so."""
    columns = [law_band(law, drawn.arguments(k), drawn.failed) for k, law in enumerate(laws)]
    band = Band(*np.moveaxis(np.array(columns), 0, -1))
    above = (drawn.outputs > -1e-6 * band.pred_sd[:, None]) | drawn.failed[..., None]
    floored = positive | (unsigned & above.all(1))
    return band._replace(lower=np.where(floored, np.maximum(band.lower, 0.0), band.lower))


def levels_of(laws: Sequence[Law]) -> NDArray:
    """Those of all the ordinal outputs."""
    ends = [float(end) for law in laws if law.kind == "ordinal" for end in law.support.ends]
    return np.arange(int(min(ends, default=0)), int(max(ends, default=-1)) + 1)


def level_shares(drawn: Projected, laws: Sequence[Law]) -> Float[NDArray, "target output level"]:
    """The probability of each level, which is NaN for an output that is not ordinal."""
    levels, kept = levels_of(laws), ~drawn.failed | drawn.failed.all(1, keepdims=True)
    shares = np.full((len(kept), len(laws), len(levels)), np.nan)
    for index, law in enumerate(laws):
        if law.kind == "ordinal":
            below = [law.cdf(drawn.arguments(index), np.array(1.0 * k)) for k in levels]
            shares[:, index] = np.diff(np.mean(below, 2, where=kept), axis=0, prepend=0.0).T
    return shares


def band_of_outputs(problem: Problem) -> Callable[[Projected], Band]:
    """A positive output is a positive state, or a function of states that all are."""
    layout, seen, names = problem.program.layout, problem.data.observations, problem.data.outputs
    states = dict(zip(layout.states, layout.positive, strict=True))
    signed = any(not known and name not in names for name, known in states.items())
    unsigned = ~np.isin(range(len(names)), seen.output[seen.upper < 0])
    positive = np.array(
        [states.get(k, own and not signed) for k, own in zip(names, unsigned, strict=True)]
    )
    real = np.array([not law.support.whole for law in layout.laws])
    if problem.study.description.formulation.floored:
        positive &= unsigned
        unsigned &= problem.study.scaling.outputs.low >= 0  # An adapted subject shows little.
    else:
        unsigned[:] = False
    return partial(
        output_band, laws=layout.laws, positive=positive & real, unsigned=unsigned & real
    )


def state_band(drawn: Projected) -> Band:
    """For the states themselves, which have no measurement error."""
    columns = []
    for values in np.moveaxis(drawn.states, -1, 0):
        values, weight, diverged = tame(values, drawn.failed)
        mean, sd = moments(values, weight)
        kept = np.where(weight > 0, values, mean[:, None])
        columns.append((mean, sd, sd, *quantiles(kept, TAILS), diverged))
    return Band(*np.moveaxis(np.array(columns), 0, -1))
