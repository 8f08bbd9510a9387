"""Lotka-Volterra equations as the mean, with Gaussian processes for whatever they miss.

Runs on `mp.simulate_study("lv")`. The summary says what correction, if any, the data ask for.
"""

import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def rates(x, p):
    prey, predator = x
    return [(p.birth - p.predation * predator) * prey, (p.conversion * prey - p.death) * predator]


def model(data, gp="auto"):
    prior = dist.LogNormal(0, 1)
    params = {name: numpyro.sample(name, prior) for name in ("birth", "death")}
    params |= mp.random_effects("encounter", data, {"predation": prior, "conversion": prior})
    field = mp.hierarchical_field("f", data, mean=rates, params=params, shared=gp, local=gp)
    mp.observe("y", mp.collocation("ode", mp.iwp_trajectory("x", data), field), data)
