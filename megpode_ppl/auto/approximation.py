"""Whether Laplace's approximation can be trusted for values that each say very little."""

import numpy as np
from scipy import special

from ..infer.engine.posterior import Posterior, Random
from ..infer.subsets import evenly, restrict
from ..predict.intervals import quantiles
from ..predict.plans import at_observations
from ..predict.projection import gather, project

_DRAWS, _MOST_SUBJECTS = 64, 128
# A logistic curve is nearly quadratic over this much of the log odds, either way.
_QUADRATIC = 1.0


def approximation_doubts(posterior: Posterior, seed: int) -> list[str]:
    """For yes or no and for levels, by how well a subject's own log odds are known."""
    laws = posterior.problem.program.layout.laws
    few = [k for k, law in enumerate(laws) if law.kind in ("binary", "ordinal")]
    if not few:
        return []
    part = restrict(posterior.at_best, evenly(posterior.problem.data.num_subjects, _MOST_SUBJECTS))
    data, doubts = part.problem.data, []
    asked = (part, at_observations(data), Random(seed, _DRAWS), lambda drawn: drawn.outputs)
    means = gather(project(*asked))
    for index in few:
        low, high = map(float, laws[index].support[:2])
        shares = (means[data.observations.output == index, :, index] - low) / (high - low)
        ends = quantiles(special.logit(shares.clip(1e-15, 1 - 1e-15)), [0.16, 0.84])
        if shares.size and (sd := np.median(ends[1] - ends[0]) / 2) > _QUADRATIC:
            doubts.append(
                f"A subject's values of {data.outputs[index]} leave its log odds uncertain by "
                f"{sd:.1f}, which is too much for Laplace's approximation: the estimates, and the "
                "sds between subjects most of all, may be biased. Use fit.mcmc(), which does not "
                "approximate."
            )
    return doubts
