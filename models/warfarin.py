"""Warfarin in plasma (`cp`), and its inhibition of the synthesis of prothrombin complex (`pca`).

megpode fit warfarin.csv --model models/warfarin.py --out fit.nc
"""

import numpyro.distributions as dist

import megpode_ppl as mp

GUESSES = {"ktr": 2.0, "ka": 0.7, "CL": 0.2, "V": 10.0, "EC50": 2.0, "kout": 0.1, "E0": 80.0}


def rates(x, p):
    concentration = x.central / p.V
    synthesis = p.E0 * p.kout * (1 - p.emax * concentration / (p.EC50 + concentration))
    return {
        "depot": -p.ktr * x.depot,
        "gut": p.ktr * x.depot - p.ka * x.gut,
        "central": p.ka * x.gut - p.CL * concentration,
        "activity": synthesis - p.kout * x.activity,
    }


def outputs(x, p):
    return {"cp": x.central / p.V, "pca": x.activity}


def model(data, guesses=GUESSES):
    p = {name: mp.random_effect(name, data, mp.about(guess)) for name, guess in guesses.items()}
    p["emax"] = mp.random_effect("emax", data, dist.Beta(4, 1), kind="logit")
    initial = {"depot": 0, "gut": 0, "central": 0, "activity": p["E0"]}
    path = mp.ode("x", data, rates, initial=initial, params=p, doses="depot")
    mp.observe("y", path, data, output=outputs, error={"cp": "combined", "pca": "additive"})
