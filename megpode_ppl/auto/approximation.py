"""Whether Laplace's approximation can be trusted for values that each say very little."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ..infer.engine.posterior import Posterior, Random
from ..infer.subsets import evenly, restrict
from ..numerics.likelihood.discrete import BinomialLaw
from ..numerics.likelihood.law import Law
from ..predict.intervals import quantiles
from ..predict.plans import at_observations
from ..predict.projection import Projected, gather, project

_DRAWS, _MOST_SUBJECTS = 64, 128
# A logistic curve is nearly quadratic over this much of the log odds, either way.
_QUADRATIC = 1.0


def _is_bounded(law: Law) -> bool:
    return law.kind != "event" and law.support.whole and law.support.high != np.inf


def _log_odds(drawn: Projected, law: Law, index: int) -> NDArray:
    """Of a success, or of the mean's place between the lowest and highest levels."""
    if isinstance(law, BinomialLaw):
        return drawn.arguments(index)[1]
    low, high = map(float, law.support.ends)
    return special.logit(((drawn.outputs[..., index] - low) / (high - low)).clip(1e-15, 1 - 1e-15))


def approximation_doubts(posterior: Posterior, seed: int) -> list[str]:
    """For whole numbers with a highest value, by how well a subject's own log odds are known.

    Only a path with diffusion is in doubt, since any other is integrated over where it needs to be.
    """
    laws = posterior.problem.program.layout.laws
    few = [k for k, law in enumerate(laws) if _is_bounded(law)]
    if not (few and posterior.problem.has_noise):
        return []
    part = restrict(posterior.at_best, evenly(posterior.problem.data.num_subjects, _MOST_SUBJECTS))
    data, doubts = part.problem.data, []
    asked = (part, at_observations(data), Random(seed, _DRAWS))
    found = gather(project(*asked, lambda drawn: [_log_odds(drawn, laws[k], k) for k in few]))
    for index, every in zip(few, found, strict=True):
        odds = every[data.observations.output == index]
        ends = quantiles(odds, [0.16, 0.84])
        if odds.size and (sd := np.median(ends[1] - ends[0]) / 2) > _QUADRATIC:
            doubts.append(
                f"A subject's values of {data.outputs[index]} leave its log odds uncertain by "
                f"{sd:.1f}, which is too much for Laplace's approximation: the estimates, and the "
                "sds between subjects most of all, may be biased. Use fit.mcmc(), which does not "
                "approximate."
            )
    return doubts
