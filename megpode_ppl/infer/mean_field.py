"""The `mean_field` method: the paper's Algorithm 1, on whatever model was declared."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from ..numerics.blocks import Rows
from ..numerics.system import Record
from ..primitives.sites import ModelError
from ..primitives.study import Study
from . import empirical_bayes, linear, regression, smoothing
from .chunks import Batch, Chunk, by_node, by_subject
from .initial_states import declare_starts
from .methods import Progress, no_finite_fit
from .posterior import Individuals, Population, Random, gaussian_population
from .problem import Gaussian, Problem, Reference, first_reference, over_subjects
from .program import Point, Program, per_entry, size
from .regression import Moments, Natural
from .runtime import compiled, each

_FIELD_PASSES = 2
_LEARN_FROM = 8
_FIRST_PRECISION = 5.0
_DATA_ONLY = 1e3
_SETTLED = 5e-3
_ADAPT_UPDATES = 10

_pseudo_data = compiled()(smoothing.pseudo_data)
_shared_update = compiled()(regression.shared_update)


@compiled(0)
def _local_update(rows: Rows, old: Natural, mean: Array, precision: Array, share: float) -> Any:
    new = old.toward(regression.local_update(rows, mean, precision), share)
    return new, regression.moments(new)


@compiled()
def _images(program: Program, batch: Batch, point: Point, shared: Array, local: Array) -> Any:
    def one(study: Study, _: Record, own: Array) -> Any:
        move = program.still()._replace(shared=shared, local=own, drop=np.ones(()))
        return program.images(study, point, np.zeros(size(program.layout.local, image=True)), move)

    return over_subjects(one, batch, local)[1:]


@dataclass(frozen=True)
class MeanFieldPosterior:
    """Independent Gaussians over the shared block, each subject's weights, and each path.

    `local` is by subject. `precision` is the paper's lambda, for the local field's weights.
    """

    problem: Problem
    reference: Reference
    shared: Gaussian
    local: Moments
    start: smoothing.Start
    precision: float
    damping: float = 0.5

    @property
    def local_sd(self) -> NDArray:
        field = per_entry(self.problem.program.layout.local, lambda site: site.kind == "field")
        return np.where(field, self.precision**-0.5, 1.0)

    def smooth(self, chunk: Chunk, looseness: float = 0.0) -> smoothing.Smoothed:
        roots = (self.shared.root, self.local.root[chunk.subjects])
        at, program = self.reference.of(chunk), self.problem.program
        return smoothing.smooth(program, chunk.batch, at, roots, self.start, np.array(looseness))

    def with_paths(self, smoothed: list[smoothing.Smoothed]) -> "MeanFieldPosterior":
        mean = by_node(self.problem.chunks, [s.mean for s in smoothed], len(self.problem.nodes))
        if not np.isfinite(mean).all():
            raise no_finite_fit()
        path = mean[:, : self.reference.path.shape[-1]]
        return replace(self, reference=self.reference._replace(path=path))

    def at_means(self) -> "MeanFieldPosterior":
        """With the reference's effects set to the posterior means."""
        problem, point = self.problem, self.reference.point
        shared = self.shared.mean[len(point.parameters) :]
        common, own = zip(
            *each(
                lambda c: _images(
                    problem.program, c.batch, point, shared, self.local.mean[c.subjects]
                ),
                problem.chunks,
            ),
            strict=True,
        )
        local = by_subject(problem.chunks, own, problem.data.num_subjects)
        point = point._replace(shared=np.asarray(common[0])[0])
        return replace(self, reference=Reference(point, local, self.reference.path))

    def population(self, random: Random) -> Population:
        return gaussian_population(self.reference, self.shared, random)

    def individuals(self, chunk: Chunk, random: Random) -> Individuals:
        mean, root = (part[chunk.subjects] for part in self.local)
        local = mean[:, None] + random.each("local", mean.shape[1:], self.problem, chunk) @ root.mT
        states = self.reference.path.shape[-1]
        smoothed = jax.device_get(self.smooth(chunk))
        values, vectors = np.linalg.eigh(smoothed.covariance[..., :states, :states])
        roots = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ vectors.mT
        noise = random.each("steps", (states,), self.problem, chunk)
        path = smoothed.mean[:, None, :, :states] + np.einsum("mkde,mse->mskd", roots, noise)
        return Individuals(local, path)

    def hyper_draws(self, random: Random) -> NDArray:
        return np.tile(self.reference.point.hypers, (random.count, 1))

    def adapt(self, problem: Problem) -> tuple["MeanFieldPosterior", bool]:
        state = _begin(replace(self, problem=problem), self.reference.point)
        for _ in range(_ADAPT_UPDATES):
            smoothed = each(state.posterior.smooth, problem.chunks)
            state = state._replace(posterior=state.posterior.with_paths(smoothed))
            state = _update_local(state, _all_rows(state.posterior, smoothed))
            state = state._replace(posterior=state.posterior.at_means())
        return declare_starts(state.posterior, population=False), True

    def without(self, hidden: NDArray) -> "MeanFieldPosterior":
        return self.adapt(self.problem.without(hidden))[0]

    def reaching(self, nodes: Callable[[], tuple[NDArray, NDArray]]) -> "MeanFieldPosterior":
        longer, path = nodes()
        reference = self.reference._replace(path=path)
        return replace(self, problem=self.problem.on(longer), reference=reference)


class _State(NamedTuple):
    posterior: MeanFieldPosterior
    shared: Natural | None
    local: list[Natural]
    updates: int = 0


def _begin(posterior: MeanFieldPosterior, point: Point | None) -> _State:
    """Local weights at their prior, and paths smoothed from the data alone."""
    problem, sd = posterior.problem, posterior.local_sd
    count = problem.data.num_subjects
    local = Moments(np.zeros((count, len(sd))), np.tile(np.diag(sd), (count, 1, 1)))
    posterior = replace(posterior, reference=first_reference(problem, point), local=local)
    posterior = posterior.with_paths(
        each(lambda c: posterior.smooth(c, _DATA_ONLY), problem.chunks)
    )
    widths = [len(chunk.subjects) for chunk in problem.chunks]
    priors = [Natural(np.tile(np.diag(sd**-2), (w, 1, 1)), np.zeros((w, len(sd)))) for w in widths]
    return _State(posterior, None, priors)


def _all_rows(posterior: MeanFieldPosterior, smoothed: list[smoothing.Smoothed]) -> list[Rows]:
    program, at = posterior.problem.program, posterior.reference
    pairs = zip(posterior.problem.chunks, smoothed, strict=True)
    return each(lambda p: _pseudo_data(program, p[0].batch, at.of(p[0]), p[1]), pairs)


def _update_local(state: _State, rows: list[Rows]) -> _State:
    posterior, problem = state.posterior, state.posterior.problem
    fixed = (posterior.shared.mean, posterior.local_sd**-2, posterior.damping)
    pairs = zip(rows, state.local, strict=True)
    naturals, parts = zip(*each(lambda pair: _local_update(*pair, *fixed), pairs), strict=True)
    columns = zip(*parts, strict=True)
    local = Moments(*(by_subject(problem.chunks, c, problem.data.num_subjects) for c in columns))
    return state._replace(posterior=replace(posterior, local=local), local=list(naturals))


def _update_shared(state: _State, rows: list[Rows], rule: regression.SharedUpdate) -> _State:
    posterior, problem = state.posterior, state.posterior.problem

    def added(pair: tuple[Chunk, Rows]) -> Natural:
        local = Moments(*(part[pair[0].subjects] for part in posterior.local))
        return jax.device_get(_shared_update(rule, pair[1], local, pair[0].batch.weight))

    prior = Natural(
        *linear.natural_prior(problem, linear.prior_at(problem, posterior.reference.point))
    )
    parts = zip(prior, *each(added, zip(problem.chunks, rows, strict=True)), strict=True)
    new = (state.shared or prior).toward(Natural(*map(sum, parts)), posterior.damping)  # type: ignore[arg-type]
    if not all(np.isfinite(part).all() for part in new):
        raise no_finite_fit()
    root = np.linalg.inv(np.linalg.cholesky(new.precision)).T
    shared = Gaussian(root @ (root.T @ new.pull), root)
    return state._replace(posterior=replace(posterior, shared=shared), shared=new)


def _move_parameters(state: _State) -> _State:
    """Centre the mechanistic parameters' linearisation on their mean, within reach."""
    posterior, point = state.posterior, state.posterior.reference.point
    assert state.shared is not None
    reach, mean = posterior.problem.parameters.reach, posterior.shared.mean
    step = np.pad(np.clip(mean[: len(reach)], -reach, reach), (0, len(mean) - len(reach)))
    point = point._replace(parameters=point.parameters + step[: len(reach)])
    posterior = replace(
        posterior,
        reference=posterior.reference._replace(point=point),
        shared=posterior.shared._replace(mean=mean - step),
    )
    natural = state.shared._replace(pull=state.shared.pull - state.shared.precision @ step)
    return state._replace(posterior=posterior, shared=natural)


def _update_start(posterior: MeanFieldPosterior, smoothed: list[smoothing.Smoothed]) -> Any:
    problem, states = posterior.problem, len(posterior.start.free)
    means, covariances = (
        by_subject(
            problem.chunks, [np.asarray(s[k])[:, 0] for s in smoothed], len(posterior.local.mean)
        )
        for k in (0, 1)
    )
    start = empirical_bayes.match_start(
        means[:, :states], covariances[:, :states, :states], posterior.start.free
    )
    return replace(posterior, start=start)


@dataclass(frozen=True)
class MeanField:
    """The paper's algorithm. `shared_update` is "collapsed", "inflated" or "plain".

    `damping` is the share of each step that the natural parameters take.
    """

    shared_update: str = "collapsed"
    damping: float = 0.5
    name = "mean_field"
    published = True

    def __post_init__(self) -> None:
        if self.shared_update not in regression.SHARED_UPDATES:
            known = ", ".join(regression.SHARED_UPDATES)
            raise ModelError(f"Unknown shared update {self.shared_update!r}; choose from {known}.")
        if not 0 < self.damping <= 1:
            raise ModelError(f"damping must be above 0 and at most 1, not {self.damping!r}.")

    def init(self, problem: Problem) -> Progress:
        layout, at = problem.program.layout, first_reference(problem)
        firsts = at.path[problem.nodes["first"] & (problem.nodes["segment"] == 0)]
        free = np.array(layout.learned_start, dtype=float)
        start = empirical_bayes.match_start(firsts, 0.1 * np.eye(len(free))[None], free)
        spread = np.append(0.1 * problem.parameters.spread, np.ones(size(layout.shared)))
        shared, local = Gaussian(0 * spread, np.diag(spread)), Moments(*np.zeros((2, 0)))
        first = MeanFieldPosterior(
            problem, at, shared, local, start, _FIRST_PRECISION, self.damping
        )
        state = _begin(first, None)
        return Progress(problem, state, state.posterior.reference, np.inf, np.nan)

    def update(self, progress: Progress) -> Progress:
        state: _State = progress.inner
        problem, before = progress.problem, state.posterior.reference
        smoothed = each(state.posterior.smooth, problem.chunks)
        posterior = _update_start(state.posterior.with_paths(smoothed), smoothed)
        if state.updates >= _LEARN_FROM:
            at = empirical_bayes.update_hypers(
                problem, posterior.reference, smoothed, posterior.local_sd
            )
            field = per_entry(problem.program.layout.local, lambda site: site.kind == "field")
            squares = posterior.local.mean**2 + (posterior.local.root**2).sum(-1)
            precision = empirical_bayes.local_precision(squares[:, field.astype(bool)])
            posterior = replace(posterior, reference=at, precision=precision)
        state = state._replace(posterior=posterior, updates=state.updates + 1)
        rows = _all_rows(posterior, smoothed)
        for _ in range(_FIELD_PASSES):
            state = _update_shared(state, rows, regression.SHARED_UPDATES[self.shared_update])
            state = _update_local(state, rows)
        state = _move_parameters(state)
        state = state._replace(posterior=state.posterior.at_means())
        at = state.posterior.reference
        change = float(np.sqrt(np.mean((at.path - before.path) ** 2)))
        converged = state.updates > 2 * _LEARN_FROM and change < _SETTLED
        return Progress(problem, state, at, change, np.nan, converged)

    def posterior(self, progress: Progress) -> MeanFieldPosterior:
        return declare_starts(progress.inner.posterior, population=True)
