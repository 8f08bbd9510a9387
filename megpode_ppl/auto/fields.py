"""The search among the options of `DefaultModel`, whose field is a sum of Gaussian processes.

Each candidate costs a compilation and a fit, so one is tried only when the data or the best fit
so far give a reason for it. Options that are `fixed` are never changed.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.population import PopulationData
from .contest import CLEAR, DOUBTFUL, SLIGHT, SUSPICIOUS, Candidate, Contest
from .default import HIDDEN_FORMS, DefaultModel
from .description import error_names
from .profile import turns

CHOSEN = ("hidden", "hidden_form", "error", "log", "time")
Proposals = Iterator[tuple[dict[str, Any], float]]


def _strays(best: Candidate, data: PopulationData) -> bool:
    """Whether the paths needed so much diffusion that the field may be missing something."""
    scaling = best.result.progress.problem.study.scaling
    logged = np.isin(data.outputs, best.model.outputs_of("log", data.outputs))
    spread = np.where(logged, scaling.log_outputs.sd, scaling.outputs.sd)
    drift = best.hyper("ode.diffusion") * np.sqrt(scaling.span * scaling.time_unit)
    return bool((np.atleast_1d(drift)[: len(spread)] > 0.15 * spread).any())


def _scale_and_error(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    seen, outputs = data.observations, np.array(data.outputs)
    single = len(outputs) == 1
    grows = best.residual_scores()[0] > (SLIGHT if single else SUSPICIOUS)
    positive = ~np.isin(np.arange(len(outputs)), seen.output[seen.upper <= 0])
    logged = positive & (grows | single)
    if "error" not in fixed and grows.any():
        yield {"error": tuple(np.where(grows, "combined", "additive").tolist())}, SLIGHT
    depot = best.model.hidden and best.model.hidden_form == "depot"
    if "log" not in fixed and logged.any() and not (data.routes or depot):
        errors = np.where(logged, "lognormal", np.where(grows, "combined", "additive"))
        change = {} if "error" in fixed else {"error": tuple(errors.tolist())}
        yield change | {"log": tuple(outputs[logged].tolist())}, SLIGHT


def _outliers(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    names, heavy = np.array(error_names(best.model, data.outputs), object), best.heavy_tails()
    if "error" not in fixed and heavy.any():
        # The log scale may have won only by shrinking the outliers.
        plain = np.array(data.outputs)[heavy]
        logged = tuple(o for o in best.model.outputs_of("log", data.outputs) if o not in plain)
        change = {} if "log" in fixed else {"log": logged or False}
        yield change | {"error": tuple(np.where(heavy, "student_t", names).tolist())}, SLIGHT


def _velocity(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    """Never for a single output that does not turn: with a velocity it could swing, and a plateau
    at the end of the study would be forecast as the top of a fall."""
    model = best.model
    if model.hidden and "hidden_form" not in fixed and ("hidden" in fixed or not data.routes):
        yield {"hidden_form": HIDDEN_FORMS[1]}, SLIGHT
    untried = not (model.hidden or data.routes or "hidden" in fixed) and len(data.outputs) > 1
    if untried and _strays(best, data):
        form = model.hidden_form if "hidden_form" in fixed else HIDDEN_FORMS[1]
        yield {"hidden": 1, "hidden_form": form}, CLEAR


def _time(best: Candidate, data: PopulationData, fixed: set[str]) -> Proposals:
    # With doses, a forecast is asked for other schedules, where the clock would mislead.
    if "time" not in fixed and not data.routes and (len(data.outputs) == 1 or _strays(best, data)):
        yield {"time": True}, CLEAR


def _outclassed(best: Candidate, floor: Candidate | None) -> bool:
    if floor is None or not floor.sound:
        return False
    return best.backtest.wild or best.merit < floor.merit - DOUBTFUL


def search(
    contest: Contest, model: DefaultModel, fixed: set[str], floor: Candidate | None = None
) -> Candidate:
    """Change one kind of option at a time, scale and error first; or give `floor` if it is better.

    A poor candidate can be stiff and slow, so those that may lose get only a trial, which the
    winner then completes.
    """
    data = contest.data
    if "hidden" not in fixed and (data.routes or turns(data)):
        model = replace(model, hidden=1)
    contested = not fixed >= set(CHOSEN) - {"hidden_form"}
    contested = floor is not None or (contested and (len(data.outputs) == 1 or bool(data.routes)))
    first = best = contest.enter(model, trial=contested)
    if not first.sound and _outclassed(first, floor):
        return floor or first
    for propose in (_scale_and_error, _outliers, _velocity, _time):
        rivals = [(replace(best.model, **c), margin) for c, margin in propose(best, data, fixed)]
        best = contest.challenge(best, rivals)
    if _outclassed(best, floor):
        return floor or best
    best = contest.finish(best)
    return best if floor is None or best.beats(floor, CLEAR) else floor
