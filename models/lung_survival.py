"""Times to death: Weibull's law, as a clock that runs at the rate 1 / `scale`.

megpode fit lung_survival.csv --model models/lung_survival.py --out fit.nc
"""

import math

import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp

STATES = [mp.State("clock", initial=0, scale=1.0)]


def model(data):
    scale = numpyro.sample("scale", dist.LogNormal(math.log(200), 2))
    shape = numpyro.sample("shape", dist.LogNormal(0, 1))
    field = mp.hierarchical_field(
        "f", data, states=STATES, mean=lambda x, p: 1 / scale, shared=None, local=None
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=STATES), field)
    mp.observe("y", path, data, output=lambda x, p: x**shape, error=mp.Event())
