"""The `joint` method: a warm start, then ascent of the objective, on a grid refined as needed."""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...design.formulation import MARKOV
from ..engine.method import Progress, no_finite_fit
from ..engine.posterior import Posterior
from ..engine.problem import Gaussian, Problem, named
from ..engine.runtime import working
from . import refinement, rivals, scales, settling, steps, warm_start
from .gradient import no_adjoint
from .linear_model import nothing_beyond, relinearise
from .objective import Evaluation
from .posterior import JointPosterior
from .settings import SETTINGS
from .steps import Climb
from .uncertainty import hyper_uncertainty
from .warm_start import Approach, Warming


class Search(NamedTuple):
    """`growth` is that of the grid, over its `refinements`."""

    stage: Warming | Climb
    refinements: int = 0
    growth: float = 1.0
    restarted: bool = False


def _warm(problem: Problem, state: Warming, approach: Approach) -> Warming | Climb:
    """A sweep, and the start of the ascent if it was the last.

    A sweep has no test, so it is shortened if it ends where the model is not finite.
    """
    moved = warm_start.sweep(problem, state, approach)
    for _ in range(SETTINGS.backtracks if moved else 0):
        assert moved is not None
        if warm_start.is_warm(problem, moved):
            if climb := steps.begin(problem, *moved[:3]):
                return climb
        elif state.sweeps >= approach.learn_from or _is_finite(problem, moved):
            return moved
        moved = warm_start.halfway(state, moved)
    raise no_finite_fit()


def _is_finite(problem: Problem, state: Warming) -> bool:
    point = warm_start.point_of(problem, state.position)
    return bool(relinearise(problem, point, state.subjects, nothing_beyond(point), state.annealing))


def _restarted(problem: Problem, climb: Climb) -> Climb:
    """With suspect subjects started again, if that raises the objective."""
    here = climb.here
    held = settling.Held(problem, here.point, here.position.mean, SETTINGS.loosest)
    subjects = held.highest(here.subjects)[0]
    if not problem.communicator.any(subjects.path != here.subjects.path):
        return climb
    other = steps.begin(problem, here.position, subjects, no_adjoint(subjects))
    return other if other and other.here.value > here.value + steps.tolerance(problem) else climb


def _progress(problem: Problem, search: Search, doubts: list[str] | None = None) -> Progress:
    """The search has ended if its `doubts` are known."""
    stage = search.stage
    if isinstance(stage, Warming):
        at = stage.subjects.about(warm_start.point_of(problem, stage.position))
        return Progress(problem, search, at, -stage.value, np.nan)
    here, ended = stage.here, doubts is not None
    converged = ended and steps.has_converged(problem, stage)
    return Progress(
        problem,
        search,
        here.linearisation,
        -here.value,
        here.log_marginal,
        converged=converged,
        warnings=tuple(doubts or ()),
        residual=here.residual,
        log_likelihood=here.log_likelihood,
        stalled=ended and not converged,
    )


@dataclass(frozen=True)
class Joint:
    approach: Approach = field(default_factory=Approach)
    name = "joint"
    stalled = (
        "The fit did not converge: no step raises its objective, yet the gradient is not small. A "
        "kink in the model (a lag, a threshold) or a subject with two equally good paths can do "
        "this. Try other starting values, or a smoother or simpler model."
    )
    formulation = MARKOV
    has_evidence = scalable = True

    def init(self, problem: Problem) -> Progress[Search]:
        problem = replace(problem, searched=True)
        with working():
            return _progress(problem, Search(warm_start.start(problem, self.approach)))

    def update(self, progress: Progress[Search]) -> Progress[Search]:
        problem, search = progress.problem, progress.inner
        stage = search.stage
        if progress.converged or progress.stalled:
            return progress
        if isinstance(stage, Warming) and not stage.sweeps and (piloted := self._piloted(problem)):
            search = Search(piloted)
            return self._refined(problem, search, piloted.here)[0] or _progress(problem, search)
        for _ in range(SETTINGS.steps_per_update):
            if isinstance(stage, Climb):
                stage = steps.climb_once(problem, stage)
            elif isinstance(stage := _warm(problem, stage, self.approach), Warming):
                continue
            elif refined := self._refined(problem, search, stage.here)[0]:
                return refined
            if stage.stalled or steps.has_converged(problem, stage):
                return self._reviewed(problem, search._replace(stage=stage), stage)
        hopeless = isinstance(search.stage, Climb) and self._is_hopeless(search.stage, stage)
        return _progress(problem, search._replace(stage=stage), [] if hopeless else None)

    def _is_hopeless(self, before: Climb, after: Climb | Warming) -> bool:
        assert isinstance(after, Climb)
        to_come = SETTINGS.most_to_come * (after.here.value - before.here.value)
        return after.here.log_marginal + to_come < self.approach.needed

    def taking_over(self, progress: Progress[Search]) -> Progress[Search]:
        """A search that was held on its first grid, ready to go on from where it stopped."""
        problem, search = progress.problem, progress.inner
        if isinstance(search.stage, Warming):
            return progress
        with working():
            if progress.converged or progress.stalled:
                return self._reviewed(problem, search, search.stage)
            return self._refined(problem, search, search.stage.here)[0] or progress

    def _piloted(self, problem: Problem) -> Climb | None:
        """The start of a large study's ascent, from a fit to some of its subjects."""
        measured, few = np.unique(problem.data.observations.subject), SETTINGS.pilot_subjects
        if len(measured) <= SETTINGS.large_study or problem.communicator.whole is not None:
            return None
        method = Joint(self.approach._replace(refinements=0, needed=-np.inf))
        pilot = method.init(problem.among(measured[np.arange(few) * len(measured) // few]))
        for _ in range(SETTINGS.pilot_updates):
            pilot = method.update(pilot)
        if not isinstance(climb := pilot.inner.stage, Climb):
            return None
        here = climb.here
        held = settling.Held(problem, here.point, here.position.mean, SETTINGS.loosest)
        subjects = held.highest()[0]
        start = (here.position, subjects, no_adjoint(subjects))
        return steps.begin(problem, *start, gain=SETTINGS.early_gain)

    def _refined(
        self, problem: Problem, search: Search, here: Evaluation
    ) -> tuple[Progress[Search] | None, bool]:
        """The start of an ascent on a finer grid, if one is needed and allowed; and if needed."""
        if not self.approach.refinements:
            return None, False
        coarse, finer = refinement.refine(problem, here.point, here.subjects)
        room = search.growth < SETTINGS.most_grid_growth
        if finer is None or not (room and search.refinements < self.approach.refinements):
            return None, coarse
        larger, subjects = finer
        climb = steps.begin(larger, here.position, subjects, no_adjoint(subjects))
        before, after = problem.communicator.sum([len(problem.grid), len(larger.grid)])
        counts = (search.refinements + 1, search.growth * after / before)
        return climb and _progress(larger, Search(climb, *counts, search.restarted)), True

    def _reviewed(self, problem: Problem, search: Search, climb: Climb) -> Progress[Search]:
        """After an ascent: start another on a finer grid or from better modes, or finish."""
        refined, coarse = self._refined(problem, search, climb.here)
        if refined is not None:
            return refined
        if not search.restarted:
            search = search._replace(restarted=True)
            if (other := _restarted(problem, climb)) is not climb:
                return _progress(problem, search._replace(stage=other))
        return _progress(problem, search, _doubts(problem, climb.here, coarse=coarse))

    def posterior(self, progress: Progress[Search]) -> Posterior:
        problem, at, stage = progress.problem, progress.linearisation, progress.inner.stage
        subjects = warm_start.as_subjects(problem, at)
        with working():
            if isinstance(stage, Climb):
                shared = Gaussian(stage.here.position.mean, stage.here.root)
                beyond, adjoint = stage.slope.beyond, stage.slope.adjoint
            elif model := relinearise(problem, at.point, subjects, nothing_beyond(at.point)):
                shared, beyond = model.shared, nothing_beyond(at.point)
                adjoint = no_adjoint(subjects)
            else:
                raise no_finite_fit()
            shared = scales.averaged(problem, at.point.hypers, shared)
        find = partial(hyper_uncertainty, problem, at.point, subjects, beyond, adjoint)
        small = problem.whole.num_subjects <= SETTINGS.most_subjects_for_components
        mix = progress.converged and small
        problem = replace(problem, searched=False)
        return JointPosterior(problem, at, shared, cache(partial(find, mix=mix)), mixed=mix)


def _doubts(problem: Problem, here: Evaluation, *, coarse: bool) -> list[str]:
    doubts, misfitting = [], refinement.misfitting(problem, here.misfit)
    if names := rivals.confounded(problem, here.root):
        doubts.append(
            f"The data cannot tell {', '.join(names[:-1])} and {names[-1]} apart: a change in one "
            "can be made up by the rest, so their priors decide their values. Fix one of them, or "
            "fit only the combination that matters."
        )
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
