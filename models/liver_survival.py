"""A marker and an event together: the hazard of death rises with the true log bilirubin.

megpode fit liver_survival.csv --model models/liver_survival.py --out fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def rates(x, p):
    log_hazard = p.baseline + p.trend * p.t + p.association * x[0]
    return [p.slope, jnp.exp(log_hazard)]


def model(data):
    priors = {"intercept": dist.Normal(0, 3), "slope": dist.Normal(0, 1)}
    covariates = {"intercept": ["sex"], "slope": ["sex"]}
    params = mp.random_effects("line", data, priors, kind="normal", covariates=covariates)
    woman = mp.covariate("sex", data) == "f"
    params["baseline"] = numpyro.sample("baseline", dist.Normal(-3, 3))
    params["baseline"] += woman * numpyro.sample("hazard_women", dist.Normal(0, 1))
    params["trend"] = numpyro.sample("trend", dist.Normal(0, 0.3))
    params["association"] = numpyro.sample("association", dist.Normal(0, 1.5))
    states = [mp.State("log_bili", initial=params["intercept"]), mp.State("event", initial=0)]
    field = mp.hierarchical_field(
        "f", data, states=states, mean=rates, params=params, shared=None, local=None
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=states), field)
    mp.observe("y", path, data, error={"event": mp.Event()})
