"""Target-mediated disposition in the quasi-steady state, which is stiff, with eight effects.

megpode fit target_binding.csv --model models/target_binding.py --out fit.nc
"""

import megpode_ppl as mp

GUESSES = {"VC": 30, "K10": 0.2, "K12": 1, "K21": 1, "VM": 5, "KMC": 2, "K03": 20, "K30": 1}


def rates(x, p):
    bound = x.central * x.receptor / (x.central + p.KMC * p.VC)
    exchange = p.K12 * x.central - p.K21 * x.peripheral
    return {
        "central": -exchange - p.K10 * x.central - p.VM * bound,
        "peripheral": exchange,
        "receptor": p.K03 - p.K30 * x.receptor - (p.VM - p.K30) * bound,
    }


def outputs(x, p):
    return {"drug": x.central / p.VC, "target": x.receptor / p.VC}


def model(data):
    p = mp.random_effects("tmdd", data, {name: mp.about(x, 4.5) for name, x in GUESSES.items()})
    initial = {"central": 0, "peripheral": 0, "receptor": p["K03"] / p["K30"]}
    path = mp.ode("x", data, rates, initial=initial, params=p, doses="central")
    mp.observe("y", path, data, output=outputs, error="proportional")
