"""One search, for any space of candidates: along each of its axes in turn, by the evidence."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..data.population import DataError, PopulationData
from ..infer.ascent import AscentResult
from ..infer.engine.method import FitError
from ..infer.engine.start import Start, start_from
from ..infer.fitted import Fitted
from ..infer.joint.method import Joint
from ..primitives.sites import ModelError
from ..status import STATUS
from .candidates import Candidate
from .description import label
from .optima import Run, settled
from .settings import SETTINGS

# A move changes a model. An axis offers groups of moves; those in a group exclude one another.
Move = Callable[[Any], Any]
Axis = Callable[[Candidate], Iterable[Sequence[Move]]]


class Space(NamedTuple):
    """The search begins with all the `seeds`, and turns to the `reserve` if no fit is sound.

    `cost` is minus a model's log prior. Only a model that `has_optima` is tried from other starts.
    One starts from another's values if the two are `alike`: their names mean the same. Models
    are scored by their `merit` less their cost, on at most so many subjects. If they are meant
    for `forecasts`, a wild one rules a model out.
    """

    seeds: Sequence[Callable]
    axes: Sequence[Axis] = ()
    reserve: Sequence[Callable] = ()
    cost: Callable[[Any], float] = lambda model: 0.0
    has_optima: Callable[[Any], bool] = lambda model: True
    alike: Callable[[Any, Any], bool] = lambda one, other: True
    merit: Callable[[Candidate], float] = lambda candidate: candidate.evidence
    most_subjects: float = SETTINGS.most_subjects
    averaged: int = SETTINGS.averaged
    forecasts: bool = True


class Fitter(NamedTuple):
    """How to `run` a fit to some of the `data`, and `resume` a trial, in so many `steps`.

    A candidate with no other to begin from begins at `start`.
    """

    data: PopulationData
    run: Run
    resume: Callable[[Candidate], AscentResult]
    steps: int
    start: Start = ()


@dataclass
class _Trials:
    """Brief fits to the same `data`. A model that could not be fitted is `tried` as None."""

    space: Space
    fitter: Fitter
    data: PopulationData
    tried: dict[Callable, Candidate | None] = field(default_factory=dict)
    finished: dict[Callable, Candidate] = field(default_factory=dict)
    errors: list[Exception] = field(default_factory=list)

    def score(self, model: Callable) -> float:
        if (trial := self.tried[model]) is None:
            return -np.inf
        own = self.finished.get(model, trial)
        if model in self.finished and self.space.forecasts and own.backtest.wild:
            return -np.inf
        merit = self.space.merit(own if self.data is self.fitter.data else trial)
        failed = model in self.finished and not own.result.converged
        return merit - self.space.cost(model) - SETTINGS.unfinished * failed

    def ranked(self) -> list[Callable]:
        """Those that could be fitted, best first. Of any ruled out, the converged come first."""
        fitted = {model: self.finished.get(model, c) for model, c in self.tried.items() if c}

        def rank(model: Callable) -> tuple:
            return -self.score(model), not fitted[model].result.converged, -fitted[model].evidence

        return sorted(fitted, key=rank)

    def enter(self, models: Iterable[Callable], base: Candidate | None = None) -> None:
        """Each starts from `base`, and gives up if it cannot come near that."""
        near = base is not None and np.isfinite(self.score(base.model))
        needed = (
            base.result.progress.log_marginal - SETTINGS.unfinished if base and near else -np.inf
        )
        for model in (each for each in models if each not in self.tried):
            words = f"candidate {len(self.tried) + 1} ({label(model, self.data)})"
            STATUS.say("reading the model", words)
            warm = base is not None and near and self.space.alike(base.model, model)
            method = Joint(_start(base) if warm else self.fitter.start, trial=True, needed=needed)
            steps = min(self.fitter.steps, SETTINGS.trial_updates)
            try:
                self.tried[model] = Candidate(
                    self.fitter.run(model, method, self.data, steps), model
                )
            except (FitError, DataError, ModelError) as error:
                self.tried[model] = None
                self.errors.append(error)

    def improve(self) -> None:
        """On each axis, try every move from the leader, and then each group's best together."""
        for axis in self.space.axes if self.ranked() else ():
            model = self.ranked()[0]
            base = self.tried[model]
            assert base is not None
            groups = [[lambda same: same, *group] for group in axis(base)]
            self.enter((move(model) for group in groups for move in group), base)
            best = [max(group, key=lambda move: self.score(move(model))) for group in groups]
            self.enter([reduce(lambda moved, move: move(moved), best, model)], base)

    def finish(self, model: Callable) -> Candidate:
        """Its trial, carried on to the end with all the subjects."""
        if model not in self.finished:
            trial, fitter = self.tried[model], self.fitter
            assert trial is not None
            STATUS.say("finishing", label(model, self.data))
            if self.data is fitter.data:
                result = fitter.resume(trial)
            else:
                result = fitter.run(model, Joint(_start(trial)), fitter.data, fitter.steps)
            self.finished[model] = Candidate(result, model)
        return self.finished[model]

    def settle(self) -> Callable | None:
        """The leader, once it still leads after it is finished and its forecasts are checked."""
        while (ranked := self.ranked()) and ranked[0] not in self.finished:
            self.finish(ranked[0])
            if self.ranked()[0] is not ranked[0] and len(self.finished) < SETTINGS.averaged:
                self.improve()
        return ranked[0] if ranked else None


def _start(candidate: Candidate | None) -> Start:
    """A GP's scales are searched afresh, since those that have faded would not come back."""
    if candidate is None or (progress := candidate.result.progress).problem.program.layout.flexible:
        return ()
    return start_from(progress.problem.program.layout, progress.linearisation.point)


def _sample(data: PopulationData, most: Any) -> PopulationData:
    measured = np.unique(data.observations.subject)
    if len(measured) <= most:
        return data
    labels = np.sort(np.array(data.subjects)[measured])
    return data.select(labels[np.arange(most) * len(labels) // most].tolist())


def _with_ties(trials: _Trials, leader: Callable) -> list[tuple[float, Candidate]]:
    """The sound candidates near the leader, each with how far it is ahead of that."""

    def near(model: Callable) -> bool:
        return model is leader or trials.score(model) > trials.score(leader) - SETTINGS.tie

    for model in filter(near, trials.ranked()[: trials.space.averaged]):
        trials.finish(model)
    others = [m for m in trials.ranked() if m in trials.finished and m is not leader and near(m)]
    gaps = [(trials.score(m) - trials.score(leader), trials.finished[m]) for m in others]
    sound = [(min(gap, 0.0), each) for gap, each in gaps if each.result.converged]
    return [(0.0, trials.finished[leader]), *sound[: trials.space.averaged - 1]]


def search(space: Space, fitter: Fitter) -> Fitted:
    """The leader's fit, with its near ties as `alternatives`, and every candidate's evidence."""
    trials = _Trials(space, fitter, _sample(fitter.data, space.most_subjects))
    trials.enter(space.seeds)
    trials.improve()
    if (leader := trials.settle()) is None or not trials.finished[leader].sound:
        trials.enter(space.reserve)
        leader = trials.settle()
    if leader is None:
        raise trials.errors[0]
    gaps, (best, *others) = zip(*_with_ties(trials, leader), strict=True)
    fit = settled(fitter.run, fitter.steps, best) if space.has_optima(leader) else best.record()
    first, *weights = special.softmax(gaps).tolist()
    alternatives = [(first * share, reading) for share, reading in fit.alternatives]
    alternatives += zip(weights, (each.result.record for each in others), strict=True)
    done = trials.tried | (trials.finished if trials.data is fitter.data else {})
    tried = tuple((label(m, trials.data), c.evidence if c else np.nan) for m, c in done.items())
    return replace(fit, candidates=tried, alternatives=tuple(alternatives))
