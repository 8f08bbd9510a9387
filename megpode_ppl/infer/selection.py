"""Choosing among the default model's options by marginal likelihood.

Each candidate costs a compilation and a fit, so one is tried only when the data or the best fit
so far give a reason for it. Options that the user set are never changed.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..data.population import DataError, PopulationData
from ..primitives.default import HIDDEN_FORMS, DefaultModel, thawed
from ..primitives.errors import ERRORS, per_output
from . import linear
from .ascent import AscentResult
from .methods import FitError
from .problem import Problem
from .program import Point, split

# The gain in log evidence that a change of scale or error needs, and that more structure needs.
_SLIGHT, _CLEAR = 1.0, 3.0
_SUSPICIOUS = 2.5
_UNFINISHED = 30.0
CHOSEN = ("hidden", "hidden_form", "error", "log", "time")
_ERROR_NAMES = {kind: name for name, kind in ERRORS.items()}


def evidence(problem: Problem, point: Point, log_marginal: float) -> float:
    """The log marginal likelihood, less what it cost the prior to move the hyperparameters."""
    centre = point._replace(hypers=problem.hypers.centre)
    cost = linear.prior_at(problem, centre).value - linear.prior_at(problem, point).value
    return log_marginal - float(cost)


class Candidate(NamedTuple):
    model: DefaultModel
    result: AscentResult
    evidence: float

    def hyper(self, name: str) -> NDArray:
        progress = self.result.progress
        values = split(progress.problem.program.layout.hypers, progress.reference.point.hypers)
        return np.exp(values.get(name, -np.inf))


def error_names(model: DefaultModel, outputs: tuple[str, ...]) -> list[str]:
    errors = per_output(thawed(model.error), outputs)
    return [_ERROR_NAMES.get(type(error), type(error).__name__) for error in errors]


def label(model: DefaultModel, outputs: tuple[str, ...]) -> str:
    parts = ["/".join(error_names(model, outputs)) + " error"]
    if logged := model.outputs_of("log", outputs):
        parts.append(f"log {'/'.join(logged)}")
    if model.hidden:
        parts.append(f"{model.hidden} hidden ({model.hidden_form})")
    return ", ".join(parts + ["time"] * model.time)


def _residual_scores(best: Candidate, data: PopulationData) -> tuple[NDArray, NDArray]:
    """Per output, z-scores for noise that grows with the level, and for heavy tails."""
    seen, growth, tails = data.observations, [], []
    for output in range(len(data.outputs)):
        rows = (seen.output == output) & (seen.lower == seen.upper)
        residual, size = best.result.progress.inner.state.residual[rows], rows.sum()
        level = np.abs(seen.value[rows])
        usable = size > 8 and np.ptp(level) > 0 and np.ptp(np.abs(residual)) > 0
        sizes = pd.DataFrame({"level": level, "residual": np.abs(residual)})
        growth.append(sizes.corr("spearman").iloc[0, 1] * size**0.5 if usable else 0.0)
        tails.append(pd.Series(residual).kurt() * (size / 24) ** 0.5 if usable else 0.0)
    return np.array(growth), np.array(tails)


def _strays(best: Candidate, data: PopulationData) -> bool:
    """Whether the paths needed so much diffusion that the field may be missing something."""
    frame = best.result.progress.problem.study.frame
    logged = np.isin(data.outputs, best.model.outputs_of("log", data.outputs))
    spread = np.where(logged, frame.log_outputs.sd, frame.outputs.sd)
    drift = best.hyper("ode.diffusion") * np.sqrt(frame.span * frame.time_unit)
    return bool((np.atleast_1d(drift)[: len(spread)] > 0.15 * spread).any())


def _course(data: PopulationData) -> NDArray:
    """The typical path, from changes within subjects: who was sampled when cannot bend it."""
    seen = data.observations
    paired = (np.diff(seen.subject) == 0) & (np.diff(seen.occasion) == 0) & (np.diff(seen.time) > 0)
    begin, end, change = seen.time[:-1][paired], seen.time[1:][paired], np.diff(seen.value)[paired]
    edges = np.unique(np.quantile(seen.time, np.linspace(0, 1, 17)))
    overlap = np.diff(np.clip(edges, begin[:, None], end[:, None]))
    slope = (change / (end - begin)) @ overlap / np.maximum(overlap.sum(0), 1e-300)
    return np.cumsum(np.append(0.0, slope * np.diff(edges)))


def _turns(data: PopulationData) -> bool:
    """Whether a single output both rises and falls, which no one-state autonomous ODE can do."""
    if len(data.outputs) > 1:
        return False
    seen, course = data.observations, _course(data)
    rise = (course - np.minimum.accumulate(course)).max()
    fall = (np.maximum.accumulate(course) - course).max()
    return bool(min(rise, fall) > 0.6 * seen.value.std())


Proposals = Iterator[tuple[dict[str, Any], float]]


def _with_hidden(best: Candidate, forms: tuple[str, ...], fixed: set[str]) -> Proposals:
    count = best.model.hidden
    if "hidden_form" in fixed:
        forms = (best.model.hidden_form,) if forms and not count else ()
    for form in forms:
        yield {"hidden": count or 1, "hidden_form": form}, _SLIGHT if count else _CLEAR


def _evident_hidden(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    forms: tuple[str, ...]
    if "hidden" in fixed:
        forms = HIDDEN_FORMS[1:] if best.model.hidden else ()
    else:
        forms = HIDDEN_FORMS[:1] if data.routes else HIDDEN_FORMS if _turns(data) else ()
    return _with_hidden(best, forms, fixed)


def _suspected_hidden(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    """Only once the error model is right, since a wrong one makes paths stray too.

    Never for a single output that does not turn: with a velocity it could swing, and a plateau at
    the end of the study would be forecast as the top of a fall.
    """
    untried = "hidden" not in fixed and not data.routes and len(data.outputs) > 1
    return _with_hidden(best, HIDDEN_FORMS[1:] if untried and _strays(best, data) else (), fixed)


def _scale_and_error(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    seen, outputs = data.observations, np.array(data.outputs)
    single = len(outputs) == 1
    grows = _residual_scores(best, data)[0] > (_SLIGHT if single else _SUSPICIOUS)
    positive = ~np.isin(np.arange(len(outputs)), seen.output[seen.upper <= 0])
    logged = positive & (grows | single)
    if "error" not in fixed and grows.any():
        yield {"error": tuple(np.where(grows, "combined", "additive").tolist())}, _SLIGHT
    depot = best.model.hidden and best.model.hidden_form == "depot"
    if "log" not in fixed and logged.any() and not (data.routes or depot):
        errors = np.where(logged, "lognormal", np.where(grows, "combined", "additive"))
        change = {} if "error" in fixed else {"error": tuple(errors.tolist())}
        yield change | {"log": tuple(outputs[logged].tolist())}, _SLIGHT


def _outliers(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    names = np.array(error_names(best.model, data.outputs), dtype=object)
    heavy = _residual_scores(best, data)[1] > 2 * _SUSPICIOUS
    if "error" not in fixed and heavy.any():
        # The log scale may have won only by shrinking the outliers.
        plain = np.array(data.outputs)[heavy]
        logged = tuple(o for o in best.model.outputs_of("log", data.outputs) if o not in plain)
        change = {} if "log" in fixed else {"log": logged or False}
        yield change | {"error": tuple(np.where(heavy, "student_t", names).tolist())}, _SLIGHT


def _time(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    # With doses, a forecast is asked for other schedules, where the clock would mislead.
    if "time" not in fixed and not data.routes and (len(data.outputs) == 1 or _strays(best, data)):
        yield {"time": True}, _CLEAR


def _beats(new: Candidate, best: Candidate, margin: float) -> bool:
    """An unfinished search may claim any evidence, so it needs a rival just as unfinished."""
    if new.result.converged != best.result.converged:
        return new.result.converged and new.evidence > best.evidence - _UNFINISHED
    return new.evidence > best.evidence + margin


def select(
    model: DefaultModel,
    data: PopulationData,
    fixed: set[str],
    run: Callable[[DefaultModel, bool], AscentResult],
) -> tuple[Candidate, list[Candidate]]:
    """The best candidate found by changing one kind of option at a time, and all those fitted.

    `run(model, trial)` fits one. A poor candidate can be stiff and slow, so those that may lose get
    only a trial, and the winner is fitted again if its trial was not enough.
    """

    def fitted(model: DefaultModel, *, trial: bool) -> Candidate:
        result = run(model, trial)
        progress = result.progress
        score = evidence(progress.problem, progress.reference.point, progress.log_marginal)
        return Candidate(model, result, score)

    contested = not fixed >= set(CHOSEN) - {"hidden_form"}
    contested &= len(data.outputs) == 1 or bool(data.routes)
    best = fitted(model, trial=contested)
    tried = [best]
    for propose in (_evident_hidden, _scale_and_error, _outliers, _suspected_hidden, _time):
        current = best
        for change, margin in propose(current, data, fixed):
            try:
                tried.append(new := fitted(replace(current.model, **change), trial=True))
            except (FitError, DataError):
                continue
            margin = margin if best is current else 0.0
            best = new if _beats(new, best, margin) else best
    progress = best.result.progress
    if (contested or best is not tried[0]) and (progress.warnings or not progress.converged):
        final = fitted(best.model, trial=False)
        best, tried = final, [final if each is best else each for each in tried]
    return best, tried


def notes(model: DefaultModel, data: PopulationData, tried: int) -> list[str]:
    """What a user must know of the model that was fitted."""
    said, first = [], data.outputs[0]
    if tried > 1:
        said.append(
            f"Of {tried} candidates, the marginal likelihood chose: {label(model, data.outputs)}."
        )
    if logged := model.outputs_of("log", data.outputs):
        said.append(f"The dynamics of {', '.join(logged)} were learned on the log scale.")
    if model.hidden and model.hidden_form == "depot":
        source = "takes the doses" if data.routes else "starts full"
        said.append(f"A hidden state was added: a depot that {source} and empties into {first}.")
    elif model.hidden:
        said.append(f"A hidden state was added: the rate of change of {first}.")
    elif data.routes:
        said.append("Doses enter the measured state directly, by the learned dose_scale.")
    if model.time:
        said.append(
            "The field depends on time too; beyond the data, that part keeps its recent mean."
        )
    return said
