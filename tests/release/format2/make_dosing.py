"""How `dosing.nc` was made: run this with `tests/` on the path. A file that exists is skipped.

It is a fit of every kind of dose that format 2 added, to closed forms with a little noise.
"""

import json
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from superposition import FED_FRACTION, dose, seen, solved

import megpode_ppl as mp

SAVED = Path(__file__).with_name("dosing.nc")
K, NOISE = 0.25, 0.02
MATRIX = np.array([[-K, 1.1], [0.0, -1.1]])
FED, LATER = {"CMT": 2, "FED": 1}, seen(0.5, 1, 2, 3.5, 7, 11)
COURSES = {
    "trough": seen(0, trough=True) + dose(0, SS=1, II=6) + seen(0) + LATER,
    "meals": dose(0, **FED) + seen(1, 2, 3, 5) + dose(6, CMT=2) + seen(7, 8, 11),
    "late": dose(0, SS=1, II=1, AMT=20.0, **FED) + LATER,
    "added": dose(0, SS=1, II=8) + seen(1) + dose(4, SS=2, II=8, CMT=2, RATE=25) + seen(5, 7, 11),
    "endless": dose(0, SS=1, AMT=0, RATE=20) + LATER,
    "rounded": dose(0, SS=1, II=6, RATE=16.6666) + LATER,
    "light": dose(0, ADDL=5, II=4) + seen(1, 3, 6, 7),
    "twice": dose(0) + seen(1, 5) + dose(0, EVID=4, SS=1, II=2, RATE=30) + LATER,
}
STATES = [mp.State(name, initial=0, positive=True) for name in ("central", "depot", "auc")]


def study():
    rows = [row | {"ID": name} for name in COURSES for row in solved(MATRIX, COURSES[name])]
    table = pd.DataFrame(rows).drop(columns="trough")
    table["DV"] += NOISE * np.random.default_rng(0).standard_normal(len(table))
    table["WT"] = np.where(table["ID"] == "light", 45.0, 70.0)
    return mp.read_data(table, inputs="FED")


def model(data, light=1.0, scales="duration"):
    """A food effect and a lag after food, and a third state that sums the concentration."""
    params = {
        "k": numpyro.sample("k", dist.LogNormal(-1, 1)),
        "V": numpyro.sample("V", dist.LogNormal(3.3, 1)),
    }
    params["V"] *= jnp.where(mp.covariate("WT", data) < 50, light, 1.0)
    fed = mp.random_effect("fed", data, dist.LogNormal(0, 1), sd=0.01)
    lag = numpyro.sample("lag", dist.LogNormal(0, 0.5))
    oral = mp.Route(
        "depot",
        bioavailability=lambda p: jnp.where(p.FED > 0, fed, FED_FRACTION[0]),
        lag=lambda p: lag * p.FED,
        bioavailability_scales=scales,
    )
    field = mp.hierarchical_field(
        "f",
        data,
        states=STATES,
        mean=lambda x, p: [1.1 * x[1] - p.k * x[0], -1.1 * x[1], x[0] / p.V],
        params=params,
        shared=None,
        local=None,
    )
    path = mp.iwp_trajectory("x", data, states=STATES, doses={1: "central", 2: oral})
    path = mp.collocation("ode", path, field)
    mp.observe("y", path, data, output=lambda x, p: x[0] / p.V, params=params)


if __name__ == "__main__" and not SAVED.exists():
    fit = mp.fit(study(), model, progress_bar=False)
    with mock.patch("megpode_ppl.storage.netcdf._SAVED_DRAWS", 4):
        fit.save(SAVED)
    SAVED.with_suffix(".json").write_text(json.dumps(fit.parameters()["estimate"].to_dict()) + "\n")
