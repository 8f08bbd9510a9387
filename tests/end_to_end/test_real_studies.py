"""Real studies, against the estimates that others published for them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from truths import fit, model_file

import megpode_ppl as mp
from megpode_ppl.auto.backbones import PoolModel
from megpode_ppl.infer.engine.start import start_from
from megpode_ppl.infer.joint.method import Joint
from megpode_ppl.infer.joint.other_optima import parameter_names
from megpode_ppl.model.program import Point

pytestmark = pytest.mark.slow

# Typical value and between-subject sd: nlmixr2 (SAEM), NONMEM 7.5 (FOCE-I) and Monolix 2021R1.
PUBLISHED = {
    "theophylline": (
        "theo_sd.csv",
        0.10,
        {"ka": (1.57, 0.64), "CL": (2.76, 0.27), "V": (31.5, 0.13)},
    ),
    "phenobarbital": ("pheno.dta", 0.10, {"CL": (0.004696, 0.171), "V": (0.984, 0.167)}),
    "warfarin": (
        "warfarin.csv",
        0.15,
        {"CL": (0.1345, 0.279), "V": (7.73, 0.223), "kout": (0.053, 0.079)},
    ),
}
RESIDUAL = {
    "theophylline": ("y.sd", 0.693),
    "phenobarbital": ("y.cv", 0.115),
    "warfarin": ("y.pca.sd", 3.79),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_worked_models_agree_from_starts_ten_times_off(studies, name):
    (file, tolerance, published), module = PUBLISHED[name], model_file(name)
    data, (values, sds) = mp.read_data(studies / file), np.transpose(list(published.values()))
    guesses = {key: 10 * guess for key, guess in module["GUESSES"].items()}
    high = fit(data, partial(module["model"], guesses=guesses))
    # The guesses centre the priors too, so only the start is moved for the second search.
    problem = high.posterior.problem
    guessed = np.isin(parameter_names(problem.program.layout), list(guesses))
    lower = problem.parameters.start - np.log(100) * guessed
    start = start_from(problem.program.layout, Point(problem.hypers.start, lower, None))
    low, table = fit(data, high.model, method=Joint(start)), high.parameters()
    assert high.converged and low.converged and guessed.sum() == len(guesses)
    assert low.losses[-1] == pytest.approx(high.losses[-1], abs=0.1)
    np.testing.assert_allclose(table["estimate"][list(published)], values, rtol=tolerance)
    np.testing.assert_allclose(table["between_sd"][list(published)], sds, rtol=0.3)
    assert table["estimate"][RESIDUAL[name][0]] == pytest.approx(RESIDUAL[name][1], rel=0.05)
    estimates = (each.parameters()["estimate"][list(published)] for each in (low, high))
    np.testing.assert_allclose(*estimates, rtol=0.02)


def test_censoring_steepens_the_viral_decline(studies):
    columns = {"id": "Patid", "time": "Day", "outputs": ["log10.RNA."], "ignore": ["CD4"]}
    fitted = fit(
        mp.read_data(studies / "actg315.csv", lloq=2, **columns), model_file("viral_load")["model"]
    )
    rates = fitted.parameters()["estimate"]
    assert fitted.converged and (fitted.data.observations.lower == -np.inf).sum() == 40
    assert 0.25 < rates["fast_decay"] < 0.6 and 0.005 < rates["slow_decay"] < 0.05
    # The model linearised about this fit knows nothing of the sd, but the objective does.
    lower, upper = fitted.parameters().loc["slow_decay.sd", ["lower", "upper"]]
    assert upper < 3 * lower


def test_a_rise_and_fall_gets_a_hidden_state(studies):
    table = pd.read_csv(studies / "Theoph.csv")[["Subject", "Time", "conc"]]
    fitted = fit(mp.read_data(table), error="additive", log=False, time=False, hidden_form="depot")
    curve = fitted.predict_population(np.arange(0, 24.1, 0.25))["mean"][:, 0]
    assert any("hidden" in note for note in fitted.notes)
    assert curve[0] < 1 and 7.3 < curve.max() < 9.3 and curve[-1] < 2.5
    # The GP cannot stand in for the decay.
    decay, paths = fitted.parameters().loc["decay"], fitted.predict([2, 4, 8, 12])
    assert decay["upper"] < 2 * decay["lower"] and paths["sd"].mean() < 0.55


def test_later_doses_are_forecast_from_the_first_day(studies):
    table = pd.read_csv(studies / "theo_md.csv")
    oral = PoolModel(("concentration",), ("first_order",), (mp.Combined(),), pools=1)
    later = (table.EVID == 0) & (table.TIME > 24)
    fitted = fit(mp.read_data(table[~later]), oral)
    predicted = fitted.predict(np.unique(table.TIME[later]))["mean"]
    errors = [
        predicted.sel(subject=str(r.ID), time=r.TIME).item() - r.DV
        for r in table[later].itertuples()
    ]
    assert np.sqrt(np.mean(np.square(errors))) < 0.6 * table.DV[later].std()


def test_growth_neither_oscillates_nor_explodes(studies):
    fitted = fit(mp.read_data(studies / "Orange.csv", id="Tree", time="age"))
    curves = fitted.predict(np.linspace(118, 2200, 40))["mean"][..., 0]
    # The trees did pause between 1372 and 1582 days, so a slight dip is allowed.
    assert (curves > 0.9 * np.maximum.accumulate(curves.to_numpy(), axis=1)).all()
    assert (curves[:, -1] < 1.5 * curves[:, 27]).all()
