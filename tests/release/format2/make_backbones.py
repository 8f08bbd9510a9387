"""How the fits of backbones were made: run this with `tests/` on the path. It skips what exists."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from truths import fit, oral

import megpode_ppl as mp
from megpode_ppl.auto.backbones import PoolModel, TrendModel

FOLDER, TIMES, DRAWS = Path(__file__).parent, [1.0, 6.0, 30.0], 16_000
HOURS, RNG = np.array([0.0, 0.5, 1, 2, 4, 8, 12, 24]), np.random.default_rng(0)
ROWS = {"id": np.repeat(range(8), len(HOURS)), "time": np.tile(HOURS, 8)}


def noisy(values, sd):
    return (values * RNG.lognormal(0, sd, np.shape(values))).ravel()


def trend():
    size = RNG.lognormal(3, 0.5, (8, 1)) * np.exp(RNG.normal(-0.03, 0.02, (8, 1)) * HOURS)
    table = pd.DataFrame(ROWS).assign(size=noisy(size, 0.05), change=noisy(size, 0.1) - 15)
    errors = (mp.Combined(df=4.0), mp.Additive())
    return mp.read_data(table), TrendModel((0.25, None), errors, nonlinear=True)


def course(ka, clearance, volume):
    """The drug, what it is turned into, and two responses."""

    def drug(time):
        return oral(np.atleast_1d(time), [0], 100, ka, clearance, volume)

    def rates(time, x):
        level = drug(time).item()
        return 0.3 * (np.array([level / 2, 50 / (1 + level / 4), 1 - np.log1p(level)]) - x)

    return drug(HOURS), *solve_ivp(rates, (0, 24), [0, 50, 1], t_eval=HOURS, rtol=1e-8).y


def pools():
    own = np.array([1.2, 2, 20]) * RNG.lognormal(0, 0.2, (8, 3))
    courses = np.stack([course(*each) for each in own], 1)
    outputs = dict(zip(("drug", "metabolite", "marker", "change"), courses, strict=True))
    table = pd.DataFrame(ROWS).assign(**{name: noisy(v, 0.05) for name, v in outputs.items()})
    doses = pd.DataFrame({"id": range(8), "time": 0.0, "amt": 100.0})
    roles = ("concentration", "metabolite", "response", "signed")
    model = PoolModel(roles, ("first_order",), (mp.Combined(),) * 3 + (mp.Additive(),))
    return mp.read_data(pd.concat([table, doses]).sort_values(["id", "time"], kind="stable")), model


def mixture():
    """Three subjects, so that the draws of the hyperparameters decide the forecasts' widths."""
    size = RNG.lognormal(3, 0.5, (8, 1)) * np.exp(RNG.normal(-0.03, 0.02, (8, 1)) * HOURS)
    table = pd.DataFrame(ROWS).assign(size=noisy(size, 0.05)).query("id < 3 and time < 12")
    return mp.read_data(table), TrendModel((0.25,), (mp.Combined(),))


def write(make, **options):
    data, model = make()
    if not (path := FOLDER / f"{make.__name__}.nc").exists():
        fitted = fit(data, model, max_steps=30, **options)
        with mock.patch("megpode_ppl.storage.netcdf._SAVED_DRAWS", 4):
            fitted.save(path)
        band = fitted.predict(TIMES, draws=DRAWS)
        results = {name: band[name].to_numpy().tolist() for name in ("mean", "sd")}
        results["estimates"] = fitted.parameters()["estimate"].to_dict()
        results["backtest"] = fitted.backtest.to_numpy().tolist()
        path.with_suffix(".json").write_text(json.dumps(results) + "\n")


if __name__ == "__main__":
    for each in (trend, pools, mixture):
        write(each)
