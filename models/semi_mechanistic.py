"""Lotka-Volterra equations as the mean, with Gaussian processes for whatever they miss.

Runs on `mp.simulate_study("lv")`. The summary says what correction, if any, the data ask for.
"""

import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def rates(x, p):
    return {
        "prey": (p.birth - p.predation * x.predator) * x.prey,
        "predator": (p.conversion * x.prey - p.death) * x.predator,
    }


def model(data, gp="auto"):
    prior = dist.LogNormal(0, 1)
    p = {name: numpyro.sample(name, prior) for name in ("birth", "death")}
    p |= mp.random_effects("encounter", data, {"predation": prior, "conversion": prior})
    path = mp.ode("x", data, rates, initial={"prey": None, "predator": None}, params=p, gp=gp)
    mp.observe("y", path, data)
