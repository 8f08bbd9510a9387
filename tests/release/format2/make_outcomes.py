"""How the fits of outcomes, levels and covariates were made: run this with `tests/` on the path."""

import numpy as np
import outcomes
import pandas as pd
from release.format2.make_backbones import HOURS, ROWS, write
from truths import oral

import megpode_ppl as mp
from megpode_ppl.auto.backbones import PoolModel, TrendModel

MODELS = {"kinds": outcomes.kinds, "levels": outcomes.levels}
ARMS = np.repeat(["a", "b"] * 4, len(HOURS))


def kinds():
    return outcomes.read_kinds(outcomes.kinds_table(8, seed=2)), outcomes.kinds


def levels():
    return mp.read_data(outcomes.levels_table(10, seed=2)), outcomes.levels


def counted_arms():
    rng = np.random.default_rng(0)
    rate = np.repeat(rng.lognormal(2, 0.3, 8), len(HOURS)) * np.where(ARMS == "b", 2, 1)
    table = pd.DataFrame(ROWS).assign(arm=ARMS, count=rng.poisson(rate * 0.95 ** ROWS["time"]))
    model = TrendModel((0.0,), (mp.NegativeBinomial(),), start_covariates=True)
    return mp.read_data(table, covariates=["arm"]), model


def dosed_arms():
    rng = np.random.default_rng(0)
    own = np.array([[1.2, 2, 20], [1.2, 3, 20]] * 4) * rng.lognormal(0, 0.15, (8, 3))
    drug = np.concatenate([oral(HOURS, [0], 100, *each) for each in own])
    table = pd.DataFrame(ROWS).assign(arm=ARMS, drug=drug * rng.lognormal(0, 0.05, len(drug)))
    doses = table[table["time"] == 0].assign(drug=np.nan, amt=100.0)
    table = pd.concat([table, doses]).sort_values(["id", "time"], kind="stable")
    model = PoolModel(("concentration",), ("first_order",), (mp.Combined(),), covariates=True)
    return mp.read_data(table, covariates=["arm"]), model


if __name__ == "__main__":
    for each in (kinds, levels, counted_arms, dosed_arms):
        write(each)
