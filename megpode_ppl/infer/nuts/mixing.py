"""Whether Markov chains can be believed."""

import numpy as np
from numpy.typing import NDArray
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special, stats

MOST_RHAT = 1.1
LEAST_ESS = 50
MOST_DIVERGENT = 0.05


def mixing(draws: NDArray, chains: int) -> tuple[NDArray, NDArray]:
    """Rank-normalised split R-hat and effective sample size of each column of chain-major draws."""
    scores = special.ndtri((stats.rankdata(draws, axis=0) - 0.375) / (len(draws) + 0.25))
    by_chain = scores.reshape(chains, -1, draws.shape[1])
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat, ess = split_gelman_rubin(by_chain), effective_sample_size(by_chain)
    # An estimate outside these bounds only says that successive draws are anticorrelated.
    most = len(draws) * np.log10(len(draws))
    return np.nan_to_num(rhat, nan=np.inf), np.nan_to_num(
        np.where(ess < 0, most, np.minimum(ess, most))
    )


def chain_doubt(rhat: float, ess: float, diverging: NDArray) -> str | None:
    if rhat <= MOST_RHAT and ess >= LEAST_ESS and diverging.mean() <= MOST_DIVERGENT:
        return None
    return (
        f"The chains cannot be trusted: R-hat reaches {rhat:.2f}, the effective sample size falls "
        f"to {ess:.0f}, and {diverging.sum()} of {diverging.size} draws diverged. Run them longer "
        "(warmup=, draws=), or hold the field's scales with hyperparameters=False."
    )
