"""A fit by MCMC, started from a Gaussian one."""

from dataclasses import replace

import numpy as np

from ..primitives.sites import ModelError
from .ascent import fit_plainly
from .engine.program import per_entry
from .fitted import Fitted, SomeFit
from .joint.posterior import JointPosterior
from .nuts import sampler
from .nuts.mixing import chain_doubt, depth_doubt, mixing

WARMUP, KEPT, CHAINS = 300, 400, 2


def _gaussian(fit: Fitted) -> JointPosterior:
    if fit.basis is not None:
        raise ModelError("MCMC checks a fit of a whole study, not subjects adapted to one.")
    start = fit_plainly(fit.model, fit.data, fit.seed) if fit.method == "mean_field" else fit
    posterior = start.posterior.gaussian
    assert isinstance(posterior, JointPosterior)
    return posterior


def by_mcmc(
    fit: SomeFit,
    warmup: int = WARMUP,
    draws: int = KEPT,
    chains: int = CHAINS,
    marginalize: bool = True,
    hyperparameters: bool = True,
    seed: int | None = None,
    progress_bar: bool = True,
) -> SomeFit:
    if warmup < 1 or draws < 4 or chains < 1:
        raise ValueError("MCMC needs at least 1 chain, 1 step of warm-up and 4 draws.")
    counts = (fit.seed if seed is None else seed, warmup, draws, chains)
    posterior = sampler.sample(
        _gaussian(fit), *counts, not marginalize, hyperparameters, progress_bar
    )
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
    doubts = (doubt, depth_doubt(stats["n_steps"], sampler.DEPTH))
    return replace(
        fit,
        posterior=posterior,
        method="nuts",
        converged=doubt is None,
        log_marginal=np.nan,
        log_likelihood=np.nan,
        warnings=(*fit.data.warnings, *filter(None, doubts)),
    )
