"""A marker and an event together: the hazard of death rises with the true log bilirubin.

megpode fit liver_survival.csv --model models/liver_survival.py --out fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def rates(x, p):
    log_hazard = p.baseline + p.trend * p.t + p.association * x.log_bili
    return {"log_bili": p.slope, "event": jnp.exp(log_hazard)}


def model(data):
    priors = {"intercept": dist.Normal(0, 3), "slope": dist.Normal(0, 1)}
    covariates = {"intercept": ["sex"], "slope": ["sex"]}
    p = mp.random_effects("line", data, priors, kind="normal", covariates=covariates)
    woman = mp.covariate("sex", data) == "f"
    p["baseline"] = numpyro.sample("baseline", dist.Normal(-3, 3))
    p["baseline"] += woman * numpyro.sample("hazard_women", dist.Normal(0, 1))
    p["trend"] = numpyro.sample("trend", dist.Normal(0, 0.3))
    p["association"] = numpyro.sample("association", dist.Normal(0, 1.5))
    path = mp.ode("x", data, rates, initial={"log_bili": p["intercept"], "event": 0}, params=p)
    mp.observe("y", path, data, error={"event": mp.Event()})
