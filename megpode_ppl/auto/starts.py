"""Several starts: for a study so sparse that paths could run between its samples in many ways, and
for equations whose parameters may have more than one optimum.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..infer.ascent import AscentResult, AscentState
from ..infer.engine.method import FitError, Method
from ..infer.engine.problem import Problem
from ..infer.joint import rivals
from ..infer.joint.method import Joint
from ..infer.joint.settings import SETTINGS
from ..infer.joint.warm_start import Approach
from ..status import STATUS
from .contest import SLIGHT

_OTHERS = (
    Approach(cooling=0.8, learn_from=10),
    Approach(cooling=0.75, learn_from=2, first_moves=0.05),
    Approach(cooling=0.7, learn_from=2, boldness=0.6, first_moves=0.15),
    Approach(cooling=0.8, learn_from=6, boldness=0.4),
)
_TRIAL_UPDATES = 16
# A search that did not settle may have an inflated evidence.
_UNSETTLED = 10.0


def is_sparse(problem: Problem) -> bool:
    """Whether an unknown field typically moves a state by more than its sd between two samples."""
    seen = problem.whole.observations
    same_path = (np.diff(seen.subject) == 0) & (np.diff(seen.occasion) == 0)
    gaps = np.diff(seen.time)[same_path] / problem.study.scaling.time_unit
    layout = problem.program.layout
    several = layout.flexible and len(layout.states) > 1 and not problem.data.routes
    return bool(several and (gaps > 0).any() and np.median(gaps[gaps > 0]) > 0.8)


def _agree(results: list[AscentResult]) -> bool:
    """Three searches that all reach one optimum are taken to have found the only one."""
    losses = [result.losses[-1] for result in results if result.converged]
    return len(losses) == len(results) >= 3 and np.ptp(losses) < SLIGHT


def best_of_starts(
    attempt: Callable[[Method, int], AscentResult],
    resume: Callable[[AscentState, Method, int], AscentResult],
    method: Method,
    steps: int,
    needed: float | None,
) -> AscentResult:
    """The usual search, and for a sparse study the best of it and some others.

    The others are brief, and one that wins is then carried on to its end.
    With the evidence that is `needed` to win, it is a trial: brief, and on the first grid.
    """
    trial = needed is not None
    if method != Joint():
        return attempt(method, steps)

    def search(approach: Approach, *, brief: bool) -> AscentResult:
        method = Joint(
            approach if needed is None else approach._replace(refinements=0, needed=needed)
        )
        return attempt(method, min(steps, _TRIAL_UPDATES) if brief else steps)

    results = [search(Approach(), brief=trial)]
    first = results[0]
    if is_sparse(results[0].progress.problem):
        for approach in _OTHERS:
            if _agree(results):
                break
            try:
                results.append(search(approach, brief=True))
            except FitError:
                continue
    best = min(results, key=lambda result: result.losses[-1] + _UNSETTLED * (not result.converged))
    if trial or best is first or best.state.ended:
        return best
    return resume(best.state, best.method, steps - len(best.losses))


def in_full(
    trial: AscentResult, ascend: Callable[[AscentState, Method], AscentResult]
) -> AscentResult:
    """A trial, carried on to its end on a grid that is refined as needed."""
    if not isinstance(trial.method, Joint) or trial.method.approach.refinements:
        return trial
    method = Joint()
    return ascend(trial.state._replace(progress=method.taking_over(trial.state.progress)), method)


def _doubted(result: AscentResult, doubt: str) -> AscentResult:
    progress = result.progress
    return replace(result, progress=progress._replace(warnings=(*progress.warnings, doubt)))


def against_rivals(
    attempt: Callable[[Method, int], AscentResult], result: AscentResult, steps: int
) -> AscentResult:
    """The result or a clearly better optimum, with a warning if the data cannot choose."""
    problem, at = result.progress.problem, result.progress.linearisation
    if not isinstance(result.method, Joint) or not (result.converged or result.progress.stalled):
        return result
    STATUS.say("other starts")
    ours = result.progress.inner.stage.here
    if (start := rivals.rival_start(problem, at.point, ours.root)) is None:
        return result
    try:
        other = attempt(Joint(result.method.approach._replace(parameters=(*start,))), steps)
    except FitError:
        return result
    lead = other.losses[-1] - result.losses[-1]
    if not other.converged or lead > SETTINGS.as_good:
        return result
    if lead < -SETTINGS.as_good or (lead < 0 and not result.converged):
        return other
    theirs = other.progress.inner.stage.here
    differ = rivals.apart(ours.position.parameters, theirs.position.parameters, ours.root)
    if not differ.any():
        return result
    names = np.array(rivals.parameter_names(problem.program.layout))[differ]
    values = (
        np.concatenate([np.ravel(each.params[s.name]) for s in problem.program.layout.parameters])
        for each in (other, result)
    )
    pairs = zip(names, *(each[differ] for each in values), strict=False)
    listed = ", ".join(f"{name} = {new:.3g} in place of {old:.3g}" for name, new, old in pairs)
    return _doubted(
        result,
        f"Another optimum fits as well (log posterior {-lead:+.1f}), with {listed}. Two rates that "
        "can trade places, as absorption and elimination do, are the usual cause. If you know "
        "which is right, say so with narrower priors.",
    )
