"""HIV under treatment: virus from two pools of cells, one short-lived, measured as log10 copies.

Values under the assay's limit of 100 copies are censored, which --lloq declares:

megpode fit actg315.csv --id Patid --time Day --outputs log10.RNA. --lloq 2 \
    --model models/viral_load.py --out fit.nc
"""

import jax.numpy as jnp

import megpode_ppl as mp

GUESSES = {"fast_start": 1e5, "slow_start": 1e3, "fast_decay": 0.5, "slow_decay": 0.02}


def rates(x, p):
    return {"fast": -p.fast_decay * x.fast, "slow": -p.slow_decay * x.slow}


def model(data, guesses=GUESSES):
    p = {name: mp.random_effect(name, data, mp.about(guess)) for name, guess in guesses.items()}
    initial = {k: mp.State(initial=p[f"{k}_start"], scale=1e4, log=True) for k in ("fast", "slow")}
    path = mp.ode("x", data, rates, initial=initial, params=p)
    mp.observe("y", path, data, output=lambda x, p: jnp.log10(x.fast + x.slow))
