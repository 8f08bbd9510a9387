"""Our uncertainty about each subject, split by the law of total variance.

The population's part is Var E[. | shared], over everything that subjects share, and the local part
is the rest. Both shrink as data accumulate; `variation` holds the real differences, which do not.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike, NDArray

from ..data.population import inputs_at
from ..data.times import as_times
from ..design.grid import standardise
from ..infer.engine.chunks import Chunk, by_subject
from ..infer.engine.posterior import Individuals, Posterior, Random
from ..infer.engine.problem import Gaussian, Problem
from ..infer.engine.runtime import each
from ..infer.fitted import Fitted
from ..infer.joint.uncertainty import Uncertainty
from ..infer.mean_field.posterior import MeanFieldPosterior
from ..infer.nuts.posterior import SampledPosterior
from ..numerics.system import Context
from ..predict.fields import rates
from ..predict.plans import Targets, at_times, last_occasions
from ..predict.prediction import DRAWS
from ..predict.projection import Projected, gather, project
from .measurements import check_count, window
from .noises import INNER, NUDGE, Census, Nested, Nudged, OnlyHypers
from .shrinkage import local_dof
from .subsets import Labels, gaussian, in_groups, restricted, rows_of

Method = Literal["first_order", "exact"]
TIMES, _MOST_SAMPLED = 24, 400
# In standardised units: a start known more exactly than this explains nothing.
_KNOWN_START = 1e-12
MEANINGS = {
    "path": "the path at the posterior's centre",
    "field_population": "variance of dx/dt at that path, from not knowing the population",
    "field_local": "variance of dx/dt at that path, left if the population were known",
    "trajectory_population": "variance of the path, from not knowing the population",
    "trajectory_local": "variance of the path, left if the population were known",
    "trajectory_initial": "the part of trajectory_local that the subject's initial state explains",
    "local_dof": "effective degrees of freedom of the subject's own field",
}


class _Draws(NamedTuple):
    """`start` is standardised, and has a time axis of length 1."""

    path: Float[NDArray, "subject time draw state"]
    rate: Float[NDArray, "subject time draw state"]
    start: Float[NDArray, "subject 1 draw state"]


class _Split(NamedTuple):
    field_population: NDArray
    field_local: NDArray
    trajectory_population: NDArray
    trajectory_local: NDArray
    trajectory_initial: NDArray


@dataclass(frozen=True)
class _Recorded:
    """A posterior that keeps the draws it hands out, by the first subject of their chunk.

    Under `mean_field` the smoothed path is independent of the weights, and the published split is
    of the ODE's solution instead. So there each path is cut back to its start, to be solved from.
    """

    source: Posterior
    kept: dict[int, Individuals] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)

    @property
    def problem(self) -> Problem:
        problem = self.source.problem
        if not isinstance(self.source, MeanFieldPosterior):
            return problem
        nodes = problem.grid.copy()
        firsts = nodes[nodes["first"]][np.cumsum(nodes["first"]) - 1]
        nodes["time"], nodes["order"] = firsts["time"], firsts["order"] / 2
        rewound = problem.on(nodes)
        vars(rewound)["chunks"] = problem.chunks  # the draws are still smoothed on the true grid
        return rewound

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        drawn = self.source.individuals(chunk, random)
        local, path = np.asarray(drawn.local), np.asarray(drawn.path)
        schedule = chunk.record.schedule
        first, index = np.asarray(schedule.first), np.arange(path.shape[2])
        if isinstance(self.source, MeanFieldPosterior):
            begun = np.maximum.accumulate(first * index, 1)
            path = np.take_along_axis(path, begun[:, None, :, None], 2)
        last = last_occasions(self.source.problem.data)[chunk.subjects, None]
        start = np.argmax(first & (np.asarray(schedule.occasion) == last), 1)
        self.kept[chunk.subjects[0]] = Individuals(local, path[np.arange(len(path)), :, start])
        return drawn._replace(path=path)

    def effects(self, chunk: Chunk, random: Random) -> NDArray:
        return self.individuals(chunk, random).local


def _states(drawn: Projected) -> NDArray:
    return np.where(drawn.failed[..., None], np.nan, drawn.states)


def _draw(posterior: Posterior, targets: Targets, at: NDArray | None, random: Random) -> _Draws:
    """Paths, and each subject's field at the fixed states `at`: by default, its first draw's."""
    problem, recorded = posterior.problem, _Recorded(posterior)
    count, population = problem.data.num_subjects, posterior.population(random)
    view: Any = recorded
    path = gather(project(view, targets, random, _states, resmooth=False))
    path = path.reshape(count, -1, *path.shape[1:])
    at = path[:, :, 0] if at is None else at
    time = standardise(targets.time, problem.study.scaling).reshape(at.shape[:2])
    inputs = inputs_at(problem.data, targets).reshape(*time.shape, len(problem.data.input_names))

    def rate(chunk: Chunk) -> NDArray:
        rows, local = chunk.subjects, recorded.kept[chunk.subjects[0]].local
        where = (at[rows], Context(time[rows], inputs[rows]))
        both = rates(problem.program, chunk.study, population, local, *where)
        return both[:, :, 0].swapaxes(1, 2)

    starts = [recorded.kept[chunk.subjects[0]].path[:, None] for chunk in problem.chunks]
    parts = (each(rate, problem.chunks), starts)
    return _Draws(path, *(by_subject(problem.chunks, part, count) for part in parts))


class _Local(NamedTuple):
    """Second moments given the population: the path's with the start, and the start's own."""

    cross: Float[NDArray, "subject time state state"]
    start: Float[NDArray, "subject 1 state state"]

    def explained(self) -> NDArray:
        """The variance of the path's linear regression on the start."""
        ridge = _KNOWN_START * np.eye(self.start.shape[-1])
        return (self.cross @ np.linalg.inv(self.start + ridge) * self.cross).sum(-1)


def _totals(parts: list[tuple]) -> list[NDArray]:
    return [np.sum(column, axis=0) for column in zip(*parts, strict=True)]


def _first_order(
    draw: Callable[[Random], _Draws], centre: _Draws, blocks: Iterable[Nudged]
) -> _Split:
    """Sums of squares of the Jacobian's columns, in the unit noises behind a draw."""
    parts = []
    for nudged in blocks:
        pairs = zip(draw(nudged), centre, strict=True)
        path, rate, start = ((moved - still) / NUDGE for moved, still in pairs)
        shared = nudged.moves_population
        squares = [(x[:, :, k] ** 2).sum(2) for x in (rate, path) for k in (shared, ~shared)]
        own = start[:, :, ~shared]
        parts.append((*squares, path[:, :, ~shared].mT @ own, own.mT @ own))
    *variances, cross, own = _totals(parts)
    return _Split._make([*variances, _Local(cross, own).explained()])


def _runs(values: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each run's mean, that mean's sampling variance, and the departures from it."""
    runs = values.reshape(*values.shape[:2], -1, INNER // 2, 2, values.shape[-1])
    pairs = runs.mean(4)
    mean = pairs.mean(3)
    departures = (runs - mean[:, :, :, None, None]).reshape(values.shape)
    return mean, pairs.var(3, ddof=1) / (INNER // 2), departures


def _exact(draw: Callable[[Random], _Draws], centre: _Draws, blocks: list[Nested]) -> _Split:
    """A one-way analysis of variance, which is unbiased however short the inner runs are."""
    parts = []
    for nested in blocks:
        pairs = zip(draw(nested), centre, strict=True)
        path, rate, start = (_runs(moved - still) for moved, still in pairs)
        moments = [
            moment.mean(2) / len(blocks)
            for mean, error, departures in (rate, path)
            for moment in (mean, mean**2, error, departures**2)
        ]
        products = [x[2].mT @ start[2] / (nested.count * len(blocks)) for x in (path, start)]
        parts.append((*moments, *products))
    totals, runs = _totals(parts), len(blocks) * blocks[0].count // INNER
    variances = []
    for mean, square, error, within in (totals[:4], totals[4:8]):
        between = (square - mean**2) * runs / (runs - 1)
        variances += [np.maximum(between - error, 0.0), within + error]
    return _Split._make([*variances, _Local(*totals[8:]).explained()])


def _given_population(chains: SampledPosterior, random: Random) -> Posterior:
    """The linearised model, with the chains' draws of the population as its components."""
    drawn, point = chains.population(random), chains.linearisation.point
    means = np.hstack([drawn.parameters - point.parameters, drawn.shared])
    certain = Gaussian(means, np.broadcast_to(0.0, (*means.shape, means.shape[1])))
    mixture = Uncertainty(chains.gaussian.hyper_root, drawn.hypers, certain)
    return replace(chains.gaussian, uncertainty=lambda: mixture, mixed=True, whole_ridges=True)


def _of_chains(chains: SampledPosterior, targets: Targets, seed: int) -> tuple[NDArray, _Split]:
    """The chains' median path, and their variance.

    Its population's part is what a regression explains. The regressor is the conditional mean
    under the linearised model, at each of the chains' draws of the population.
    """
    random = Random(seed, min(chains.total, _MOST_SAMPLED), paired=False)
    centre = np.median(_draw(chains, targets, None, random).path, 2)
    drawn = _draw(chains, targets, centre, random)
    expected = _draw(_given_population(chains, random), targets, centre, OnlyHypers(random.count))
    shared, own = [], []
    for pair in zip(drawn, expected, strict=True):
        value, guess = (part - part.mean(2, keepdims=True) for part in pair)
        guess = np.nan_to_num(guess)
        spread = np.maximum((guess**2).sum(2, keepdims=True), 1e-300)
        shared.append(guess * (value * guess).sum(2, keepdims=True) / spread)
        own.append(value - shared[-1])
    variances = [part[k].var(2) for k in (1, 0) for part in (shared, own)]
    moments = (part.mT @ own[2] / random.count for part in (own[0], own[2]))
    return centre, _Split._make([*variances, _Local(*moments).explained()])


def _of_gaussian(
    fit: Fitted, targets: Targets, method: Method, draws: int
) -> tuple[NDArray, _Split]:
    centre = _draw(fit.posterior, targets, None, census := Census())
    draw = partial(_draw, fit.posterior, targets, path := centre.path[:, :, 0])
    if method == "first_order":
        diffusion = fit.posterior.problem.program.layout.normalised
        return path, _first_order(draw, centre, census.nudges(DRAWS // 2, diffusion=diffusion))
    blocks = [Nested(fit.seed + block, DRAWS) for block in range(-(-draws // DRAWS))]
    return path, _exact(draw, centre, blocks)


def _group(fit: Fitted, times: NDArray, method: Method, draws: int) -> xr.Dataset:
    targets = at_times(fit.data, times)
    with np.errstate(invalid="ignore", over="ignore"):
        if isinstance(fit.posterior, SampledPosterior):
            path, split = _of_chains(fit.posterior, targets, fit.seed)
        else:
            path, split = _of_gaussian(gaussian(fit), targets, method, draws)
    coords = {"subject": list(fit.data.subjects), "time": times, "state": list(fit.states)}
    values = {"path": path, **split._asdict()}
    result = xr.Dataset({name: (tuple(coords), value) for name, value in values.items()}, coords)
    return result.assign(local_dof=local_dof(fit))


def decompose(fit: Fitted, times: ArrayLike | None, method: Method, draws: int) -> xr.Dataset:
    chosen = (
        np.unique(np.linspace(*window(fit.data), TIMES))
        if times is None
        else as_times(times, fit.data)
    )
    problem = fit.posterior.problem
    if problem.integration != "laplace" or problem.program.layout.native.classes:
        method = "exact"  # draws jump between nodes or classes, and have no slope
    groups = [_group(group, chosen, method, draws) for group in in_groups(fit)]
    result = xr.concat(groups, "subject").assign_attrs(
        method="chains" if fit.method == "nuts" else method
    )
    for name, meaning in MEANINGS.items():
        result[name].attrs["long_name"] = meaning
    if unit := fit.data.units.get("time"):
        result["time"].attrs["units"] = unit
    return result.assign_coords(unit=("state", [fit.data.units.get(s, "") for s in fit.states]))


def variance_decomposition(
    fit: Fitted,
    times: ArrayLike | None = None,
    *,
    method: Method = "first_order",
    subjects: Labels = None,
    draws: int = 4096,
) -> xr.Dataset:
    """Posterior variances of each subject's field and path, by (subject, time, state).

    `*_population` and `*_local` add up to the whole variance at the best hyperparameters, and
    `trajectory_initial` is part of `trajectory_local`. The field is taken at the fixed states
    `path`. A variance is NaN where a draw blew up.
    After MCMC they add up to the variance of the chains' own draws, whatever the method.

    Args:
        times: by default, evenly spaced across the data.
        method: "first_order" linearises about the posterior's centre; "exact" is nested Monte
            Carlo, with about `draws` draws in all. A mixture, or a fit by quadrature or
            importance sampling, always takes the latter.
    """
    if method not in ("first_order", "exact"):
        raise ValueError(f'method is "first_order" or "exact", not {method!r}.')
    rows, draws = np.sort(rows_of(fit, subjects)), check_count("draws", draws, DRAWS, 10**6)
    split = decompose(restricted(fit, rows), times, method, draws)
    return split.sel(subject=[fit.data.subjects[row] for row in rows])
