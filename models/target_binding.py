"""Target-mediated disposition in the quasi-steady state, which is stiff, with eight effects.

megpode fit target_binding.csv --model models/target_binding.py --out fit.nc
"""

import math

import numpyro.distributions as dist

import megpode_ppl as mp

GUESSES = {"VC": 30, "K10": 0.2, "K12": 1, "K21": 1, "VM": 5, "KMC": 2, "K03": 20, "K30": 1}


def rates(x, p):
    central, peripheral, target = x
    bound = central * target / (central + p.KMC * p.VC)
    exchange = p.K12 * central - p.K21 * peripheral
    return [
        -exchange - p.K10 * central - p.VM * bound,
        exchange,
        p.K03 - p.K30 * target - (p.VM - p.K30) * bound,
    ]


def model(data):
    priors = {name: dist.LogNormal(math.log(guess), 1.5) for name, guess in GUESSES.items()}
    params = mp.random_effects("tmdd", data, priors)
    states = [
        mp.State("central", initial=0, positive=True),
        mp.State("peripheral", initial=0, positive=True),
        mp.State("receptor", initial=params["K03"] / params["K30"], scale=50.0, positive=True),
    ]
    field = mp.hierarchical_field(
        "f", data, states=states, mean=rates, params=params, shared=None, local=None
    )
    path = mp.iwp_trajectory("x", data, states=states, doses="central")
    mp.observe(
        "y",
        mp.collocation("ode", path, field),
        data,
        output=lambda x, p: {"drug": x[0] / p.VC, "target": x[2] / p.VC},
        params={"VC": params["VC"]},
        error="proportional",
    )
