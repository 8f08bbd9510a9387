"""Fits made as a user makes them, and what they answered: `python make_requests.py [KIND ...]`.

Commit d8b2877 wrote them, with `tests/` on the path. A file that exists is skipped. Each
`KIND.json` holds what the loaded fit answered to `requests(KIND)`.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import outcomes
import pandas as pd
from truths import Decay, fit, oral

import megpode_ppl as mp

FOLDER, TIMES, DRAWS = Path(__file__).parent, [0.7, 3.0, 5.0], 16_000
HOURS = np.array([0.5, 1, 2, 4, 8, 12])
SCHEDULE = {"time": [0.0], "amt": [60.0], "addl": [1], "ii": [2.0]}
DRUG = [mp.State(name, initial=0, positive=True) for name in ("depot", "central")]


def oral_table(subjects=8, seed=0, prefix="s"):
    """Clearance rises with weight, and is halved in the poor metabolisers. AGE is not used."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(subjects):
        weight, gene = round(rng.uniform(50, 95), 1), ("normal", "poor")[i % 2]
        ka, clearance, volume = np.array([1.2, 4 / (1 + i % 2), 20]) * rng.lognormal(0, 0.15, 3)
        levels = oral(HOURS, [0], 100, ka, clearance * weight / 70, volume)
        levels = levels * rng.lognormal(0, 0.05, len(HOURS))
        own = {"ID": f"{prefix}{i}", "WT": weight, "CYP": gene, "AGE": 30 + 3 * i}
        rows.append(own | {"TIME": 0.0, "AMT": 100.0})
        rows += [own | {"TIME": t, "DV": y} for t, y in zip(HOURS, levels, strict=True)]
    return pd.DataFrame(rows)


def textbook(data):
    pk = mp.compartments("pk", data, absorption="first_order", covariates={"CL": ["WT", "CYP"]})
    mp.observe(
        "y", pk.path(data), data, output=pk.concentration, params=pk.params, error="combined"
    )


def learned_clearance(data):
    priors = {"ka": dist.LogNormal(0, 0.5), "V": dist.LogNormal(3, 0.5)}
    params = mp.random_effects("pk", data, priors, correlated=False)
    clearance = mp.learned_function("CL", data, {"c": (0, 5)}, size=3, positive=True)

    def rates(x, p):
        return [-p.ka * x[0], p.ka * x[0] - clearance(x[1] / p.V) * x[1] / p.V]

    path = outcomes.path_of(data, DRUG, rates, params)
    mp.observe("y", path, data, output=lambda x, p: x[1] / p.V, params=params, error="lognormal")


def lives_table():
    """Each is seen once before its end, so that no subject's first row is its last."""
    rng, rows = np.random.default_rng(0), []
    for i, time in enumerate(rng.exponential(5, 30).round(2) + 0.2):
        own = {"ID": i, "ARM": "ab"[i % 2]}
        rows += [own | {"TIME": 0.0, "AMT": 50.0 * (1 + i % 2)}, own | {"TIME": 0.1, "death": 0}]
        rows.append(own | {"TIME": min(time, 6.0), "death": int(time < 6)})
    return pd.DataFrame(rows)


def survival(data):
    rate = mp.random_effect("rate", data, dist.LogNormal(-2, 1), sd=0.2, covariates=["ARM"])
    slope = numpyro.sample("slope", dist.Normal(0, 0.01))
    states = [mp.State("drug", initial=0, positive=True), mp.State("death", initial=0, scale=1.0)]

    def rates(x, p):
        return [-0.3 * x[0], p.rate * jnp.exp(slope * x[0])]

    path = outcomes.path_of(data, states, rates, {"rate": rate})
    mp.observe("y", path, data, error=mp.Event())


def periods_table():
    """One clock runs through three occasions, each with a clearance of its own."""
    rng, rows = np.random.default_rng(0), []
    for i in range(8):
        own, amount = 8 * rng.lognormal(0, 0.2), 0.0
        for occasion, k in enumerate(own * rng.lognormal(0, 0.2, 3) / 10):
            amount, place = amount + 100, {"ID": i, "OCC": occasion + 1}
            rows.append(place | {"TIME": 2.0 * occasion, "AMT": 100.0})
            for wait in (0.3, 1.0, 1.8):
                level = amount / 10 * np.exp(-k * wait) * rng.lognormal(0, 0.05)
                rows.append(place | {"TIME": 2.0 * occasion + wait, "DV": level})
            amount *= np.exp(-2 * k)
    return pd.DataFrame(rows)


def by_period(data):
    params = {
        "CL": mp.random_effect("CL", data, dist.LogNormal(2, 1), occasions=True),
        "V": numpyro.sample("V", dist.LogNormal(2, 1)),
    }
    path = outcomes.path_of(data, DRUG[1:], lambda x, p: -p.CL / p.V * x, params)
    mp.observe("y", path, data, output=lambda x, p: x / p.V, params=params, error="lognormal")


def _classical():
    return fit(oral_table(), textbook)


MODELS = {
    "classical": textbook,
    "adapted": textbook,
    "sampled": textbook,
    "function": learned_clearance,
    "events": survival,
    "periods": by_period,
}
KINDS = {
    "undosed": lambda: fit(Decay(subjects=6).table),
    "dosed": lambda: fit(oral_table()),
    "classical": _classical,
    "adapted": lambda: _classical().adapt(oral_table(2, 1, "new")),
    "sampled": lambda: _classical().mcmc(warmup=60, draws=16, progress_bar=False),
    "function": lambda: fit(oral_table(), learned_clearance),
    "events": lambda: fit(mp.read_data(lives_table(), outputs=["death"]), survival),
    "periods": lambda: fit(mp.read_data(periods_table(), inputs="OCC"), by_period),
    "paper": lambda: fit(Decay(subjects=6).table, method="mean_field", basis=mp.Inducing(8, 4)),
    "adapted_default": lambda: KINDS["undosed"]().adapt(Decay(seed=1, subjects=2).table),
}


def requests(kind):
    """What each fit was asked, as functions of the fit and the number of draws."""
    asked = {"predict": lambda fit, n: fit.predict(TIMES, draws=n)}
    if kind in ("undosed", "dosed", "classical", "function", "paper"):
        asked["population"] = lambda fit, n: fit.predict_population(TIMES, draws=n)
    if kind in ("dosed", "classical", "adapted"):
        asked["schedule"] = lambda fit, n: fit.predict(TIMES, doses=SCHEDULE, draws=n)
    if kind in ("dosed", "classical", "adapted"):
        asked["adapt"] = lambda fit, n: fit.adapt(oral_table(2, 2, "late")).predict(TIMES, draws=n)
    return asked


def results(kind, fit):
    found = {
        "parameters": json.loads(fit.parameters().to_json(orient="split", double_precision=15))
    }
    for name, request in requests(kind).items():
        answer = request(fit, DRAWS)
        found[name] = {column: answer[column].to_numpy().tolist() for column in answer}
    return found


if __name__ == "__main__":
    for kind in sys.argv[1:] or KINDS:
        if not (path := FOLDER / f"{kind}.nc").exists():
            with mock.patch("megpode_ppl.storage.netcdf._SAVED_DRAWS", 4):
                KINDS[kind]().save(path)
        if not (target := path.with_suffix(".json")).exists():
            target.write_text(json.dumps(results(kind, mp.load(path, MODELS.get(kind)))) + "\n")
