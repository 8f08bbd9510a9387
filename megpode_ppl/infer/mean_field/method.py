"""The `mean_field` method: the paper's Algorithm 1, on whatever model was declared."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...design.formulation import PAPER
from ...model.program import per_entry, size
from ...numerics.blocks import Rows
from ...primitives.sites import ModelError
from ..engine import linear
from ..engine.chunks import Chunk, by_subject
from ..engine.method import Progress, no_finite_fit
from ..engine.priors import position_of, prior_at
from ..engine.problem import Gaussian, Problem, first_linearisation
from ..engine.runtime import each
from . import empirical_bayes, regression, smoothing
from .posterior import MeanFieldPosterior, State, all_rows, begin, update_local
from .regression import Moments, Natural

_WHOLE_STEPS, _FIELD_PASSES = 30, 2
_LEARN_AFTER = 0.25
_FIRST_PRECISION, _NEW_PRECISION = 5.0, 2.5
_STALLED = (
    "The fit did not converge: its paths were still moving after the last iteration. Allow "
    'more with method=MeanField(iterations=...), or use method="joint".'
)
# In sds of the states. The paper makes its iterations and has no test.
_SETTLED = 0.02


def _update_shared(state: State, rows: list[Rows], rule: regression.SharedUpdate) -> State:
    posterior, problem = state.posterior, state.posterior.problem

    def added(pair: tuple[Chunk, Rows]) -> Natural:
        local = Moments(*(part[pair[0].subjects] for part in posterior.local))
        return regression.shared_update(rule, pair[1], local)

    position = position_of(problem, posterior.linearisation.point)
    prior = Natural(*linear.natural_prior(problem, prior_at(problem, position)))
    parts = zip(prior, *each(added, zip(problem.chunks, rows, strict=True)), strict=True)
    new = (state.shared or prior).toward(Natural(*map(sum, parts)), posterior.damping)  # type: ignore[arg-type]
    if not all(np.isfinite(part).all() for part in new):
        raise no_finite_fit()
    root = np.linalg.inv(np.linalg.cholesky(new.precision)).T
    shared = Gaussian(root @ (root.T @ new.information_vector), root)
    return state._replace(posterior=replace(posterior, shared=shared), shared=new)


def _move_parameters(state: State) -> State:
    """Centre the mechanistic parameters' linearisation on their mean, within the trust radius."""
    posterior, point = state.posterior, state.posterior.linearisation.point
    assert state.shared is not None
    trust_radius, mean = posterior.problem.parameters.trust_radius, posterior.shared.mean
    step = np.pad(
        np.clip(mean[: len(trust_radius)], -trust_radius, trust_radius),
        (0, len(mean) - len(trust_radius)),
    )
    point = point._replace(parameters=point.parameters + step[: len(trust_radius)])
    posterior = replace(
        posterior,
        linearisation=posterior.linearisation._replace(point=point),
        shared=posterior.shared._replace(mean=mean - step),
    )
    natural = state.shared._replace(
        information_vector=state.shared.information_vector - state.shared.precision @ step
    )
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

    `damping` is the share of each step that the natural parameters take, in `iterations` updates:
    by default, as many as add up to the paper's 30 whole steps.
    """

    shared_update: str = "collapsed"
    damping: float = 1.0
    iterations: int | None = None
    name = "mean_field"
    formulation = PAPER
    has_evidence = scalable = False

    def __post_init__(self) -> None:
        if self.shared_update not in regression.SHARED_UPDATES:
            known = ", ".join(regression.SHARED_UPDATES)
            raise ModelError(f"Unknown shared update {self.shared_update!r}; choose from {known}.")
        if not 0 < self.damping <= 1:
            raise ModelError(f"damping must be above 0 and at most 1, not {self.damping!r}.")
        if not (isinstance(self.updates, int) and self.updates > 0):
            raise ModelError(f"iterations must be a positive number, not {self.iterations!r}.")

    @property
    def updates(self) -> int:
        return round(_WHOLE_STEPS / self.damping) if self.iterations is None else self.iterations

    def init(self, problem: Problem) -> Progress[State]:
        layout = problem.program.layout
        if not all(layout.residual_rows):
            raise ModelError(
                'method="mean_field" takes only the five errors, each with one sd for everyone. '
                'For any other likelihood or an endpoint, use method="joint".'
            )
        at = first_linearisation(problem)
        firsts = at.path[problem.grid["first"] & (problem.grid["segment"] == 0)]
        free = np.array(layout.learned_start, dtype=float)
        start = empirical_bayes.match_start(firsts, 0.1 * np.eye(len(free))[None], free)
        spread = np.append(0.1 * problem.parameters.spread, np.ones(size(layout.shared)))
        shared, local = Gaussian(0 * spread, np.diag(spread)), Moments(*np.zeros((2, 0)))
        settings = (self.damping, _NEW_PRECISION, self.shared_update, self.iterations)
        first = MeanFieldPosterior(problem, at, shared, local, start, _FIRST_PRECISION, *settings)
        state = begin(first, None)
        return Progress(problem, state, state.posterior.linearisation, np.inf, np.nan)

    def update(self, progress: Progress[State]) -> Progress[State]:
        state = progress.inner
        problem, before = progress.problem, state.posterior.linearisation
        smoothed = each(state.posterior.smooth, problem.chunks)
        posterior = _update_start(state.posterior.with_paths(smoothed), smoothed)
        if state.updates >= _LEARN_AFTER * self.updates:
            at = empirical_bayes.update_hypers(
                problem, posterior.linearisation, smoothed, posterior.local_sd
            )
            field = per_entry(problem.program.layout.local, lambda site: site.kind == "field")
            squares = posterior.local.mean**2 + (posterior.local.root**2).sum(-1)
            precision = empirical_bayes.local_precision(squares[:, field.astype(bool)])
            posterior = replace(posterior, linearisation=at, precision=precision)
        state = state._replace(posterior=posterior, updates=state.updates + 1)
        rows = all_rows(posterior, smoothed)
        for _ in range(_FIELD_PASSES):
            state = _update_shared(state, rows, regression.SHARED_UPDATES[self.shared_update])
            state = update_local(state, rows)
        state = _move_parameters(state)
        state = state._replace(posterior=state.posterior.at_means())
        at = state.posterior.linearisation
        change = float(np.sqrt(np.mean((at.path - before.path) ** 2)))
        ended, still = state.updates >= self.updates, change < _SETTLED
        converged, stalled = ended and still, ended and not still
        return Progress(
            problem, state, at, change, np.nan, converged, (_STALLED,) * stalled, stalled=stalled
        )

    def posterior(self, progress: Progress[State]) -> MeanFieldPosterior:
        return progress.inner.posterior.with_starts(population=True)


def method_of(posterior: MeanFieldPosterior) -> MeanField:
    return MeanField(posterior.shared_update, posterior.damping, posterior.iterations)
