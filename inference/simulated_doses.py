"""Studies of one bolus with a closed form, and their model, to check the fit and its checks."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpy.typing import NDArray

import megpode_ppl as mp

DOSE = 100.0
# Each prior is log-normal, with this median and this sd of its log.
PRIORS = {
    "CL": (2.0, 0.3),
    "V": (10.0, 0.3),
    "CL.sd": (0.3, 0.3),
    "V.sd": (0.2, 0.3),
    "y.cv": (0.15, 0.3),
}


def prior(name: str) -> dist.Distribution:
    return dist.LogNormal(np.log(PRIORS[name][0]), PRIORS[name][1])


def one_pool(
    data: mp.PopulationData,
    error: str = "proportional",
    gp: str | None = None,
    integration: str = "auto",
) -> None:
    params = {n: mp.random_effect(n, data, prior(n), sd=prior(f"{n}.sd")) for n in ("CL", "V")}
    states = [mp.State("central", initial=0, positive=True)]
    equations = {"mean": lambda x, p: -p.CL / p.V * x, "params": params}
    field = mp.hierarchical_field("f", data, states=states, **equations, shared=gp, local=gp)
    path = mp.collocation(
        "ode", mp.iwp_trajectory("x", data, states=states, doses="central"), field
    )
    law = mp.Proportional(prior("y.cv")) if error == "proportional" else error
    mp.observe(
        "y",
        path,
        data,
        output=lambda x, p: x[0] / p.V,
        params=params,
        error=law,
        integration=integration,
    )


def simulate(
    rng: np.random.Generator, truth: dict[str, float], subjects: int, times: NDArray, pools: int = 1
) -> tuple[mp.PopulationData, dict[str, NDArray]]:
    """A study, and each subject's parameters. A second pool is as large as the first."""
    own = {n: truth[n] * rng.lognormal(0, truth[f"{n}.sd"], subjects) for n in ("CL", "V")}
    exchange = (pools - 1) * truth["CL"] / own["V"]
    rates = np.array([[-own["CL"] / own["V"] - exchange, exchange], [exchange, -exchange]]).T
    values, vectors = np.linalg.eigh(rates)
    decay = np.einsum("sk,skt->st", vectors[:, 0] ** 2, np.exp(values[..., None] * times))
    level = DOSE / own["V"][:, None] * decay
    measured = np.abs(level * rng.normal(1, truth["y.cv"], level.shape))
    ids = np.arange(subjects)
    samples = {"ID": ids.repeat(len(times)), "TIME": np.tile(times, subjects)}
    doses = pd.DataFrame({"ID": ids, "TIME": 0.0, "AMT": DOSE})
    table = pd.concat([doses, pd.DataFrame(samples | {"DV": measured.ravel()})])
    return mp.read_data(table.sort_values(["ID", "TIME"])), own
