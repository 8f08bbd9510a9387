"""Counts: a Poisson rate whose logarithm is a straight line for each student, shifted for men.

megpode fit alcohol_problems.csv --model models/alcohol_problems.py --out fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def model(data):
    priors = {"intercept": dist.Normal(0, 3), "slope": dist.Normal(0, 0.3)}
    own = mp.random_effects("line", data, priors, kind="normal")
    man = mp.covariate("gender", data) == "Men"
    for name, prior in priors.items():
        own[name] += man * numpyro.sample(f"{name}_men", prior)
    states = [mp.State("log_rate", initial=own["intercept"], scale=1.0)]
    field = mp.hierarchical_field(
        "f", data, states=states, mean=lambda x, p: p.slope, params=own, shared=None, local=None
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
    mp.observe("y", path, data, output=lambda x, p: jnp.exp(x), error=mp.Poisson())
