"""A concentration and a response of yes or no, whose log odds rise with that concentration.

megpode fit exposure_response.csv --model models/exposure_response.py --out fit.nc
"""

import math

import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp

GUESSES = {"ka": 2.0, "CL": 5.0, "V": 50.0}  # 1/h, L/h, L


def model(data):
    priors = {name: dist.LogNormal(math.log(guess), 1.5) for name, guess in GUESSES.items()}
    drug = mp.compartments("pk", data, absorption="first_order", output="conc", priors=priors)
    intercept = mp.random_effect("intercept", data, dist.Normal(0, 2), kind="normal")
    slope = numpyro.sample("slope", dist.Normal(0, 0.2))

    def outputs(x, p):
        conc = 1000 * drug.concentration(x, p)
        return {"conc": conc, "response": p.intercept + slope * conc}

    params = {"V": drug.params["V"], "intercept": intercept}
    errors = {"conc": "proportional", "response": mp.Bernoulli()}
    mp.observe("y", drug.path(data), data, output=outputs, params=params, error=errors)
