"""How the saved fits in this folder were made: `python make.py [KIND ...]`.

They stand for files that users already have, and were written by commit 1204d2c, as were the
results beside them. Never write them again to make a test pass: a file that exists is skipped.
Their ArviZ groups hold four draws, only to keep them small.

Run it with that commit and `tests/` on the path. `KIND.results.json` holds what the loaded fit
answered; `KIND.json`, from 256 draws of one random stream, is kept as a record.
"""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from release.format1 import dosed as studies

import megpode_ppl as mp

FOLDER = Path(__file__).parent
TIMES = [0.7, 3.0, 5.0]
PLAIN = {"error": "additive", "log": False, "time": False, "hidden": 0}
SMALL = {"shared": 6, "local": 4}
RELEASED_DRAWS = 16_000
SCHEDULE = {"time": [7.0], "amt": [80.0], "rate": [40.0], "cmt": [2], "addl": [1], "ii": [3.0]}


def _table(seed, course):
    """Four subjects with six samples each of `course(time, rate)`, a dict of outputs."""
    rng = np.random.default_rng(seed)
    time = np.tile([0.0, 0.5, 1.0, 2.0, 3.0, 4.0], 4)
    rate = np.repeat(0.5 * np.exp(0.2 * rng.standard_normal(4)), 6)
    values = {name: rng.normal(value, 0.04) for name, value in course(time, rate).items()}
    return pd.DataFrame({"id": np.repeat(list("abcd"), 6), "time": time, **values})


def decay(seed=0, **options):
    table = _table(seed, lambda t, k: {"y": 3 * np.exp(-k * t)})
    table["weight"] = np.repeat([55.0, 70.0, 82.0, 64.0], 6)
    table["sex"] = np.repeat(list("fmmf"), 6)
    return mp.read_data(table, **options)


def exchange():
    return mp.read_data(
        _table(1, lambda t, k: {"u": 3 * np.exp(-k * t), "v": 3 * k * t * np.exp(-k * t)})
    )


def dosed(**options):
    samples = _table(2, lambda t, k: {"y": 4 * (np.exp(-k * t) - np.exp(-2 * t))})
    doses = pd.DataFrame({"id": list("abcd"), "time": 0.0, "amt": 100.0})
    return mp.read_data(pd.concat([doses, samples[samples.time > 0]], ignore_index=True), **options)


def classical(data, error="additive"):
    """Oral dosing with a lag, and no Gaussian process."""
    params = mp.random_effects(
        "pk", data, {"k": dist.LogNormal(-0.7, 0.5), "V": dist.LogNormal(3.5, 0.5)}
    )
    states = [mp.State(name, initial=0, positive=True) for name in ("gut", "blood")]
    field = mp.hierarchical_field(
        "f",
        data,
        states=states,
        mean=lambda x, p: [-2 * x[0], 2 * x[0] - p.k * x[1]],
        params=params,
        shared=None,
        local=None,
    )
    path = mp.iwp_trajectory("x", data, states=states, doses=mp.Route("gut", lag=0.02))
    path = mp.collocation("ode", path, field)
    mp.observe("y", path, data, output=lambda x, p: x[1] / p.V, params=params, error=error)


def corrected(data, noise=0.04, spread=0.2, power=1):
    """A mechanistic mean, with a Gaussian process beside it in random Fourier features."""
    k = mp.random_effect("k", data, dist.LogNormal(0, 1), sd=spread)
    field = mp.hierarchical_field(
        "f",
        data,
        mean=lambda x, p: -p.k * x**power,
        params={"k": k},
        shared=mp.Matern(2.5),
        local=None,
        basis=mp.Fourier(**SMALL),
    )
    path = mp.collocation("ode", mp.iwp_trajectory("x", data), field)
    mp.observe("y", path, data, error=mp.Additive(noise))


def _fit(data, model=None, **options):
    return mp.fit(data, model, progress_bar=False, **(options if model else PLAIN | options))


MODELS = {
    "classical": classical,
    "corrected": corrected,
    "nuts": corrected,
    "regimens": studies.regimens,
}
KINDS = {
    "default": lambda: _fit(exchange()),
    "adapted": lambda: _fit(decay(covariates=["weight", "sex"]), log=True, error="lognormal").adapt(
        decay(seed=3, covariates=["weight", "sex"]).select(["a", "b"])
    ),
    "depot": lambda: _fit(dosed(), hidden=1, hidden_form="depot", error="combined"),
    "velocity": lambda: _fit(
        decay(),
        hidden=1,
        hidden_form="velocity",
        time=True,
        error="student_t",
        basis=mp.Hilbert(**SMALL),
        max_steps=8,
    ),
    "mean_field": lambda: _fit(decay(), method="mean_field", basis=mp.Inducing(**SMALL)),
    "classical": lambda: _fit(dosed(lloq=0.6), classical),
    "corrected": lambda: _fit(decay(), corrected),
    "nuts": lambda: _fit(decay(), corrected).mcmc(warmup=30, draws=8, progress_bar=False),
    "regimens": lambda: _fit(studies.regimens_study(studies.regimens_table()), studies.regimens),
    "driven": lambda: _fit(
        studies.driven_study(studies.driven_table()), basis=mp.Inducing(**SMALL)
    ),
}
NEW_SUBJECTS = {
    "regimens": lambda: studies.regimens_study(studies.regimens_table(1)).select(
        ["oral", "crossed"]
    ),
    "driven": lambda: studies.driven_study(studies.driven_table(1)).select(["b", "c"]),
}


def requests(kind):
    """What each fit was asked, as functions of the fit and the number of draws."""
    asked = {"predict": lambda fit, n: fit.predict([*TIMES, 6.5], draws=n)}
    if kind in NEW_SUBJECTS:
        asked["population"] = lambda fit, n: fit.predict_population(TIMES, draws=n)
        asked["adapt"] = lambda fit, n: fit.adapt(NEW_SUBJECTS[kind]()).predict(TIMES, draws=n)
    if kind == "regimens":
        asked["schedule"] = lambda fit, n: fit.predict([3.0, 8.0, 13.0], doses=SCHEDULE, draws=n)
    return asked


def results(kind, fit):
    found = {"draws": RELEASED_DRAWS, "parameters": json.loads(_as_json(fit.parameters()))}
    for name, request in requests(kind).items():
        answer = request(fit, RELEASED_DRAWS)
        found[name] = {column: answer[column].to_numpy().tolist() for column in answer}
    return found


def _as_json(table):
    return table.to_json(orient="split", double_precision=15)


if __name__ == "__main__":
    for kind in sys.argv[1:] or KINDS:
        if not (path := FOLDER / f"{kind}.nc").exists():
            with mock.patch("megpode_ppl.storage.netcdf._SAVED_DRAWS", 4):
                KINDS[kind]().save(path)
        if not (target := FOLDER / f"{kind}.results.json").exists():
            target.write_text(json.dumps(results(kind, mp.load(path, MODELS.get(kind)))) + "\n")
