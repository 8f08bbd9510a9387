"""One compartment with first-order absorption: a classical mixed-effects model, with no GP.

megpode fit theo_sd.csv --model models/theophylline.py --out fit.nc
"""

import math

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp

GUESSES = {"ka": 1.0, "CL": 2.0, "V": 20.0}  # 1/h, L/h, L
STATES = [
    mp.State("depot", initial=0, positive=True),
    mp.State("central", initial=0, positive=True),
]


def rates(x, p):
    depot, central = x
    return [-p.ka * depot, p.ka * depot - p.CL / p.V * central]


def model(data, guesses=GUESSES):
    typical = {k: numpyro.sample(k, dist.LogNormal(math.log(v), 2)) for k, v in guesses.items()}
    # The data fit as well with the two rates exchanged, so say that absorption is the faster.
    ratio = typical["ka"] * typical["V"] / typical["CL"]
    numpyro.factor("absorption_is_faster", jax.nn.log_sigmoid(5 * jnp.log(ratio)))
    params = {name: mp.random_effect(name, data, value) for name, value in typical.items()}
    field = mp.hierarchical_field(
        "f", data, states=STATES, mean=rates, params=params, shared=None, local=None
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=STATES, doses="depot"), field)
    mp.observe("y", path, data, output=lambda x, p: x[1] / p.V, params=params)
