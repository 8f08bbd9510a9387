"""The search among compartment backbones, for a study with doses."""

from dataclasses import replace

import numpy as np

from ..data.population import PopulationData
from ..primitives.compartments import MOST_POOLS
from ..primitives.likelihoods import Additive, Combined, Likelihood, LogNormal
from . import profile
from .backbones import PoolModel, is_count, takes_odds
from .contest import CLEAR, SLIGHT, Candidate, Contest
from .trends import with_outliers


def _samples(data: PopulationData, output: int) -> float:
    """How many samples a well-sampled subject has. A pool takes two to be seen."""
    return float(np.quantile(np.bincount(profile.of_output(data, output).subject), 0.75))


def _relative(best: Candidate, data: PopulationData) -> list[tuple[PoolModel, float]]:
    """Log-normal error, where the noise is too large a share of the value to be symmetric."""
    errors = list(best.model.error)
    for output, name in enumerate(data.outputs):
        seen = profile.of_output(data, output)
        possible = (
            isinstance(errors[output], Combined)
            and (seen.upper > 0).all()
            and not profile.undosed(data, seen).any()
        )
        if possible and best.hyper("y.cv" if len(errors) == 1 else f"y.{name}.cv") > 0.15:
            errors[output] = LogNormal()
    changed = replace(best.model, error=tuple(errors))
    return [(changed, SLIGHT)] * (changed != best.model)


def _simpler(best: Candidate) -> list[tuple[PoolModel, float]]:
    """One pool in place of two, unless the second clearly earns its place."""
    return [(replace(best.model, pools=1), -CLEAR)] * (best.model.pools == 2)


def search(
    contest: Contest, error: tuple[Likelihood, ...] | None, positive: tuple[str, ...]
) -> Candidate:
    """First the error, then the number of pools, then the absorption. All are only trials."""
    data = contest.data
    known = error or profile.learnable([Additive()] * len(data.outputs), data)
    given = ["odds" if takes_odds(e) else "response" if is_count(e) else None for e in known]
    roles = profile.roles(data, given, positive)
    measured = "concentration" in roles
    output = roles.index("concentration") if measured else 0
    delayed = profile.delayed(data, output) if measured else [None] * len(data.routes)
    most = int(np.clip(_samples(data, output) // 3, 1, MOST_POOLS)) if measured else 1
    usual = (Additive() if role == "signed" else Combined() for role in roles)
    model = PoolModel(
        roles,
        absorption=tuple("first_order" if late else "bolus" for late in delayed),
        error=error or profile.learnable(usual, data),
        # Spare pools cost little, and missing ones would pass for noise.
        pools=min(most, 2),
        covariates=bool(data.covariates),
    )
    best = contest.enter(model, trial=True)
    if error is None:
        best = contest.challenge(best, _relative(best, data))
        best = contest.challenge(best, with_outliers(best))

    best = contest.challenge(best, _simpler(best))
    if most > best.model.pools == 2:
        best = contest.challenge(best, [(replace(best.model, pools=most), CLEAR)])

    # Last, because a spare pool can trade places with the depot, and then any absorption wins.
    boluses = [not data.doses.duration[data.doses.route == k].any() for k in range(len(delayed))]
    slower = tuple(
        "transit" if late else "first_order" if late is None and bolus else "bolus"
        for late, bolus in zip(delayed, boluses, strict=True)
    )
    if slower == model.absorption:
        return best
    changed = contest.challenge(best, [(replace(best.model, absorption=slower), CLEAR)])
    # The second pool may only have stood in for the slower absorption.
    return best if changed is best else contest.challenge(changed, _simpler(changed))
