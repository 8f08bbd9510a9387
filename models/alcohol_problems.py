"""Counts: a Poisson rate whose logarithm is a straight line for each student, shifted for men.

megpode fit alcohol_problems.csv --model models/alcohol_problems.py --out fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def model(data):
    priors = {"intercept": dist.Normal(0, 3), "slope": dist.Normal(0, 0.3)}
    p = mp.random_effects("line", data, priors, kind="normal")
    man = mp.covariate("gender", data) == "Men"
    for name, prior in priors.items():
        p[name] += man * numpyro.sample(f"{name}_men", prior)
    initial = {"log_rate": mp.State(initial=p["intercept"], scale=1.0)}
    path = mp.ode("x", data, lambda x, p: p.slope, initial=initial, params=p)
    mp.observe("y", path, data, output=lambda x, p: jnp.exp(x.log_rate), error=mp.Poisson())
