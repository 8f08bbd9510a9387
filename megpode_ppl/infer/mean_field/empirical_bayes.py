"""The paper's hyperparameter updates, each given the current smoothed paths."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...numerics import blocks
from ..engine import linear
from ..engine.chunks import Chunk
from ..engine.priors import position_of, prior_at, prior_slope
from ..engine.problem import Linearisation, Problem
from ..engine.runtime import each
from . import smoothing

_KERNEL_ITERATIONS = 8
_GAMMA_SHAPE, _GAMMA_RATE = 2.0, 1.0
_START_JITTER = 1e-4

Objective = Callable[[NDArray], tuple[float, NDArray]]


def field_evidence(
    problem: Problem, at: Linearisation, smoothed: list[smoothing.Smoothed], local_sd: NDArray
) -> Objective:
    """The marginal likelihood of the pseudo-data, with all weights integrated out."""
    prior = prior_at(problem, position_of(problem, at.point))

    def objective(hypers: NDArray) -> tuple[float, NDArray]:
        moved = at.with_hypers(hypers)

        def condense(pair: tuple[Chunk, smoothing.Smoothed]) -> tuple:
            rows, back = smoothing.pseudo_data(problem.program, pair[0], moved.of(pair[0]), pair[1])
            rows = rows._replace(local=rows.local * local_sd)
            return back, rows, *linear.eliminated(rows)

        *parts, schurs, constants = zip(
            *each(condense, zip(problem.chunks, smoothed, strict=True)), strict=True
        )
        (mean, root), gained = linear.solve_shared(problem, prior, np.sum(schurs, axis=0))

        def slope(part: tuple) -> NDArray:
            on_rows = blocks.row_gradient(part[1], part[2], mean, root @ root.T)
            return part[0](on_rows._replace(local=on_rows.local * local_sd))

        return gained + sum(constants), np.sum(each(slope, zip(*parts, strict=True)), axis=0)

    return objective


def path_evidence(
    problem: Problem, at: Linearisation, smoothed: list[smoothing.Smoothed]
) -> Objective:
    def objective(hypers: NDArray) -> tuple[float, NDArray]:
        moved, program = at.with_hypers(hypers), problem.program
        parts = each(
            lambda p: smoothing.expected_log_density(program, p[0], moved.of(p[0]), p[1]),
            zip(problem.chunks, smoothed, strict=True),
        )
        return sum(float(part[0]) for part in parts), np.sum([part[1] for part in parts], axis=0)

    return objective


def maximise(
    problem: Problem, at: Linearisation, objective: Objective, iterations: int
) -> Linearisation:
    """L-BFGS on the objective plus the log prior, over the hyperparameters that it depends on."""
    from scipy import optimize  # slow to import, and only this method needs it

    begin, scale = at.point.hypers, len(problem.data.observations.time)
    first = objective(begin)
    active, trust_radius = first[1] != 0, problem.hypers.trust_radius

    def loss(moves: NDArray) -> tuple[float, NDArray]:
        hypers = begin.copy()
        hypers[active] += moves * trust_radius[active]
        position = position_of(problem, at.point._replace(hypers=hypers))
        try:
            value, slope = objective(hypers) if moves.any() else first
        except np.linalg.LinAlgError:
            return np.inf, 0 * moves
        value += prior_at(problem, position).value
        slope = (slope + prior_slope(problem, position, value=1.0).hypers) * trust_radius
        return -value / scale, -slope[active] / scale

    if not active.any():
        return at
    bounds, options = [(-1.0, 1.0)] * active.sum(), {"maxiter": iterations, "gtol": 1e-5}
    best = optimize.minimize(
        loss, np.zeros(active.sum()), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    hypers = begin.copy()
    hypers[active] += np.nan_to_num(best.x) * trust_radius[active]
    return at.with_hypers(hypers)


def update_hypers(
    problem: Problem, at: Linearisation, smoothed: list[smoothing.Smoothed], local_sd: NDArray
) -> Linearisation:
    at = maximise(problem, at, path_evidence(problem, at, smoothed), 30)
    return maximise(
        problem, at, field_evidence(problem, at, smoothed, local_sd), _KERNEL_ITERATIONS
    )


def local_precision(second_moments: NDArray) -> float:
    """The mode of the local weights' precision, given E[b^2] for each, under a Gamma prior."""
    return (_GAMMA_SHAPE - 1 + second_moments.size / 2) / (_GAMMA_RATE + second_moments.sum() / 2)


def match_start(means: NDArray, covariances: NDArray, free: NDArray) -> smoothing.Start:
    """The population law of initial states with the moments of the subjects' smoothed ones."""
    gaps = means - means.mean(0)
    covariance = covariances.mean(0) + gaps.T @ gaps / len(means)
    covariance = covariance * np.outer(free, free) + _START_JITTER * np.eye(len(free))
    return smoothing.Start(means.mean(0), np.linalg.cholesky(covariance) * free[:, None], free)
