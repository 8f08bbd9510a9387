"""Repeated intravenous doses in newborns: `CL` and `V` per kg, and an effect of the Apgar score.

megpode fit pheno.dta --model models/phenobarbital.py --out fit.nc
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp

GUESSES = {"CL": 0.01, "V": 2.0}  # L/h/kg, L/kg


def rates(x, p):
    return {"central": -p.CL / p.V * x.central}


def model(data, guesses=GUESSES):
    weight = mp.covariate("WGT", data)
    p = {name: weight * mp.random_effect(name, data, mp.about(x)) for name, x in guesses.items()}
    low_apgar = numpyro.sample("V_low_apgar", dist.LogNormal(0, 0.5))
    p["V"] *= jnp.where(mp.covariate("APGR", data) < 5, low_apgar, 1)
    path = mp.ode("x", data, rates, initial={"central": 0}, params=p, doses="central")
    mp.observe("y", path, data, output=lambda x, p: x.central / p.V, error="proportional")
