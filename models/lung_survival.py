"""Times to death: Weibull's law, as a clock that runs at the rate 1 / `scale`.

megpode fit lung_survival.csv --model models/lung_survival.py --out fit.nc
"""

import numpyro
import numpyro.distributions as dist

import megpode_ppl as mp


def model(data):
    scale = numpyro.sample("scale", mp.about(200))
    shape = numpyro.sample("shape", dist.LogNormal(0, 1))
    initial = {"clock": mp.State(initial=0, scale=1.0)}
    path = mp.ode("x", data, lambda x, p: 1 / scale, initial=initial)
    mp.observe("y", path, data, output=lambda x, p: x.clock**shape, error=mp.Event())
