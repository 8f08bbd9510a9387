"""The factorised posterior, and the updates of subjects that both a fit and `adapt` make."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ...design.study import Study
from ...model.mapping import per_subject
from ...model.program import Point, Program, per_entry, size
from ...numerics.blocks import Rows
from ..engine.chunks import Chunk, by_node, by_subject
from ..engine.method import no_finite_fit
from ..engine.posterior import Individuals, Population, Random, gaussian_population
from ..engine.problem import Gaussian, Linearisation, Problem, first_linearisation
from ..engine.runtime import each
from . import regression, smoothing
from .initial_states import declare_starts
from .regression import Moments, Natural

_DATA_ONLY = 1e3
_ADAPT_UPDATES = 10


def _local_update(rows: Rows, old: Natural, mean: NDArray, precision: NDArray, share: float) -> Any:
    new = old.toward(regression.local_update(rows, mean, precision), share)
    return new, regression.moments(new)


@per_subject("", "", "s")
def _centred(program: Program, study: Study, point: Point, shared: Array, local: Array) -> Any:
    move = program.still()._replace(shared=shared, local=local, drop=np.ones(()))
    return program.centred(study, point, np.zeros(size(program.layout.local, centred=True)), move)[
        1:
    ]


@dataclass(frozen=True)
class MeanFieldPosterior:
    """Independent Gaussians over the shared block, each subject's weights, and each path.

    `local` is by subject. `precision` is the paper's lambda, for the local field's weights.
    `adapt` gives new subjects `new_precision` instead, unless that is NaN. The last two fields are
    kept for `refit`.
    """

    problem: Problem
    linearisation: Linearisation
    shared: Gaussian
    local: Moments
    start: smoothing.Start
    precision: float
    damping: float = 0.5
    new_precision: float = np.nan
    shared_update: str = "collapsed"
    iterations: int | None = None

    @property
    def at_best(self) -> "MeanFieldPosterior":
        return self

    @property
    def gaussian(self) -> "MeanFieldPosterior":
        return self

    @property
    def local_sd(self) -> NDArray:
        field = per_entry(self.problem.program.layout.local, lambda site: site.kind == "field")
        return np.where(field, self.precision**-0.5, 1.0)

    def smooth(self, chunk: Chunk, annealing: float = 0.0) -> smoothing.Smoothed:
        roots = (self.shared.root, self.local.root[chunk.subjects])
        at, program = self.linearisation.of(chunk), self.problem.program
        return smoothing.smooth(program, chunk, at, roots, self.start, annealing)

    def with_paths(self, smoothed: list[smoothing.Smoothed]) -> "MeanFieldPosterior":
        mean = by_node(self.problem.chunks, [s.mean for s in smoothed], len(self.problem.grid))
        if not np.isfinite(mean).all():
            raise no_finite_fit()
        path = mean[:, : self.linearisation.path.shape[-1]]
        return replace(self, linearisation=self.linearisation._replace(path=path))

    def at_means(self) -> "MeanFieldPosterior":
        """Linearised at the posterior means of the effects."""
        problem, point = self.problem, self.linearisation.point
        shared = self.shared.mean[len(point.parameters) :]
        common, own = zip(
            *each(
                lambda c: _centred(
                    problem.program, c.study, point, shared, self.local.mean[c.subjects]
                ),
                problem.chunks,
            ),
            strict=True,
        )
        local = by_subject(problem.chunks, own, problem.data.num_subjects)
        point = point._replace(shared=np.asarray(common[0])[0])
        return replace(self, linearisation=Linearisation(point, local, self.linearisation.path))

    def with_starts(self, *, population: bool) -> "MeanFieldPosterior":
        fitted = (self.shared, self.local)
        if found := declare_starts(
            self.problem, self.linearisation, self.start, fitted, population
        ):
            return replace(self, linearisation=found[0], shared=found[1], local=found[2]).at_means()
        return self

    def population(self, random: Random) -> Population:
        return gaussian_population(self.linearisation, self.shared, random)

    def effects(self, chunk: Chunk, random: Random) -> NDArray:
        mean, root = (part[chunk.subjects] for part in self.local)
        return mean[:, None] + random.each("local", mean.shape[1:], self.problem, chunk) @ root.mT

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        states = self.linearisation.path.shape[-1]
        smoothed = self.smooth(chunk)
        values, vectors = np.linalg.eigh(smoothed.covariance[..., :states, :states])
        roots = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT
        noise = random.each("steps", (states,), self.problem, chunk)
        path = smoothed.mean[:, None, :, :states] + np.einsum("mkde,mse->mskd", roots, noise)
        return Individuals(self.effects(chunk, random), path)

    def hyper_draws(self, random: Random) -> NDArray:
        return np.tile(self.linearisation.point.hypers, (random.count, 1))

    def adapt(self, problem: Problem) -> tuple["MeanFieldPosterior", bool]:
        precision = self.precision if np.isnan(self.new_precision) else self.new_precision
        return replace(self, precision=precision)._for(problem), True

    def _for(self, problem: Problem) -> "MeanFieldPosterior":
        state = begin(replace(self, problem=problem), self.linearisation.point)
        for _ in range(_ADAPT_UPDATES):
            smoothed = each(state.posterior.smooth, problem.chunks)
            state = state._replace(posterior=state.posterior.with_paths(smoothed))
            state = update_local(state, all_rows(state.posterior, smoothed))
            state = state._replace(posterior=state.posterior.at_means())
        return state.posterior.with_starts(population=False)

    def without(self, hidden: NDArray) -> "MeanFieldPosterior":
        return self._for(self.problem.without(hidden))

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "MeanFieldPosterior":
        longer, path = nodes()
        linearisation = self.linearisation._replace(path=path)
        return replace(self, problem=self.problem.on(longer), linearisation=linearisation)


class State(NamedTuple):
    posterior: MeanFieldPosterior
    shared: Natural | None
    local: list[Natural]
    updates: int = 0


def begin(posterior: MeanFieldPosterior, point: Point | None) -> State:
    """Local weights at their prior, and paths smoothed from the data alone."""
    problem, sd = posterior.problem, posterior.local_sd
    count = problem.data.num_subjects
    local = Moments(np.zeros((count, len(sd))), np.tile(np.diag(sd), (count, 1, 1)))
    posterior = replace(posterior, linearisation=first_linearisation(problem, point), local=local)
    posterior = posterior.with_paths(
        each(lambda c: posterior.smooth(c, _DATA_ONLY), problem.chunks)
    )
    widths = [len(chunk.subjects) for chunk in problem.chunks]
    priors = [Natural(np.tile(np.diag(sd**-2), (w, 1, 1)), np.zeros((w, len(sd)))) for w in widths]
    return State(posterior, None, priors)


def all_rows(posterior: MeanFieldPosterior, smoothed: list[smoothing.Smoothed]) -> list[Rows]:
    program, at = posterior.problem.program, posterior.linearisation
    pairs = zip(posterior.problem.chunks, smoothed, strict=True)
    return each(lambda p: smoothing.pseudo_data(program, p[0], at.of(p[0]), p[1])[0], pairs)


def update_local(state: State, rows: list[Rows]) -> State:
    posterior, problem = state.posterior, state.posterior.problem
    fixed: tuple = (posterior.shared.mean, posterior.local_sd**-2, posterior.damping)
    pairs = zip(rows, state.local, strict=True)
    naturals, parts = zip(*each(lambda pair: _local_update(*pair, *fixed), pairs), strict=True)
    columns = zip(*parts, strict=True)
    local = Moments(*(by_subject(problem.chunks, c, problem.data.num_subjects) for c in columns))
    return state._replace(posterior=replace(posterior, local=local), local=list(naturals))
