"""Trials of a model, and other starts for parameters that may have more than one optimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..infer.ascent import AscentResult, AscentState
from ..infer.engine.method import FitError, Method
from ..infer.joint import rivals
from ..infer.joint.method import Joint
from ..infer.joint.settings import SETTINGS
from ..status import STATUS

_TRIAL_UPDATES = 16


def search(
    attempt: Callable[[Method, int], AscentResult], method: Method, steps: int, needed: float | None
) -> AscentResult:
    """With the evidence that is `needed` to win, it is only a brief trial."""
    if needed is None or method != Joint():
        return attempt(method, steps)
    return attempt(Joint(trial=True, needed=needed), min(steps, _TRIAL_UPDATES))


def in_full(
    trial: AscentResult, ascend: Callable[[AscentState, Method], AscentResult]
) -> AscentResult:
    """A trial, carried on to its end on a grid that is refined as needed."""
    if not isinstance(trial.method, Joint) or not trial.method.trial:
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
        needed = result.progress.log_marginal - 2 * SETTINGS.as_good
        other = attempt(Joint((*start,), needed=needed), steps)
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
