"""One compartment with first-order absorption: a classical mixed-effects model, with no GP.

megpode fit theo_sd.csv --model models/theophylline.py --out fit.nc
"""

import jax
import jax.numpy as jnp
import numpyro

import megpode_ppl as mp

GUESSES = {"ka": 1.0, "CL": 2.0, "V": 20.0}  # 1/h, L/h, L
EMPTY = mp.State(initial=0, positive=True)


def rates(x, p):
    return {"depot": -p.ka * x.depot, "central": p.ka * x.depot - p.CL / p.V * x.central}


def model(data, guesses=GUESSES):
    typical = {name: numpyro.sample(name, mp.about(guess)) for name, guess in guesses.items()}
    # The data fit as well with the two rates exchanged, so say that absorption is the faster.
    ratio = typical["ka"] * typical["V"] / typical["CL"]
    numpyro.factor("absorption_is_faster", jax.nn.log_sigmoid(5 * jnp.log(ratio)))
    p = {name: mp.random_effect(name, data, value) for name, value in typical.items()}
    initial = {"depot": EMPTY, "central": EMPTY}
    path = mp.ode("x", data, rates, initial=initial, params=p, doses="depot")
    mp.observe("y", path, data, output=lambda x, p: x.central / p.V)
