"""Small studies whose answers are known in closed form, and models for them."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import megpode_ppl as mp

MODELS = Path(__file__).parent.parent / "models"
PLAIN = {"error": "additive", "log": False, "time": False, "hidden": 0}


@cache
def model_file(name):
    return runpy.run_path(str(MODELS / f"{name}.py"))


def fit(data, model=None, **options):
    return mp.fit(data, model, progress_bar=False, **options)


def rmse(predicted, truth):
    return float(np.sqrt(np.mean((predicted["mean"].to_numpy() - truth) ** 2)))


def assert_same_table(fitted, released):
    """Shrinkage is computed again, so it is the same only to within the old solver's error."""
    table = pd.DataFrame(**released, dtype=float)
    # A fixed sd between subjects was left blank.
    now = fitted.parameters().loc[table.index, table.columns].where(table.notna())
    np.testing.assert_allclose(now.pop("shrinkage"), table.pop("shrinkage"), atol=2e-4)
    np.testing.assert_allclose(now, table, rtol=1e-6, atol=1e-9)


class Decay:
    """y = start exp(-k t), with k log-normal about 0.4, and noise of sd 0.05."""

    def __init__(self, seed=0, subjects=12, samples=8, noise=0.05):
        rng = np.random.default_rng(seed)
        self.rate = 0.4 * np.exp(0.25 * rng.standard_normal((subjects, 1)))
        self.start = 3 + 0.3 * rng.standard_normal((subjects, 1))
        time = np.sort(rng.uniform(0, 4, (subjects, samples)))
        time[:, 0] = 0
        y = self.at(time) + noise * rng.standard_normal(time.shape)
        ids = np.repeat([f"s{i}" for i in range(subjects)], samples)
        self.table = pd.DataFrame({"id": ids, "time": time.ravel(), "y": y.ravel()})

    def at(self, time):
        return self.start * np.exp(-self.rate * np.asarray(time))


def decay_model(data, prior=None, error="additive"):
    k = mp.random_effect("k", data, dist.LogNormal(0, 1) if prior is None else prior)
    field = mp.hierarchical_field(
        "f", data, mean=lambda x, p: -p.k * x, params={"k": k}, shared=None, local=None
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data), field)
    mp.observe("y", path, data, error=error)


def oral(time, dose_times, amount, ka, clearance, volume):
    """One compartment with first-order absorption."""
    since = np.maximum(np.subtract.outer(np.asarray(time, float), dose_times), 0)
    ke = clearance / volume
    return (amount * ka / (volume * (ka - ke)) * (np.exp(-ke * since) - np.exp(-ka * since))).sum(
        -1
    )


def ragged(subjects):
    study = Decay(subjects=subjects, samples=400)
    count = study.table.id.map({"s0": 400, "s1": 1}).fillna(3)
    return study, study.table[study.table.groupby("id").cumcount() % 400 * count % 400 < count]
