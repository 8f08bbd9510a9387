"""The search among trend backbones, for a study without doses."""

from dataclasses import replace

from ..design.study import view
from ..infer.engine.runtime import working
from ..primitives.likelihoods import Additive, Combined, Likelihood, StudentT
from . import profile
from .backbones import TrendModel, is_count, takes_odds
from .contest import SLIGHT, Candidate, Contest
from .description import Chosen

_ROBUST = {Additive(): StudentT(), Combined(): Combined(df=4.0)}


def with_outliers(best: Candidate) -> list[tuple[Chosen, float]]:
    """The model with Student-t noise wherever its residuals have heavy tails, if any do."""
    pairs = zip(best.model.error, best.heavy_tails(), strict=True)
    errors = tuple(_ROBUST.get(error, error) if heavy else error for error, heavy in pairs)
    return [(replace(best.model, error=errors), SLIGHT)] * (errors != best.model.error)


def search(
    contest: Contest, error: tuple[Likelihood, ...] | None, positive: tuple[str, ...]
) -> Candidate:
    """The linear equation, with its scale and error settled."""
    data, scaling = contest.data, view(contest.data).scaling
    known = error or profile.learnable([Additive()] * len(data.outputs), data)

    def knee(index: int, name: str) -> float | None:
        if is_count(known[index]):
            return profile.KNEES[0]
        if takes_odds(known[index]) or name not in positive or profile.is_constant(data, index):
            return None
        return profile.best_knee(data, scaling, index)

    with working():
        knees = tuple(knee(*each) for each in enumerate(data.outputs))
    plain = (None, profile.KNEES[-1])
    usual = profile.learnable((Additive() if k in plain else Combined() for k in knees), data)
    # Outliers can keep a model with Gaussian noise from ever settling.
    model = TrendModel(knees, error or usual, start_covariates=bool(data.covariates))
    best = contest.enter(model, trial=not error)
    return best if error else contest.finish(contest.challenge(best, with_outliers(best)))
