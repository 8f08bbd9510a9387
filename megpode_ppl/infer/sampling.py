"""A fit by MCMC, started from a Gaussian one."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from ..model.program import per_entry
from ..primitives.sites import ModelError
from .ascent import fit_plainly
from .fitted import Fitted, SomeFit
from .joint.posterior import JointPosterior
from .nuts.mixing import chain_doubt, depth_doubt, mixing
from .nuts.posterior import SampledPosterior
from .nuts.sampler import Chains
from .nuts.transition import DEPTH


class AtLeast(int):
    """A number of draws that nobody asked for, and that the chains may therefore run beyond."""


WARMUP, KEPT, CHAINS, SECONDS = 300, AtLeast(400), 2, 280.0
# Between two looks at the chains, their length grows by this factor.
_GROWTH = 1.4


def _gaussian(fit: Fitted) -> JointPosterior:
    if fit.basis is not None:
        raise ModelError("MCMC checks a fit of a whole study, not subjects adapted to one.")
    if fit.method == "mean_field":
        fit = fit_plainly(fit.posterior.problem.program.unchanged(), fit.data, fit.seed)
    posterior = fit.posterior.gaussian
    assert isinstance(posterior, JointPosterior)
    return posterior


def _judged(fit: SomeFit, posterior: SampledPosterior) -> SomeFit:
    population, path = posterior.draws.population, posterior.draws.path
    reported = per_entry(posterior.problem.program.layout.hypers, lambda s: s.kind != "field")
    places = np.linspace(0, path.shape[1] - 1, 50).astype(int)
    parts = [
        population.parameters,
        population.hypers[:, reported.astype(bool)],
        *path[:, places].swapaxes(0, 1),
    ]
    watched = np.hstack(parts)
    rhat, ess = mixing(watched[:, np.ptp(watched, axis=0) > 1e-9], posterior.chains)
    stats, flexible = posterior.sample_stats, posterior.problem.program.layout.flexible
    worst = (rhat.max(initial=1.0), ess.min(initial=np.inf))
    doubt = chain_doubt(*worst, stats["diverging"], flexible=flexible)
    doubts = (doubt, depth_doubt(stats["n_steps"], DEPTH))
    return replace(
        fit,
        posterior=posterior,
        method="nuts",
        alternatives=(),
        converged=doubt is None,
        log_marginal=np.nan,
        log_likelihood=np.nan,
        warnings=(*fit.data.warnings, *filter(None, doubts)),
    )


def by_mcmc(
    fit: SomeFit,
    *,
    warmup: int = WARMUP,
    draws: int = KEPT,
    chains: int = CHAINS,
    marginalize: bool = True,
    hyperparameters: bool = True,
    seed: int | None = None,
    progress_bar: bool = True,
    max_seconds: float = SECONDS,
    enough: Callable[[Fitted], bool] = lambda sampled: sampled.converged,
) -> SomeFit:
    """Chains of `AtLeast` so many draws run on until they are `enough`, or the time is up."""
    if warmup < 1 or draws < 4 or chains < 1:
        raise ValueError("MCMC needs at least 1 chain, 1 step of warm-up and 4 draws.")
    deadline, counts = time.monotonic() + max_seconds, (warmup, chains)
    options = {"explicit": not marginalize, "hyperparameters": hyperparameters}
    sampler = Chains(_gaussian(fit), fit.seed if seed is None else seed, *counts, **options)
    total, wanted = chains * (warmup + draws), int(draws)
    with tqdm(total=total, disable=not progress_bar, leave=False, desc="NUTS") as bar:
        sampled = _judged(fit, sampler.extend(wanted, bar))
        while isinstance(draws, AtLeast) and time.monotonic() < deadline and not enough(sampled):
            wanted = round(_GROWTH * wanted)
            bar.total = chains * (warmup + wanted)
            sampled = _judged(fit, sampler.extend(wanted, bar, deadline))
    return sampled
