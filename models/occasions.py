"""Three levels: clearance and volume vary by site, by subject, and from occasion to occasion.

megpode fit occasions.csv --model models/occasions.py --out fit.nc
"""

import math

import numpyro.distributions as dist

import megpode_ppl as mp

GUESSES = {"CL": 1.0, "V": 30.0}  # L/h, L
STATES = [mp.State("central", initial=0, positive=True)]


def model(data):
    priors = {name: dist.LogNormal(math.log(guess), 2) for name, guess in GUESSES.items()}
    params = mp.random_effects("pk", data, priors, occasions=True, groups=["SID"])
    equations = {"mean": lambda x, p: -p.CL / p.V * x, "params": params}
    field = mp.hierarchical_field("f", data, states=STATES, **equations, shared=None, local=None)
    path = mp.iwp_trajectory("x", data, states=STATES, doses="central")
    path = mp.collocation("ode", path, field)
    mp.observe("y", path, data, output=lambda x, p: x / p.V, params=params, error="proportional")
