"""Covariates two ways: a slope on a parameter, and the kernel between subjects' local fields.

Runs on `mp.simulate_study("lv_covariates")`, read with --covariates c1,c2,c3.
"""

import numpyro.distributions as dist

import megpode_ppl as mp


def rates(x, p):
    return {"prey": -p.k * x.prey * x.predator, "predator": 0.0}


def model(data):
    p = {"k": mp.random_effect("k", data, dist.LogNormal(0, 1), covariates=["c1"])}
    initial = {"prey": None, "predator": None}
    path = mp.ode("x", data, rates, initial=initial, params=p, gp=mp.Polynomial(2))
    mp.observe("y", path, data)
