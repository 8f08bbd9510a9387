"""Whether Markov chains can be believed."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

MOST_RHAT = 1.1
LEAST_ESS = 50
MOST_DIVERGENT = 0.05


def mixing(draws: NDArray, chains: int) -> tuple[NDArray, NDArray]:
    """ArviZ's R-hat and bulk effective sample size of each column of chain-major draws.

    One chain is cut in two, since R-hat compares chains.
    """
    import arviz

    by_chain = draws.reshape(chains, -1, draws.shape[1])
    if chains == 1:
        by_chain = draws[: len(draws) // 2 * 2].reshape(2, -1, draws.shape[1])
    dataset = xr.Dataset({"value": (("chain", "draw", "column"), by_chain)})
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat, ess = (test(dataset)["value"].to_numpy() for test in (arviz.rhat, arviz.ess))
    return np.nan_to_num(rhat, nan=np.inf), np.nan_to_num(ess)


def chain_doubt(rhat: float, ess: float, diverging: NDArray, *, flexible: bool) -> str | None:
    if rhat <= MOST_RHAT and ess >= LEAST_ESS and diverging.mean() <= MOST_DIVERGENT:
        return None
    return (
        f"The chains cannot be trusted: R-hat reaches {rhat:.2f}, the effective sample size falls "
        f"to {ess:.0f}, and {diverging.sum()} of {diverging.size} draws diverged. Run them longer "
        "(max_seconds=, or warmup= and draws=)"
        + ", or hold the field's scales with hyperparameters=False" * flexible
        + "."
    )


def depth_doubt(steps: NDArray, depth: int) -> str | None:
    """Draws that reach the deepest tree are valid, but cut short."""
    if not (reached := int((steps >= 2**depth - 1).sum())):
        return None
    return (
        f"{reached} of {steps.size} draws reached the greatest tree depth, {depth}, so the chains "
        "move slowly. Go by their effective sample size; a longer warmup= may help."
    )
