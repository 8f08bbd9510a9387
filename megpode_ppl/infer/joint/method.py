"""The `joint` method: sweeps until they settle, with the grid refined between them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...design.formulation import MARKOV
from ..engine.method import Progress, no_finite_fit
from ..engine.posterior import Posterior
from ..engine.problem import Problem, named
from ..engine.runtime import working
from . import laplace, refinement, scales, sweeps
from .posterior import JointPosterior
from .warm_up import warm_up

_SWEEPS_PER_UPDATE = 4
_FIRST_REFINEMENT = 16
_SETTLED_STRIDE = 0.03
_SETTLED_DRIFT = 0.2
_PATIENCE = 16
# A grid that has grown this many times over is chasing a stiff field, and is left as it is.
_MOST_GROWTH = 5


class _Search(NamedTuple):
    """`best` is the settled state of highest evidence on the present grid, or else a stand-in."""

    state: sweeps.JointState
    best: sweeps.JointState
    refinements: int = 0
    restarted: bool = False
    growth: float = 1.0


def _tolerance(problem: Problem) -> float:
    """On the log evidence: wider with more hyperparameters, and for a very large study."""
    size = max(1.0, problem.power * len(problem.whole.observations.time) / 2000)
    return 0.004 * (1 + len(problem.hypers.start)) * size


def _settled(problem: Problem, state: sweeps.JointState) -> bool:
    """Whether the paths are the solution of the model linearised about them."""
    still = problem.communicator.mean(state.stride >= _SETTLED_STRIDE) < 0.01
    return bool(still and state.cooled and not state.backtracks and state.drift < _SETTLED_DRIFT)


@dataclass(frozen=True)
class Joint:
    approach: sweeps.Approach = field(default_factory=sweeps.Approach)
    name = "joint"
    formulation = MARKOV
    has_evidence = scalable = True

    def init(self, problem: Problem) -> Progress[_Search]:
        state = sweeps.init(problem, approach=self.approach)
        return Progress(problem, _Search(state, state), state.linearisation, np.inf, -np.inf)

    def update(self, progress: Progress[_Search]) -> Progress[_Search]:
        problem, (state, best, refinements, restarted, growth) = progress.problem, progress.inner
        if not state.sweeps:
            warm_up(problem, state.linearisation)
        before, warnings = state.objective, []
        for _ in range(_SWEEPS_PER_UPDATE):
            state = sweeps.sweep(problem, state)
            if _settled(problem, state) and state.objective > best.objective:
                best = state
        if state.shared is None:
            raise no_finite_fit()
        tolerance = _tolerance(problem)
        flat = abs(state.objective - before) < tolerance and state.promise < 2 * tolerance
        converged = flat and _settled(problem, state)
        if np.isfinite(best.objective) and (converged or state.sweeps >= best.sweeps + _PATIENCE):
            # The steps follow the evidence only roughly, so they can drift down it.
            state, converged = best if best.objective > state.objective + tolerance else state, True
            state = state if _settled(problem, state) else best
        loss = -state.objective
        early = state.sweeps == _FIRST_REFINEMENT and self.approach.refinements
        if converged or (early and problem.communicator.mean(state.stride) < _SETTLED_STRIDE):
            misfitting = refinement.misfitting(problem, state)
            finer = refinement.refine(problem, state)
            if converged and not restarted and problem.communicator.any(misfitting):
                state, restarted, converged = (
                    sweeps.restart(problem, state, misfitting),
                    True,
                    False,
                )
            elif finer is not None and refinements < self.approach.refinements:
                growth *= float(
                    problem.communicator.sum(len(finer[0].grid))
                    / problem.communicator.sum(len(problem.grid))
                )
                refinements = (
                    refinements + 1 if growth < _MOST_GROWTH else self.approach.refinements
                )
                (problem, state), converged = finer, False
            elif converged:
                warnings = _doubts(problem, misfitting, coarse=finer is not None)
        if not (np.isfinite(best.objective) and np.isfinite(state.objective)):
            best = state._replace(objective=-np.inf)
        inner = _Search(state, best, refinements, restarted, growth)
        return Progress(
            problem,
            inner,
            state.accepted,
            loss,
            state.log_marginal,
            bool(converged),
            (*warnings,),
            state.residual,
        )

    def posterior(self, progress: Progress[_Search]) -> Posterior:
        problem, at = progress.problem, progress.linearisation
        shared = progress.inner.state.shared
        if shared is None or not progress.converged:
            solution = laplace.solve(problem, at, shared)
            if solution is None:
                raise no_finite_fit()
            shared = solution.shared
        with working():
            return JointPosterior(problem, at, scales.averaged(problem, at.point.hypers, shared))


def _doubts(problem: Problem, misfitting: np.ndarray, *, coarse: bool) -> list[str]:
    doubts = []
    if misfitting.any():
        doubts.append(
            f"The model fits subject {named(problem, misfitting)} far worse than the noise allows. "
            'Check those records, or try error="student_t".'
        )
    if coarse:
        doubts.append(
            "Even on a refined grid the paths differ from an accurate solve of the field, which "
            "may be stiff. Raise steps=, or remove the fastest process from the model."
        )
    return doubts
