"""What the table shows before any fit: each output's sign, scale and part in the dynamics."""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from ..data.names import unit
from ..data.population import Observations, PopulationData, places, take
from ..design.scaling import Scaling, trend
from ..numerics.warp import warp_for
from ..primitives.likelihoods import Bernoulli, Combined, Likelihood, NegativeBinomial, Ordinal
from .settings import SETTINGS

# In sds of the output: from the logarithm to, in effect, the values themselves.
KNEES = (0.0, 0.25, 1.0, 64.0)
# Whole numbers are counts if this share of them is at most this small, where their steps matter,
# and they scatter by at least this share of a Poisson count's variance.
_SMALL, _SMALL_SHARE, _POISSON_SHARE = 5, 0.02, 0.5
# A score runs to 10 at most. It is told from a count, given this many values for each level, if
# this many counts should have lain above it. Up to 4, a score's own levels fit a count as well.
_HIGHEST_SCORE, _PER_LEVEL, _MISSED, _FEW_LEVELS = 10, 4, 3.0, 4
_SCORE_WORDS = {"score", "grade", "stage", "rating", "severity", "likert"}
_COUNT_WORDS = {"count", "counts", "cases", "events", "n", "number"}
HELD = Combined(sd=0.0, cv=1e-4)


def of_output(data: PopulationData, output: int) -> Observations:
    return take(data.observations, data.observations.output == output)


def _successive(seen: Observations) -> NDArray:
    """Marks each value that is followed by a later one of the same path."""
    return (np.diff(seen.subject) == 0) & (np.diff(seen.occasion) == 0) & (np.diff(seen.time) > 0)


def never_negative(data: PopulationData) -> tuple[str, ...]:
    seen = data.observations
    signed = seen.output[seen.value < 0]
    return tuple(name for index, name in enumerate(data.outputs) if index not in signed)


def is_constant(data: PopulationData, output: int) -> bool:
    seen = of_output(data, output)
    return bool(np.ptp(seen.value) == 0 and (seen.lower == seen.upper).all())


def _off_line(seen: Observations) -> tuple[NDArray, NDArray, NDArray]:
    """Each value less the line through its neighbours; that line; and their weight on the later."""
    pairs, wait = _successive(seen), np.diff(seen.time)
    inner = pairs[:-1] & pairs[1:]
    share = wait[:-1][inner] / (wait[:-1] + wait[1:])[inner]
    line = (1 - share) * seen.value[:-2][inner] + share * seen.value[2:][inner]
    return seen.value[1:-1][inner] - line, line, share


def _is_score(name: str, value: NDArray) -> bool:
    """Whether a few whole numbers have a top: by their name, or as a count would have passed it."""
    top, words = int(value.max()), set(re.findall("[a-z]+", name.casefold()))
    if value.min() > 1 or top > _HIGHEST_SCORE or words & _COUNT_WORDS:
        return False
    if words & _SCORE_WORDS:
        return True
    below, at = (np.sum(value == level) for level in (top - 1, top))
    # A Poisson tail falls faster than any other count's, so it gives the fewest beyond the top.
    beyond = at * at / max(below, at) * top / (top + 1)
    return len(value) >= _PER_LEVEL * (top + 1) and (top <= _FEW_LEVELS or beyond > _MISSED)


def discrete(data: PopulationData, output: int) -> Likelihood | None:
    """The likelihood of 0 and 1, of a score or of counts. A measurement with a unit is none."""
    seen = of_output(data, output)
    value, exact = seen.value, (seen.lower == seen.upper).all()
    if not exact or (value % 1).any() or value.min() < 0 or not np.ptp(value):
        return None
    if value.max() == 1:
        return Bernoulli()
    name = data.outputs[output]
    if name in data.units or unit(name) or np.mean(value <= _SMALL) < _SMALL_SHARE:
        return None
    if _is_score(name, value):
        return Ordinal(range(int(value.min()), int(value.max()) + 1))
    off, line, share = _off_line(seen)
    level = (line + off / 3) * (1 + share**2 + (1 - share) ** 2)
    # A few sharp turns must not pass for scatter.
    ratios = np.minimum(off[level > 0] ** 2 / level[level > 0], 4.0)
    return NegativeBinomial() if len(ratios) and ratios.mean() > _POISSON_SHARE else None


def learnable(errors: Iterable[Likelihood], data: PopulationData) -> tuple[Likelihood, ...]:
    """These errors, but for outputs that are discrete, or constant.

    The likelihood of a constant output has no top as its noise shrinks, so that is held.
    """
    return tuple(
        HELD if is_constant(data, k) else discrete(data, k) or error
        for k, error in enumerate(errors)
    )


def _walk_evidence(change: NDArray, wait: NDArray) -> float:
    """The best log likelihood of changes as noise, a random walk and a drift, with heavy tails."""
    from scipy import optimize, stats  # slow to import

    powers = (wait / np.median(wait))[:, None] ** np.arange(3) * np.mean(change**2)

    def cost(logs: NDArray) -> float:
        return -stats.t.logpdf(change, 5, scale=np.sqrt(powers @ np.exp(logs))).sum()

    return -optimize.minimize(cost, np.full(3, -1.5), bounds=[(-12, 3)] * 3).fun


def best_knee(data: PopulationData, scaling: Scaling, output: int) -> float:
    """The scale on which subjects' departures from the common course change most evenly.

    Zeros and censored values say nothing of that. A zero does rule out the logarithm.
    """
    seen = of_output(data, output)
    exact = (seen.lower == seen.upper) & (seen.value > 0)
    pairs = _successive(seen) & exact[:-1] & exact[1:]
    knees = KNEES if (seen.value > 0).all() else KNEES[1:]
    if pairs.sum() < 8 or not np.diff(seen.value)[pairs].any():
        return KNEES[-2]
    sd, wait = scaling.outputs.sd[output], np.diff(seen.time)[pairs]
    middle = seen.time[1:][pairs] - wait / 2

    def evidence(knee: float) -> float:
        warp = warp_for(knee * sd, scaling.least[output], sd)
        values = np.maximum(seen.value, warp.foot)
        change = np.diff(warp.forward(values))[pairs]
        stretch = np.log(warp.stretch(values))
        departure = change - wait * trend(middle, change / wait, middle) + 1e-9
        return _walk_evidence(departure, wait) - (stretch[1:] + stretch[:-1])[pairs].sum() / 2

    return max(knees, key=evidence)


def is_resolved(data: PopulationData) -> bool:
    """Whether every output moves far more within a subject than from one sample to the next."""
    for output in range(len(data.outputs)):
        seen = of_output(data, output)
        off_line, count = _off_line(seen)[0], np.bincount(seen.subject)
        if not len(off_line):
            return False
        means = np.bincount(seen.subject, seen.value) / np.maximum(count, 1)
        if np.median(np.abs(off_line)) > 0.35 * np.std(seen.value - means[seen.subject]):
            return False
    return True


def turns(data: PopulationData) -> int:
    """How often a single output clearly turns, which no one-state autonomous ODE can do at all.

    The course comes from changes within subjects, so who was sampled when cannot bend it.
    """
    if len(data.outputs) > 1:
        return 0
    seen = data.observations
    pairs = _successive(seen)
    begin, end, change = seen.time[:-1][pairs], seen.time[1:][pairs], np.diff(seen.value)[pairs]
    edges = np.unique(np.quantile(seen.time, np.linspace(0, 1, 17)))
    overlap = np.diff(np.clip(edges, begin[:, None], end[:, None]))
    slope = (change / (end - begin)) @ overlap / np.maximum(overlap.sum(0), 1e-300)
    course = np.cumsum(np.append(0.0, slope * np.diff(edges)))
    ways, low, high, clear = [0], 0.0, 0.0, 0.6 * seen.value.std()
    for value in course:
        low, high = min(low, value), max(high, value)
        way = int(value - low > clear and ways[-1] < 1) - int(
            high - value > clear and ways[-1] > -1
        )
        if way:
            ways, low, high = [*ways, way], value, value
    return max(len(ways) - 2, 0)


def last_dose(data: PopulationData, seen: Observations) -> NDArray:
    """For each value, the row of the latest dose before it on its path, or -1."""
    doses = data.doses
    keys = [
        np.append(ours, theirs) for ours, theirs in zip(places(doses), places(seen), strict=True)
    ]
    order = np.lexsort(keys[::-1])
    latest = np.empty(len(order), int)
    latest[order] = np.cumsum(order < len(doses.time)) - 1
    row = latest[len(doses.time) :]
    own = (row >= 0) & (doses.subject[row] == seen.subject) & (doses.occasion[row] == seen.occasion)
    return np.where(own, row, -1)


def undosed(data: PopulationData, seen: Observations) -> NDArray:
    """Marks values from before any drug can have arrived. A steady state has none."""
    doses, row = data.doses, last_dose(data, seen)
    first = np.diff(doses.subject, prepend=-1) | np.diff(doses.occasion, prepend=-1)
    just_given = (first[row] != 0) & (doses.time[row] == seen.time)
    return ((row < 0) | just_given) & ~np.isin(seen.subject, doses.subject[doses.interval > 0])


def before_any(data: PopulationData, output: int) -> bool:
    """Whether an output is sampled where a drug, or what is formed from it, would be zero."""
    seen = of_output(data, output)
    if not data.routes:
        return bool((seen.time == data.observations.time.min()).any())
    return bool(undosed(data, seen).any())


def _kinds(data: PopulationData, output: int, *, positive: bool) -> set[str]:
    """What an output may be, by its values before the drug: a "drug" is absent then.

    A sample that is listed just after the first dose may be a baseline or a peak. With no early
    sample, only rises that no dose explains make a response as likely as a drug.
    """
    seen = of_output(data, output)
    values, row = np.where(np.isinf(seen.lower), 0.0, seen.value), last_dose(data, seen)
    low, high = np.quantile(values, [0.05, 0.95])
    early, present = undosed(data, seen), SETTINGS.present * abs(high)
    if low < -present and not positive:
        return {"signed"}
    if (before := early & (row < 0)).any():
        level = np.median(values[before])
        return {"response"} if abs(level) > present else {"drug", *["response"] * int(level > 0)}
    if early.any():
        return {"drug", *["response"] * int(np.median(values[early]) > 0)}
    wait, pairs = seen.time - data.doses.time[row], _successive(seen) & (np.diff(row) == 0)
    late = pairs & (wait[1:] >= np.median(wait))
    rises = late.any() and np.mean(np.diff(values)[late] > 0) > 0.4
    flat = low > 2 * present and len(data.outputs) > 1
    return {"drug", *["response"] * int(rises or flat)}


def readings(
    data: PopulationData, given: Sequence[str | None] = (), positive: Sequence[str] = ()
) -> list[tuple[str, ...]]:
    """The kinds of all the outputs: with each taken for a drug if it may be, and for a response.

    Of several drugs, the one that comes soonest after a dose is the parent. In the second reading,
    a parent is kept if there are other outputs for it to act on.
    """
    kinds = [
        {known} if known else _kinds(data, k, positive=name in positive)
        for (k, name), known in zip_longest(enumerate(data.outputs), given)
    ]

    def lateness(output: int) -> tuple[bool, float]:
        seen = of_output(data, output)
        weights, wait = (
            seen.value.clip(0) + 1e-300,
            seen.time - data.doses.time[last_dose(data, seen)],
        )
        return len(kinds[output]) > 1, np.average(wait.clip(0), weights=weights)

    parent = min((k for k, own in enumerate(kinds) if "drug" in own), key=lateness, default=None)
    first = ["metabolite" if "drug" in own else min(own) for own in kinds]
    second = [max(own - {"drug"}, default="metabolite") for own in kinds]
    if parent is not None:
        first[parent] = "concentration"
        if len(kinds) > 1 or second[parent] == "metabolite":
            second[parent] = "concentration"
    return list(dict.fromkeys([tuple(first), tuple(second)]))


def source(data: PopulationData) -> int | None:
    """Without doses: the one output that starts high and is mostly gone by the end, if one does."""

    def decays(output: int) -> bool:
        seen = of_output(data, output)
        firsts = np.flatnonzero(np.diff(seen.subject, prepend=-1))
        first, last = (np.median(seen.value[each]) for each in (firsts, firsts - 1))
        return bool(first > np.quantile(seen.value, 0.75) > 0 and last < first / 2)

    found = list(filter(decays, range(len(data.outputs))))
    return found[0] if len(found) == 1 else None


def delayed(data: PopulationData, output: int) -> list[bool | None]:
    """By route, whether the output still rises after a dose has been given in full.

    None if too few doses were followed by two samples to tell.
    """
    seen, doses = of_output(data, output), data.doses
    row = last_dose(data, seen)
    row = np.where(seen.time >= (doses.time + np.maximum(doses.duration, 0))[row], row, -1)
    first = (row >= 0) & (np.diff(row, prepend=-1) != 0)
    pairs = first[:-1] & (np.diff(row) == 0) & _successive(seen)
    wait, rises = (seen.time - doses.time[row])[:-1], np.diff(seen.value) > 0
    found: list[bool | None] = []
    for route in range(len(data.routes)):
        own = pairs & (doses.route[row[:-1]] == route)
        # Only the soonest samples can show it.
        own &= wait <= np.quantile(wait[own], 0.25) if own.any() else False
        found.append(bool(rises[own].mean() > 0.5) if own.sum() >= 3 else None)
    return found
