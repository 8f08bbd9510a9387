"""How the fits with corrections and a learned function were made, as for the backbones."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from release.format2.make_backbones import HOURS, RNG, ROWS, noisy, write
from truths import oral

import megpode_ppl as mp
from megpode_ppl.primitives.learned.corrections import Corrected

STATES = [mp.State(name, initial=0, positive=True) for name in ("depot", "central")]


def model(data):
    """Its "auto" GPs gave way to every other correction, beside functions of its own."""
    priors = {"ka": dist.LogNormal(0, 0.3), "V": dist.LogNormal(3, 0.3)}
    params = mp.random_effects("pk", data, priors, correlated=False)
    clearance = mp.learned_function("CL", data, "t", size=2, positive=True, monotone="decreasing")
    offset = mp.learned_function(
        "offset", data, {"t": (0, 24), "c": (0, 4)}, size=0.05, local=False
    )

    def rates(x, p):
        return [-p.ka * x[0], p.ka * x[0] - clearance(p.t) * x[1] / p.V]

    field = mp.hierarchical_field("f", data, states=STATES, mean=rates, params=params)
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=STATES, doses="depot"), field)
    mp.observe(
        "y", path, data, output=lambda x, p: x[1] / p.V + offset(p.t, x[1] / p.V), params=params
    )


def learned():
    own = np.array([1.2, 2, 20]) * RNG.lognormal(0, 0.2, (8, 3))
    levels = [oral(HOURS, [0], 100, *each) for each in own]
    doses = pd.DataFrame({"id": range(8), "time": 0.0, "amt": 100.0})
    table = pd.concat([pd.DataFrame(ROWS).assign(drug=noisy(levels, 0.05)), doses])
    data = mp.read_data(table.sort_values(["id", "time"], kind="stable"))
    return data, Corrected(model, (("central", "drug"),), ("depot",), "central")


if __name__ == "__main__":
    write(learned)
