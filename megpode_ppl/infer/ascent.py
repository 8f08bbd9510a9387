"""Driving a method from its start to a fitted record."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.population import PopulationData
from ..design.study import view
from ..model.staging import models_unchanged
from ..primitives.sites import ModelError
from ..status import STATUS
from .checkpoint import Checkpoint
from .directions import with_directions
from .engine.communicator import whole_study
from .engine.method import Method, Progress
from .engine.posterior import Posterior
from .engine.problem import Problem, set_up
from .engine.runtime import working
from .engine.sharding import reunited, share
from .engine.values import best_values
from .fitted import Fitted
from .intake import check_study, of_one_subject
from .joint.method import Joint
from .mean_field.method import MeanField, method_of
from .mean_field.posterior import MeanFieldPosterior

MOST_UPDATES = 80
METHODS: dict[str, Callable[[], Method]] = {"joint": Joint, "mean_field": MeanField}


class AscentState(NamedTuple):
    """`seed` comes from the key, and seeds the draws of the results; the search has its own.

    `whole` is the problem of all processes together, of which `progress` may hold only a share.
    """

    progress: Progress
    seed: int
    whole: Problem
    losses: tuple[float, ...] = ()

    @property
    def converged(self) -> bool:
        return self.progress.converged

    @property
    def ended(self) -> bool:
        return self.progress.converged or self.progress.stalled


@dataclass(frozen=True)
class AscentResult:
    """`params`, `state` and `losses` are as SVI's.

    `progress` is the state's own, joined with that of any other processes.
    """

    state: AscentState
    method: Method
    progress: Progress

    @property
    def losses(self) -> NDArray:
        return np.array(self.state.losses)

    @property
    def converged(self) -> bool:
        return self.state.converged

    @cached_property
    def posterior(self) -> Posterior:
        return self.method.posterior(self.progress)

    @cached_property
    def params(self) -> dict[str, NDArray]:
        return best_values(self.posterior)

    @cached_property
    def record(self) -> Fitted:
        progress, data = self.progress, self.state.whole.data
        warnings = [*data.warnings, *progress.warnings, *of_one_subject(self.state.whole)]
        if not (progress.converged or progress.stalled):
            warnings.append(
                f"The fit did not converge in {len(self.losses)} updates. Allow more (max_steps=), "
                "check the table for outliers and wrong units, or declare a simpler model."
            )
        outcome = (self.method.name, progress.converged, progress.log_marginal, self.losses)
        fit = Fitted(self.posterior, *outcome, self.state.seed, warnings=tuple(warnings))
        return replace(fit, log_likelihood=progress.log_likelihood)


def as_method(method: str | Method) -> Method:
    if not isinstance(method, str):
        return method
    if method not in METHODS:
        raise ModelError(f"Unknown method {method!r}; choose one of {', '.join(METHODS)}.")
    return METHODS[method]()


@models_unchanged()
def begin(
    model: Callable,
    data: PopulationData,
    method: Method,
    seed: int,
    *,
    sharded: bool = False,
) -> AscentState:
    data, own = whole_study(data) if sharded else (data, None)
    whole = set_up(model, data, view(data).under(method.formulation))
    check_study(whole)
    if whole.program.layout.native.classes and not (
        method.has_evidence and own in (None, range(data.num_subjects))
    ):
        raise ModelError('A mixture needs method="joint", in one process.')
    whole = with_directions(whole)
    problem = whole if own is None else share(whole, own)
    return AscentState(method.init(problem), seed, whole)


def advance(state: AscentState, method: Method) -> AscentState:
    with working():
        progress = method.update(state.progress)
    return state._replace(progress=progress, losses=(*state.losses, progress.loss))


@models_unchanged()
def ascend(
    state: AscentState,
    method: Method,
    steps: int = MOST_UPDATES,
    *,
    checkpoint: str | os.PathLike | None = None,
) -> AscentResult:
    store = None if checkpoint is None else Checkpoint(checkpoint, state.progress, method)
    if store is not None:
        progress, losses = store.resume()
        steps -= max(len(losses) - len(state.losses), 0)
        state = state._replace(progress=progress, losses=losses or state.losses)
    for left in reversed(range(steps)):
        if state.ended:
            break
        state = advance(state, method)
        STATUS.say(f"update {len(state.losses)}, loss {state.progress.loss:.5g}")
        if store is not None:
            store.write(state.progress, state.losses, now=state.ended or not left)
    return AscentResult(state, method, reunited(state.progress, state.whole))


def carried_on(
    trial: AscentResult, steps: int, checkpoint: str | os.PathLike | None = None
) -> AscentResult:
    """A trial of the joint method, taken on to its end."""
    method = Joint(trial.method.start)  # type: ignore[attr-defined]
    state = trial.state._replace(progress=method.taking_over(trial.state.progress))
    return ascend(state, method, steps - len(state.losses), checkpoint=checkpoint)


def fit_plainly(
    model: Callable, data: PopulationData, seed: int, method: str | Method = "joint"
) -> Fitted:
    """One model from one start, in silence."""
    method = as_method(method)
    return ascend(begin(model, data, method, seed), method).record


@models_unchanged()
def refit(fit: Fitted, data: PopulationData) -> Fitted:
    model = fit.posterior.problem.program.unchanged()
    if isinstance(fit.posterior, MeanFieldPosterior):
        return fit_plainly(model, data, fit.seed, method_of(fit.posterior))
    return fit_plainly(model, data, fit.seed)
