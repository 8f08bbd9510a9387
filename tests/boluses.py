"""Studies of one compartment after boluses, whose every answer has a closed form."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import megpode_ppl as mp

DRUG = [mp.State("drug", initial=0, positive=True)]
HOURS, AMOUNT, VOLUME = np.array([0.5, 3, 6, 10]), 200.0, 25.0


def level(time, clearance, amount=AMOUNT):
    return amount / VOLUME * np.exp(-clearance / VOLUME * np.asarray(time))


def table_of(clearances, amounts=None, prefix="trial", **columns):
    rng, rows = np.random.default_rng(1), []
    for i, clearance in enumerate(clearances):
        own = {"ID": f"{prefix}{i}"} | {name: each[i] for name, each in columns.items()}
        amount = AMOUNT if amounts is None else amounts[i]
        values = level(HOURS, clearance, amount) * rng.lognormal(0, 0.04, len(HOURS))
        rows.append(own | {"TIME": 0.0, "AMT": amount})
        rows += [own | {"TIME": t, "DV": y} for t, y in zip(HOURS, values, strict=True)]
    return pd.DataFrame(rows)


def declare(data, params, route="drug"):
    params = {"V": VOLUME} | params
    field = mp.hierarchical_field(
        "f",
        data,
        states=DRUG,
        mean=lambda x, p: -p.CL / p.V * x,
        params=params,
        shared=None,
        local=None,
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data, states=DRUG, doses=route), field)
    mp.observe("y", path, data, output=lambda x, p: x / p.V, params=params, error="lognormal")


def with_effect(**options):
    def model(data):
        declare(data, {"CL": mp.random_effect("CL", data, dist.LogNormal(1, 1.5), **options)})

    return model
