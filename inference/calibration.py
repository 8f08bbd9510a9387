"""Simulation-based calibration of the fit (Talts et al. 2018).

    python inference/calibration.py

Each study's truth is drawn from the prior of a one-compartment model. If the fit is the posterior,
the truth's rank among its draws is uniform. Each row counts the ranks by fifths.
With --nuts, each row gives instead the fit's median less that of NUTS, in posterior sds.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from simulated_doses import PRIORS, one_pool, simulate

import megpode_ppl as mp
from megpode_ppl.predict.estimates import posterior_draws

DRAWS, TIMES = 199, np.array([0.5, 2.0, 5.0, 10.0])


def fitted(seed: int, subjects: int, model: Callable) -> tuple[dict, dict, mp.Fit]:
    rng = np.random.default_rng(seed)
    truth = {name: median * rng.lognormal(0, sd) for name, (median, sd) in PRIORS.items()}
    data, own = simulate(rng, truth, subjects, TIMES)
    return truth, own, mp.CoordinateAscent(model).run(seed, 80, data, progress_bar=False).fit


def shifts(fit: mp.Fit) -> dict[str, float]:
    sampled = fit.mcmc(warmup=100, draws=1200, chains=1, progress_bar=False)
    ours, theirs = posterior_draws(fit, 2000), posterior_draws(sampled, 1200)
    logs = {name: (np.log(ours[name]), np.log(theirs[name])) for name in PRIORS}
    return {name: (np.median(a) - np.median(b)) / b.std() for name, (a, b) in logs.items()}


def ranks(truth: dict, own: dict, fit: mp.Fit) -> dict[str, int]:
    common, joint = (posterior_draws(fit, DRAWS, subjects=each) for each in (False, True))
    found = {name: (common[name] < value).sum() for name, value in truth.items()}
    return found | {"CL.subject": (joint["CL.subject"][:, 0] < own["CL"][0]).sum()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--subjects", type=int, default=12)
    parser.add_argument("--integration", default="auto", help="as for mp.observe")
    parser.add_argument("--nuts", action="store_true")
    args = parser.parse_args()
    model = partial(one_pool, integration=args.integration)
    seeds = range(args.first_seed, args.first_seed + args.studies)
    studies = (fitted(seed, args.subjects, model) for seed in seeds)
    if args.nuts:
        return print(pd.DataFrame([shifts(fit) for *_, fit in studies]).mean().round(2))
    found = pd.DataFrame([ranks(*study) for study in studies])
    table = found.apply(lambda rank: np.bincount(5 * rank // (DRAWS + 1), minlength=5)).T
    covered = ((found >= 5) & (found < DRAWS + 1 - 5)).mean()
    print(table.assign(p_value=stats.chisquare(table, axis=1).pvalue, coverage=covered).round(3))


if __name__ == "__main__":
    main()
