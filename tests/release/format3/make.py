"""How the saved fits in this folder were made: run this with `tests/` on the path.

They hold what format 3 adds. A file that exists is skipped.
"""

import json
from pathlib import Path
from unittest import mock

import numpy as np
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


KINDS, MODELS = {"patients": patients, "risk": risk}, {"patients": BY_SITE, "risk": at_risk}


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
