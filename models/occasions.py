"""Three levels: clearance and volume vary by site, by subject, and from occasion to occasion.

megpode fit occasions.csv --model models/occasions.py --out fit.nc
"""

import megpode_ppl as mp


def rates(x, p):
    return {"central": -p.CL / p.V * x.central}


def model(data):
    priors = {"CL": mp.about(1), "V": mp.about(30)}  # L/h, L
    p = mp.random_effects("pk", data, priors, occasions=True, groups=["SID"])
    path = mp.ode("x", data, rates, initial={"central": 0}, params=p, doses="central")
    mp.observe("y", path, data, output=lambda x, p: x.central / p.V, error="proportional")
