"""How the saved fits in this folder were made: run this with `tests/` on the path.

They hold what format 3 adds. A file that exists is skipped.
"""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import numpyro
import numpyro.distributions as dist
import outcomes
import pandas as pd
from boluses import table_of, with_effect
from truths import fit

import megpode_ppl as mp

FOLDER, TIMES, DRAWS = Path(__file__).parent, [3.0, 9.0, 14.0], 16_000
BY_SITE = with_effect(groups=["SITE"], covariates=["SEX", "WT"])


def sited(sites, prefix):
    rng, count = np.random.default_rng(0), len(sites)
    columns = {"SEX": ["f", "m", "m"] * count, "WT": rng.uniform(50, 90, count).round()}
    return table_of(4 * rng.lognormal(0, 0.3, count), prefix=prefix, SITE=sites, **columns)


def patients():
    return fit(sited([*"abcd"] * 3, "fitted"), BY_SITE).adapt(sited([*"eeb"], "new"))


def at_risk(data):
    rate = mp.random_effect("rate", data, dist.LogNormal(-6, 1), sd=0.3)
    states = [mp.State("drug", initial=0, positive=True), mp.State("death", initial=0, scale=1.0)]
    path = outcomes.path_of(data, states, lambda x, p: [-0.2 * x[0], p.r * x[0]], {"r": rate})
    mp.observe("y", path, data, error=mp.Event(entry="first_row"))


def risk():
    rng, rows = np.random.default_rng(0), []
    for i, wait in enumerate(rng.exponential(8, 24)):
        entry = 1 + i % 3
        rows += [{"ID": i, "TIME": t, "AMT": 100, "SS": 1, "II": 6} for t in (0, 6)]
        rows.append({"ID": i, "TIME": entry, "death": 0})
        rows.append({"ID": i, "TIME": min(entry + wait, 12), "death": int(entry + wait < 12)})
    table = pd.DataFrame(rows).sort_values(["ID", "TIME"])
    return fit(mp.read_data(table, outputs="death"), at_risk)


def beside_a_gp(data):
    p = {"k": mp.random_effect("k", data, mp.about(0.1)), "V": 30.0}
    initial = {"A": mp.State(initial=0, positive=True)}
    path = mp.ode(
        "x", data, lambda x, p: -p.k * x.A, initial=initial, params=p, doses="A", gp=mp.RBF()
    )
    mp.observe("y", path, data, output=lambda x, p: x.A / p.V, error="lognormal")


def searched():
    """It has directions that its GPs keep out of, and a covariate that a search added."""
    weight = np.geomspace(30, 120, 10).round()
    base = fit(mp.read_data(table_of(4 * (weight / 70) ** 0.75, WT=weight)), beside_a_gp)
    return mp.covariate_search(base, {"k": ["WT"]}, progress_bar=False).fit


def formed():
    """It has a drug's effect in one of the default's forms, and alternatives."""
    rng, days, rows = np.random.default_rng(0), np.array([0.0, 1, 2, 4, 7, 10, 14]), []
    for i, dose in enumerate([0, 50, 150] * 3):
        y = 50 * rng.lognormal(0, 0.2) / (1 + dose / 200 * days * np.exp(-0.3 * days))
        rows += [
            {"ID": i, "TIME": t, "y": x * rng.lognormal(0, 0.06)}
            for t, x in zip(days, y, strict=True)
        ]
        rows.insert(-6, {"ID": i, "TIME": 0, "AMT": dose})
    return fit(mp.read_data(pd.DataFrame(rows)))


def trend():
    """Its state has its true variance after a long step."""
    rng, times = np.random.default_rng(0), np.array([0.0, 1, 2, 4, 16])
    y = (np.sin(times) + rng.normal(0, 0.5, (8, 5))).ravel()
    table = pd.DataFrame({"ID": np.repeat(range(8), 5), "TIME": np.tile(times, 8), "y": y})
    return fit(mp.read_data(table))


def poor_or_normal(data):
    with numpyro.plate("subjects", data.num_subjects):
        poor = numpyro.sample("poor", dist.Bernoulli(0.3))
    k = mp.random_effect("k", data, mp.Flat(0.1, 0), sd=0.15) * (1 - 0.6 * poor)
    path = mp.ode("x", data, lambda x, p: -p.k * x.A, initial={"A": 0}, params={"k": k}, doses="A")
    mp.observe("y", path, data, output=lambda x, p: x.A / 30, error="lognormal")


def classes():
    """It is a mixture."""
    clearance = np.tile([4, 4, 1.6], 4) * np.random.default_rng(0).lognormal(0, 0.15, 12)
    return fit(mp.read_data(table_of(clearance)), poor_or_normal)


def frail(data):
    params = {"rate": mp.random_effect("rate", data, mp.about(0.1))}
    initial = {"hazard": mp.State(initial=0, scale=1.0)}
    path = mp.ode("x", data, lambda x, p: p.rate, initial=initial, params=params, start_time=0)
    error = mp.Event("start", interval=True, repeated=True)
    mp.observe("y", path, data, output=lambda x, p: x.hazard, error=error, integration="quadrature")


def visits():
    """Its events are found at visits, and its effects integrated by quadrature."""
    rng, times = np.random.default_rng(0), [3.0, 6, 9, 12]
    found = rng.exponential(1, (30, 4)) < 0.3 * rng.lognormal(0, 1, (30, 1))
    table = pd.DataFrame({"ID": np.repeat(range(30), 4), "TIME": np.tile(times, 30)})
    return fit(mp.read_data(table.assign(event=1 * found.ravel()), outputs="event"), frail)


def proportional(data):
    start = mp.random_effect("start", data, mp.about(5))
    path = mp.ode("x", data, lambda x, p: -0.1 * x.y, initial={"y": start})
    mp.observe("y", path, data, error="proportional")


def skewed():
    rng, ids, times = np.random.default_rng(0), np.arange(10).repeat(2), np.tile([0.0, 8.0], 10)
    values = rng.lognormal(1.5, 0.5, 10)[ids] * np.exp(-0.1 * times) * rng.normal(1, 0.3, 20)
    return fit(mp.read_data(pd.DataFrame({"id": ids, "time": times, "y": values})), proportional)


KINDS = {f.__name__: f for f in (patients, risk, searched, formed, trend, classes, visits, skewed)}
MODELS = {"patients": BY_SITE, "risk": at_risk, "searched": beside_a_gp}
MODELS |= {"classes": poor_or_normal, "visits": frail, "skewed": proportional}


def requests(kind):
    asked = {"predict": lambda fit, n: fit.predict(TIMES, draws=n)}
    if kind == "patients":
        asked["adapt"] = lambda fit, n: fit.adapt(sited([*"ef"], "late")).predict(TIMES, draws=n)
    return asked


if __name__ == "__main__":
    for kind, make in KINDS.items():
        if not (path := FOLDER / f"{kind}.nc").exists():
            with mock.patch("megpode_ppl.storage.netcdf._SAVED_DRAWS", 4):
                (fitted := make()).save(path)
            table = fitted.parameters().to_json(orient="split", double_precision=15)
            found = {"parameters": json.loads(table)}
            for name, request in requests(kind).items():
                answer = request(fitted, DRAWS)
                found[name] = {column: answer[column].to_numpy().tolist() for column in answer}
            path.with_suffix(".json").write_text(json.dumps(found) + "\n")
