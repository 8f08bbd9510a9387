"""The `joint` method: a warm start, then ascent of the objective, on a grid refined as needed."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...design.formulation import MARKOV
from ..engine.method import Progress, no_finite_fit
from ..engine.posterior import Posterior
from ..engine.problem import Gaussian, Problem
from ..engine.runtime import working
from ..engine.start import Effects, Start, placed
from ..integrals.classes import apart_in_classes, by_class, gathered
from ..integrals.quadrature import can_be_corrected, check_integrals
from . import scales, steps, warm_start
from .fixed_population import FixedPopulation
from .gradient import no_adjoint
from .linear_model import no_remainder, relinearise
from .modes import Subjects, as_subjects, fresh_subjects
from .objective import objective
from .posterior import JointPosterior
from .refinement import Refined, refine
from .review import COARSE, STALLED, doubts_about, laplace_bias, with_nodes
from .settings import SETTINGS
from .steps import Iterate
from .uncertainty import hyper_uncertainty, joint_uncertainty
from .warm_start import WarmStart


class Search(NamedTuple):
    stage: WarmStart | Iterate
    restarted: bool = False


def _warm(problem: Problem, state: WarmStart) -> tuple[Problem, WarmStart | Iterate]:
    """A sweep, and the start of the ascent if it was the last."""
    swept = warm_start.sweep(problem, state)
    if swept is None and not state.sweeps and (other := warm_start.elsewhere(problem)):
        swept = warm_start.sweep(problem, other)
    if swept is None:
        raise no_finite_fit()
    problem, state = swept
    if not warm_start.is_warm(problem, state):
        return problem, state
    gain = 0.0 if problem.program.layout.noisy else SETTINGS.early_gain
    if iterate := steps.begin(problem, state.position, state.subjects, state.adjoint, gain=gain):
        return problem, iterate
    raise no_finite_fit()


def _moved(iterate: Iterate, finer: Refined) -> Iterate | None:
    """The same ascent, with what it has learned, on another grid or under other tolerances."""
    adjoint = no_adjoint(finer.subjects)._replace(
        local=iterate.slope.adjoint.local, path=finer.spread(iterate.slope.adjoint.path)
    )
    where = (finer.problem, iterate.here.position, finer.subjects, adjoint)
    gain = 0.0 if iterate.exact else max(iterate.promise, 0.0)
    return steps.begin(*where, gain=gain, memory=iterate.memory)


def _refined(problem: Problem, iterate: Iterate) -> tuple[Problem, Iterate]:
    """On a finer grid, if one is needed and allowed."""
    finer = refine(problem, iterate.here.point, iterate.here.subjects)
    moved = finer.problem is not problem and _moved(iterate, finer)
    return (finer.problem, moved) if moved else (problem, iterate)


def _tightened(problem: Problem, iterate: Iterate) -> Refined | None:
    """The problem under tighter tolerances, unless those leave the objective alone."""
    layout, here = problem.program.layout, iterate.here
    if layout.exact or not layout.normalised:
        return None
    tighter = replace(problem, fineness=problem.fineness / SETTINGS.tightening)
    finer = refine(tighter, here.point, here.subjects)
    if finer.problem is tighter and not layout.rolled:
        return finer if finer.coarse else None
    allowed = SETTINGS.unmoved * np.sqrt(len(problem.whole.observations.time))
    near = steps.inner_tolerance(problem, allowed)
    found = objective(finer.problem, here.position, finer.subjects, near)
    return None if found and abs(found[0].value - here.value) < allowed else finer


def _restarted(problem: Problem, iterate: Iterate) -> Iterate:
    """With suspect subjects started again, if that raises the objective."""
    here = iterate.here
    held = FixedPopulation(problem, here.point, here.position.mean, SETTINGS.loosest)
    subjects = held.highest(here.subjects)[0]
    moved = ~np.isclose(subjects.path, here.subjects.path, SETTINGS.grid_tolerance, 1e-6)
    if not problem.communicator.any(moved):
        return iterate
    other = steps.begin(problem, here.position, subjects, no_adjoint(subjects))
    return other if other and other.here.value > here.value + steps.tolerance(problem) else iterate


def _for_all_subjects(
    problem: Problem, stage: Iterate | WarmStart, subjects: Subjects
) -> Iterate | WarmStart:
    """A stage that one process reached with its share of the subjects, for the whole study."""
    weights, none = np.ones(problem.data.num_subjects), no_adjoint(subjects)
    if isinstance(stage, WarmStart):
        return stage._replace(weights=weights)
    here = stage.here._replace(weights=weights, subjects=subjects)
    joined = stage._replace(here=here, slope=stage.slope._replace(adjoint=none))
    if problem.integration == "laplace":
        return joined
    return steps.begin(problem, here.position, subjects, none) or joined


def _progress(problem: Problem, search: Search, doubts: list[str] | None = None) -> Progress:
    """The search has ended if its `doubts` are known."""
    stage = search.stage
    if isinstance(stage, WarmStart):
        at = stage.subjects.about(warm_start.point_of(problem, stage.position))
        return Progress(problem, search, at, -stage.value, np.nan)
    here, warnings = stage.here, list(doubts or ())
    if doubts is not None and not steps.has_converged(problem, stage):
        warnings.append(STALLED)
    stalled = STALLED in warnings or COARSE in warnings
    return Progress(
        problem,
        search,
        here.linearisation,
        -here.value,
        here.log_marginal,
        converged=doubts is not None and not stalled,
        warnings=tuple(warnings),
        residual=here.residual,
        log_likelihood=here.log_likelihood,
        stalled=stalled,
    )


@dataclass(frozen=True)
class Joint:
    """Sites that are not in `start` begin near their priors' medians.

    A search that is only a `trial` ends within a fraction of a nat, and does not check its
    tolerances. Any search gives up once its log marginal likelihood is plainly not going to reach
    `needed`. With `effects`, the start is taken to be near enough to need no easing. An
    `integration` overrules the model's.
    """

    start: Start = ()
    trial: bool = False
    needed: float = -np.inf
    effects: Effects | None = None
    integration: str | None = None
    name = "joint"
    formulation = MARKOV
    has_evidence = scalable = True

    def init(self, problem: Problem) -> Progress[Search]:
        layout = problem.program.layout
        check_integrals(problem, self.integration or layout.integration)
        problem = replace(problem, searched=True, integration="laplace")
        problem = by_class(problem) if problem.classes == 1 else problem
        hypers = placed(self.start, layout.hypers, problem.hypers.start)
        parameters = placed(self.start, layout.parameters, apart_in_classes(problem))
        with working():
            start = warm_start.start_at(problem, hypers, parameters)
            return _progress(problem, Search(start))

    def update(self, progress: Progress[Search]) -> Progress[Search]:
        problem, search = progress.problem, progress.inner
        stage = search.stage
        if progress.converged or progress.stalled:
            return progress
        if isinstance(stage, WarmStart) and not stage.sweeps:
            if near := self._from_effects(problem, stage):
                problem, stage = (problem, near) if self.trial else _refined(problem, near)
            elif piloted := self._piloted(problem):
                problem, piloted = (problem, piloted) if self.trial else _refined(problem, piloted)
                return _progress(problem, Search(piloted))
        for _ in range(SETTINGS.steps_per_update):
            warming_up = isinstance(stage, WarmStart)
            if isinstance(stage, Iterate):
                stage = steps.step_once(problem, stage)
            else:
                problem, stage = _warm(problem, stage)
            if isinstance(stage, WarmStart):
                continue
            if stage.here.coarse or (
                warming_up and not (self.trial or problem.program.layout.rolled)
            ):
                problem, stage = _refined(problem, stage)
            if self.trial and not stage.stalled and stage.decrement < SETTINGS.trial_gain:
                return _progress(problem, search._replace(stage=stage))._replace(converged=True)
            if stage.stalled or steps.has_converged(problem, stage):
                return self._reviewed(problem, search._replace(stage=stage), stage)
        hopeless = isinstance(search.stage, Iterate) and self._is_hopeless(search.stage, stage)
        return _progress(problem, search._replace(stage=stage), [] if hopeless else None)

    def _is_hopeless(self, before: Iterate, after: Iterate | WarmStart) -> bool:
        assert isinstance(after, Iterate)
        to_come = SETTINGS.most_to_come * (after.here.value - before.here.value)
        return after.here.log_marginal + to_come < self.needed

    def taking_over(self, progress: Progress[Search]) -> Progress[Search]:
        """A trial, ready to go on from where it stopped."""
        problem, search = progress.problem, progress.inner
        if isinstance(search.stage, WarmStart):
            return progress
        with working():
            if progress.stalled or steps.has_converged(problem, search.stage):
                return self._reviewed(problem, search, search.stage)
            problem, iterate = _refined(problem, search.stage)
            return _progress(problem, search._replace(stage=iterate))

    def _from_effects(self, problem: Problem, stage: WarmStart) -> Iterate | None:
        if self.effects is None:
            return None
        shared = placed(self.effects.shared, problem.program.layout.shared, stage.position.shared)
        position = stage.position._replace(shared=shared)
        point = warm_start.point_of(problem, position)
        none, local = problem.no_effects, self.effects.of_subjects(problem)
        subjects = fresh_subjects(problem, point)._replace(local=np.where(none, none, local))
        if not problem.program.layout.exact:
            held = FixedPopulation(problem, point, position.mean, SETTINGS.loosest)
            subjects = held.highest(subjects)[0]
        return steps.begin(
            problem, position, subjects, no_adjoint(subjects), gain=SETTINGS.near_gain
        )

    def _piloted(self, problem: Problem) -> Iterate | None:
        """The start of a large study's ascent, from a fit to some of its subjects."""
        if (
            problem.measured_subjects <= SETTINGS.large_study
            or problem.communicator.whole is not None
        ):
            return None
        method = Joint(self.start, trial=True)
        pilot = method.init(problem.some(SETTINGS.pilot_subjects))
        for _ in range(SETTINGS.pilot_updates):
            pilot = method.update(pilot)
        if not isinstance(iterate := pilot.inner.stage, Iterate):
            return None
        here = iterate.here
        held = FixedPopulation(problem, here.point, here.position.mean, SETTINGS.loosest)
        subjects = held.highest(fresh_subjects(problem, here.point))[0]
        start = (here.position, subjects, no_adjoint(subjects))
        return steps.begin(problem, *start, gain=SETTINGS.early_gain)

    def _reviewed(self, problem: Problem, search: Search, iterate: Iterate) -> Progress[Search]:
        """After an ascent: start another from better modes or with more accuracy, or finish."""
        if not self.trial and not problem.program.layout.rolled:
            problem, moved = _refined(problem, iterate)
            if moved is not iterate:
                return _progress(problem, search._replace(stage=moved))
        if problem.integration != "laplace":
            return _progress(problem, search, doubts_about(problem, iterate.here))
        if not (search.restarted or self.trial):
            other = _restarted(problem, iterate)
            # Subjects in poor modes inflate the noise, which can hide others until they have moved.
            search = search._replace(restarted=other.here.value < iterate.here.value + 1)
            if other is not iterate:
                return _progress(problem, search._replace(stage=other))
        if self.trial or (finer := _tightened(problem, iterate)) is None:
            asked = self.integration or problem.program.layout.integration
            if not self.trial and (integrated := with_nodes(problem, iterate, asked)):
                return _progress(integrated[0], search._replace(stage=integrated[1]))
            return _progress(problem, search, doubts_about(problem, iterate.here))
        room = not finer.coarse and problem.fineness > SETTINGS.tightening**-SETTINGS.tightenings
        if room and (onward := _moved(iterate, finer)):
            return _progress(finer.problem, search._replace(stage=onward))
        return _progress(problem, search, [*doubts_about(problem, iterate.here), COARSE])

    def posterior(self, progress: Progress[Search]) -> Posterior:
        problem, at, stage = progress.problem, progress.linearisation, progress.inner.stage
        subjects, none = as_subjects(problem, at), no_remainder(at.point)
        with working():
            if len(stage.weights) < problem.data.num_subjects:
                stage = _for_all_subjects(problem, stage, subjects)
            if isinstance(stage, Iterate):
                shared, weights = Gaussian(stage.here.position.mean, stage.here.root), stage.weights
                remainder, adjoint = stage.slope.remainder, stage.slope.adjoint
            elif model := relinearise(problem, at.point, subjects, stage.weights, none):
                shared, weights, remainder = model.shared, stage.weights, none
                adjoint = no_adjoint(subjects)
            else:
                raise no_finite_fit()
            summed = problem.classes > 1 or problem.integration != "laplace"
            asked = self.integration or problem.program.layout.integration
            corrected = asked == "auto" and can_be_corrected(problem) and not (summed or self.trial)
            if corrected and progress.converged and isinstance(stage, Iterate):
                missed = laplace_bias(problem, stage)
                shared = shared._replace(mean=shared.mean + shared.root @ (missed @ shared.root))
                remainder = remainder.plus(missed)
            shared = scales.averaged(problem, at.point.hypers, shared)
        mix = (
            progress.converged
            and problem.measured_subjects <= SETTINGS.most_subjects_for_components
        )
        find = partial(
            hyper_uncertainty, problem, at.point, subjects, weights, remainder, adjoint, mix=mix
        )
        if summed and progress.converged and isinstance(stage, Iterate):
            find, mix = partial(joint_uncertainty, problem, stage), True
        problem, at, classes = gathered(replace(problem, searched=False), at, weights)
        return JointPosterior(
            problem, at, shared, cache(find), mixed=mix, classes=classes, corrected=corrected
        )
