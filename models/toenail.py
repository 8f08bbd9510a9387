"""Yes or no: log odds that fall in a straight line, faster under one treatment.

The patients differ so much that Laplace's method is biased, so the fit turns to quadrature.

megpode fit toenail.csv --model models/toenail.py --out fit.nc
"""

import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def model(data):
    start = mp.random_effect("intercept", data, dist.Normal(0, 5), kind="normal")
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    slope += numpyro.sample("treated", dist.Normal(0, 1)) * mp.covariate("treatment", data)
    initial = {"log_odds": mp.State(initial=start, scale=3.0)}
    path = mp.ode("x", data, lambda x, p: p.slope, initial=initial, params={"slope": slope})
    mp.observe("y", path, data, output=lambda x, p: x.log_odds, error=mp.Bernoulli())
