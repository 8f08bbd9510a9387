"""Which model to fit when no equations are given.

A backbone that cannot run away is the floor. A freer field replaces it only by forecasting better.
"""

from contextlib import suppress
from dataclasses import replace

from ..data.population import DataError, PopulationData
from ..infer.engine.method import FitError
from ..infer.fitted import Fitted
from ..primitives.likelihoods import Additive, Event, Likelihood, LogNormal, per_output
from ..primitives.sites import ModelError
from . import fields, pools, profile, trends
from .backbones import is_count, takes_odds
from .contest import CLEAR, Candidate, Contest
from .default import DefaultModel, thawed
from .description import label, remarks

# Options that every candidate understands. Any other describes a `DefaultModel`.
_GENERAL = {"error", "positive"}
# Backtest errors, over the last value's: above the first a study shows too little of its dynamics
# to learn a nonlinear field from, and below the second a field has plainly learned them.
_LITTLE_DYNAMICS, _LEARNED = 0.8, 0.5


def _with_discrete(
    model: DefaultModel, fixed: set[str], data: PopulationData
) -> tuple[DefaultModel, set[str]]:
    """A field follows the logarithm of a count's rate, and its likelihood is not searched."""
    found = [profile.discrete(data, k) or Additive() for k in range(len(data.outputs))]
    errors = per_output(thawed(model.error) if "error" in fixed else found, data.outputs)
    if not any(is_count(each) or takes_odds(each) for each in errors):
        return model, fixed
    counts = [name for name, each in zip(data.outputs, errors, strict=True) if is_count(each)]
    log = model.log if "log" in fixed else counts or False
    return replace(model, error=errors, log=log), fixed | {"error", "log"}


def _field_against(
    contest: Contest, floor: Candidate, model: DefaultModel, fixed: set[str]
) -> Candidate:
    # The scale of log odds is not that of the values, from which a field takes its own.
    if any(map(takes_odds, floor.model.error)):
        return floor
    with suppress(FitError, DataError):
        return fields.search(contest, model, fixed, floor)
    return floor


def _dosed(
    contest: Contest, model: DefaultModel, fixed: set[str], error: tuple[Likelihood, ...] | None
) -> Candidate:
    positive = model.outputs_of("positive", contest.data.outputs)
    try:
        best = contest.finish(pools.search(contest, error, positive))
    except FitError:
        return fields.search(contest, *_with_discrete(model, fixed, contest.data))
    if best.sound and not (best.gain > 1).any():
        return best
    return _field_against(contest, best, replace(model, error=best.model.error), fixed | {"error"})


def _undosed(
    contest: Contest, model: DefaultModel, fixed: set[str], error: tuple[Likelihood, ...] | None
) -> Candidate:
    data, field = contest.data, None
    if len(data.outputs) > 1 and profile.is_resolved(data):
        with suppress(FitError):
            field = fields.search(contest, *_with_discrete(model, fixed, data))
        if field and field.sound and field.gain.median() < _LEARNED and (field.gain < 1).all():
            return field
    best = trends.search(contest, error, model.outputs_of("positive", data.outputs))
    if field is not None:
        return field if field.beats(best, CLEAR) else best
    if best.sound and best.gain.mean() > _LITTLE_DYNAMICS:
        return best
    bent = replace(best.model, nonlinear=True)
    best = contest.finish(contest.challenge(best, [(bent, CLEAR)]))
    scales = zip(best.model.knees, best.model.error, strict=True)
    logged = [is_count(own) or (knee == 0 and not profile.turns(data)) for knee, own in scales]
    errors = [
        LogNormal() if log and not is_count(own) else own
        for log, own in zip(logged, best.model.error, strict=True)
    ]
    names = [name for name, log in zip(data.outputs, logged, strict=True) if log]
    settled = replace(model, error=error or errors, log=names or False)
    return _field_against(contest, best, settled, fixed | {"error", "log"})


def choose(contest: Contest, model: DefaultModel, fixed: set[str]) -> Fitted:
    """The best candidate's fit. `model` holds the options that the user `fixed`."""
    data = contest.data
    if any(isinstance(each, Event) for each in per_output(thawed(model.error), data.outputs)):
        raise ModelError("Events need a model of your own, whose output is the cumulative hazard.")
    if data.covariates and "start_covariates" not in fixed:
        model = replace(model, start_covariates=True)
    if fixed - _GENERAL:
        best = fields.search(contest, *_with_discrete(model, fixed, data))
    else:
        error = per_output(thawed(model.error), data.outputs) if "error" in fixed else None
        if "positive" not in fixed:
            model = replace(model, positive=profile.never_negative(data) or False)
        best = (_dosed if data.routes else _undosed)(contest, model, fixed, error)
    tried = contest.record()
    notes = remarks(best.model, data)
    if len(tried) > 1:
        chosen = label(best.model, data)
        notes = (f"Of {len(tried)} candidates, evidence and backtest chose: {chosen}.", *notes)
    return replace(best.record(), notes=notes, candidates=tried)
